// Runs one case against a gateway. Usage: CASE JSON, where the JSON is the `world` of tools.js.
import * as relays from "./relays.js";
import * as requests from "./requests.js";

await { ...relays, ...requests }[process.argv[2]]();
console.log('"passed"');
process.exit();
