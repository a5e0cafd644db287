// Keeps a page's figures fresh, without replacing the elements that somebody is using.
import { byId, localTime, wordsOf } from "./dom.js";

/** A refresh that takes longer is called late, and one that takes `GIVE_UP_MS` is begun again. */
const LATE_MS = 4000;
const GIVE_UP_MS = 60_000;
const RETRY_SECONDS = 2;

const keyOf = (/** @type {Node} */ node) => `${node.nodeName} ${(node instanceof Element && node.getAttribute("data-key")) || ""}`;

/**
 * Makes the children of `shown` equal those of `wanted`. An element with the same name and `data-key` is kept, so
 * a click that has begun on it still lands, and the focus stays.
 * @type {(shown: Element, wanted: Node) => void}
 */
export function morph(shown, wanted) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const child of shown.childNodes) spare.get(keyOf(child))?.push(child) ?? spare.set(keyOf(child), [child]);
  const pairs = [...wanted.childNodes].map((child) => [spare.get(keyOf(child))?.shift() ?? child, child]);
  for (const child of [...spare.values()].flat()) child.remove();
  let next = shown.firstChild;
  for (const [kept, child] of pairs) {
    if (kept === next) next = kept.nextSibling;
    else shown.insertBefore(kept, next);
    if (kept.isEqualNode(child)) continue;
    if (kept instanceof Element && child instanceof Element) {
      for (const name of kept.getAttributeNames()) if (!child.hasAttribute(name) && name !== "aria-busy") kept.removeAttribute(name);
      for (const { name, value } of child.attributes) if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
      morph(kept, child);
    } else {
      kept.nodeValue = child.nodeValue;
    }
  }
}

/** Loads a page's figures again and again, and says when those on the screen are old. */
export class Refresher {
  #load;
  #attempt = new AbortController();
  #timer = 0;
  /** When the figures on the screen were loaded, or 0 if there are none. */
  #loadedAt = 0;

  /** @param {(signal: AbortSignal) => Promise<number>} load Gives the seconds until the next time, or 0 for never. */
  constructor(load) {
    this.#load = load;
    setInterval(() => this.#showAge(), 1000);
    document.addEventListener("visibilitychange", () => document.hidden || this.now());
  }

  /** Abandons any refresh under way, whose figures would be older. */
  async now() {
    this.#attempt.abort();
    clearTimeout(this.#timer);
    const attempt = (this.#attempt = new AbortController());
    const late = setTimeout(() => attempt.signal.aborted || this.#warn("The gateway is not answering."), LATE_MS);
    const overdue = setTimeout(() => attempt.signal.aborted || this.now(), GIVE_UP_MS);
    let [seconds, trouble] = [RETRY_SECONDS, ""];
    try {
      seconds = await this.#load(attempt.signal);
    } catch (error) {
      trouble = wordsOf(error);
    }
    [late, overdue].forEach(clearTimeout);
    if (attempt.signal.aborted) return;
    if (!trouble) this.#loadedAt = seconds && Date.now();
    this.#warn(trouble);
    if (seconds) this.#timer = window.setTimeout(() => document.hidden || this.now(), seconds * 1000);
  }

  /** For when the screen has been cleared. */
  restart() {
    this.#loadedAt = 0;
    return this.now();
  }

  /** @param {string} trouble */
  #warn(trouble) {
    const reason = trouble.replace(/^[a-z]/, (letter) => letter.toUpperCase()).replace(/[^.]$/, "$&.");
    byId("stale").hidden = !trouble;
    document.body.classList.toggle("stale", Boolean(trouble));
    if (byId("stale-reason").textContent !== reason) byId("stale-reason").textContent = reason;
    this.#showAge();
  }

  #showAge() {
    if (byId("stale").hidden) return;
    const seconds = Math.round((Date.now() - this.#loadedAt) / 1000);
    const age = seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
    const figures = this.#loadedAt ? `These figures are ${age} old, from ${localTime(this.#loadedAt)}. ` : "";
    byId("stale-age").textContent = `${figures}This page keeps trying.`;
  }
}
