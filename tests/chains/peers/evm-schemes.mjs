// The published clients and facilitators of `upto` and `batch-settlement`, and a payer who withdraws by itself.
import { toClientEvmSigner } from "@x402/evm";
import { BatchSettlementEvmScheme } from "@x402/evm/batch-settlement/client";
import { UptoEvmScheme } from "@x402/evm/upto/client";
import { decodePaymentResponseHeader, wrapFetchWithPayment, x402Client } from "@x402/fetch";
import * as viem from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { ADDRESSES, install } from "../x402-contracts.mjs";

const ESCROW_ABI = viem.parseAbi([
  "struct Config { address payer; address payerAuthorizer; address receiver; address receiverAuthorizer; address token; uint40 withdrawDelay; bytes32 salt; }",
  "function initiateWithdraw(Config config, uint128 amount)",
  "function finalizeWithdraw(Config config)",
]);

export async function startSchemes(info, anvil) {
  await install(anvil);
  const accountOf = (payer) => privateKeyToAccount(info.payers[payer].secret_key);

  /** A client keeps its channel's count for as long as the test keeps using its name. */
  const clients = new Map();
  function clientOf({ scheme, payer = 0, name = "" }) {
    const key = `${scheme} ${payer} ${name}`;
    if (!clients.has(key)) {
      const Scheme = scheme === "upto" ? UptoEvmScheme : BatchSettlementEvmScheme;
      const own = new Scheme(toClientEvmSigner(accountOf(payer), anvil), { rpcUrl: info.rpc_url });
      clients.set(key, { own, client: new x402Client().register(info.network, own) });
    }
    return clients.get(key);
  }

  const commands = {
    /** Makes one call through `@x402/fetch`, and also tells how many HTTP requests that took. */
    async payBy({ url, method = "GET", body, ...who }) {
      let requests = 0;
      const counting = (...request) => (requests++, fetch(...request));
      const response = await wrapFetchWithPayment(counting, clientOf(who).client)(url, { method, body });
      const header = response.headers.get("payment-response");
      const receipt = header && decodePaymentResponseHeader(header);
      return { status: response.status, body: await response.text(), receipt, requests };
    },

    /** The payment that the client would send for a challenge. Nothing is sent. */
    signBy: ({ challenge, ...who }) => clientOf(who).client.createPaymentPayload(challenge),

    refund: ({ url, amount, ...who }) => clientOf({ scheme: "batch-settlement", ...who }).own.refund(url, { amount }),

    /** With an amount it begins a withdrawal, and without one it ends it. */
    async withdraw({ config, amount, payer = 0 }) {
      const account = accountOf(payer);
      await anvil.setBalance({ address: account.address, value: viem.parseEther("1") });
      const [functionName, args] = amount ? ["initiateWithdraw", [config, BigInt(amount)]] : ["finalizeWithdraw", [config]];
      const hash = await anvil.writeContract({ account, address: ADDRESSES.Escrow, abi: ESCROW_ABI, functionName, args });
      await anvil.waitForTransactionReceipt({ hash });
    },

    /** The gas of all transactions that an address has sent, from their receipts. */
    async gasUsedBy(address) {
      let gas = 0n;
      for (let number = await anvil.getBlockNumber({ cacheTime: 0 }); number > 0n; number--) {
        const receipts = await anvil.request({ method: "eth_getBlockReceipts", params: [viem.toHex(number)] });
        for (const receipt of receipts) if (viem.isAddressEqual(receipt.from, address)) gas += BigInt(receipt.gasUsed);
      }
      return gas;
    },
  };

  async function facilitators(signer) {
    const { BatchSettlementEvmScheme: Batch } = await import("@x402/evm/batch-settlement/facilitator");
    const { UptoEvmScheme: Upto } = await import("@x402/evm/upto/facilitator");
    return [new Batch(signer), new Upto(signer)];
  }

  return { commands, facilitators };
}
