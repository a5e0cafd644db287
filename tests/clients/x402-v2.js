// Pays for one POST with `@x402/fetch`. Usage: URL BODY, with the payer's key in PRIVATE_KEY.
import { ExactEvmScheme } from "@x402/evm";
import { decodePaymentResponseHeader, wrapFetchWithPaymentFromConfig } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";

const [url, body] = process.argv.slice(2);
const client = new ExactEvmScheme(privateKeyToAccount(process.env.PRIVATE_KEY));
const pay = wrapFetchWithPaymentFromConfig(fetch, { schemes: [{ network: "eip155:*", client }] });

const response = await pay(url, { method: "POST", headers: { "content-type": "application/json" }, body });
const header = response.headers.get("payment-response");
const receipt = header && decodePaymentResponseHeader(header);
console.log(JSON.stringify({ status: response.status, body: await response.json(), receipt }));
