// Signs each request that it is given, and checks each answer, with npm's http-message-signatures.
import { readFileSync } from "node:fs";
import { createSigner, createVerifier, httpbis } from "http-message-signatures";

const { requests = [], answers = [] } = JSON.parse(readFileSync(0, "utf8"));
const results = [];
for (const { key, keyid, nonce, fields, message } of requests) {
  const config = {
    key: createSigner(Buffer.from(key, "hex"), "hmac-sha256", keyid),
    name: "quath",
    fields,
    params: ["keyid", "alg", "created", "expires", "nonce", "tag"],
    paramValues: { nonce, tag: "mutual" },
  };
  results.push((await httpbis.signMessage(config, message)).headers);
}
for (const { key, message } of answers) {
  const verify = createVerifier(Buffer.from(key, "hex"), "hmac-sha256");
  results.push(await httpbis.verifyMessage({ keyLookup: async () => ({ verify }) }, message));
}
console.log(JSON.stringify(results));
