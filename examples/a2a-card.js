// Signing and verifying an agent card with the A2A JavaScript SDK.
//
//   node a2a-card.js sign CARD PRIVATE_KEY.pem
//   node a2a-card.js verify CARD [PUBLIC_KEY.pem]
//
// With no key, verify takes the certificate in a keyless card. That shows only that
// the SDK reads the signature; wcad card verify checks whose certificate it is.
import "./webcrypto.js";
import { createPrivateKey, createPublicKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { generateAgentCardSignature, verifyAgentCardSignature } from "@a2a-js/sdk";

const [verb, cardFile, keyFile] = process.argv.slice(2);
const card = JSON.parse(readFileSync(cardFile, "utf8"));

function certifiedKey() {
  const { x5c } = JSON.parse(Buffer.from(card.signatures[0].protected, "base64url"));
  return new X509Certificate(Buffer.from(x5c[0], "base64")).publicKey;
}

if (verb === "sign") {
  const key = createPrivateKey(readFileSync(keyFile));
  const alg = key.asymmetricKeyType === "ed25519" ? "EdDSA" : "ES256";
  const sign = generateAgentCardSignature(key, { alg, kid: "example", typ: "JOSE" });
  console.log(JSON.stringify(await sign(card), null, 2));
} else {
  const key = keyFile ? createPublicKey(readFileSync(keyFile)) : certifiedKey();
  await verifyAgentCardSignature(async () => key)(card);
  console.log("valid");
}
