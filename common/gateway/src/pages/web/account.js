// A balance as its holder sees it, from the public routes under /balance.
import { Failure, askFirst, byId, call, dollars, element, failureOf, inputById, isRefusal, localTime, onSubmit, once, say } from "./dom.js";
import { offerWallets, randomHex } from "./pay.js";
import { Refresher, morph } from "./refresh.js";

/** @typedef {{id: number, time: string, kind: string, usd: number, route?: string, run?: number, key_name?: string, count: number}} Entry */
/** @typedef {{entries: Entry[], next: string | null}} Statement */
/** @typedef {{id: number, name: string, limit_usd: number, spent_usd: number, per: string | null, routes: string[] | null}} LimitedKey */

const REFRESH_SECONDS = 5;
const PAGE_ENTRIES = 25;
const UNKNOWN_KEY = "This gateway has no open balance with that key. A key begins with tm_, and has 64 more characters.";
let key = sessionStorage.getItem("balance-key") ?? "";
/** @type {Statement} All of it that has been loaded. */
let statement = { entries: [], next: null };

/** @type {(path: string, options?: RequestInit) => Promise<any>} */
const ask = async (path, options) => (await call(`balance${path}`, { headers: { "x-tollmesh-key": key }, ...options })).json();

/** @type {(section: string, rows: [key: number, cells: (string | Node)[]][]) => void} */
function fillTable(section, rows) {
  const table = /** @type {HTMLTableElement} */ (byId(section).querySelector("table"));
  const columns = [...table.querySelectorAll("th")].map((th) => ({ class: th.className, "data-label": th.textContent }));
  const lines = rows.map(([id, cells]) =>
    element("tr", { "data-key": `${id}` }, ...cells.map((cell, place) => element("td", columns[place], ...(cell ? [cell] : [])))),
  );
  morph(table.tBodies[0], element("tbody", {}, ...lines));
  table.hidden = !rows.length;
}

function showStatement() {
  const cells = (/** @type {Entry} */ entry) => [
    localTime(entry.time),
    entry.count > 1 ? `${entry.count} × ${entry.kind}` : entry.kind,
    `${entry.usd > 0 ? "+" : ""}${dollars(entry.usd)}`,
    entry.route ? element("code", {}, entry.route) : "",
    entry.key_name ?? "",
    `${entry.run ?? ""}`,
  ];
  fillTable("statement", statement.entries.map((entry) => [entry.id, cells(entry)]));
  byId("older").hidden = !statement.next;
}

/** @param {LimitedKey[]} keys */
function showKeys(keys) {
  const cells = (/** @type {LimitedKey} */ { id, name, limit_usd, spent_usd, per, routes }) => [
    name,
    `${dollars(limit_usd)} ${per ? `a ${per}` : "in all"}`,
    dollars(spent_usd),
    routes?.join(", ") ?? "Any",
    element("button", { "data-revoke": `${id}`, "data-name": name, "aria-label": `Revoke ${name}` }, "Revoke"),
  ];
  fillTable("keys", keys.map((limited) => [limited.id, cells(limited)]));
}

/** @param {string[]} shown */
function showOnly(...shown) {
  for (const id of ["sign-in", "loading", "summary", "funding", "keys", "statement"]) byId(id).hidden = !shown.includes(id);
}

/** @type {(name?: string, secret?: string) => void} */
function showSecret(name = "", secret = "") {
  [byId("secret-name").textContent, byId("secret-key").textContent, byId("secret").hidden] = [name, secret, !secret];
  if (secret) byId("secret").querySelector("button")?.focus();
}

const refresher = new Refresher(async (signal) => {
  if (!key) return 0;
  // A key with a limit may not list keys.
  const listing = ask("/keys", { signal }).catch((error) => (error.status === 403 ? null : Promise.reject(error)));
  const answers = await Promise.all([ask("", { signal }), ask(`/entries?limit=${PAGE_ENTRIES}`, { signal }), listing]).catch((error) => {
    if (signal.aborted || !isRefusal(error)) throw error;
    setKey("", "This key has been closed or revoked.");
  });
  signal.throwIfAborted();
  const [{ balance_usd, clearing_usd }, latest, limited] = answers ?? [];
  byId("left").textContent = dollars(balance_usd);
  const clearing = clearing_usd ? `${dollars(clearing_usd)} is clearing, and can be spent once its payment is final. ` : "";
  byId("about").textContent = limited ? `${clearing}The gateway's operator holds this money.` : "This key has a limit, and can only spend.";
  // The older entries that are shown stay, unless so many are new that there would be a gap before them.
  const joint = statement.entries.findIndex((entry) => entry.id === latest.entries.at(-1)?.id);
  const isJoined = joint >= 0 || (!latest.entries.length && statement.entries.length > 0);
  statement = isJoined ? { ...statement, entries: [...latest.entries, ...statement.entries.slice(joint + 1)] } : latest;
  showStatement();
  showKeys(limited?.keys ?? []);
  showOnly("summary", "statement", ...(limited ? ["funding", "keys"] : []));
  return REFRESH_SECONDS;
});

/** @type {(accepted: string, complaint?: string) => Promise<void>} Clears the screen of the key before. */
function setKey(accepted, complaint = "") {
  sessionStorage.setItem("balance-key", (key = accepted));
  statement = { entries: [], next: null };
  byId("left").textContent = "";
  showStatement();
  showKeys([]);
  showSecret();
  say(complaint, "bad");
  byId("sign-out").hidden = !key;
  byId("funding-title").textContent = key ? "Top up" : "Buy a balance";
  showOnly(...(key ? ["loading"] : ["sign-in", "funding"]));
  return refresher.restart();
}

async function orderFunds() {
  if (!inputById("usd").reportValidity()) return undefined;
  const usd = inputById("usd").valueAsNumber;
  const question = key ? `Add ${dollars(usd)} to this balance? Pay from the wallet that bought it.` : `Buy a balance of ${dollars(usd)}?`;
  if (!(await askFirst(question, `Pay ${dollars(usd)}`))) return undefined;
  /** @type {Record<string, string>} With an idempotency key, the same payment can ask for a new balance's key again. */
  const headers = key ? { "x-tollmesh-key": key } : { "idempotency-key": randomHex() };
  return { purchase: { url: `balance${key ? "/top-up" : ""}?usd=${usd}`, method: "POST", headers } };
}

offerWallets(orderFunds, async (response) => {
  if (!response.ok) throw await failureOf(response);
  const bought = await response.json();
  if (bought.key) {
    setKey(bought.key);
    showSecret("Your balance's key", bought.key);
  } else {
    await refresher.now();
    say("The balance is topped up.");
  }
});
onSubmit(byId("sign-in"), async () => {
  const entered = inputById("key").value.trim().replace(/^bearer\s+/i, "").toLowerCase();
  inputById("key").value = "";
  if (!/^tm_[0-9a-f]{64}$/.test(entered)) throw new Failure(UNKNOWN_KEY);
  await ask("", { headers: { "x-tollmesh-key": entered } }).catch((error) => {
    throw isRefusal(error) ? new Failure(UNKNOWN_KEY) : error;
  });
  document.querySelector("h1")?.focus();
  await setKey(entered);
});
onSubmit(byId("new-key"), async () => {
  const form = /** @type {HTMLFormElement} */ (byId("new-key"));
  const [name, limit, per, routes] = ["name", "limit", "per", "routes"].map((field) => `${new FormData(form).get(field)}`.trim());
  const listed = routes.split(",").map((route) => route.trim()).filter(Boolean);
  const body = JSON.stringify({ name, limit_usd: Number(limit), per: per || undefined, routes: listed.length ? listed : undefined });
  const created = await ask("/keys", { method: "POST", body });
  form.reset();
  say("");
  showSecret(`The key “${name}”`, created.key);
  await refresher.now();
});
byId("keys").onclick = ({ target }) => {
  const button = /** @type {HTMLElement} */ (target);
  const { revoke, name } = button.dataset;
  if (!revoke) return;
  once(button, async () => {
    if (!(await askFirst(`Revoke the key “${name}”? Whatever uses it can no longer pay.`, "Revoke"))) return;
    await ask(`/keys/${revoke}`, { method: "DELETE" });
    showSecret();
    await refresher.now();
    say(`The key “${name}” is revoked.`);
    document.querySelector("h1")?.focus();
  });
};
byId("older").onclick = () =>
  once(byId("older"), async () => {
    const cursor = statement.next;
    const older = await ask(`/entries?limit=${4 * PAGE_ENTRIES}&cursor=${cursor}`);
    if (statement.next === cursor) statement = { entries: [...statement.entries, ...older.entries], next: older.next };
    showStatement();
  });
byId("show-key").onclick = () => showSecret("Your balance's key", key);
byId("sign-out").onclick = () => {
  setKey("");
  inputById("key").focus();
};

setKey(key);
