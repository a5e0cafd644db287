// Runs a module in Chromium, on a page with an origin of its own. Usage: MODULE JSON
//
// Calls the module's default export with the JSON, and prints its result as JSON.
import { once } from "node:events";
import { createServer } from "node:http";

import { build } from "esbuild";

import { launch } from "./browser.js";

const [entry, argument] = process.argv.slice(2);
const bundle = await build({ entryPoints: [entry], bundle: true, format: "esm", write: false });

const site = createServer((request, response) => {
  const isScript = request.url === "/page.js";
  response.setHeader("content-type", isScript ? "text/javascript; charset=utf-8" : "text/html");
  response.end(isScript ? bundle.outputFiles[0].text : "<!doctype html><title>Test</title>");
});
await once(site.listen(0, "127.0.0.1"), "listening");

const browser = await launch();
try {
  const page = await browser.newPage();
  page.on("console", (message) => console.error(`page: ${message.text()}`));
  await page.goto(`http://127.0.0.1:${site.address().port}/`, { timeout: 0 });
  const call = async (input) => (await import("/page.js")).default(input);
  console.log(JSON.stringify(await page.evaluate(call, JSON.parse(argument))));
} finally {
  await browser.close();
  site.close();
}
