// Makes an API key in Coinbase's file format, or checks a JWT with `jose`.
// Usage: new EdDSA|ES256, or: check TOKEN PUBLIC_JWK
import { createPublicKey, generateKeyPairSync } from "node:crypto";
import { jwtVerify } from "jose";

function newKey(algorithm) {
  if (algorithm === "ES256") {
    const { privateKey, publicKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const file = { name: "a-key", privateKey: privateKey.export({ format: "pem", type: "sec1" }) };
    return { file, public: publicKey.export({ format: "jwk" }) };
  }
  const { d, ...jwk } = generateKeyPairSync("ed25519").privateKey.export({ format: "jwk" });
  const pair = Buffer.concat([d, jwk.x].map((half) => Buffer.from(half, "base64url")));
  return { file: { id: "a-key", privateKey: pair.toString("base64") }, public: jwk };
}

function check(token, jwk) {
  const key = createPublicKey({ key: JSON.parse(jwk), format: "jwk" });
  return jwtVerify(token, key, { issuer: "cdp", clockTolerance: 600 });
}

const [command, ...rest] = process.argv.slice(2);
console.log(JSON.stringify(await { new: newKey, check }[command](...rest)));
