// Runs groups 1 to 10 of the Autobahn suite through a relay, and prints how many cases ended in each way.
// Usage: WSTEST JSON, where the JSON is the `world` of tools.js.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { WebSocketServer } from "ws";

import { buy } from "./tools.js";

const CASES = 301;

// By default `ws` refuses as many fragments as group 9 sends.
const echo = new WebSocketServer({ host: "127.0.0.1", port: 0, maxFragments: 0 });
echo.on("connection", (socket) => {
  socket.on("message", (data, binary) => socket.send(data, { binary }));
  // The suite breaks the protocol on purpose, and `ws` has closed with the right code by now.
  socket.on("error", () => {});
});
await once(echo, "listening");

/** Reads until `cut` finds where the start of a stream ends, and leaves the rest to be read. */
async function takeStart(socket, cut) {
  let bytes = Buffer.alloc(0);
  while (!(cut(bytes) <= bytes.length)) {
    bytes = Buffer.concat([bytes, socket.read() ?? (await once(socket, "readable"), Buffer.alloc(0))]);
  }
  socket.unshift(bytes.subarray(cut(bytes)));
  return bytes;
}

const headEnd = (bytes) => (bytes.includes("\r\n\r\n") ? bytes.indexOf("\r\n\r\n") + 4 : NaN);
// `session_start` is longer than 125 bytes, so its length is in its header's third and fourth.
const greetingEnd = (bytes, at = headEnd(bytes)) => at + 4 + 256 * bytes[at + 2] + bytes[at + 3];

const servedBy = new Set();
const options = { allowHalfOpen: true, noDelay: true };
const shim = createServer(options, async (suite) => {
  const url = new URL(await buy({ target: `ws://127.0.0.1:${echo.address().port}`, megabytes: 100 }));
  const gateway = connect({ host: url.hostname, port: url.port, ...options });
  suite.on("error", () => gateway.destroy());
  gateway.on("error", () => suite.destroy());
  gateway.write(`${await takeStart(suite, headEnd)}`.replace("GET / ", `GET ${url.pathname}${url.search} `));
  const answer = await takeStart(gateway, greetingEnd);
  servedBy.add(JSON.parse(answer.subarray(headEnd(answer) + 4, greetingEnd(answer))).served_by);
  suite.write(answer.subarray(0, headEnd(answer)));
  suite.pipe(gateway).pipe(suite);
});
await once(shim.listen(0, "127.0.0.1"), "listening");

const outdir = mkdtempSync(join(tmpdir(), "autobahn-"));
const cases = Array.from({ length: 10 }, (_, group) => `${group + 1}.*`);
const servers = [{ agent: "tollmesh", url: `ws://127.0.0.1:${shim.address().port}` }];
writeFileSync(join(outdir, "spec.json"), JSON.stringify({ outdir, cases, servers }));
const suite = spawn(process.argv[2], ["-m", "fuzzingclient", "-s", join(outdir, "spec.json")], {
  stdio: ["ignore", "ignore", "inherit"],
});
await once(suite, "exit");

const results = Object.entries(JSON.parse(readFileSync(join(outdir, "index.json"))).tollmesh);
const counts = {};
for (const [, { behavior }] of results) counts[behavior] = (counts[behavior] ?? 0) + 1;
const isFine = (verdict) => ["OK", "NON-STRICT", "INFORMATIONAL"].includes(verdict);
const failed = results.filter(([, result]) => !isFine(result.behavior) || !isFine(result.behaviorClose));
console.log(`${results.length} cases, served by ${[...servedBy]}:`, counts);
if (failed.length > 0 || results.length !== CASES) {
  console.error(`Expected ${CASES} cases and no failure. The report is in ${outdir}.`, failed);
  process.exit(1);
}
rmSync(outdir, { recursive: true });
process.exit();
