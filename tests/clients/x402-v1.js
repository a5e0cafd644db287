// Pays for one POST with `x402-fetch`. Usage: URL BODY, with the payer's key in PRIVATE_KEY.
import { createWalletClient, custom } from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { baseSepolia } from "viem/chains";
import { decodeXPaymentResponse, wrapFetchWithPayment } from "x402-fetch";

const [url, body] = process.argv.slice(2);
// The default transport is a public RPC server, which signing has no need of.
const transport = custom({ request: ({ method }) => Promise.reject(new Error(`unexpected RPC call ${method}`)) });
const account = privateKeyToAccount(process.env.PRIVATE_KEY);
const pay = wrapFetchWithPayment(fetch, createWalletClient({ account, chain: baseSepolia, transport }));

const response = await pay(url, { method: "POST", headers: { "content-type": "application/json" }, body });
const header = response.headers.get("x-payment-response");
const receipt = header && decodeXPaymentResponse(header);
console.log(JSON.stringify({ status: response.status, body: await response.json(), receipt }));
