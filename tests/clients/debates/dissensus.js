import assert from "node:assert";
import { call, events, question, report } from "./events.js";

// As from an EventSource, which sends no headers.
const fields = { topic: question, provider: "deepseek", apiKey: process.env.API_KEY };
assert.deepEqual(await (await call("/api/debate/validate", fields, "")).json(), { ok: true });
let written = "";
let verdict;
for await (const { data } of events(await call(`/api/debate/stream?${new URLSearchParams(fields)}`, undefined, ""))) {
  if (data === "[DONE]") break;
  const event = JSON.parse(data);
  assert.notEqual(event.type, "error", event.message);
  if (event.type === "agent-chunk" && event.phase === 4) written += event.chunk;
  if (event.type === "debate-done") verdict = event.verdict;
}
assert.equal(written, verdict);
report(verdict);
