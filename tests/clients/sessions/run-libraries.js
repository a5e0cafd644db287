// Runs libraries.js in Node, and prints its result. Usage: JSON
import { WebSocket } from "ws";

import talk from "./libraries.js";

console.log(JSON.stringify(await talk(JSON.parse(process.argv[2]), WebSocket)));
process.exit();
