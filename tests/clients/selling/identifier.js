// Makes four paid calls with x402's own `payment-identifier` code. Usage: URL, with the payer's key in PRIVATE_KEY.
import { ExactEvmScheme } from "@x402/evm";
import { appendPaymentIdentifierToExtensions, generatePaymentId } from "@x402/extensions/payment-identifier";
import { wrapFetchWithPayment, x402Client } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";

async function call(id, body) {
  const client = new x402Client();
  client.register("eip155:*", new ExactEvmScheme(privateKeyToAccount(process.env.PRIVATE_KEY)));
  client.onBeforePaymentCreation(async ({ paymentRequired }) => {
    appendPaymentIdentifierToExtensions(paymentRequired.extensions, id);
  });
  const response = await wrapFetchWithPayment(fetch, client)(process.argv[2], { method: "POST", body });
  return [response.status, (await response.json()).call ?? null];
}

const [first, second] = [generatePaymentId(), generatePaymentId()];
const replies = [await call(first, "a"), await call(first, "a"), await call(first, "b"), await call(second, "a")];
console.log(JSON.stringify(replies));
