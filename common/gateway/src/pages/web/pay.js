// Answers an x402 challenge, with a browser wallet that EIP-6963 finds or with play money.
import { Failure, byId, element, failureOf, once, say, send } from "./dom.js";

/** @typedef {{request(call: {method: string, params?: unknown[]}): Promise<any>}} Provider */
/** @typedef {{scheme: string, network: string, amount: string, asset: string, payTo: string, maxTimeoutSeconds: number, extra: {name: string, version: string}}} Offer */
/** @typedef {{error: string, accepts: Offer[]}} Challenge */
/** @typedef {{url: string, method: string, headers: Record<string, string>}} Purchase */
/** @typedef {(purchase: Purchase, challenge?: Challenge) => Promise<string>} Signer Gives a `PAYMENT-SIGNATURE`. */

const DECLINED = 4001;
const ALREADY_ASKING = -32002;
/** The token takes a payment only after this time, by its chain's clock. */
const BACKDATE_SECONDS = 600;

const fields = (/** @type {string} */ list) => list.split(", ").map((field) => ({ type: field.split(" ")[0], name: field.split(" ")[1] }));
const TYPES = {
  EIP712Domain: fields("string name, string version, uint256 chainId, address verifyingContract"),
  TransferWithAuthorization: fields("address from, address to, uint256 value, uint256 validAfter, uint256 validBefore, bytes32 nonce"),
};

export const randomHex = () =>
  [...crypto.getRandomValues(new Uint8Array(32))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
/** @type {(header: string) => any} */
export const decoded = (header) => JSON.parse(new TextDecoder().decode(Uint8Array.from(atob(header), (letter) => letter.charCodeAt(0))));
const encoded = (/** @type {unknown} */ value) => btoa(String.fromCharCode(...new TextEncoder().encode(JSON.stringify(value))));
const chainOf = (/** @type {Offer} */ offer) => Number(offer.network.split(":")[1]);

/** @type {(purchase: Purchase, more?: Record<string, string>) => Promise<Response>} A payment never follows a redirect. */
const request = ({ url, method, headers }, more) => send(url, { method, headers: { ...headers, ...more }, redirect: "manual" });

/** @type {(purchase: Purchase, more?: Record<string, string>) => Promise<Headers>} */
async function challengeHeaders(purchase, more) {
  const response = await request(purchase, more);
  if (response.status === 402) return response.headers;
  throw response.status >= 400 ? await failureOf(response) : new Failure("This needs no payment now. Reload the page to see it.");
}

/** @type {Signer} The gateway signs, with a key that this browser makes and keeps. */
async function playMoney(purchase) {
  const key = localStorage.getItem("play-wallet") ?? randomHex();
  localStorage.setItem("play-wallet", key);
  const payment = (await challengeHeaders(purchase, { "x-tollmesh-play-wallet": key })).get("x-tollmesh-play-payment");
  if (!payment) throw new Failure("This page has play money only on EVM networks. Use the tollmesh command instead.");
  return payment;
}

/** @type {(provider: Provider, offers: Offer[]) => Promise<Offer>} The offer on the wallet's network, once it is on one. */
async function chooseOffer(provider, offers) {
  const current = async () => {
    const chain = Number(await provider.request({ method: "eth_chainId" }));
    return offers.find((offer) => chainOf(offer) === chain);
  };
  const params = [{ chainId: `0x${chainOf(offers[0]).toString(16)}` }];
  const offer = (await current()) ?? (await provider.request({ method: "wallet_switchEthereumChain", params }).then(current, () => null));
  if (offer) return offer;
  throw new Failure(`Your wallet is on another network. Switch it to chain ${offers.map(chainOf).join(" or ")}, and try again.`);
}

/** @type {(provider: Provider, offers: Offer[]) => Promise<string>} */
async function signWithWallet(provider, offers) {
  const [from] = await provider.request({ method: "eth_requestAccounts" });
  if (!from) throw new Failure("Your wallet shared no account. Unlock it, and try again.");
  const offer = await chooseOffer(provider, offers);
  const now = Math.floor(Date.now() / 1000);
  const authorization = {
    from,
    to: offer.payTo,
    value: offer.amount,
    validAfter: `${now - BACKDATE_SECONDS}`,
    validBefore: `${now + offer.maxTimeoutSeconds}`,
    nonce: `0x${randomHex()}`,
  };
  const domain = { name: offer.extra.name, version: offer.extra.version, chainId: chainOf(offer), verifyingContract: offer.asset };
  const typedData = JSON.stringify({ types: TYPES, primaryType: "TransferWithAuthorization", domain, message: authorization });
  const signature = await provider.request({ method: "eth_signTypedData_v4", params: [from, typedData] });
  return encoded({ x402Version: 2, accepted: offer, payload: { signature, authorization } });
}

/** @type {(provider: Provider) => Signer} */
const walletSigner = (provider) => async (purchase, shown) => {
  /** @type {Challenge} */
  const challenge = shown ?? decoded((await challengeHeaders(purchase)).get("payment-required") ?? "");
  const offers = challenge.accepts.filter(({ scheme, network }) => scheme === "exact" && network.startsWith("eip155:"));
  if (!offers.length) throw new Failure("This page can pay only on EVM networks. Use the tollmesh command instead.");
  say("Approve the payment in your wallet.", "warn");
  return signWithWallet(provider, offers).catch((error) => {
    if (error instanceof Failure) throw error;
    if (error?.code === DECLINED) throw new Failure("You declined in your wallet, so nothing was paid. To pay, try again and approve.");
    if (error?.code === ALREADY_ASKING) throw new Failure("Your wallet is waiting for you. Open it, answer it, and try again.");
    throw new Failure(`Your wallet could not sign, so nothing was paid. It said: ${error?.message ?? error}`);
  });
};

/** @param {Response} response A challenge in answer to a payment. */
function refusalOf(response) {
  const reason = decoded(response.headers.get("payment-required") ?? "").error;
  // A facilitator's own code is in the reason.
  if (response.headers.get("x-tollmesh-refusal") === "insufficient_funds" || /insufficient_(funds|balance)/.test(reason)) {
    return new Failure("Your wallet holds too little of the token on this network, so nothing was paid. Add some, and try again.");
  }
  return new Failure(`The payment was refused: ${reason}. Reload the page, and try again.`);
}

/**
 * Puts a button in `#wallets` for each way to pay.
 * @param {() => Promise<{purchase: Purchase, challenge?: Challenge} | undefined>} order What to buy, if anything.
 * @param {(response: Response) => Promise<void>} deliver Is given the answer to the paid call.
 */
export function offerWallets(order, deliver) {
  const [wallets, retry] = [byId("wallets"), byId("retry")];

  /**
   * While a payment's outcome is unknown, only that same payment can be sent, so nobody pays twice.
   * @type {(purchase: Purchase, payment: string) => Promise<void>}
   */
  async function submit(purchase, payment) {
    say("Paying…", "warn");
    const whole = async () => {
      const answer = await request(purchase, { "payment-signature": payment });
      // A balance's key is in the body, so its outcome is not known until all of that has come.
      if (purchase.method === "POST") await answer.clone().arrayBuffer();
      return answer;
    };
    const response = await whole().catch(() => null);
    // A 5xx with no receipt and no code of ours may be from a proxy that gave up waiting.
    const isOurs = ["payment-response", "x-tollmesh-error"].some((name) => response?.headers.has(name));
    const isBusy = response?.headers.has("x-tollmesh-error") && [429, 503].includes(response.status);
    const isUnknown = !response || isBusy || (response.status >= 500 && !isOurs);
    [wallets.hidden, retry.hidden] = [isUnknown, !isUnknown];
    if (isUnknown) {
      retry.onclick = () => once(wallets, () => submit(purchase, payment));
      retry.focus();
      throw new Failure("It is not known yet whether the payment went through. Keep this page open and try again: you will not pay twice.");
    }
    if (response.status === 402 && response.headers.has("payment-required")) throw refusalOf(response);
    say("");
    await deliver(response);
  }

  /** @type {(label: string, sign: Signer) => void} */
  function add(label, sign) {
    const button = element("button", { class: "primary" }, label);
    const buy = async () => {
      const wanted = await order();
      if (wanted) await submit(wanted.purchase, await sign(wanted.purchase, wanted.challenge));
    };
    button.onclick = (event) => event.detail > 1 || once(wallets, buy);
    wallets.append(button);
    byId("no-wallet").hidden = true;
  }

  if ("sandbox" in document.body.dataset) add("Pay with play money", playMoney);
  const announced = new Set();
  addEventListener("eip6963:announceProvider", (event) => {
    const { info, provider } = /** @type {CustomEvent<{info: {uuid: string, name: string}, provider: Provider}>} */ (event).detail;
    if (!announced.has(info.uuid)) add(`Pay with ${info.name}`, walletSigner(provider));
    announced.add(info.uuid);
  });
  dispatchEvent(new Event("eip6963:requestProvider"));
}
