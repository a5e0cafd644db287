// The ICP ledger's published x402 package.
import { createPrivateKey } from "node:crypto";
import { ExactIcpClient, createIdentitySigner } from "@canister-software/x402-icp/client";
import { Actor, HttpAgent } from "@dfinity/agent";
import { Ed25519KeyIdentity } from "@dfinity/identity";
import { Secp256k1KeyIdentity } from "@dfinity/identity-secp256k1";
import { Principal } from "@dfinity/principal";
import { idlFactory, start } from "../ic-chain.mjs";

const bytes = (hex) => Uint8Array.from(Buffer.from(hex, "hex"));

/** With no key, a stranger who has no money. */
function identityOf(key) {
  if (key?.key_type === "secp256k1") return Secp256k1KeyIdentity.fromSecretKey(bytes(key.secret_key).buffer);
  return Ed25519KeyIdentity.generate(key && bytes(key.secret_key));
}

/** As OpenSSL writes it: PKCS#8 for Ed25519, and SEC1 for secp256k1. */
function keyFile({ key_type, secret_key }) {
  const [type, der] =
    key_type === "ed25519"
      ? ["pkcs8", `302e020100300506032b657004220420${secret_key}`]
      : ["sec1", `302e0201010420${secret_key}a00706052b8104000a`];
  return createPrivateKey({ key: bytes(der), format: "der", type }).export({ format: "pem", type });
}

export async function startPeer(options) {
  const { info, trapAfterNextTransfer } = await start(options);
  const host = info.rpc_url;
  const agent = HttpAgent.createSync({ host, verifyQuerySignatures: false });
  const ledger = Actor.createActor(idlFactory, { agent, canisterId: info.asset });
  const signerOf = (payer) => createIdentitySigner({ identity: identityOf(info.payers[payer]), host });
  let nonce = Date.now();

  const commands = {
    trap: trapAfterNextTransfer,
    balance: (owner) => ledger.icrc1_balance_of({ owner: Principal.fromText(owner), subaccount: [] }),

    async approve({ payer, amount }) {
      const approval = { ledgerCanisterId: info.asset, spender: info.facilitator.address, amount: BigInt(amount) };
      await (await signerOf(payer)).icrc2Approve(approval);
    },
  };

  return {
    info,
    commands,
    keyFiles: { settler: keyFile(info.facilitator), payers: info.payers.map(keyFile) },
    client: async (payer) => new ExactIcpClient(await signerOf(payer)),

    /** The package is older than the payment flows that `@x402/core` now wants a scheme to declare. */
    async seller() {
      const { ExactIcpScheme } = await import("@canister-software/x402-icp/server");
      const paymentFlows = { default: { supported: ["authorization"], default: "authorization" } };
      return Object.assign(new ExactIcpScheme(), { defaultAssetTransferMethod: "default", paymentFlows });
    },

    /** Makes no approval, and so stands on the one that is there. Payments are 1 ms apart, unless given a `nonce`. */
    async sign(payer, offer) {
      const expiresAt = ++nonce + offer.maxTimeoutSeconds * 1000;
      const authorization = { to: offer.payTo, value: offer.amount, expiresAt, nonce: offer.nonce ?? nonce };
      return { signature: await (await signerOf(payer)).signAuthorization(authorization), authorization };
    },
  };
}
