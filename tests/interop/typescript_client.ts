// Writes a binary record and fetches it privately, with types that openapi-typescript made.

import assert from "node:assert/strict";
import createClient from "openapi-fetch";

import type { paths as Gateway } from "./generated/gateway.js";
import type { paths as Server } from "./generated/server.js";
import { setting } from "./setting.js";

const path = { collection: "typescript", key: "from/typescript 100%.bin" };
const value = Uint8Array.from({ length: 25600 }, (_, index) => index % 256);
const bearer = (name: string) => ({ Authorization: `Bearer ${setting(name)}` });

for (const baseUrl of setting("SERVERS").split(" ")) {
  const admin = createClient<Server>({ baseUrl, headers: bearer("ADMIN_TOKEN") });
  const { data, error } = await admin.PUT("/admin/v1/collections/{collection}/records/{key}", {
    params: { path },
    headers: { "Content-Type": "application/octet-stream" },
    // This generator types all binary bodies as strings, and leaves the bytes to a serialiser.
    body: "",
    bodySerializer: () => value,
  });
  assert(data?.changed, error?.detail);
}

const baseUrl = setting("LOCKED_GATEWAY");
const gateway = createClient<Gateway>({ baseUrl, headers: bearer("GATEWAY_TOKEN") });
const get = (key: string) =>
  gateway.GET("/v1/collections/{collection}/records/{key}", {
    params: { path: { ...path, key } },
    parseAs: "arrayBuffer",
  });

const hit = await get(path.key);
assert(hit.data, hit.error?.detail);
assert.deepEqual(new Uint8Array(hit.data), value);
assert.equal((await get("absent")).error?.type, "urn:tpir:problem:key-absent");
