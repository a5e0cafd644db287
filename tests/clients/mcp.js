// Drives `tollmesh mcp` with the official client. Usage: STEPS PROGRAM ARGUMENTS...
// A step is [tool, arguments], a list of those to call at once, or a string of words to give the program.
// [tool, arguments, "cancel"] is cancelled a second after it is sent.
import { execFileSync } from "node:child_process";

import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport } from "@modelcontextprotocol/sdk/client/stdio.js";

const [steps, command, ...args] = process.argv.slice(2);
const client = new Client({ name: "tests", version: "1" });
const patience = { timeout: 120_000 };
await client.connect(new StdioClientTransport({ command, args, env: process.env }), patience);

async function take(step) {
  if (typeof step === "string") return execFileSync(command, step.split(" "), { encoding: "utf8" }).trim();
  if (Array.isArray(step[0])) return Promise.all(step.map(take));
  const call = { name: step[0], arguments: step[1] };
  if (step[2] === "cancel") return client.callTool(call, undefined, { timeout: 1000 }).catch(({ message }) => message);
  let progress = 0;
  const options = { ...patience, onprogress: () => progress++ };
  const { isError, content } = await client.callTool(call, undefined, options);
  return { isError, progress, texts: content.map(({ text }) => text) };
}

const [{ tools }, results] = [await client.listTools(undefined, patience), []];
for (const step of JSON.parse(steps)) results.push(await take(step));
await client.close();
console.log(JSON.stringify({ tools, results }));
