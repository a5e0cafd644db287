// Sends one POST as 13 replicas of one wallet, each with `@x402/fetch`.
// Usage: URL BODY MILLISECONDS_APART, with the payer's key in PRIVATE_KEY.
import { setTimeout } from "node:timers/promises";

import { ExactEvmScheme } from "@x402/evm";
import { wrapFetchWithPaymentFromConfig } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";

const [url, body, gap] = process.argv.slice(2);

const replicas = Array.from({ length: 13 }, async (_, index) => {
  const client = new ExactEvmScheme(privateKeyToAccount(process.env.PRIVATE_KEY));
  const pay = wrapFetchWithPaymentFromConfig(fetch, { schemes: [{ network: "eip155:*", client }] });
  await setTimeout(index * Number(gap));
  const response = await pay(url, { method: "POST", headers: { "content-type": "application/json" }, body });
  return { status: response.status, body: await response.text() };
});
console.log(JSON.stringify(await Promise.all(replicas)));
