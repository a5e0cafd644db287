// The dashboard. All that it shows goes in as text, never as markup.
import { Chart } from "./chart.js";

const NODES_SHOWN = 200;
const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const number = (/** @type {number} */ value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
const dollars = (/** @type {number} */ value) =>
  `$${value.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: value < 100 ? 4 : 2 })}`;
const sum = (/** @type {number[]} */ values) => values.reduce((total, value) => total + value, 0);

const charts = {
  rate: new Chart(byId("rate"), number, 1),
  hits: new Chart(byId("hit-rate"), (/** @type {number} */ share) => `${Math.round(share)}%`, 100),
  latency: new Chart(byId("latency"), (/** @type {number} */ millis) => `${number(millis)} ms`, 1),
};
let token = sessionStorage.getItem("token") ?? "";
/** @type {any} The snapshot before this one. */
let last;

/** @type {(path: string, body?: unknown) => Promise<any>} */
async function ask(path, body) {
  const response = await fetch(`dashboard/${path}`, {
    method: body === undefined ? "GET" : "POST",
    headers: { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(15_000),
  });
  const answer = await response.json();
  if (response.status === 401 && token) signIn("", answer.error);
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/** @type {(name: string, ...children: (string | Node)[]) => HTMLElement} */
function element(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

/** @type {(id: string, head: string[], rows: (string | Node)[][]) => void} */
function fill(id, head, rows) {
  const row = (/** @type {string} */ kind, /** @type {(string | Node)[]} */ cells) =>
    element("tr", ...cells.map((cell) => element(kind, cell)));
  const lines = rows.length ? [row("th", head), ...rows.map((cells) => row("td", cells))] : [row("th", ["None"])];
  // Left alone if it is the same, so that a selection or a focus in it stays.
  if (byId(id).textContent !== lines.map((line) => line.textContent).join("")) byId(id).replaceChildren(...lines);
}

/** @type {(label: string, path: string, body: unknown, question?: string) => HTMLElement} */
function action(label, path, body, question) {
  const button = element("button", label);
  button.onclick = () => {
    if (question && !confirm(question)) return;
    byId("notice").textContent = "";
    ask(`admin/${path}`, body).catch((error) => (byId("notice").textContent = error.message));
  };
  return button;
}

/** @type {(counts: number[], bounds: number[], share: number) => number | null} In milliseconds, by interpolation. */
function quantile(counts, bounds, share) {
  let rank = share * sum(counts);
  for (const [place, count] of counts.entries()) {
    const low = bounds[place - 1] ?? 0;
    if (count > 0 && rank <= count) return (low + (((bounds[place] ?? low) - low) * rank) / count) / 1000;
    rank -= count;
  }
  return null;
}

/** @param {any} now */
function plot(now) {
  // After a restart the counters begin again.
  if (last && now.uptime_seconds > last.uptime_seconds) {
    const counts = now.latencies.map((/** @type {number} */ count, /** @type {number} */ place) => count - last.latencies[place]);
    const [hits, misses] = [now.hits - last.hits, now.misses - last.misses];
    charts.rate.add(sum(counts) / (now.uptime_seconds - last.uptime_seconds));
    charts.hits.add(hits + misses ? (100 * hits) / (hits + misses) : null);
    charts.latency.add(...[0.5, 0.99].map((share) => quantile(counts, now.bucket_micros, share)));
  }
  last = now;
}

/** @param {any[]} nodes */
async function showNodes(nodes) {
  const contacts = new Map(token ? (await ask("admin/nodes", "List")).map((/** @type {string[]} */ row) => [row[0], row.at(-1)]) : []);
  const rows = nodes.slice(0, NODES_SHOWN).map((node) => {
    const status = `${node.is_serving ? "serving" : "away"}${node.is_trusted ? ", trusted" : ""}`;
    const cells = [node.id, node.region ?? "–", `${node.score}`, `${node.load}`, number(node.served), status];
    const verb = node.is_trusted ? "Distrust" : "Trust";
    const trust = action(verb, "nodes", { [verb]: { node: node.id } });
    const remove = action("Remove", "nodes", { Remove: { node: node.id } }, `Remove node ${node.id}?`);
    return token ? [...cells, contacts.get(node.id) ?? "", element("span", trust, remove)] : cells;
  });
  if (nodes.length > NODES_SHOWN) rows.push([`and ${nodes.length - NODES_SHOWN} more`]);
  fill("nodes", ["Node", "Region", "Score", "Load", "Served", "Status", ...(token ? ["Contact", ""] : [])], rows);
}

async function showPayments() {
  const { pending, latest } = await ask("admin/payments/recent", null);
  const head = ["Id", "Time", "Status", "Amount", "Network", "Payer"];
  const cells = (/** @type {any} */ row) => [`${row.id}`, row.time.slice(0, 19).replace("T", " "), row.status, `$${row.usd}`, row.network, row.payer];
  const verdicts = (/** @type {{id: number}} */ { id }) =>
    [true, false].map((landed) =>
      action(landed ? "Landed" : "Failed", "payments/resolve", { id, landed, failed: !landed }, `Does the chain show that payment ${id} ${landed ? "landed" : "failed"}?`),
    );
  fill("settlements", [...head, "Flag", ""], pending.map((/** @type {any} */ row) => [...cells(row), row.flag, element("span", ...verdicts(row))]));
  fill("payments", head, latest.map(cells));
}

/** @param {any[] | null} revenue Null unless the operator is signed in, or has made it public. */
function showRevenue(revenue) {
  byId("earned").textContent = revenue ? dollars(sum(revenue.map((row) => row.earned))) : "–";
  if (!revenue) return fill("revenue", ["Sign in to see revenue"], [[]]);
  const rows = revenue.map((row) => [row.chain, ...[row.earned, row.held, row.received].map(dollars)]);
  fill("revenue", ["Network", "Earned", "Held", "Received"], rows);
}

async function refresh() {
  const now = await ask("data");
  if (!last && now.sandbox) fetch("dashboard/try").then((offer) => (byId("try").hidden = !offer.ok));
  plot(now);
  document.title = byId("name").textContent = now.name;
  byId("sandbox").hidden = !now.sandbox;
  showRevenue(now.revenue);
  byId("requests").textContent = number(sum(now.outcomes));
  byId("sessions").textContent = number(now.sessions);
  byId("pending").textContent = number(now.pending_payments);
  byId("fleet").hidden = !now.nodes;
  if (!now.journal_ok) throw new Error("the journal is down, and nothing can be sold");
  await Promise.all([now.nodes && showNodes(now.nodes), token && showPayments()]);
  return `version ${now.version}, up ${number(Math.floor(now.uptime_seconds / 60))} min`;
}

/** @type {(entered: string, notice?: string) => void} */
function signIn(entered, notice = "") {
  sessionStorage.setItem("token", (token = entered));
  [byId("admin").hidden, byId("sign-in").hidden, byId("notice").textContent] = [!token, !!token, notice];
  if (token) return;
  ["settlements", "payments"].forEach((id) => byId(id).replaceChildren());
  showRevenue(null);
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  const input = /** @type {HTMLInputElement} */ (byId("token"));
  // A header can hold nothing else.
  signIn(input.value.replace(/[^ -~]/g, "").trim());
  input.value = "";
};
byId("sign-out").onclick = () => signIn("");
byId("pay").onclick = async () => {
  const steps = await ask("try", {}).catch((error) => [error.message]);
  byId("steps").replaceChildren(...steps.map((/** @type {string} */ step) => element("li", step)));
};

signIn(token);
for (;;) {
  const [status, isBad] = await refresh().then((status) => [status, false], (error) => [error.message, true]);
  byId("status").textContent = status;
  byId("status").classList.toggle("bad", isBad);
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
