// Puts Permit2 and x402's contracts at their canonical addresses on anvil.
// Permit2 is Uniswap's own bytecode, from npm. The rest are StandIns.sol.
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";

const require = createRequire(import.meta.url);
const fromNpm = (path) => readFileSync(require.resolve(path), "utf8");

const PERMIT2 = "0x000000000022D473030F116dDEE9F6B43aC78BA3";
export const ADDRESSES = {
  UptoProxy: "0x4020A4f3b7b90ccA423B9fabCc0CE57C6C240002",
  Escrow: "0x4020074e9dF2ce1deE5A9C1b5c3f541D02a10003",
  Erc3009Collector: "0x4020806089470a89826cB9fB1f4059150b550004",
};

function compile(content) {
  const outputSelection = { s: { "*": ["evm.bytecode.object"] } };
  const settings = { evmVersion: "cancun", viaIR: true, optimizer: { enabled: true }, outputSelection };
  const input = JSON.stringify({ language: "Solidity", sources: { s: { content } }, settings });
  const output = JSON.parse(require("solc").compile(input, { import: (path) => ({ contents: fromNpm(path) }) }));
  const error = output.errors?.find(({ severity }) => severity === "error");
  if (error) throw new Error(error.formattedMessage);
  return output.contracts.s;
}

/** Compiling takes seconds, so the result is kept beside the packages that it was made with. */
export function compiled() {
  const content = readFileSync(new URL("StandIns.sol", import.meta.url), "utf8");
  const folder = join(dirname(require.resolve("solc")), "..", ".cache");
  const file = join(folder, `x402-${createHash("sha256").update(content).digest("hex")}.json`);
  if (!existsSync(file)) {
    mkdirSync(folder, { recursive: true });
    writeFileSync(`${file}.${process.pid}`, JSON.stringify(compile(content)));
    renameSync(`${file}.${process.pid}`, file);
  }
  return JSON.parse(readFileSync(file, "utf8"));
}

/** Both Permit2 and OpenZeppelin's EIP712 rebuild their domain when they find themselves at a new address. */
export async function install(anvil) {
  const helper = fromNpm("@uniswap/v4-periphery/lib/permit2/test/utils/DeployPermit2.sol");
  await anvil.setCode({ address: PERMIT2, bytecode: `0x${/hex"([0-9a-f]+)"/.exec(helper)[1]}` });
  const contracts = compiled();
  for (const [name, address] of Object.entries(ADDRESSES)) {
    const { data } = await anvil.call({ data: `0x${contracts[name].evm.bytecode.object}` });
    await anvil.setCode({ address, bytecode: data });
  }
}
