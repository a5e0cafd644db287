// Runs one case against a gateway. Usage: CASE JSON, where the JSON is the `world` of tools.js.
import * as relays from "./relays.js";
import * as requests from "./requests.js";
import * as transparent from "./transparent.js";

await { ...relays, ...requests, ...transparent }[process.argv[2]]();
console.log('"passed"');
process.exit();
