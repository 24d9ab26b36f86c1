// Calls a provenance layer. It needs only Node's own modules.
import { createHash, randomBytes, sign } from "node:crypto";
import { readFileSync } from "node:fs";

const env = process.env;

// call returns {response, warrant, warrant_cert, sequence_number}, or throws the layer's refusal.
export async function call(source_id, query, derived_from = []) {
  const request = { source_id, query, nonce: randomBytes(16).toString("hex"), derived_from };
  if (env.AGENT_KEY_FILE) signQuery(request, env.AGENT_ID, readFileSync(env.AGENT_KEY_FILE));
  const answer = await fetch(`${env.WCAD_GATEWAY_URL}/v1/call`, {
    method: "POST",
    headers: { authorization: `Bearer ${env.WCAD_GATEWAY_TOKEN}`, "content-type": "application/json" },
    body: JSON.stringify(request),
  });
  const body = await answer.json();
  if (!answer.ok) throw new Error(`${body.reason}: ${body.detail}`);
  return body;
}

// signQuery adds what WAL-3 asks for, with an Ed25519 key in PEM.
function signQuery(request, agentID, key) {
  request.timestamp = new Date().toISOString();
  const parents = Buffer.alloc(8 * request.derived_from.length);
  request.derived_from.forEach((n, i) => parents.writeBigUInt64BE(BigInt(n), 8 * i));
  const nonce = Buffer.from(request.nonce, "hex");
  const hash = createHash("sha256");
  for (const field of ["wca-query-v1", request.source_id, request.query, request.timestamp, nonce, agentID, parents]) {
    const length = Buffer.alloc(4);
    length.writeUInt32BE(Buffer.byteLength(field));
    hash.update(length).update(field);
  }
  request.signature = sign(null, hash.digest(), key).toString("base64");
}
