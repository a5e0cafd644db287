// Uses a dashboard as a visitor and then as its operator, and prints what it saw. Usage: JSON
import { launch } from "./browser.js";

const { url, upstream, bearer, token, node } = JSON.parse(process.argv[2]);
const browser = await launch();
try {
  const page = await browser.newPage({ viewport: { width: 360, height: 740 } });
  page.setDefaultTimeout(100_000);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(`loaded ${request.url()}`));
  page.on("dialog", (dialog) => (dialog.type() === "confirm" ? dialog.accept() : faults.push("ran a node's script")));
  const shows = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

  await page.goto(`${url}/dashboard`);
  await shows("#status", "version");
  const requests = [await page.innerText("#requests")];
  const charted = Promise.all([shows("#rate output", /[1-9]/), shows("#latency output", /\d ms/), shows("#hit-rate output", "%")]);
  for (let n = 0; n < 40; n++) {
    const body = JSON.stringify({ target_url: `${upstream}/${n % 10}` });
    await (await fetch(`${url}/proxy`, { method: "POST", headers: { authorization: bearer }, body })).text();
  }
  await Promise.all([charted, shows("#requests", "40")]);
  requests.push(await page.innerText("#requests"));
  const seen = { faults, requests, public: await page.innerText("main") };

  await page.click("#pay");
  await shows("#steps li", /./);
  seen.steps = await page.locator("#steps li").allInnerTexts();

  for (const [entered, outcome] of [["wrong", "#notice"], [token, "#payments td"]]) {
    await page.fill("#token", entered);
    await page.press("#token", "Enter");
    await shows(outcome, /./);
  }
  await shows("#nodes button", "Remove");
  seen.private = await page.innerText("main");
  if (await page.evaluate("document.documentElement.scrollWidth > innerWidth")) faults.push("wider than a phone");
  if (await page.locator("main img, main script").count()) faults.push("text became markup");

  const row = page.locator("#nodes tr", { hasText: node });
  await row.getByText("Remove").click();
  await row.waitFor({ state: "detached" });
  console.log(JSON.stringify(seen));
} finally {
  await browser.close();
}
