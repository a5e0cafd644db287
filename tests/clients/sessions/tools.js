// What the session cases share: npm's `ws` as the client, and as a relay's upstream.
import assert from "node:assert/strict";
import { on, once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";

import { WebSocket, WebSocketServer } from "ws";

export const MB = 1 << 20;
/** `url` and `key` buy sessions, `servedBy` must serve them, and `upstream` answers HTTP. */
export const world = JSON.parse(process.argv[3]);
export const bearer = { authorization: `Bearer ${world.key}` };

export async function get(path, headers) {
  const response = await fetch(world.url + path, { headers });
  return { status: response.status, body: await response.json() };
}

export async function buy(parameters = {}) {
  const query = new URLSearchParams(parameters);
  const { status, body } = await get(`/ws?${query}`, bearer);
  assert.equal(status, 200, JSON.stringify(body));
  return body.connect_url;
}

/** What the balance holds, in millionths of a dollar. */
export const balance = async () => Math.round((await get("/balance", bearer)).body.balance_usd * 1e6);

/** The URL of a session on the key, which goes in a header. */
export const onKey = (parameters) => `${world.url.replace("http", "ws")}/ws-connect?${new URLSearchParams(parameters)}`;

/** Gives a socket `next()` for its next message, `rest()` for all that remain, and `closed`. */
function listen(socket) {
  const messages = on(socket, "message", { close: ["close"] });
  const read = ([data, isBinary]) => (isBinary ? data : data.toString());
  socket.closed = new Promise((done) => socket.on("close", (code, reason) => done([code, `${reason}`])));
  socket.next = async () => {
    const { value } = await messages.next();
    return value ? read(value) : assert.fail(`closed with ${await socket.closed}`);
  };
  socket.json = async () => JSON.parse(await socket.next());
  socket.ask = (message) => (socket.send(JSON.stringify(message)), socket.json());
  socket.rest = async () => {
    const all = [];
    for await (const message of messages) all.push(read(message));
    return all;
  };
  /** Bytes that `ws` would refuse to send. */
  socket.raw = (hex) => socket._socket.write(Buffer.from(hex.replaceAll(" ", ""), "hex"));
  return socket;
}

/** Resolves to the open session, or to the status that refused it. */
export async function connect(url, { protocols = [], servedBy = world.servedBy, greeting = true, ...options } = {}) {
  const socket = listen(new WebSocket(url, protocols, options));
  const refusal = once(socket, "unexpected-response").then(([, response]) => response.statusCode);
  const status = await Promise.race([once(socket, "open").then(() => 101), refusal]);
  if (status !== 101) return status;
  if (!greeting) return socket;
  socket.start = await socket.json();
  assert.deepEqual([socket.start.type, socket.start.served_by], ["session_start", servedBy]);
  return socket;
}

export async function serve(options = {}) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0, ...options });
  await once(server, "listening");
  server.on("connection", (socket, request) => Object.assign(listen(socket), { request }));
  return Object.assign(server, { url: `ws://127.0.0.1:${server.address().port}` });
}

/** Both ends of a new relay. */
export async function relay(parameters = {}, clientOptions = {}, serverOptions = {}) {
  const server = await serve(serverOptions);
  const accepted = once(server, "connection");
  const client = await connect(await buy({ target: server.url, ...parameters }), clientOptions);
  assert.equal(typeof client, "object", `refused with ${client}`);
  return { client, upstream: (await accepted)[0] };
}

/** Asserts that all that remains of a session is its expiry, and returns the usage. */
export async function expires(client, reason) {
  const [notice, ...more] = (await client.rest()).map((text) => JSON.parse(text));
  assert.deepEqual([notice.type, notice.reason, more], ["session_expired", reason, []]);
  assert.deepEqual(await client.closed, [1000, reason]);
  return notice.finalUsage;
}

/** The test that runs this bounds the wait. */
export async function until(condition) {
  while (!(await condition())) await sleep(20);
}
