// Opens each URL in Chromium, and prints the pages' texts as JSON. The browser takes its proxy from the environment.
// Usage: URL...
import { launch } from "../browser.js";

// Chromium would go round a proxy for loopback, and does not know the tests' certificate authority.
const browser = await launch([`--proxy-server=${process.env.HTTP_PROXY}`, "--proxy-bypass-list=*;<-loopback>"]);
try {
  const page = await browser.newPage({ ignoreHTTPSErrors: true });
  const texts = [];
  for (const url of process.argv.slice(2)) {
    await page.goto(url, { timeout: 0 });
    texts.push(await page.innerText("body"));
  }
  console.log(JSON.stringify(texts));
} finally {
  await browser.close();
}
