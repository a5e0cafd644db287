// The dashboard: it shows the view that the address names, and posts the actions that the view's buttons describe.
import { Failure, askFirst, byId, call, downloadUrl, element, inputById, isRefusal, localTime, onSubmit, once, say } from "./dom.js";
import { Refresher, morph } from "./refresh.js";

const REFUSED = "That is not the admin token. The daemon's admin-token command prints it.";
let token = sessionStorage.getItem("admin-token") ?? "";
let canTry = false;
/** Whether the view that is loading should take the focus, because the one that had it is gone. */
let wantsFocus = false;

/** @type {(token: string) => Record<string, string>} */
const bearer = (token) => (token ? { authorization: `Bearer ${token}` } : {});
const fieldsOf = (/** @type {HTMLElement} */ form) =>
  new URLSearchParams([...new FormData(/** @type {HTMLFormElement} */ (form))].map(([name, value]) => [name, `${value}`.trim()]));

function place() {
  const [, name = "overview", query = ""] = /^#\/([a-z]+)(\?.*)?$/.exec(location.hash) ?? [];
  return { name, query };
}

/** @type {(heading: string, text: string) => void} */
const showNotice = (heading, text) =>
  byId("view").replaceChildren(element("h1", { tabindex: "-1" }, heading), element("p", { class: "empty" }, text));

const refresher = new Refresher(async (signal) => {
  const { name, query } = place();
  const view = document.createElement("template");
  try {
    // The gateway's own templates wrote this, and escaped all text in it.
    view.innerHTML = await (await call(`dashboard/view/${name}${query}`, { headers: bearer(token), signal })).text();
  } catch (error) {
    signal.throwIfAborted();
    if (isRefusal(error) && token) setToken("", "The admin token is no longer accepted. Sign in again.");
    else if (isRefusal(error)) showNotice("Sign in", "Enter the admin token in the field above. The daemon's admin-token command prints it.");
    else if (error instanceof Failure && error.status === 404) showNotice("Not found", "There is no such view.");
    else throw error;
    return 0;
  }
  signal.throwIfAborted();
  for (const time of view.content.querySelectorAll("time")) time.textContent = localTime(time.dateTime);
  const seconds = Number(view.content.firstElementChild?.getAttribute("data-refresh"));
  morph(byId("view"), view.content);
  byId("try").hidden = !canTry || name !== "overview";
  byId("updated").textContent = `Updated ${localTime(Date.now())}`;
  const heading = byId("view").querySelector("h1");
  document.title = `${heading?.textContent} · Tollmesh`;
  if (wantsFocus && document.activeElement === document.body) heading?.focus();
  wantsFocus = false;
  return seconds;
});

/** Clears the screen, and loads the view that the address names. */
function open() {
  for (const tab of document.querySelectorAll(".tabs a")) {
    tab.ariaCurrent = tab.getAttribute("href") === `#/${place().name}` ? "page" : null;
  }
  byId("sign-in").hidden = Boolean(token);
  byId("sign-out").hidden = byId("search").hidden = !token;
  byId("try").hidden = true;
  byId("updated").textContent = "";
  document.title = "Dashboard · Tollmesh";
  showNotice("Dashboard", "Loading…");
  return refresher.restart();
}

/** @type {(accepted: string, complaint?: string) => void} */
function setToken(accepted, complaint = "") {
  sessionStorage.setItem("admin-token", (token = accepted));
  /** @type {HTMLFormElement} */ (byId("search")).reset();
  say(complaint, "bad");
  wantsFocus = true;
  open();
}

/** @param {HTMLElement} button */
async function act(button) {
  // They are read now, since a refresh may change the button while its question is open.
  const { action, body, question } = button.dataset;
  if (question && !(await askFirst(question, button.textContent))) return;
  say("");
  try {
    const headers = { ...bearer(token), "content-type": "application/json" };
    const answer = await (await call(`dashboard/admin/${action}`, { method: "POST", headers, body })).json();
    if (token && typeof answer === "string") say(answer);
  } catch (error) {
    if (error instanceof Failure && error.status) throw error;
    throw new Failure("No answer came, so this may or may not have been done. Look before you try again.");
  } finally {
    wantsFocus = true;
    await refresher.now();
  }
}

/** @param {HTMLElement} form */
async function saveStatement(form) {
  const fields = fieldsOf(form);
  say("Reading the ledger…", "warn");
  const file = await (await call(`dashboard/admin/statement?${fields}`, { headers: bearer(token) })).blob();
  const [href, download] = [downloadUrl([file]), `${["tollmesh", ...fields.values()].filter(Boolean).join("-")}.csv`];
  element("a", { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  say(`Saved ${download}`);
}

onSubmit(byId("sign-in"), async () => {
  const entered = inputById("token").value.trim();
  inputById("token").value = "";
  // A header can hold nothing else.
  if (!/^[ -~]+$/.test(entered)) throw new Failure(REFUSED);
  await call("dashboard/view/statements", { headers: bearer(entered) }).catch((error) => {
    throw isRefusal(error) ? new Failure(REFUSED) : error;
  });
  setToken(entered);
});
onSubmit(byId("search"), async () => (location.hash = `#/search?${fieldsOf(byId("search"))}`));
byId("sign-out").onclick = () => {
  // The address may name a payer.
  history.replaceState(null, "", "#/overview");
  setToken("");
};
byId("view").onclick = ({ target, detail }) => {
  // By the second click of a pair, the button may stand for the opposite action.
  if (detail > 1) return;
  const button = /** @type {Element} */ (target).closest("[data-action]");
  if (button instanceof HTMLElement) once(button, () => act(button));
};
byId("view").onsubmit = (event) => {
  const form = /** @type {HTMLElement} */ (event.target);
  event.preventDefault();
  once(form, () => saveStatement(form));
};
byId("pay").onclick = (event) =>
  // A sandbox can answer between the two halves of a double click.
  event.detail > 1 ||
  once(byId("pay"), async () => {
    /** @type {string[]} */
    const steps = await (await call("dashboard/try", { method: "POST" })).json();
    byId("steps").replaceChildren(...steps.map((step) => element("li", {}, step)));
  });
addEventListener("hashchange", () => {
  say("");
  wantsFocus = true;
  open();
});

open();
// Only `tollmesh dev` has this route.
if ("sandbox" in document.body.dataset) call("dashboard/try").then(() => (canTry = true), () => {});
