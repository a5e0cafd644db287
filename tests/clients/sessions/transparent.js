// Relays that a protocol's own library can use.
import assert from "node:assert/strict";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";

import { WebSocket } from "ws";

import { MB, balance, bearer, buy, connect, expires, get, onKey, relay, serve, until } from "./tools.js";

const silent = { greeting: false };

export async function a_transparent_relay_carries_no_message_of_ours_and_ends_with_1008() {
  for (const [terms, reason] of [
    [{ megabytes: 20 / MB }, "data_limit_reached"],
    [{ minutes: 0.05 }, "time_limit_reached"],
  ]) {
    const { client, upstream } = await relay({ ...terms, ...silent }, silent);
    upstream.send("first");
    if (terms.megabytes) upstream.send("second");
    assert.deepEqual([await client.rest(), await client.closed], [["first"], [1008, reason]]);
  }
  assert.equal((await get("/ws?greeting=perhaps")).status, 400);
}

export async function one_url_with_a_key_connects_again_and_again() {
  const [server, before] = [await serve(), await balance()];
  server.on("connection", (socket, { headers }) => socket.send(JSON.stringify(headers)));
  for (let round = 0; round < 3; round++) {
    const client = await connect(onKey({ target: server.url }), { headers: bearer, ...silent });
    const seen = await client.next();
    assert.ok(seen.includes("sec-websocket-key") && !seen.includes("tm_"), seen);
    client.close();
    await client.closed;
  }
  await until(async () => before - (await balance()) === 3000);
  const greeted = await connect(onKey({ target: server.url, megabytes: 2, greeting: true }), { headers: bearer });
  assert.deepEqual(greeted.start.limits, { timeSeconds: null, dataMB: 2 });
}

export async function an_upstream_gets_the_headers_that_are_meant_for_it() {
  const wanted = { "x-api-key": "k:1", authorization: "Bearer theirs", origin: "https://app.example" };
  const server = await serve({
    verifyClient: ({ req }) => Object.entries(wanted).every(([name, value]) => req.headers[name] === value),
  });
  const target = ["target", server.url];
  const parameters = Object.entries(wanted).map(([name, value]) => ["header", `${name}: ${value}`]);
  const headers = Object.fromEntries(Object.entries(wanted).map(([name, value]) => [`x-upstream-${name}`, value]));
  for (const [url, given] of [
    [await buy([target, ...parameters]), {}],
    [await buy([target, ["header", "Origin: replaced"]]), headers],
    [`${await buy([target])}&${new URLSearchParams(parameters)}`, {}],
    [onKey([target, ["greeting", "true"], ...parameters]), bearer],
    [onKey([target, ["greeting", "true"]]), { ...bearer, ...headers }],
  ]) {
    // It has credentials, so no untrusted node carries it.
    assert.equal(typeof (await connect(url, { headers: given, servedBy: "local" })), "object", url);
  }
}

export async function a_bad_header_or_a_refused_handshake_costs_nothing() {
  const server = await serve({ verifyClient: (_, answer) => answer(false, 429) });
  const [target, before] = [server.url, await balance()];
  const bad = ["no colon", "a b: c", "a: b\r\nc: d", "Host: a", "Sec-WebSocket-Key: a", `a: ${bearer.authorization}`];
  for (const parameters of [...bad.map((header) => ({ target, header })), { header: "a: b" }]) {
    assert.equal((await get(`/ws?${new URLSearchParams(parameters)}`, bearer)).status, 400, parameters.header);
    assert.equal(await connect(onKey(parameters), { headers: bearer }), 400, parameters.header);
  }
  const [, response] = await once(new WebSocket(onKey({ target }), { headers: bearer }), "unexpected-response");
  assert.deepEqual([response.statusCode, response.headers["x-tollmesh-upstream-status"]], [502, "429"]);
  assert.match(`${await once(response, "data")}`, /answered 429/);
  assert.equal(await balance(), before);
}

export async function compression_is_agreed_end_to_end_and_metered_as_it_is_on_the_wire() {
  const levels = (book) => Array.from({ length: 200 }, (_, level) => [`${64000 + level}.00000000`, `${(level * book) % 7}.50000000`]);
  const books = Array.from({ length: 29 }, (_, book) => JSON.stringify({ bids: levels(book), asks: levels(book + 1) }));
  const { client, upstream } = await relay({ megabytes: 0.1 }, {}, { perMessageDeflate: true });
  const before = upstream._socket.bytesWritten;
  for (const book of books) upstream.send(book);
  for (const book of books) assert.equal(await client.next(), book);
  const onTheWire = upstream._socket.bytesWritten - before;
  assert.ok(books.join("").length > 0.25 * MB);

  upstream.raw("82 7f 0000000000100000");
  const metered = (await expires(client, "data_limit_reached")).dataMB * MB;
  assert.ok(metered <= onTheWire && metered >= onTheWire - 4 * books.length, `${metered} of ${onTheWire}`);
}

export async function empty_frames_use_up_a_session() {
  for (const [bytes, delivered] of [[1, 0], [160, 10]]) {
    const { client, upstream } = await relay({ model: "data", megabytes: bytes / MB });
    for (let frame = 0; frame < 1000; frame++) client.send("");
    await expires(client, "data_limit_reached");
    assert.equal((await upstream.rest()).length, delivered);
  }
}

// The case below needs a `ping_interval` of a second.

export async function a_steady_reader_is_kept_and_one_that_stops_is_dropped() {
  const [steady, stopped] = [await relay(), await relay()];
  const [size, count] = [30_000, 400];
  for (const { client, upstream } of [steady, stopped]) {
    client.pause();
    for (let number = 0; number < count; number++) upstream.send(Buffer.alloc(size));
  }
  // 300 kB a second, for more than ten intervals.
  const socket = steady.client._socket;
  for (let round = 0; round < 120; round++) {
    socket.read(Math.min(size, socket.readableLength));
    await sleep(100);
  }
  steady.client.resume();
  for (let number = 0; number < count; number++) assert.equal((await steady.client.next()).length, size);
  steady.client.send("still here");
  assert.equal(await steady.upstream.next(), "still here");
  assert.equal((await stopped.upstream.closed)[0], 1001);
}
