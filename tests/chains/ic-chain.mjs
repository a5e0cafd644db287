// A simulated ICRC-1/ICRC-2 ledger behind the Internet Computer's HTTP interface. See README.md.
import { createHash, createPublicKey, verify } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";
import { IDL } from "@dfinity/candid";
import { Principal } from "@dfinity/principal";
import { bls12_381 } from "@noble/curves/bls12-381";
import { ed25519 } from "@noble/curves/ed25519";
import { secp256k1 } from "@noble/curves/secp256k1";
import * as cbor from "cborg";

const LEDGER_ID = "xafvr-biaaa-aaaai-aql5q-cai";
const DECIMALS = 8;
const FEE = 10_000n;
const PAYER_FUNDS = 10_000n * 10n ** BigInt(DECIMALS);
const MAX_MEMO_BYTES = 32;

const MINUTE = 60_000_000_000n; // All times are in nanoseconds.
// A ledger chooses its own. This is the shortest that we cater for.
const DEDUPLICATION_WINDOW = 60n * MINUTE;
const CLOCK_DRIFT = MINUTE;
const MAX_INGRESS_TTL = 5n * MINUTE;

const now = () => BigInt(Date.now()) * 1_000_000n;
const hex = (bytes) => Buffer.from(bytes).toString("hex");
const concat = (parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const sha256 = (...parts) => createHash("sha256").update(concat(parts)).digest();
const domain = (name) => concat([[name.length], name]);

// Keys

const DER_PREFIX = {
  ed25519: "302a300506032b6570032100",
  secp256k1: "3056301006072a8648ce3d020106052b8104000a034200",
  p256: "3059301306072a8648ce3d020106082a8648ce3d030107034200",
  bls: "308182301d060d2b0601040182dc7c0503010201060c2b0601040182dc7c05030201036100",
};
const toDer = (kind, publicKey) => Buffer.from(DER_PREFIX[kind] + hex(publicKey), "hex");

/** A fixed, publicly derivable secret. */
const secretFor = (role) => sha256(`tollmesh icp ${role}`);

function keyFor(role, kind = "ed25519") {
  const secret = secretFor(role);
  const publicKey =
    kind === "ed25519" ? ed25519.getPublicKey(secret) : secp256k1.getPublicKey(secret, false);
  const address = Principal.selfAuthenticating(toDer(kind, publicKey)).toText();
  return { address, key_type: kind, secret_key: hex(secret) };
}

// Candid interface

const { Nat, Nat8, Nat64, Null, Opt, Record, Text, Variant } = IDL;
const OptBlob = Opt(IDL.Vec(Nat8));
const Account = Record({ owner: IDL.Principal, subaccount: OptBlob });
const commonArgs = { amount: Nat, fee: Opt(Nat), memo: OptBlob, created_at_time: Opt(Nat64) };
const BadBurn = Record({ min_burn_amount: Nat });

function updateMethod(args, errors) {
  const Err = Variant({
    BadFee: Record({ expected_fee: Nat }),
    InsufficientFunds: Record({ balance: Nat }),
    TooOld: Null,
    CreatedInFuture: Record({ ledger_time: Nat64 }),
    Duplicate: Record({ duplicate_of: Nat }),
    TemporarilyUnavailable: Null,
    GenericError: Record({ error_code: Nat, message: Text }),
    ...errors,
  });
  return IDL.Func([Record({ ...commonArgs, ...args })], [Variant({ Ok: Nat, Err })], []);
}
const queryMethod = (args, result) => IDL.Func(args, [result], ["query"]);

const INTERFACE = {
  icrc1_symbol: queryMethod([], Text),
  icrc1_decimals: queryMethod([], Nat8),
  icrc1_fee: queryMethod([], Nat),
  icrc1_balance_of: queryMethod([Account], Nat),
  icrc2_allowance: queryMethod(
    [Record({ account: Account, spender: Account })],
    Record({ allowance: Nat, expires_at: Opt(Nat64) }),
  ),
  icrc1_transfer: updateMethod({ from_subaccount: OptBlob, to: Account }, { BadBurn }),
  icrc2_approve: updateMethod(
    {
      from_subaccount: OptBlob,
      spender: Account,
      expected_allowance: Opt(Nat),
      expires_at: Opt(Nat64),
    },
    {
      AllowanceChanged: Record({ current_allowance: Nat }),
      Expired: Record({ ledger_time: Nat64 }),
    },
  ),
  icrc2_transfer_from: updateMethod(
    { spender_subaccount: OptBlob, from: Account, to: Account },
    { BadBurn, InsufficientAllowance: Record({ allowance: Nat }) },
  ),
};

/** The ledger's interface, for `Actor.createActor`. */
export const idlFactory = () => IDL.Service(INTERFACE);

// Ledger. Candid options are arrays of zero or one element; a thrown error is a trap.

function accountKey({ owner, subaccount: [subaccount = new Uint8Array(32)] = [] }) {
  if (subaccount.length !== 32) throw new Error("a subaccount must be 32 bytes long");
  return `${owner}.${hex(subaccount)}`;
}

/** Returns the ledger's methods. Each payer has approved the spender for all of its funds. */
function createLedger(payers, spender) {
  const balances = new Map();
  const allowances = new Map();
  const seen = new Map(); // Block index of each transaction that set created_at_time.
  let nextBlock = 0n;

  const balanceOf = (account) => balances.get(account) ?? 0n;
  const credit = (account, amount) => balances.set(account, balanceOf(account) + amount);
  const setAllowance = (from, spender, value) => allowances.set(`${from} ${spender}`, value);

  function allowanceOf(from, spender) {
    const found = allowances.get(`${from} ${spender}`);
    const live = found?.allowance > 0n && found.expires_at.every((time) => time > now());
    return live ? found : { allowance: 0n, expires_at: [] };
  }

  /** Takes the amount and the fee, which is burnt, or returns the error. */
  function debit(account, amount) {
    const balance = balanceOf(account);
    if (balance < amount + FEE) return { InsufficientFunds: { balance } };
    credit(account, -(amount + FEE));
  }

  function transfer(from, to, amount) {
    const error = debit(from, amount);
    if (!error) credit(to, amount);
    return error;
  }

  /** Wraps `apply`, which returns an error or nothing, in the checks all updates share. */
  const transaction = (method, apply) => (caller, args) => {
    if (args.memo[0]?.length > MAX_MEMO_BYTES) throw new Error("the memo is too long");
    if (args.fee.some((fee) => fee !== FEE)) return { Err: { BadFee: { expected_fee: FEE } } };

    let key;
    const [createdAt] = args.created_at_time;
    if (createdAt !== undefined) {
      const time = now();
      if (createdAt < time - DEDUPLICATION_WINDOW - CLOCK_DRIFT) return { Err: { TooOld: null } };
      if (createdAt > time + CLOCK_DRIFT) {
        return { Err: { CreatedInFuture: { ledger_time: time } } };
      }
      key = `${method} ${caller} ${hex(IDL.encode(INTERFACE[method].argTypes, [args]))}`;
      if (seen.has(key)) return { Err: { Duplicate: { duplicate_of: seen.get(key) } } };
    }

    const error = apply(caller, args);
    if (error) return { Err: error };
    if (key) seen.set(key, nextBlock);
    return { Ok: nextBlock++ };
  };

  for (const owner of payers) {
    const approval = { allowance: PAYER_FUNDS, expires_at: [] };
    credit(accountKey({ owner }), PAYER_FUNDS);
    setAllowance(accountKey({ owner }), accountKey({ owner: spender }), approval);
    nextBlock += 2n; // The mint and the approval.
  }

  return {
    icrc1_symbol: () => "TESTICP",
    icrc1_decimals: () => DECIMALS,
    icrc1_fee: () => FEE,
    icrc1_balance_of: (_, account) => balanceOf(accountKey(account)),
    icrc2_allowance: (_, args) => allowanceOf(accountKey(args.account), accountKey(args.spender)),

    icrc1_transfer: transaction("icrc1_transfer", (owner, args) => {
      const from = accountKey({ owner, subaccount: args.from_subaccount });
      return transfer(from, accountKey(args.to), args.amount);
    }),

    icrc2_approve: transaction("icrc2_approve", (owner, args) => {
      if (`${owner}` === `${args.spender.owner}`) throw new Error("cannot approve oneself");
      const from = accountKey({ owner, subaccount: args.from_subaccount });
      const spender = accountKey(args.spender);
      const { amount, expires_at, expected_allowance } = args;
      if (expires_at.some((time) => time <= now())) return { Expired: { ledger_time: now() } };
      const { allowance } = allowanceOf(from, spender);
      if (expected_allowance.some((expected) => expected !== allowance)) {
        return { AllowanceChanged: { current_allowance: allowance } };
      }
      const error = debit(from, 0n);
      if (!error) setAllowance(from, spender, { allowance: amount, expires_at });
      return error;
    }),

    icrc2_transfer_from: transaction("icrc2_transfer_from", (owner, args) => {
      const spender = accountKey({ owner, subaccount: args.spender_subaccount });
      const [from, to] = [accountKey(args.from), accountKey(args.to)];
      if (spender === from) return transfer(from, to, args.amount);
      const { allowance, expires_at } = allowanceOf(from, spender);
      const remaining = allowance - args.amount - FEE;
      if (remaining < 0n) return { InsufficientAllowance: { allowance } };
      const error = transfer(from, to, args.amount);
      if (!error) setAllowance(from, spender, { allowance: remaining, expires_at });
      return error;
    }),
  };
}

// Hashing and certification

function leb128(value) {
  const bytes = [];
  let rest = BigInt(value);
  for (; rest >= 0x80n; rest >>= 7n) bytes.push(Number(rest & 0x7fn) | 0x80);
  return Buffer.from([...bytes, Number(rest)]);
}

/** The representation-independent hash behind request ids and node signatures. */
function hashValue(value) {
  if (typeof value === "string" || value instanceof Uint8Array) return sha256(value);
  if (typeof value === "number" || typeof value === "bigint") return sha256(leb128(value));
  if (Array.isArray(value)) return sha256(...value.map(hashValue));
  const fields = Object.entries(value).map(([k, v]) => concat([sha256(k), hashValue(v)]));
  return sha256(...fields.sort(Buffer.compare));
}

const [EMPTY, FORK, LABELED, LEAF] = [0, 1, 2, 3];

/** Builds a hash tree: an array holds `[label, child]` pairs, and anything else is a leaf. */
function toTree(node) {
  if (!Array.isArray(node)) return [LEAF, Buffer.from(node)];
  if (node.length === 0) return [EMPTY];
  return node
    .map(([label, child]) => [LABELED, Buffer.from(label), toTree(child)])
    .sort((a, b) => Buffer.compare(a[1], b[1]))
    .reduce((left, right) => [FORK, left, right]);
}

function treeHash([kind, a, b]) {
  if (kind === FORK) return sha256(domain("ic-hashtree-fork"), treeHash(a), treeHash(b));
  if (kind === LABELED) return sha256(domain("ic-hashtree-labeled"), a, treeHash(b));
  if (kind === LEAF) return sha256(domain("ic-hashtree-leaf"), a);
  return sha256(domain("ic-hashtree-empty"));
}

const SELF_DESCRIBED_TAG = 55799;
const encodeCbor = (value) => concat([[0xd9, 0xd9, 0xf7], cbor.encode(value)]);
const decodeCbor = (bytes) => cbor.decode(bytes, { tags: { [SELF_DESCRIBED_TAG]: (v) => v } });

/** The keys of a root subnet with a single node. */
function createSubnet() {
  const bls = bls12_381.shortSignatures;
  const rootSecret = secretFor("root").subarray(1); // 31 bytes are always below the group order.
  const rootScalar = BigInt(`0x${hex(rootSecret)}`);
  const rootKey = toDer("bls", bls.getPublicKey(rootScalar).toBytes());
  const nodeSecret = secretFor("node");
  const nodeKey = toDer("ed25519", ed25519.getPublicKey(nodeSecret));
  const idOf = (key) => Principal.selfAuthenticating(key).toUint8Array();

  const everyCanister = ["00000000000000000101", "ffffffffffffffff0101"];
  const description = [
    ["canister_ranges", encodeCbor([everyCanister.map((id) => Buffer.from(id, "hex"))])],
    ["node", [[idOf(nodeKey), [["public_key", nodeKey]]]]],
    ["public_key", rootKey],
  ];

  return {
    rootKey,

    /** Certifies the time, the subnet and the given `[request id, status]` pairs. */
    certify(statuses) {
      const tree = toTree([
        ["request_status", statuses],
        ["subnet", [[idOf(rootKey), description]]],
        ["time", leb128(now())],
      ]);
      const point = bls.hash(concat([domain("ic-state-root"), treeHash(tree)]));
      return encodeCbor({ tree, signature: bls.sign(point, rootScalar).toBytes() });
    },

    /** Adds the node's signature to a query response. */
    signQuery(response, requestId) {
      const timestamp = now();
      const hash = hashValue({ ...response, timestamp, request_id: requestId });
      const signature = ed25519.sign(concat([domain("ic-response"), hash]), nodeSecret);
      return { ...response, signatures: [{ timestamp, signature, identity: idOf(nodeKey) }] };
    },
  };
}

// HTTP interface

class HttpError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

function signatureIsValid(der, message, signature) {
  const is = (kind) => hex(der).startsWith(DER_PREFIX[kind]);
  if (!["ed25519", "secp256k1", "p256"].some(is)) throw new Error("unsupported key type");
  const key = createPublicKey({ key: der, format: "der", type: "spki" });
  const digest = is("ed25519") ? null : "sha256";
  return verify(digest, message, { key, dsaEncoding: "ieee-p1363" }, signature);
}

/** Decodes an envelope and checks its type, expiry and signature. Throws if any is wrong. */
function authenticate(body, type) {
  const { content, sender_pubkey, sender_sig, sender_delegation } = decodeCbor(body);
  if (content.request_type !== type) throw new Error(`expected a ${type} request`);
  if (sender_delegation) throw new Error("this test chain does not support delegations");
  const id = hashValue(content);
  const sender = Principal.fromUint8Array(content.sender);

  if (type === "call" || !sender.isAnonymous()) {
    const ttl = BigInt(content.ingress_expiry) - now();
    if (ttl < 0n || ttl > MAX_INGRESS_TTL + CLOCK_DRIFT) {
      throw new Error("ingress_expiry is not within the expected range");
    }
  }
  if (sender.isAnonymous()) {
    if (sender_pubkey || sender_sig) throw new Error("an anonymous request must not be signed");
  } else if (!sender_pubkey || !sender_sig) {
    throw new Error("missing signature");
  } else if (`${Principal.selfAuthenticating(sender_pubkey)}` !== `${sender}`) {
    throw new Error("the sender does not match the public key");
  } else if (!signatureIsValid(sender_pubkey, concat([domain("ic-request"), id]), sender_sig)) {
    throw new Error("invalid signature");
  }
  return { id, sender, content };
}

const rejection = (reject_code, error_code, reject_message) => ({
  status: "rejected",
  reject_code,
  reject_message,
  error_code,
});

/** Returns the rejection for a message that cannot reach a method, if so. */
function refuse({ canister_id, method_name, request_type }) {
  const canister = Principal.fromUint8Array(canister_id).toText();
  if (canister !== LEDGER_ID) return rejection(3, "IC0301", `Canister ${canister} not found`);
  const isQuery = request_type === "query";
  if (
    !Object.hasOwn(INTERFACE, method_name) ||
    (isQuery && !INTERFACE[method_name].annotations.includes("query"))
  ) {
    const kind = isQuery ? "query" : "update";
    return rejection(5, "IC0536", `Canister has no ${kind} method '${method_name}'`);
  }
}

function execute(ledger, sender, { method_name, arg }) {
  const { argTypes, retTypes } = INTERFACE[method_name];
  try {
    const args = IDL.decode(argTypes, Uint8Array.from(arg).buffer);
    const reply = IDL.encode(retTypes, [ledger[method_name](sender, ...args)]);
    if (method_name === "icrc2_transfer_from" && ledger.trapsAfterTransfer) {
      ledger.trapsAfterTransfer = false;
      throw new Error("the archive is full");
    }
    return { status: "replied", reply: { arg: new Uint8Array(reply) } };
  } catch (error) {
    return rejection(5, "IC0503", `Canister ${LEDGER_ID} trapped: ${error.message}`);
  }
}

/** An outcome as it appears under /request_status/<id> in the state tree. */
function statusEntries({ status, reply, reject_code, ...texts }) {
  const details = reply ? { reply: reply.arg } : { reject_code: leb128(reject_code), ...texts };
  return Object.entries({ status, ...details });
}

const ROUTE = /^\/api\/(v[234])\/canister\/([a-z0-9-]+)\/(query|call|read_state)$/;

/** Returns a handler that gives the body of a 200 answer, or nothing for 202. */
function createReplica(ledger, subnet) {
  const calls = new Map(); // By request id, so that a resent envelope runs only once.

  const endpoints = {
    query: ({ id, sender, content }) =>
      subnet.signQuery(refuse(content) ?? execute(ledger, sender, content), id),

    call({ id, sender, content }, version) {
      const refusal = refuse(content);
      if (refusal) return { ...refusal, status: "non_replicated_rejection" };
      if (!calls.has(hex(id))) {
        calls.set(hex(id), { sender, entries: statusEntries(execute(ledger, sender, content)) });
      }
      if (version === "v2") return;
      const certificate = subnet.certify([[id, calls.get(hex(id)).entries]]);
      return { status: "replied", certificate };
    },

    read_state({ sender, content }) {
      const path = content.paths.find(([label]) => `${Buffer.from(label)}` === "request_status");
      const call = path && calls.get(hex(path[1]));
      if (call && `${call.sender}` !== `${sender}`) {
        throw new HttpError(403, "only the sender of a request may read its status");
      }
      return { certificate: subnet.certify(call ? [[path[1], call.entries]] : []) };
    },
  };

  return (method, url, body) => {
    if (method === "GET" && url === "/api/v2/status") {
      return { root_key: subnet.rootKey, replica_health_status: "healthy" };
    }
    const [, version, canister, type] = ROUTE.exec(url) ?? [];
    if (method !== "POST" || !type || (version === "v4" && type !== "call")) {
      throw new HttpError(404, "not found");
    }
    const request = authenticate(body, type);
    const { canister_id } = request.content;
    if (type !== "read_state" && `${Principal.fromUint8Array(canister_id)}` !== canister) {
      throw new Error("canister_id does not match the URL");
    }
    return endpoints[type](request, version);
  };
}

/** Starts a fresh ledger on 127.0.0.1. Port 0 picks a free one. */
export async function start({ port = 0, withoutApprovals = false } = {}) {
  if (withoutApprovals) delete INTERFACE.icrc2_allowance;
  const payers = [keyFor("payer 0"), keyFor("payer 1", "secp256k1")];
  const facilitator = keyFor("facilitator");
  const ledger = createLedger(
    payers.map((payer) => payer.address),
    facilitator.address,
  );
  const subnet = createSubnet();
  const handle = createReplica(ledger, subnet);

  const server = createServer(async (request, response) => {
    try {
      const result = handle(request.method, request.url, new Uint8Array(await buffer(request)));
      if (!result) return response.writeHead(202).end();
      const body = encodeCbor(result);
      response.writeHead(200, { "content-type": "application/cbor" }).end(body);
    } catch (error) {
      response.writeHead(error.status ?? 400, { "content-type": "text/plain" }).end(error.message);
    }
  });
  server.keepAliveTimeout = 0; // Do not close connections under a client's pool.
  await once(server.listen(port, "127.0.0.1"), "listening");

  const info = {
    rpc_url: `http://127.0.0.1:${server.address().port}`,
    network: `icp:1:${LEDGER_ID}`,
    asset: LEDGER_ID,
    decimals: DECIMALS,
    extra: { facilitatorPrincipal: facilitator.address },
    payers,
    payee: keyFor("payee").address,
    facilitator,
    fee: Number(FEE),
    root_key: hex(subnet.rootKey),
  };
  const stop = () =>
    new Promise((resolve) => {
      server.close(() => resolve());
      server.closeAllConnections();
    });
  const trapAfterNextTransfer = () => (ledger.trapsAfterTransfer = true);
  return { info, stop, trapAfterNextTransfer };
}
