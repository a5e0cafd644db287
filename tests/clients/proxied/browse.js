// Opens pages in Chromium through a proxy, whose password is in PROXY_KEY. Usage: PROXY URL...
//
// Prints each page's title, and what its server's /echo answers to a POST from it, as JSON.
import { launch } from "../browser.js";

const [server, ...urls] = process.argv.slice(2);
const proxy = { server, bypass: "<-loopback>", username: "user", password: process.env.PROXY_KEY };
// The tests' certificates come from authorities that exist for one test.
const browser = await launch({ proxy, args: ["--ignore-certificate-errors"] });
try {
  const page = await browser.newPage();
  const results = [];
  for (const url of urls) {
    await page.goto(url, { timeout: 0 });
    const post = async () => (await fetch("/echo", { method: "POST", body: "from the page" })).text();
    results.push([await page.title(), await page.evaluate(post)]);
  }
  console.log(JSON.stringify(results));
} finally {
  await browser.close();
}
