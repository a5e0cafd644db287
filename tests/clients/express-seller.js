// Sells two routes with x402's own Express middleware. It prints its URL, and then a line for each call that it serves.
// Usage: FACILITATOR_URL NETWORK PAY_TO
import { once } from "node:events";

import { HTTPFacilitatorClient } from "@x402/core/server";
import { ExactEvmScheme } from "@x402/evm/exact/server";
import { paymentMiddleware, x402ResourceServer } from "@x402/express";
import express from "express";

const [url, network, payTo] = process.argv.slice(2);
if (!url) throw new Error("give the facilitator's URL, so that the SDK does not call a public one");
const seller = new x402ResourceServer(new HTTPFacilitatorClient({ url })).register(network, new ExactEvmScheme());
const route = { accepts: { scheme: "exact", price: "$0.002", network, payTo } };

const app = express();
app.use(paymentMiddleware({ "GET /weather": route, "POST /orders": route }, seller));
app.get("/weather", (request, response) => {
  console.log("weather");
  response.json({ city: request.query.city, sky: "clear" });
});
app.post("/orders", express.text({ type: "*/*" }), (request, response) => {
  console.log("order");
  response.status(201).send(request.body);
});
const server = app.listen(0, "127.0.0.1");
await once(server, "listening");
console.log(`http://127.0.0.1:${server.address().port}`);
