// What the cases of every page share: a browser that is watched for faults, and an audit of whatever is on screen.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

import axe from "axe-core";

import { launch } from "../browser.js";

export const input = JSON.parse(process.argv[2]);
/** A folder for a picture of every view, at both widths and in both themes. */
export const pictures = process.env.TOLLMESH_TEST_PICTURES;
export const [PHONE, DESKTOP] = [{ width: 390, height: 844 }, { width: 1200, height: 800 }];
const TIMEOUT_MS = Number(process.env.TOLLMESH_TEST_PAGE_SECONDS ?? 100) * 1000;
const LOOKS = [["phone", PHONE, "dark"], ["desktop", DESKTOP, "light"]];
if (pictures) LOOKS.unshift(["phone", PHONE, "light"], ["desktop", DESKTOP, "dark"]);

// `weather.test` is a target's own host.
const browser = await launch({ args: ["--host-resolver-rules=MAP weather.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"] });
const faults = [];

/** A tab in Tokyo. It may load only from `origins`, and may raise no error and no alert. */
export async function newPage(origins) {
  const permissions = ["clipboard-read", "clipboard-write"];
  const page = await browser.newPage({ viewport: DESKTOP, timezoneId: "Asia/Tokyo", locale: "en-US", permissions });
  page.setDefaultTimeout(TIMEOUT_MS);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push("a stranger's script ran") && dialog.dismiss());
  page.on("request", (request) => {
    const url = request.url().replace(/^blob:/, "");
    if (!origins.some((origin) => url.startsWith(`${origin}/`))) faults.push(`loaded ${url}`);
    if (url.includes("tm_") || (input.token && url.includes(input.token))) faults.push(`a secret is in ${url}`);
  });
  return page;
}

/** Runs one case. A failure is reported, and the others still run. */
export async function check(name, body) {
  const began = Date.now();
  try {
    await body();
    assert.deepEqual(faults.splice(0), []);
    console.log(`ok: ${name} (${Date.now() - began} ms)`);
  } catch (error) {
    process.exitCode = 1;
    console.error(`FAILED: ${name}\n${error.stack}\n`);
  }
}

export const finish = () => browser.close();
export const shows = (page, selector, hasText = /./) => page.locator(selector, { hasText }).first().waitFor();

export async function eventually(what, condition) {
  for (const deadline = Date.now() + TIMEOUT_MS; !(await condition()); await sleep(100)) {
    assert.ok(Date.now() < deadline, `gave up waiting until ${what}`);
  }
}

/** Reaches a control with Tab alone, and presses Enter on it. */
export async function press(page, locator) {
  await locator.waitFor();
  for (let presses = 0; !(await locator.evaluate((control) => control === control.ownerDocument.activeElement)); presses++) {
    assert.ok(presses < 200, `Tab never reaches ${locator}`);
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });

/** Whatever sticks out of the screen, or holds more than it shows. */
const CUT_OFF = `[...document.querySelectorAll("header :is(a, button, input), main :is(td, dd, a, button, code, p)")]
  .filter((it) => it.checkVisibility() && (it.getBoundingClientRect().right > innerWidth || (!it.form && it.scrollWidth > it.clientWidth + 1)))
  .map((it) => it.outerHTML.slice(0, 200))`;

/** Checks what is on screen with axe-core, and that none of it is cut off, on a phone and on a desktop. */
export async function audit(page, name) {
  if (!(await page.evaluate("'axe' in window"))) await page.evaluate(axe.source);
  for (const [device, size, colorScheme] of LOOKS) {
    await page.setViewportSize(size);
    await page.emulateMedia({ colorScheme });
    if (pictures) await page.screenshot({ path: `${pictures}/${name}-${device}-${colorScheme}.png`, fullPage: true });
    // Rows are alike, and axe-core takes long over each.
    const scope = `{exclude: ["tbody tr:nth-child(n+4)", "svg"]}`;
    const { violations } = await page.evaluate(`axe.run(${scope}, {iframes: false, resultTypes: ["violations"]})`);
    const found = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html.slice(0, 200)}`);
    faults.push(...[...found, ...(await page.evaluate(CUT_OFF))].map((fault) => `${name}, ${device}, ${colorScheme}: ${fault}`));
  }
}

/** The output of a shell command, with Tollmesh's programs on the PATH and a home of its own. */
export async function shell(command) {
  const env = { PATH: `${input.programs}:${process.env.PATH}`, HOME: input.folder };
  return (await promisify(execFile)("sh", ["-c", command], { env, maxBuffer: 1 << 26 })).stdout;
}
