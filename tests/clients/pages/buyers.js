// The cases of the shop front, the paywall and /account, against a sandbox and a gateway on anvil. Usage: JSON
import assert from "node:assert/strict";

import { privateKeyToAccount } from "viem/accounts";

import { PHONE, audit, button, check, finish, input, newPage, pictures, press, shell, shows } from "./harness.js";

const { url, chainUrl, markup } = input;
const ownHost = url.replace("127.0.0.1", "weather.test");
const page = await newPage([url, chainUrl, ownHost]);
const confirm = (label) => press(page, button(page.locator("dialog"), label));
const funded = privateKeyToAccount(input.walletKey);
const chainId = Number(input.network.split(":")[1]);
/** How the wallet behaves. viem signs for it. */
const wallet = { account: funded, chainId, declines: "", signatures: 0 };

async function answerAsWallet({ method, params }) {
  if (method === wallet.declines) return { error: { code: 4001, message: "User rejected the request." } };
  if (method === "eth_requestAccounts") return { result: [wallet.account.address.toLowerCase()] };
  if (method === "eth_chainId") return { result: `0x${wallet.chainId.toString(16)}` };
  if (method === "wallet_switchEthereumChain") return (wallet.chainId = Number(params[0].chainId)), { result: null };
  assert.equal(method, "eth_signTypedData_v4");
  wallet.signatures++;
  return { result: await wallet.account.signTypedData(JSON.parse(params[1])) };
}

const ANNOUNCE = `{
  const request = (call) => askWallet(call).then(({ result, error }) => (error ? Promise.reject(error) : result));
  const detail = Object.freeze({ info: { uuid: "1", name: "Test Wallet" }, provider: { request } });
  const announce = () => dispatchEvent(new CustomEvent("eip6963:announceProvider", { detail }));
  addEventListener("eip6963:requestProvider", announce);
  announce();
}`;

await check("the shop front lists what is sold, and its commands buy it", async () => {
  await page.goto(`${url}/`);
  await shows(page, "li", /GET \/t\/weather\/forecast\/\{city\}\s*\$0\.05/);
  await shows(page, "li p", markup);
  await audit(page, "shop");
  const copy = async (name) => {
    await press(page, button(page, `Copy: ${name}`));
    await shows(page, "button:focus", "Copied");
    return page.evaluate("navigator.clipboard.readText()");
  };
  await shell(await copy("make a wallet"));
  assert.match(await shell(await copy("POST /t/weather/alerts")), /"target":"\/alerts"/);
  assert.match(await shell(await copy("POST /balance")), /^tm_/);
});

await check("a visitor pays with play money by keyboard, and sees the reply", async () => {
  await press(page, page.locator("li", { hasText: "/today" }).getByRole("link"));
  await shows(page, ".amount", "$0.01");
  await audit(page, "paywall");
  await press(page, button(page, "Pay with play money"));
  await shows(page, "pre", '"target":"/today"');
  await shows(page, "#result h1", "Paid $0.01");
  await shows(page, "#receipt", "Transaction");
  await audit(page, "paid");
});

await check("the paywall works on a target's own host, where every path is the target's", async () => {
  assert.equal((await page.goto(`${ownHost}/forecast/oslo`)).status(), 402);
  await shows(page, "#checkout", `${ownHost}/forecast/oslo`);
  await press(page, button(page, "Pay with play money"));
  await shows(page, "#result h1", "Paid $0.05");
  await shows(page, "pre", '"target":"/forecast/oslo"');
  assert.equal((await page.goto(`${ownHost}/dashboard`)).status(), 404);
});

await check("a bought reply runs no script on the gateway's origin", async () => {
  await page.setViewportSize(PHONE);
  for (const name of ["page", "picture"]) {
    await page.goto(`${url}/t/weather/maps/${name}`);
    await shows(page, "#checkout p", markup);
    await button(page, "Pay with play money").click();
    await shows(page, "#save");
    await (name === "page" ? shows(page.frameLocator("iframe"), "h1", "A map") : shows(page, "pre", "<svg"));
    // It is stored now, so this shows the reply itself.
    assert.equal((await page.reload()).status(), 200);
  }
  await page.goto(`${url}/account`);
  assert.equal(await page.evaluate("localStorage.stolen"), undefined);
});

await check("a wrong key is refused plainly, and shows nothing", async () => {
  for (const wrong of ["tm_1", `tm_${"0".repeat(64)}`]) {
    await page.goto(`${url}/account`);
    await page.fill("#key", wrong);
    await page.press("#key", "Enter");
    await shows(page, "#message", "no open balance with that key");
    assert.ok(await page.locator("#summary").isHidden());
  }
  await audit(page, "account-refused");
});

await check("a customer buys a balance, tops it up, limits a key and sees each charge", async () => {
  await press(page, button(page, "Pay with play money"));
  await confirm("Pay $1.00");
  await shows(page, "#left", "$1.00");
  const key = await page.innerText("#secret-key");
  await audit(page, "account-new");
  await page.fill("#usd", "2");
  await press(page, button(page, "Pay with play money"));
  await confirm("Pay $2.00");
  await shows(page, "#left", "$3.00");

  const name = pictures ? "Forecast agent" : markup;
  await page.fill("[name=name]", name);
  await page.fill("[name=limit]", "0.5");
  await page.fill("[name=routes]", " /t/weather, ");
  await press(page, button(page, "Create key"));
  await shows(page, "#keys td", name);
  const limited = await page.innerText("#secret-key");
  const spend = async (count) => (await fetch(`${url}/t/weather/today?n=${count}`, { headers: { "x-tollmesh-key": limited } })).status;
  assert.deepEqual(new Set(await Promise.all([...Array(30).keys()].map(spend))), new Set([200]));

  await page.reload();
  await shows(page, "#left", "$2.70");
  await shows(page, "#statement tr", /charge\s*−\$0\.01\s*GET \/t\/weather\/today/);
  await audit(page, "account");
  await press(page, button(page, "Show older entries"));
  await page.locator("#older").waitFor({ state: "hidden" });
  assert.equal(await page.locator("#statement tbody tr").count(), 32);

  for (const [entered, left] of [[limited, "$0.20"], [` Bearer ${key} `, "$2.70"]]) {
    await press(page, button(page, "Sign out"));
    assert.doesNotMatch(await page.textContent("#summary") + await page.textContent("#statement"), /\$/);
    await page.keyboard.insertText(entered);
    await page.keyboard.press("Enter");
    await shows(page, "#left", left);
    assert.equal(await page.locator("#keys").isVisible(), entered !== limited);
  }
  await press(page, button(page, `Revoke ${name}`));
  await confirm("Revoke");
  await shows(page, "#message", "is revoked");
  assert.equal(await spend(30), 401);
});

await check("a wallet that is absent, elsewhere, empty or unwilling is told what to do", async () => {
  await page.goto(`${chainUrl}/t/weather/forecast/paris`);
  await shows(page, "#no-wallet", "Install one");
  assert.equal(await page.locator("#wallets button").count(), 0);
  await page.exposeFunction("askWallet", answerAsWallet);
  await page.addInitScript(ANNOUNCE);
  await page.reload();
  for (const [behaviour, words] of [
    [{ chainId: 1, declines: "wallet_switchEthereumChain" }, `Switch it to chain ${chainId}`],
    [{ chainId, declines: "eth_signTypedData_v4" }, "You declined"],
    [{ declines: "", account: privateKeyToAccount(`0x${"17".repeat(32)}`) }, "holds too little"],
  ]) {
    Object.assign(wallet, behaviour);
    await press(page, button(page, "Pay with Test Wallet"));
    await shows(page, "#message", words);
  }
  await audit(page, "paywall-wallet");
});

await check("a wallet pays on anvil once, through a double click and a lost answer", async () => {
  Object.assign(wallet, { account: funded, chainId: 1, signatures: 0 });
  await page.route(/paris/, (route) => route.fetch({ timeout: 0 }).then(() => route.abort()), { times: 1 });
  await button(page, "Pay with Test Wallet").dblclick();
  await shows(page, "#message", "not known yet");
  assert.ok(await page.locator("#wallets").isHidden());
  await press(page, page.locator("#retry"));
  await shows(page, "pre", '"target":"/forecast/paris"');
  await shows(page, "#receipt", /Transaction 0x[0-9a-f]{64}/);
  assert.equal(wallet.signatures, 1);
});

await check("a wallet buys a balance on anvil, and tops it up", async () => {
  await page.goto(`${chainUrl}/account`);
  for (const [usd, left] of [["0.50", "$0.50"], ["0.25", "$0.75"]]) {
    await page.fill("#usd", usd);
    await press(page, button(page, "Pay with Test Wallet"));
    await confirm(`Pay $${usd}`);
    await shows(page, "#left", left);
  }
});

await finish();
