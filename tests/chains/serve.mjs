// Runs one chain with the published x402 packages around it, for a test to drive. See README.md.
// Usage: evm|solana|icp [OPTIONS_JSON]
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

const [family, options = "{}"] = process.argv.slice(2);

// Leaving by `exit` lets the EVM chain end anvil, even when the test itself was killed.
const parent = process.ppid;
setInterval(() => process.ppid === parent || process.exit(1), 500);
for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"]) process.once(signal, () => process.exit(0));

const { startPeer } = await import(`./peers/${family}.mjs`);
const peer = await startPeer(JSON.parse(options));

/** Serves `POST /name` by `handlers[name]`, with JSON both ways. Returns the base URL. */
async function serve(handlers) {
  const server = createServer(async (request, response) => {
    try {
      const input = request.method === "POST" ? await json(request) : undefined;
      const output = await handlers[request.url.slice(1)](input);
      const text = JSON.stringify(output ?? null, (_, value) => (typeof value === "bigint" ? Number(value) : value));
      response.writeHead(200, { "content-type": "application/json" }).end(text);
    } catch (error) {
      response.writeHead(500).end(error.stack);
    }
  });
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

const commands = {
  ...peer.commands,

  /** Signs `count` payments for a challenge, as if its offer had the fields in `changes`. */
  async sign({ challenge, payer = 0, count = 1, changes }) {
    const accepted = challenge.accepts.find(({ network }) => network === peer.info.network);
    const payments = [];
    while (payments.length < count) {
      const payload = await peer.sign(payer, { ...accepted, ...changes });
      payments.push({ x402Version: 2, resource: challenge.resource, accepted, payload });
    }
    return payments;
  },

  /** Makes one POST through `@x402/fetch` and this chain's published client. */
  async buy({ url, body, payer = 0 }) {
    const { decodePaymentResponseHeader, wrapFetchWithPayment, x402Client } = await import("@x402/fetch");
    const client = new x402Client().register(peer.info.network, await peer.client(payer));
    // The packages know no ICP token.
    if (family === "icp") client.setSpendControls({ allowedAssets: true });
    const response = await wrapFetchWithPayment(fetch, client)(url, { method: "POST", body: JSON.stringify(body) });
    const header = response.headers.get("payment-response");
    return { status: response.status, body: await response.text(), receipt: header && decodePaymentResponseHeader(header) };
  },

  /** Starts this chain's published facilitator, with the chain's settler key. */
  async startFacilitator() {
    const { x402Facilitator } = await import("@x402/core/facilitator");
    const facilitator = new x402Facilitator();
    for (const scheme of [await peer.facilitator()].flat()) facilitator.register(peer.info.network, scheme);
    return serve({
      supported: () => facilitator.getSupported(),
      verify: (request) => facilitator.verify(request.paymentPayload, request.paymentRequirements),
      settle: (request) => facilitator.settle(request.paymentPayload, request.paymentRequirements),
    });
  },

  /** Starts `@x402/express`, selling `POST /goods` for the payee through the facilitator at `url`. */
  async startSeller({ url, price }) {
    const { HTTPFacilitatorClient } = await import("@x402/core/server");
    const { paymentMiddleware, x402ResourceServer } = await import("@x402/express");
    const { default: express } = await import("express");
    const { network, payee: payTo } = peer.info;
    const seller = new x402ResourceServer(new HTTPFacilitatorClient({ url })).register(network, await peer.seller());
    const server = express()
      .use(paymentMiddleware({ "POST /goods": { accepts: { scheme: "exact", price, network, payTo } } }, seller))
      .post("/goods", (_, response) => response.json("the goods"))
      .listen(0, "127.0.0.1");
    await once(server, "listening");
    return `http://127.0.0.1:${server.address().port}`;
  },
};

console.log(JSON.stringify({ ...peer.info, key_files: peer.keyFiles, control_url: await serve(commands) }));
