// Sessions that relay to an upstream WebSocket.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import { MB, balance, bearer, buy, connect, expires, get, relay, serve, until, world } from "./tools.js";

export async function a_relay_passes_messages_pings_and_close_codes_unchanged() {
  for (const order of [["client", "upstream"], ["upstream", "client"]]) {
    const ends = await relay();
    const [from, to] = order.map((name) => ends[name]);
    const messages = ["", "héllo", ...[0, 125, 126, 65535, 65536, 3 * MB].map((size) => randomBytes(size))];
    for (const message of messages) from.send(message);
    for (const message of messages) assert.deepEqual(await to.next(), message);

    from.send("frag", { fin: false });
    from.ping("between");
    assert.equal(`${await once(from, "pong")}`, "between");
    from.send("ments");
    assert.equal(await to.next(), "fragments");

    from.close(4321, "adiós");
    assert.deepEqual(await Promise.all([to.closed, from.closed]), Array(2).fill([4321, "adiós"]));
  }
}

export async function the_upstream_picks_the_subprotocol() {
  const handleProtocols = (offered) => ([...offered].join() === "a,b" ? "b" : false);
  // A subprotocol may be a token, so it passes an untrusted node only if the client allows that.
  for (const steering of [{ servedBy: "local" }, { headers: { "x-node-trust": "any" } }]) {
    const options = [{ protocols: ["a", "b"], ...steering }, { handleProtocols, perMessageDeflate: true }];
    const { client, upstream } = await relay({}, ...options);
    assert.deepEqual([client.protocol, upstream.protocol, upstream.extensions], ["b", "b", "permessage-deflate"]);
  }
}

export async function a_targets_credentials_go_to_it_alone_and_its_first_words_arrive() {
  const server = await serve();
  server.on("connection", (socket, { url, headers }) => {
    socket.send(JSON.stringify([url, headers.authorization, headers.cookie]));
  });
  const url = await buy({ target: `${server.url.replace("//", "//me:pw@")}/feed?b=1&a=%7e` });
  const client = await connect(url, { headers: { cookie: "the gateway's" }, servedBy: "local" });
  assert.deepEqual(await client.json(), ["/feed?b=1&a=%7e", `Basic ${btoa("me:pw")}`, null]);
}

export async function exactly_the_bytes_bought_are_delivered_in_both_directions() {
  for (const crosser of ["client", "upstream"]) {
    const ends = await relay({ megabytes: 1000 / MB });
    const { client, upstream } = ends;
    client.send(Buffer.alloc(600));
    assert.equal((await upstream.next()).length, 600);
    upstream.send(Buffer.alloc(400));
    assert.equal((await client.next()).length, 400);
    ends[crosser].send("x");
    assert.equal((await expires(client, "data_limit_reached")).dataMB, 1000 / MB);
    assert.deepEqual([await upstream.rest(), await upstream.closed], [[], [1001, ""]]);
  }
}

export async function no_fragment_of_a_message_that_would_cross_the_limit_is_delivered() {
  const { client, upstream } = await relay({ megabytes: 1 });
  for (let part = 1; part <= 5; part++) upstream.send(Buffer.alloc(MB / 4), { fin: part === 5 });
  assert.equal((await expires(client, "data_limit_reached")).dataMB, 0);
}

export async function time_can_run_out_in_the_middle_of_a_frame() {
  const { client, upstream } = await relay({ minutes: 0.02 });
  upstream.raw("82 7e 1000 0102");
  await expires(client, "time_limit_reached");
}

export async function an_upstream_that_drops_or_breaks_the_protocol_gives_1011_and_a_refund() {
  const before = await balance();
  for (const bytes of ["", "82 7e 1000 0102", "01 01 61", "8b 00"]) {
    const { client, upstream } = await relay({ model: "data" });
    upstream.raw(bytes);
    upstream._socket.end();
    assert.deepEqual([await client.rest(), (await client.closed)[0]], [[], 1011]);
  }
  assert.equal(before - (await balance()), 4000);

  const { client, upstream } = await relay({ model: "data" });
  client.terminate();
  assert.equal((await upstream.closed)[0], 1001);
  assert.equal(before - (await balance()), 5000);
}

export async function a_target_that_cannot_be_reached_leaves_the_token_unspent() {
  const manners = [(request) => request.socket.destroy(), (_, answer) => answer(false, 403)];
  const server = await serve({
    verifyClient: ({ req }, answer) => (manners.shift() ?? (() => answer(true)))(req, answer),
  });
  const url = await buy({ target: server.url });
  assert.deepEqual([await connect(url), await connect(url)], [502, 502]);
  assert.equal((await connect(url)).start.type, "session_start");
}

export async function a_client_that_reads_nothing_holds_back_only_its_own_upstream() {
  const peak = () => 1024 * /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${world.pid}/status`, "utf8"))[1];
  const [{ client, upstream }, other] = [await relay({ megabytes: 301 }), await relay()];
  const [size, count, before] = [MB / 4, 1200, peak()];
  client.pause();
  let sent = 0;
  const sending = (async () => {
    for (; sent < count; sent++) {
      const message = Buffer.alloc(size, sent);
      message.writeUInt32BE(sent);
      await new Promise((done) => upstream.send(message, done));
    }
  })();
  await sleep(5000);
  other.client.send("still here");
  assert.equal(await other.upstream.next(), "still here");
  assert.ok(sent < count / 4, `${sent} messages were taken`);

  client.resume();
  for (let number = 0; number < count; number++) {
    const message = await client.next();
    assert.deepEqual([message.length, message.readUInt32BE(), message.at(-1)], [size, number, number % 256]);
  }
  await sending;
  assert.ok(peak() - before < 64 * MB, `memory grew by ${peak() - before}`);
}

export async function an_upstream_that_reads_nothing_holds_back_its_client() {
  const { client, upstream } = await relay({ megabytes: 101 });
  upstream.pause();
  let taken = 0;
  const sending = (async () => {
    for (; taken < 100; taken++) await new Promise((done) => client.send(Buffer.alloc(MB, taken), done));
  })();
  await sleep(3000);
  assert.ok(taken < 50, `${taken} messages were taken`);
  upstream.resume();
  for (let number = 0; number < 100; number++) assert.equal((await upstream.next()).at(-1), number);
  await sending;
}

// The cases below need settings of their own.

export async function a_silent_peer_is_pinged_and_dropped_if_it_does_not_answer() {
  const live = await relay({ megabytes: 16 / MB });
  let [pings, pongs] = [0, 0];
  for (const end of Object.values(live)) end.on("ping", () => pings++).on("pong", () => pongs++);
  const deaf = { autoPong: false };
  const [deadClient, deadUpstream] = [await relay({}, deaf), await relay({}, {}, deaf)];
  const deadRequester = await connect(await buy(), deaf);
  const ends = [deadClient.upstream, deadUpstream.client, deadRequester];
  assert.deepEqual(await Promise.all(ends.map(async (end) => (await end.closed)[0])), [1001, 1011, 1001]);

  await until(() => pings > 2);
  live.client.send("x");
  assert.deepEqual([await live.upstream.next(), pongs], ["x", 0], "our pings are free and private");
}

export async function each_limit_refuses_what_is_past_it_and_no_more() {
  const [spare, first, second] = [await buy(), await relay(), await relay()];
  assert.equal(await connect(spare), 503);
  assert.equal((await get("/ws", bearer)).body.code, "overloaded");

  first.client.send(Buffer.alloc(MB), { fin: false });
  first.client.ping();
  await once(first.client, "pong");
  second.client.send(Buffer.alloc(100_000));
  assert.equal((await second.upstream.next()).length, 100_000);
  second.client.send(Buffer.alloc(MB));
  assert.equal((await second.client.closed)[0], 1013);

  let requester;
  await until(async () => (requester = await connect(spare)) !== 503);
  assert.equal((await requester.ask({ url: `${world.upstream}/bytes/${MB}` })).error, "fetch_failed");
  first.client.send(Buffer.alloc(MB + 1));
  assert.equal((await first.client.closed)[0], 1009);
}
