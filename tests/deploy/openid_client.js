// What a Node service would write, with none of the library's options.
import { readFileSync } from "node:fs";
import * as client from "openid-client";

const { url, id, secret, token } = JSON.parse(readFileSync(0));
const quath = await client.discovery(new URL(url), id, secret);
const impostor = await client.discovery(new URL(url), id, "0".repeat(64));
const byRfc8414 = await client.discovery(new URL(url), id, secret, undefined, { algorithm: "oauth2" });

const live = await client.tokenIntrospection(quath, token);
const wrongSecret = await client.tokenIntrospection(impostor, token).catch((error) => error.status);
await client.tokenRevocation(quath, token);
const revoked = await client.tokenIntrospection(byRfc8414, token);
console.log(JSON.stringify({ live, wrongSecret, revoked }));
