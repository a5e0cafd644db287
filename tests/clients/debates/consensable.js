import assert from "node:assert";
import { call, events, question, report } from "./events.js";

const { models } = await (await call("/api/models")).json();
const debaterIds = models.slice(0, 2).map((model) => model.id);
const seen = {};
for await (const { data } of events(await call("/api/synthesise", { question, debaterIds, chairId: debaterIds[0], caps: { maxRounds: 1 } }))) {
  const event = JSON.parse(data);
  assert.notEqual(event.type, "error", event.message);
  seen[event.type] = event;
}
const saved = await (await call(`/api/results/${seen.result_saved.id}`)).json();
assert.equal(saved.synthesised_answer, seen.result.synthesised_answer);
report(saved.synthesised_answer, { cost: seen.cost.costUsd });
