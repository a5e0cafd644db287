// Checks a webhook's signature from the documented format. Usage: SECRET HEADER BODY.
import { createHmac, timingSafeEqual } from "node:crypto";

const [secret, header, body] = process.argv.slice(2);
const [, time, signature] = /^t=(\d+),v1=([0-9a-f]{64})$/.exec(header);
const expected = createHmac("sha256", secret).update(`${time}.${body}`).digest();
const isFresh = Math.abs(Date.now() / 1000 - time) < 300;
console.log(isFresh && timingSafeEqual(expected, Buffer.from(signature, "hex")));
