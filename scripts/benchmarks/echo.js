// A WebSocket server that sends every message back. Usage: PORT
import { WebSocketServer } from "ws";

const server = new WebSocketServer({ host: "127.0.0.1", port: Number(process.argv[2]), backlog: 4096 });
server.on("connection", (socket) => socket.on("message", (data) => socket.send(data)));
