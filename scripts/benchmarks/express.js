// Sells `POST /proxy` with @x402/express, as plainly as it can be done: no cache, guard or journal.
// Usage: PORT FACILITATOR_URL NETWORK PAY_TO
import { Agent, get } from "node:http";
import { text } from "node:stream/consumers";

import { HTTPFacilitatorClient } from "@x402/core/server";
import { ExactEvmScheme } from "@x402/evm/exact/server";
import { paymentMiddleware, x402ResourceServer } from "@x402/express";
import express from "express";

const [port, url, networkId, payTo] = process.argv.slice(2);
const network = /** @type {`${string}:${string}`} */ (networkId);
const seller = new x402ResourceServer(new HTTPFacilitatorClient({ url })).register(network, new ExactEvmScheme());
const agent = new Agent({ keepAlive: true });

const app = express().set("env", "production").disable("etag").disable("x-powered-by");
app.use(paymentMiddleware({ "POST /proxy": { accepts: { scheme: "exact", price: "$0.001", network, payTo } } }, seller));
app.post("/proxy", express.json(), (request, response, next) => {
  get(request.body.target_url, { agent }, async (answer) => {
    response.type("json").send(`{"status":${answer.statusCode},"statusText":"OK","data":${await text(answer)}}`);
  }).on("error", next);
});
app.listen(Number(port), "127.0.0.1");
