// Runs the Autobahn suite through a relay, and prints how many cases ended in each way.
// Usage: WSTEST JSON, where the JSON has the gateway's `url`, a `key` with a limit, and `servedBy`.
// AUTOBAHN_CASES, such as `1.*,12.1.1`, names the only cases to run.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import { WebSocketServer } from "ws";

import { connect, onKey, world } from "./tools.js";

const CASES = 517;

// By default `ws` refuses as many fragments as group 9 sends.
const echo = new WebSocketServer({ host: "127.0.0.1", port: 0, maxFragments: 0, perMessageDeflate: true });
echo.on("connection", (socket) => {
  socket.on("message", (data, binary) => socket.send(data, { binary }));
  // The suite breaks the protocol on purpose, and `ws` has closed with the right code by now.
  socket.on("error", () => {});
});
await once(echo, "listening");

const url = onKey({ key: world.key, target: `ws://127.0.0.1:${echo.address().port}` });
const probe = await connect(`${url}&greeting=true`);
assert.equal(typeof probe, "object", `refused with ${probe}`);
probe.close();

const outdir = mkdtempSync(join(tmpdir(), "autobahn-"));
const chosen = process.env.AUTOBAHN_CASES?.split(",");
const spec = { outdir, cases: chosen ?? ["*"], servers: [{ agent: "tollmesh", url }] };
writeFileSync(join(outdir, "spec.json"), JSON.stringify(spec));
const suite = spawn(process.argv[2], ["-m", "fuzzingclient", "-s", join(outdir, "spec.json")], {
  stdio: ["ignore", "ignore", "inherit"],
});
await once(suite, "exit");

const results = Object.entries(JSON.parse(readFileSync(join(outdir, "index.json"))).tollmesh);
const counts = {};
for (const [, { behavior }] of results) counts[behavior] = (counts[behavior] ?? 0) + 1;
const isFine = (verdict) => ["OK", "NON-STRICT", "INFORMATIONAL"].includes(verdict);
const failed = results.filter(([, result]) => !isFine(result.behavior) || !isFine(result.behaviorClose));
console.log(`${results.length} cases, served by ${world.servedBy}:`, counts);
if (failed.length > 0 || (!chosen && results.length !== CASES)) {
  console.error(`Expected every case and no failure. The report is in ${outdir}.`, failed);
  process.exit(1);
}
rmSync(outdir, { recursive: true });
process.exit();
