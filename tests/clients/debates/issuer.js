// Signs each of a list of claims in every algorithm, with new keys. Usage: SECRET CLAIMS.
import { createHmac, generateKeyPairSync, sign } from "node:crypto";

const [secret, claims] = process.argv.slice(2);
const [rsa, ec, ed] = [["rsa", { modulusLength: 2048 }], ["ec", { namedCurve: "P-256" }], ["ed25519"]].map(
  ([type, options]) => generateKeyPairSync(type, options),
);
const signers = {
  none: () => Buffer.alloc(0),
  HS256: (text) => createHmac("sha256", secret).update(text).digest(),
  RS256: (text) => sign("sha256", text, rsa.privateKey),
  ES256: (text) => sign("sha256", text, { key: ec.privateKey, dsaEncoding: "ieee-p1363" }),
  EdDSA: (text) => sign(null, text, ed.privateKey),
};
const issued = { keys: [rsa, ec, ed].map(({ publicKey }) => publicKey.export({ format: "jwk" })) };
for (const [alg, signer] of Object.entries(signers)) {
  issued[alg] = JSON.parse(claims).map((one) => {
    const text = [{ alg }, one].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
    return `${text}.${signer(Buffer.from(text)).toString("base64url")}`;
  });
}
console.log(JSON.stringify(issued));
