// The EVM chain's published x402 packages, and contract wallets that pay on it.
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { toFacilitatorEvmSigner } from "@x402/evm";
import { ExactEvmScheme } from "@x402/evm/exact/client";
import * as viem from "viem";
import { generatePrivateKey, privateKeyToAccount } from "viem/accounts";
import { start } from "../evm-chain.mjs";

async function compileFactory() {
  const { default: solc } = await import("solc");
  const content = readFileSync(new URL("Wallet.sol", import.meta.url), "utf8");
  const settings = { outputSelection: { "*": { Factory: ["abi", "evm.bytecode.object"] } } };
  const input = { language: "Solidity", sources: { "Wallet.sol": { content } }, settings };
  const { abi, evm } = JSON.parse(solc.compile(JSON.stringify(input))).contracts["Wallet.sol"].Factory;
  return { abi, bytecode: `0x${evm.bytecode.object}` };
}

export async function startPeer(options) {
  const { info, admin } = await start(options);
  // A payer past the funded ones is a stranger with no money.
  const account = (payer) => privateKeyToAccount(info.payers[payer]?.secret_key ?? generatePrivateKey());
  const client = (payer) => new ExactEvmScheme(account(payer));
  let factory;
  const schemes = options.schemes && (await (await import("./evm-schemes.mjs")).startSchemes(info, admin.client));

  const commands = {
    ...schemes?.commands,

    balance: (owner) =>
      admin.client.readContract({ address: info.asset, abi: admin.abi, functionName: "balanceOf", args: [owner] }),

    async fund({ address, amount }) {
      await admin.call("mint", address, BigInt(amount));
    },

    /** Submits a payment's authorization from a key of our own, as anyone may. */
    async redeem({ payload: { authorization: a, signature } }) {
      const fields = [a.from, a.to, BigInt(a.value), BigInt(a.validAfter), BigInt(a.validBefore), a.nonce];
      await admin.call("transferWithAuthorization", ...fields, signature);
    },

    async deployFactory() {
      const { abi, bytecode } = factory ?? (await compileFactory());
      factory = { abi, bytecode };
      return viem.getAddress(await admin.deploy(bytecode));
    },

    /** A payment from a funded contract wallet, which is a new one unless `salt` is repeated. */
    async signAsWallet({ challenge, factoryAddress, deployed, wrapped, byOwner = true, salt = viem.toHex(randomBytes(32)) }) {
      const owner = account(0);
      const creation = { abi: factory.abi, functionName: "create", args: [owner.address, salt] };
      const { result: address, request } = await admin.client.simulateContract({ address: factoryAddress, ...creation });
      if (deployed) await admin.client.waitForTransactionReceipt({ hash: await admin.client.writeContract(request) });
      await admin.call("mint", address, 1_000_000n);

      async function signTypedData(message) {
        const inner = await (byOwner ? owner : account(1)).signTypedData(message);
        const signature = viem.encodeAbiParameters(viem.parseAbiParameters("(uint256, bytes)"), [[0n, inner]]);
        if (!wrapped) return signature;
        return viem.serializeErc6492Signature({ address: factoryAddress, data: viem.encodeFunctionData(creation), signature });
      }
      const [accepted] = challenge.accepts;
      return { ...(await new ExactEvmScheme({ address, signTypedData }).createPaymentPayload(2, accepted)), accepted };
    },
  };

  return {
    info,
    commands,
    keyFiles: { settler: info.facilitator.secret_key, payers: info.payers.map((key) => key.secret_key) },
    client,
    sign: async (payer, offer) => (await client(payer).createPaymentPayload(2, offer)).payload,
    seller: async () => new (await import("@x402/evm/exact/server")).ExactEvmScheme(),

    async facilitator() {
      const { ExactEvmScheme: Facilitator } = await import("@x402/evm/exact/facilitator");
      const key = privateKeyToAccount(info.facilitator.secret_key);
      const settings = { account: key, chain: admin.client.chain, transport: viem.http(info.rpc_url), pollingInterval: 50 };
      const wallet = viem.createWalletClient(settings).extend(viem.publicActions);
      const signer = toFacilitatorEvmSigner({ ...wallet, address: key.address });
      return [new Facilitator(signer), ...((await schemes?.facilitators(signer)) ?? [])];
    },
  };
}
