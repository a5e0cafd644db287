import assert from "node:assert";
import { call, events, question, report } from "./events.js";

const { requestId } = await (await call("/api/v1/requests", { query: question })).json();
let written = "";
for await (const { name, data } of events(await call(`/api/v1/requests/${requestId}/stream`))) {
  assert.notEqual(name, "error", data);
  if (name === "chunk") written += JSON.parse(data).content;
}
const result = await (await call(`/api/v1/requests/${requestId}`)).json();
assert.equal(result.consensusDecision, written);
report(written, { agreement: result.agreementLevel, cost: result.cost });
