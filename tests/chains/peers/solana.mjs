// The Solana chain's published x402 packages, and transactions that they would not write.
import { randomBytes } from "node:crypto";
import * as token from "@solana-program/token";
import * as kit from "@solana/kit";
import { toFacilitatorSvmSigner } from "@x402/svm";
import { ExactSvmScheme } from "@x402/svm/exact/client";
import { start } from "../svm-chain.mjs";

const { AccountRole } = kit;
const secretBytes = (key) => kit.getBase58Encoder().encode(key.secret_key);
const keyFile = (key) => JSON.stringify([...secretBytes(key)]);

export async function startPeer(options) {
  const { info } = await start(options);
  const rpc = kit.createSolanaRpc(info.rpc_url);
  const program = { programAddress: info.token_program };
  // A payer past the funded ones is a stranger with no money.
  const signerOf = (key) => (key ? kit.createKeyPairSignerFromBytes(secretBytes(key)) : kit.generateKeyPairSigner());
  const clients = new Map();
  async function client(payer) {
    if (!clients.has(payer)) {
      clients.set(payer, new ExactSvmScheme(await signerOf(info.payers[payer]), { rpcUrl: info.rpc_url }));
    }
    return clients.get(payer);
  }
  const accountOf = async (owner) =>
    (await token.findAssociatedTokenPda({ mint: info.asset, owner, tokenProgram: info.token_program }))[0];

  /** The instructions that `compose` can put together, by name. */
  async function instructionsFor(offer) {
    const [authority, stranger] = await Promise.all([signerOf(info.payers[0]), signerOf()]);
    const feePayer = { address: offer.extra.feePayer, role: AccountRole.WRITABLE_SIGNER };
    const call = (programAddress, data, accounts = []) => ({ programAddress, data: Buffer.from(data), accounts });
    const budget = (tag, bytes) => call("ComputeBudget111111111111111111111111111111", [tag, ...bytes]);
    const memo = (accounts) => call("MemoSq4gqABAXKb96qnH8TysNcWxMyWCqXgDLGmfcHr", randomBytes(16).toString("hex"), accounts);
    const [u32, u64] = [kit.getU32Encoder().encode, kit.getU64Encoder().encode];
    const transfer = { mint: info.asset, amount: BigInt(offer.amount), decimals: info.decimals, authority };
    Object.assign(transfer, { source: await accountOf(authority.address), destination: await accountOf(offer.payTo) });
    const thief = { address: authority.address, role: AccountRole.WRITABLE };
    return {
      limit: budget(2, u32(400_000)),
      price: budget(3, u64(1)),
      highPrice: budget(3, u64(5_000_000)),
      absurdPrice: budget(3, u64(5_000_001)),
      transfer: token.getTransferCheckedInstruction(transfer, program),
      feePayersTransfer: token.getTransferCheckedInstruction({ ...transfer, authority: feePayer.address }, program),
      memo: memo(),
      memoByFeePayer: memo([feePayer]),
      memoByStranger: memo([{ address: stranger.address, role: AccountRole.READONLY_SIGNER, signer: stranger }]),
      lighthouse: call("L2TExMFKdjpN9kozasaurPirfHy9P8sbXoAN1qA3S95", "guard"),
      // Lighthouse's instruction 5 asserts on an account, and its instruction 0 takes rent from one.
      guardOnFeePayer: call("L2TExMFKdjpN9kozasaurPirfHy9P8sbXoAN1qA3S95", [5], [feePayer]),
      rentFromFeePayer: call("L2TExMFKdjpN9kozasaurPirfHy9P8sbXoAN1qA3S95", [0], [feePayer]),
      takeSol: call("11111111111111111111111111111111", [...u32(2), ...u64(1_000_000)], [feePayer, thief]),
    };
  }

  const commands = {
    async balance(owner) {
      const { value } = await rpc.getAccountInfo(await accountOf(owner), { encoding: "base64" }).send();
      return value ? Buffer.from(value.data[0], "base64").readBigUInt64LE(64) : 0;
    },

    accountOf,

    async compose({ challenge: { accepts: [accepted] }, names }) {
      const instructions = await instructionsFor(accepted);
      const { value: blockhash } = await rpc.getLatestBlockhash().send();
      const message = kit.pipe(
        kit.createTransactionMessage({ version: 0 }),
        (draft) => kit.setTransactionMessageFeePayer(accepted.extra.feePayer, draft),
        (draft) => kit.setTransactionMessageLifetimeUsingBlockhash(blockhash, draft),
        (draft) => kit.appendTransactionMessageInstructions(names.map((name) => instructions[name]), draft),
      );
      const signed = await kit.partiallySignTransactionMessageWithSigners(message);
      return { x402Version: 2, accepted, payload: { transaction: kit.getBase64EncodedWireTransaction(signed) } };
    },
  };

  return {
    info,
    commands,
    keyFiles: { settler: keyFile(info.facilitator), payers: info.payers.map(keyFile) },
    client,
    sign: async (payer, offer) => (await (await client(payer)).createPaymentPayload(2, offer)).payload,
    seller: async () => new (await import("@x402/svm/exact/server")).ExactSvmScheme(),

    async facilitator() {
      const { ExactSvmScheme: Facilitator } = await import("@x402/svm/exact/facilitator");
      return new Facilitator(toFacilitatorSvmSigner(await signerOf(info.facilitator), { defaultRpcUrl: info.rpc_url }));
    },
  };
}
