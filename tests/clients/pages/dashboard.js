// The dashboard's cases, against `tollmesh dev` and a coordinator that shows nothing to the public. Usage: JSON
import assert from "node:assert/strict";
import { existsSync, readFileSync, rmSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import { DESKTOP, PHONE, audit, button, check, eventually, finish, input, newPage, pictures, press, shell, shows } from "./harness.js";
import { sellForAYear, spend } from "./history.js";

const { url, closedUrl, restoredUrl, token, markup } = input;
const VIEWS = ["Overview", "Income", "Payments", "Nodes", "Payouts", "Channels", "Statements"];
const page = await newPage([url, closedUrl, restoredUrl]);
const command = (words) => shell(`tollmesh-coordinator ${words} --data-dir '${input.dataDir}'`);
const entries = async () => (await command("ledger export --format json")).trim().split("\n").map((line) => JSON.parse(line));
const nodeIds = async () => (await (await fetch(`${url}/dashboard/data`)).json()).nodes.map((node) => node.id);
const confirm = (label) => press(page, button(page.locator("dialog"), label));
let [keys, processId] = [[], 0];

/** The test that runs this script restarts the gateway, and answers with the id of the new process. */
async function restart() {
  const answer = `${input.folder}/restarted`;
  rmSync(answer, { force: true });
  console.log("restart");
  await eventually("the gateway has restarted", () => existsSync(answer) && (processId = Number(readFileSync(answer, "utf8"))));
}

async function visit(view) {
  await page.getByRole("link", { name: view, exact: true }).click();
  await shows(page, "h1", view);
}

async function type(selector, text) {
  await page.fill(selector, text);
  await page.press(selector, "Enter");
}

async function signIn() {
  await type("#token", ` ${token} `);
  await shows(page, "#sign-out");
}

/** Runs `body` while about ten paid requests a second arrive. */
async function underTraffic(body) {
  let isOver = false;
  const traffic = (async () => {
    for (let count = 0; !isOver; count++) await Promise.all([spend(keys[0], count % 2 ? 0 : 3), sleep(100)]);
  })();
  await body().finally(() => ((isOver = true), traffic));
}

/** The dashboard's tables for twelve months, each beside the same report from the command. */
async function assertAgreesWithReports() {
  await page.goto(`${url}/dashboard#/income?period=12m`);
  await shows(page, "h2", "By month");
  const today = new Date();
  const since = new Date(Date.UTC(today.getUTCFullYear(), today.getUTCMonth() - 11)).toISOString().slice(0, 7);
  for (const by of ["month", "route", "payer", "node"]) {
    const reported = (await command(`ledger report --by ${by} --since ${since} --format csv`)).trim().split("\n").slice(1);
    const wanted = reported.map((line) => line.split(",").slice(0, 6).join()).filter((line) => !line.endsWith(",0,0,0,0,0"));
    // No node serves a plain HTTP request until one has been trusted.
    assert.ok(wanted.length >= (by === "node" ? 1 : 2), `the report by ${by} has ${wanted.length} rows`);
    const read = (rows) => rows.map((row) => [...row.cells].map((cell) => cell.querySelector("data")?.value ?? cell.textContent.replaceAll(",", "")).join());
    const shown = async () => (await page.locator(`section[data-key=${by}] tbody tr`).evaluateAll(read)).sort();
    await eventually("the figures agree", async () => `${await shown()}` === `${wanted.sort()}`).catch(() => {});
    assert.deepEqual(await shown(), wanted.sort());
  }
}

await check("a wrong token is refused plainly, and shows nothing", async () => {
  await page.goto(`${closedUrl}/dashboard`);
  await shows(page, "h1", "Sign in");
  await page.evaluate(`new MutationObserver(() => (window.changed = true))
    .observe(document.querySelector("#sign-out"), {attributes: true})`);
  for (const wrong of ["wrong", "пароль"]) {
    await page.evaluate(`document.querySelector("#message").textContent = ""`);
    await type("#token", wrong);
    await shows(page, "#message", "That is not the admin token");
  }
  assert.equal(await page.evaluate("window.changed"), undefined);
  assert.equal(await page.innerText("h1"), "Sign in");
  await audit(page, "dashboard-refused");
});

await check("a problem comes first, and leads to what resolves it", async () => {
  await signIn();
  await shows(page, "#view section:first-of-type", "no known outcome");
  await audit(page, "dashboard-problem");
  await press(page, page.getByRole("link", { name: "say what became of it" }));
  await shows(page, "button", "Landed");
  await audit(page, "dashboard-pending");
  await eventually("the verdict is taken", async () => {
    await press(page, button(page, "Landed"));
    await confirm("Landed");
    await shows(page, "#message");
    return (await page.innerText("#message")).includes("is resolved");
  });
});

await check("what a node says of itself stays text", async () => {
  await visit("Nodes");
  await shows(page, "td", "<script>alert(2)</script>");
  await shows(page, "td", markup);
  assert.equal(await page.locator("main img, main script").count(), 0);
});

await check("signing out with public_totals = false clears the screen", async () => {
  await press(page, button(page, "Sign out"));
  await shows(page, "h1", "Sign in");
  assert.doesNotMatch(await page.textContent("main"), /\$|alert|0x/);
  await page.reload();
  await shows(page, "h1", "Sign in");
});

await check("payouts that a restore holds are a problem, and go out only once they are resumed", async () => {
  await page.goto(`${restoredUrl}/dashboard`);
  await signIn();
  await shows(page, "#view section:first-of-type", "Payouts are held");
  await press(page, page.getByRole("link", { name: "what is owed" }));
  await shows(page, "td", "$5.00");
  assert.equal(await button(page, "Pay all now").count(), 0);
  if (pictures) await audit(page, "payouts-held");
  await press(page, button(page.locator("#view"), "Resume payouts"));
  await shows(page, "#question", "Resume payouts of $5.00?");
  await confirm("Resume payouts");
  await shows(page, "#message", "Payouts have resumed");
  await page.locator("#view [data-action]:not([aria-busy])").waitFor();
  await press(page, button(page.locator("#view"), "Pay all now"));
  await confirm("Pay all now");
  await shows(page, "#view .empty", "Nothing is owed");
});

await check("every view says when it is empty", async () => {
  await page.goto(`${url}/dashboard`);
  await signIn();
  for (const view of VIEWS) {
    await visit(view);
    if (!["Overview", "Nodes", "Statements"].includes(view)) await shows(page, "#view .empty");
    if (pictures || view === "Income") await audit(page, `empty-${view.toLowerCase()}`);
  }
});

await check("a year's figures agree with ledger report, though the dashboard was opened halfway", async () => {
  keys = await sellForAYear(() => visit("Income"));
  await assertAgreesWithReports();
  await audit(page, "year-income");
  await page.reload();
  await shows(page, "[aria-current=true]", "12 months");
});

await check("p99 is within a fifth of the slowest request", async () => {
  await restart();
  await visit("Overview");
  await spend(keys[0], 0, "/slow/3000");
  const truth = (await (await fetch(`${url}/dashboard/data`)).json()).total_micros / 1000;
  await shows(page, "#p99", /\d/);
  const shown = parseFloat((await page.innerText("#p99")).replace(",", ""));
  assert.ok(truth >= 3000 && Math.abs(shown / truth - 1) < 0.2, `${shown} ms for ${truth} ms`);
});

await check("a double click on Pay pays once", async () => {
  const payments = async () => (await entries()).filter((entry) => entry.kind === "payment").length;
  const before = await payments();
  await button(page, "Pay with play money").dblclick({ delay: 150 });
  await shows(page, "#steps li", "Free");
  await page.locator("#pay:not([aria-busy])").waitFor();
  assert.equal(await payments(), before + 1);
});

await check("under traffic every click on Trust acts, and the focus stays", () =>
  underTraffic(async () => {
    await visit("Nodes");
    const trust = page.locator("tbody tr").first().getByRole("button").first();
    for (let click = 0; click < 8; click++) {
      const label = await trust.innerText();
      await trust.hover();
      await page.mouse.down();
      // The worst case: new figures arrive between the press and the release.
      if (click < 2) await page.waitForResponse(/view\/nodes/).then((response) => response.finished());
      await page.mouse.up();
      await shows(page, "button:focus:not([aria-busy])", label === "Trust" ? /^Distrust$/ : /^Trust$/);
    }
  }),
);

await check("at 390 px every view can be read and used, under traffic", async () => {
  await shell(`tollmesh wallet new && tollmesh fetch --gateway ${url} --scheme channel --max-price 1 /t/weather/today`);
  await underTraffic(async () => {
    for (const view of ["Income", ...VIEWS.slice(2), "Overview"]) {
      await visit(view);
      if (pictures || view !== "Income") await audit(page, `full-${view.toLowerCase()}`);
    }
  });
});

await check("times are local, and name their zone", async () => {
  await visit("Payments");
  const time = page.locator("td time").first();
  const inTokyo = new Date(Date.parse(await time.getAttribute("datetime")) + 9 * 3_600_000);
  assert.match(await time.innerText(), new RegExp(` ${inTokyo.getUTCHours() % 12 || 12}:\\d\\d:\\d\\d\\s[AP]M GMT\\+9$`));
});

await check("a payer is found, and a run refunded once, by keyboard", async () => {
  const { payer, run } = (await entries()).findLast((entry) => entry.kind === "capture" && entry.route.includes("alerts"));
  await type("#search input", ` ${payer.toLowerCase()} `);
  await shows(page, "main p code", payer);
  await audit(page, "payer");
  await type("#search input", markup);
  await shows(page, ".empty", markup);
  await type("#search input", `${run}`);
  await shows(page, "h1", `Run ${run}`);
  await page.reload();
  await press(page, button(page, "Refund"));
  await page.keyboard.press("Escape");
  await page.locator("[data-action]:not([aria-busy])").waitFor();
  await audit(page, "run");
  await button(page, "Refund").dblclick();
  await audit(page, "question");
  await confirm("Refund");
  await shows(page, "#message", "$0.25 went back");
  await button(page.locator("#view"), "Refund").waitFor({ state: "detached" });
  assert.equal((await entries()).filter((entry) => entry.kind === "refund" && entry.run === run).length, 1);
});

await check("vouchers are claimed and payouts sent", async () => {
  await visit("Channels");
  await press(page, button(page.locator("#view"), "Claim now"));
  await confirm("Claim now");
  await shows(page, "#message", "Claimed $0.01");
  await visit("Payouts");
  await press(page, button(page.locator("#view"), "Pay all now"));
  await confirm("Pay all now");
  await shows(page, "#message", /Payouts that landed: [1-9]/);
  assert.ok((await entries()).some((entry) => entry.kind === "payout"));
});

await check("a saved statement is the command's own", async () => {
  await visit("Statements");
  await page.fill("[name=since]", "");
  for (const [by, words] of [["month", "report --by month --format csv"], ["entry", "export"]]) {
    await page.selectOption("[name=by]", by);
    const [download] = await Promise.all([page.waitForEvent("download"), press(page, button(page, "Save"))]);
    assert.equal(readFileSync(await download.path(), "utf8"), await command(`ledger ${words}`));
  }
});

await check("a 502, a refused connection and a hang get a notice with the figures' age, and the page recovers", async () => {
  await visit("Overview");
  const recovers = () => page.locator("#stale").waitFor({ state: "hidden" });
  for (const [answer, words] of [[(route) => route.fulfill({ status: 502, body: "<h1>Bad Gateway</h1>" }), "502"], [(route) => route.abort(), "not answering"]]) {
    await page.route(/view/, answer);
    await shows(page, "#stale", new RegExp(`${words}.*These figures are \\d+ s old`));
    if (words === "502") await audit(page, "stale");
    await page.unroute(/view/);
    await recovers();
  }
  const stretches = () => page.locator(".chart.recent").first().locator(':is(polyline, circle)[stroke="#000002"], circle[fill="#000002"]').count();
  const before = await stretches();
  assert.ok(processId > 0);
  process.kill(processId, "SIGSTOP");
  await Promise.all([shows(page, "#stale", /not answering.*s old/), sleep(5500)]).finally(() => process.kill(processId, "SIGCONT"));
  await recovers();
  await eventually("the chart has a gap", async () => (await stretches()) > before);
});

await check("a node that is removed on a phone stays removed after a restart", async () => {
  await page.setViewportSize(PHONE);
  await visit("Nodes");
  const [removed, ...others] = await nodeIds();
  await button(page.locator("tr", { hasText: removed }), "Remove").click();
  await confirm("Remove");
  await page.locator("tr", { hasText: removed }).waitFor({ state: "detached" });
  await visit("Overview");
  await restart();
  assert.deepEqual(await nodeIds(), others);
  await shows(page, "#view", /Requests so far\s*0/);
  assert.doesNotMatch(await page.innerText("#rate"), /-|−/);
  await page.setViewportSize(DESKTOP);
  await assertAgreesWithReports();
});

await finish();
