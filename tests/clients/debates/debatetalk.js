import assert from "node:assert";
import { call, events, question, report } from "./events.js";

const seen = {};
for await (const { data } of events(await call("/debate", { question }))) {
  const event = JSON.parse(data);
  assert.notEqual(event.type, "error", data);
  seen[event.type] = event.data;
}
assert.equal(seen.final.synthesis, seen.synthesis.synthesis);
assert.ok(seen.final.token_usage["Model A"].completion_tokens > 0);
report(seen.final.synthesis, { agreement: seen.consensus.score, cost: seen.final.cost_usd });
