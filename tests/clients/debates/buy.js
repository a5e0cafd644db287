// Buys one reply with `@x402/fetch`, and prints its body as it arrives. Usage: URL [BODY].
import { ExactEvmScheme } from "@x402/evm";
import { wrapFetchWithPaymentFromConfig } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";

const [url, body] = process.argv.slice(2);
const client = new ExactEvmScheme(privateKeyToAccount(process.env.PRIVATE_KEY));
const pay = wrapFetchWithPaymentFromConfig(fetch, { schemes: [{ network: "eip155:*", client }] });

const response = await pay(url, body && { method: "POST", headers: { "content-type": "application/json" }, body });
if (!response.ok || !response.headers.has("payment-response")) throw new Error(`answered ${response.status}`);
if (response.status === 202) {
  const stream = await fetch(`${url}/${(await response.json()).requestId}/stream`);
  for await (const piece of stream.body) process.stdout.write(piece);
} else {
  for await (const piece of response.body) process.stdout.write(piece);
}
