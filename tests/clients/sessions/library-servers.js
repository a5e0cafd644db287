// The real servers of graphql-ws, MQTT and socket.io, each of which says hello. Prints their URLs.
import { once } from "node:events";
import { createServer } from "node:http";

import { Aedes } from "aedes";
import { buildSchema } from "graphql";
import { useServer } from "graphql-ws/use/ws";
import { Server } from "socket.io";
import { WebSocketServer, createWebSocketStream } from "ws";

async function listen(attach) {
  const server = createServer();
  attach(server);
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `ws://127.0.0.1:${server.address().port}`;
}

const schema = buildSchema("type Query { hello(round: Int): String }");
const roots = { query: { hello: ({ round }) => `hello ${round}` } };
const graphql = await listen((server) => useServer({ schema, roots }, new WebSocketServer({ server, perMessageDeflate: true })));

const broker = await Aedes.createBroker();
const mqtt = await listen((server) => {
  new WebSocketServer({ server }).on("connection", (socket, request) => broker.handle(createWebSocketStream(socket), request));
});

const socketIo = await listen((server) => {
  new Server(server).on("connection", (socket) => socket.on("hello", (round, answer) => answer(`hello ${round}`)));
});

console.log(JSON.stringify({ graphql, mqtt, socketIo: `${socketIo}/socket.io/?EIO=4&transport=websocket` }));
