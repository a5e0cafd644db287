// The paywall: it repeats the request with a payment, and shows the reply as data that cannot run.
import { byId, downloadUrl, element, failureOf } from "./dom.js";
import { decoded, offerWallets } from "./pay.js";

const SHOWN_CHARACTERS_MAX = 200_000;
/** SVG is left out, since it can hold script. */
const PICTURES = /^image\/(png|jpeg|gif|webp|avif)\b/;
const TEXTS = /^text\/|json|xml|javascript/;

/** @type {(response: Response, preview: HTMLElement | null) => Promise<Uint8Array<ArrayBuffer>[]>} Shows text as it comes. */
async function readReply(response, preview) {
  const [reader, decoder] = [response.body?.getReader(), new TextDecoder()];
  const pieces = [];
  let room = SHOWN_CHARACTERS_MAX;
  for (let piece = await reader?.read(); piece?.value; piece = await reader?.read()) {
    pieces.push(piece.value);
    if (!preview || room <= 0) continue;
    const text = decoder.decode(piece.value, { stream: true });
    preview.append(text.slice(0, room));
    room -= text.length;
    if (room < 0) preview.append("\n… Save the reply to see the rest.");
  }
  return pieces;
}

/** @param {Response} response */
async function showReply(response) {
  const reply = byId("reply");
  const link = element("a", { href: response.headers.get("location") ?? "about:blank" }, "Follow it");
  if (link instanceof HTMLAnchorElement && /^https?:$/.test(link.protocol)) reply.append(element("p", {}, "The reply leads elsewhere. ", link));
  const type = (response.headers.get("content-type") ?? "").toLowerCase();
  const isPage = type.startsWith("text/html");
  const preview = TEXTS.test(type) && !isPage ? reply.appendChild(element("pre", { tabindex: "0", role: "region", "aria-label": "The reply" })) : null;
  const pieces = await readReply(response, preview);
  if (PICTURES.test(type)) {
    reply.append(element("img", { alt: "The reply", src: URL.createObjectURL(new Blob(pieces, { type: PICTURES.exec(type)?.[0] })) }));
  } else if (isPage) {
    // An empty `sandbox` gives it an origin of its own, and no script. This page's policy holds in it too.
    reply.append(element("iframe", { sandbox: "", title: "The reply", srcdoc: await new Blob(pieces).text() }));
  }
  const name = location.pathname.split("/").at(-1) || "reply";
  Object.assign(byId("save"), { href: downloadUrl(pieces), download: name, hidden: false });
}

/** @param {Response} response */
async function showResult(response) {
  const receipt = response.headers.get("payment-response");
  if (response.headers.has("x-tollmesh-error") && !receipt) throw await failureOf(response);
  const heading = /** @type {HTMLElement} */ (byId("result").querySelector("h1"));
  const [hasFailed, transaction] = [response.status >= 400, receipt && decoded(receipt).transaction];
  const price = (transaction && byId("checkout").dataset.price) || "";
  heading.textContent = hasFailed ? `The call failed, with status ${response.status}` : `Paid ${price}`.trim();
  heading.classList.toggle("paid", !hasFailed);
  if (hasFailed) byId("receipt").append("What bought nothing comes back as credit for your next payment. ");
  byId("receipt").append(...(transaction ? ["Transaction ", element("code", {}, transaction)] : ["No transfer has been made for this call."]));
  byId("checkout").hidden = true;
  byId("result").hidden = false;
  document.title = `${heading.textContent} · Tollmesh`;
  heading.focus();
  await showReply(response).catch(() => byId("reply").append(element("p", { class: "note bad" }, "The reply broke off before its end.")));
}

// The price that is signed is the one that the page shows.
const challenge = decoded(byId("checkout").dataset.challenge ?? "");
const purchase = { url: location.href, method: "GET", headers: { "x-tollmesh-show-redirect": "true" } };
if (byId("wallets")) offerWallets(async () => ({ purchase, challenge }), showResult);
