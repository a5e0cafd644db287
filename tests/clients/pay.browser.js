// A page's script: pays for one POST with `@x402/fetch`, and returns what a page is allowed to see of it.
import { ExactEvmScheme } from "@x402/evm";
import { decodePaymentResponseHeader, wrapFetchWithPaymentFromConfig } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";

export default async function ({ url, body, headers, privateKey }) {
  const client = new ExactEvmScheme(privateKeyToAccount(privateKey));
  const pay = wrapFetchWithPaymentFromConfig(fetch, { schemes: [{ network: "eip155:*", client }] });

  const response = await pay(url, { method: "POST", headers, body: JSON.stringify(body) });
  return {
    origin: location.origin,
    status: response.status,
    body: await response.json(),
    receipt: decodePaymentResponseHeader(response.headers.get("payment-response")),
    readableHeaders: [...response.headers.keys()],
  };
}
