// Gives a sandbox gateway a year of sales, by moving its clock from a year ago to the present.
import assert from "node:assert/strict";
import { renameSync, writeFileSync } from "node:fs";

import { input, pictures } from "./harness.js";

const PAYERS = 5;
let calls = 0;

function setClock(daysAgo) {
  writeFileSync(`${input.folder}/clock.new`, `-${daysAgo * 86_400}`);
  renameSync(`${input.folder}/clock.new`, `${input.folder}/clock`);
}

/** The gateway signs the payment, so it is valid by the gateway's own clock. */
async function buyBalance(payer) {
  const post = (headers) => fetch(`${input.url}/balance?usd=200`, { method: "POST", headers });
  const challenge = await post({ "x-tollmesh-play-wallet": `${payer + 1}`.repeat(64) });
  const bought = await post({ "payment-signature": challenge.headers.get("x-tollmesh-play-payment") });
  assert.equal(bought.status, 200);
  return (await bought.json()).key;
}

/** One paid call that was never made before. Its kind is chosen by number. */
export async function spend(key, kind, upstreamPath = `/${++calls}`) {
  const [method, path, body] = [
    ["POST", "/proxy", JSON.stringify({ target_url: input.upstream + upstreamPath })],
    ["GET", `/t/weather/forecast/${calls}`],
    ["POST", "/t/weather/alerts", `${calls}`],
    ["GET", `/t/weather/today?n=${calls}`],
  ][kind % 4];
  const response = await fetch(input.url + path, { method, body, headers: { "x-tollmesh-key": key } });
  assert.equal(response.status, 200, await response.text());
}

/** Gives the payers' keys. `halfway` is called once, with half of the year gone. */
export async function sellForAYear(halfway) {
  const keys = await Promise.all([...Array(PAYERS).keys()].map(buyBalance));
  for (let daysAgo = 364; daysAgo >= 0; daysAgo -= pictures && daysAgo <= 42 ? 1 : 14) {
    setClock(daysAgo);
    const sales = 2 + ((daysAgo * 5) % 3) + (pictures ? Math.floor((364 - daysAgo) / 45) + ((daysAgo * 7) % 5) : 0);
    await Promise.all([...Array(sales).keys()].map((sale) => spend(keys[(sale * sale + daysAgo) % PAYERS], sale + daysAgo)));
    if (daysAgo === 182) await halfway();
  }
  return keys;
}
