// What every page uses. All that a page is told goes in as text, never as markup.

export const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
export const inputById = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (byId(id));

/** @type {(name: string, attributes?: Record<string, string>, ...children: (string | Node)[]) => HTMLElement} */
export function element(name, attributes = {}, ...children) {
  const made = document.createElement(name);
  for (const [attribute, value] of Object.entries(attributes)) made.setAttribute(attribute, value);
  made.append(...children);
  return made;
}

export const dollars = (/** @type {number} */ usd) =>
  `${usd < 0 ? "−" : ""}$${Math.abs(usd).toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 6 })}`;

const TIME_FORMAT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });

/** In the browser's time zone, which it names. */
export const localTime = (/** @type {string | number} */ time) => TIME_FORMAT.format(new Date(time));

/** @type {(text: string, tone?: "good" | "warn" | "bad") => void} An empty text hides the message. */
export function say(text, tone = "good") {
  const message = byId("message");
  message.className = `note ${tone}`;
  message.textContent = text.replace(/^[a-z]/, (letter) => letter.toUpperCase());
  if (text) message.scrollIntoView({ block: "nearest" });
}

/** A failure that is put in words for the person at the page. Its status is 0 if no answer came. */
export class Failure extends Error {
  /** @param {string} message */
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

/** @param {Response} response */
export async function failureOf(response) {
  const body = await response.json().catch(() => null);
  const fallback = `The gateway could not be reached: a server in front of it answered ${response.status}.`;
  return new Failure(typeof body?.error === "string" ? body.error : fallback, response.status);
}

/** @type {(url: string, options?: RequestInit) => Promise<Response>} Any answer, or else a `Failure`. */
export const send = (url, options) =>
  fetch(url, { cache: "no-store", ...options }).catch(() => {
    throw new Failure("The gateway is not answering.");
  });

/** @type {(url: string, options?: RequestInit) => Promise<Response>} A good answer, or else a `Failure`. */
export async function call(url, options) {
  const response = await send(url, options);
  if (!response.ok) throw await failureOf(response);
  return response;
}

export const isRefusal = (/** @type {unknown} */ error) => error instanceof Failure && error.status === 401;
export const wordsOf = (/** @type {unknown} */ error) =>
  error instanceof Failure ? error.message : "The gateway's answer broke off.";

/** @type {(question: string, label: string) => Promise<boolean>} */
export function askFirst(question, label) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
  byId("question").textContent = question;
  byId("proceed").textContent = label;
  dialog.returnValue = "";
  dialog.showModal();
  // The second half of a double click on what opened the dialog must not answer it.
  byId("proceed").onclick = (event) => event.detail > 1 || dialog.close("yes");
  byId("cancel").onclick = (event) => event.detail > 1 || dialog.close();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.returnValue === "yes")));
}

/**
 * Runs `work` unless `control` is at work already, and shows its failure. A control that was `disabled` would lose
 * the focus.
 * @type {(control: Element, work: () => Promise<unknown>) => Promise<void>}
 */
export async function once(control, work) {
  if (control.hasAttribute("aria-busy")) return;
  control.setAttribute("aria-busy", "true");
  try {
    await work();
  } catch (error) {
    say(wordsOf(error), "bad");
  } finally {
    control.removeAttribute("aria-busy");
  }
}

/** @type {(form: HTMLElement, work: () => Promise<unknown>) => void} */
export function onSubmit(form, work) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    once(form, work);
  });
}

/** An address from which bytes can be saved. Its type keeps a browser from ever opening them as a page of ours. */
export const downloadUrl = (/** @type {BlobPart[]} */ parts) =>
  URL.createObjectURL(new Blob(parts, { type: "application/octet-stream" }));

document.addEventListener("click", async ({ target }) => {
  const button = target instanceof Element ? target.closest("[data-copy]") : null;
  const text = button?.previousElementSibling;
  if (!button || !text) return;
  try {
    await navigator.clipboard.writeText(text.textContent);
    button.textContent = "Copied";
  } catch {
    // Over plain HTTP there is no clipboard.
    getSelection()?.selectAllChildren(text);
    button.textContent = "Selected";
  }
  setTimeout(() => (button.textContent = "Copy"), 2000);
});
