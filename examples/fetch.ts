// Fetches a URL through a gateway, and pays for it with @x402/fetch.
//
//   npm install @x402/fetch @x402/evm viem tsx
//   PRIVATE_KEY=0x… npx tsx fetch.ts http://127.0.0.1:8402 https://example.com
//
// Without PRIVATE_KEY it makes a key, which is enough for the sandbox of `tollmesh dev`.
import { ExactEvmScheme } from "@x402/evm";
import { wrapFetchWithPaymentFromConfig } from "@x402/fetch";
import type { Hex } from "viem";
import { generatePrivateKey, privateKeyToAccount } from "viem/accounts";

async function main(gateway: string, url: string): Promise<void> {
  const account = privateKeyToAccount((process.env.PRIVATE_KEY as Hex | undefined) ?? generatePrivateKey());
  const pay = wrapFetchWithPaymentFromConfig(fetch, {
    schemes: [{ network: "eip155:*", client: new ExactEvmScheme(account) }],
  });

  const response = await pay(`${gateway}/proxy`, { method: "POST", body: JSON.stringify({ target_url: url }) });
  const reply = await response.json();
  if (!response.ok) throw new Error(`${reply.code}: ${reply.error}`);
  console.log(reply.status, JSON.stringify(reply.data));
  console.log(response.headers.has("payment-response") ? "paid" : "free");
}

main(process.argv[2], process.argv[3]);
