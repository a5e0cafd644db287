// Streams from a real model through a gateway's metered routes, and checks each charge against the model's usage.
// The targets and their rates are those of `scripts/real-model`.
// Usage: API_KEY=… node real-model.js GATEWAY_URL
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

const gateway = process.argv[2];
const client = fileURLToPath(new URL("stream.js", import.meta.url));
// In millionths of a dollar.
const [CEILING, INPUT, CACHED, OUTPUT] = [2000, 2, 1, 20];

async function get(path) {
  const reply = await fetch(gateway + path, { headers: { authorization: `Bearer ${process.env.API_KEY}` } });
  return reply.json();
}

async function balance() {
  while ((await get("/stats")).pending_requests > 0) await sleep(100);
  return Math.round((await get("/balance")).balance_usd * 1e6);
}

async function call(api, target, mode) {
  const before = await balance();
  const lines = execFileSync(process.execPath, [client, api, `${gateway}/t/${target}`, "smol", mode]).toString();
  const result = { ...JSON.parse(lines.trim().split("\n").at(-1)), charge: before - (await balance()) };
  console.log(api, mode, JSON.stringify(result));
  assert(result.text && result.charge > 0 && result.charge < CEILING);
  return result;
}

function costOf(usage) {
  const cachedWithin = (usage.prompt_tokens_details ?? usage.input_tokens_details)?.cached_tokens ?? 0;
  const uncached = (usage.prompt_tokens ?? usage.input_tokens) - cachedWithin;
  const cached = cachedWithin + (usage.cache_read_input_tokens ?? 0);
  return uncached * INPUT + cached * CACHED + (usage.completion_tokens ?? usage.output_tokens) * OUTPUT;
}

for (const [api, target] of [["chat", "openai/v1"], ["responses", "openai/v1"], ["messages", "anthropic"]]) {
  const { usage, charge } = await call(api, target, "ask-usage");
  assert.equal(charge, costOf(usage));
}

// At a temperature of 0 the answer is the same each time, so a caller that hangs up owes the same.
const whole = await call("chat", "openai/v1", "finish");
assert.deepEqual(whole.usage, {});
assert.equal((await call("chat", "openai/v1", "hang-up")).charge, whole.charge);
