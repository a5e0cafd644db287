// A relay between two loopback ports that delays each direction: node delay.js PORT TO_PORT MILLISECONDS
import net from "node:net";

const [port, toPort, delay] = process.argv.slice(2).map(Number);

/**
 * @param {net.Socket} from
 * @param {net.Socket} to
 */
function forward(from, to) {
  from.on("data", (bytes) => setTimeout(() => to.write(bytes), delay));
  from.on("close", () => setTimeout(() => to.destroy(), delay));
  from.on("error", () => to.destroy());
}

net
  .createServer({ noDelay: true }, (near) => {
    const far = net.connect({ port: toPort, host: "127.0.0.1", noDelay: true });
    forward(near, far);
    forward(far, near);
  })
  .listen(port, "127.0.0.1");
