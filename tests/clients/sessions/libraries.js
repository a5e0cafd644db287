// The real clients of graphql-ws, MQTT and socket.io, in Node or on a page. Each is given one URL, talks, loses its
// connection, and talks again once it has reconnected by itself.
import { createClient } from "graphql-ws";
import mqtt from "mqtt";
import { io } from "socket.io-client";

/** Counts a client's connections. `until(count)` waits for that many. */
function connections() {
  let [seen, wake] = [0, () => {}];
  return {
    add: () => (seen++, wake()),
    async until(count) {
      while (seen < count) await new Promise((done) => (wake = done));
    },
  };
}

const clients = {
  graphql(url, connected, webSocketImpl) {
    const retrying = { lazy: false, retryAttempts: Infinity, shouldRetry: () => true };
    const retryWait = () => new Promise((done) => setTimeout(done, 300));
    const client = createClient({ url, webSocketImpl, on: { connected }, retryWait, ...retrying });
    return async (round) => (await client.iterate({ query: `{ hello(round: ${round}) }` }).next()).value.data.hello;
  },

  mqtt(url, connected) {
    const client = mqtt.connect(url).on("connect", connected).on("error", () => {});
    return async (round) => {
      await client.subscribeAsync(`round/${round}`);
      const received = new Promise((done) => client.once("message", (_, payload) => done(`${payload}`)));
      await client.publishAsync(`round/${round}`, `hello ${round}`);
      return received;
    };
  },

  socketIo(url, connected) {
    const { origin, pathname: path, searchParams } = new URL(url);
    const socket = io(origin, { path, query: Object.fromEntries(searchParams), transports: ["websocket"] });
    socket.on("connect", connected);
    return (round) => socket.emitWithAck("hello", round);
  },
};

export default async function ({ url, servers, ready }, webSocketImpl) {
  const talks = Object.entries(clients).map(([name, start]) => {
    const count = connections();
    const ask = start(`${url}&target=${encodeURIComponent(servers[name])}`, count.add, webSocketImpl);
    return (round) => count.until(round).then(() => ask(round));
  });
  const first = await Promise.all(talks.map((talk) => talk(1)));
  await fetch(ready, { mode: "no-cors" });
  const second = await Promise.all(talks.map((talk) => talk(2)));
  return Object.fromEntries(Object.keys(clients).map((name, place) => [name, [first[place], second[place]]]));
}
