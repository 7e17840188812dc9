// failover.mjs ENDPOINT KEY REGION...: an application that lives through failovers on one client.
// For each line of input it writes an item, reads back all that it has written, and prints their number.
import assert from "node:assert/strict";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { CosmosClient } from "@azure/cosmos";

const PATIENCE_MS = 45_000;

// Until another region has taken over, a request may fail with 503 or 408, as on Azure.
async function persist(call, deadline = Date.now() + PATIENCE_MS) {
  try {
    return await call();
  } catch (error) {
    if (![408, 503].includes(error.code) || Date.now() > deadline) throw error;
    await sleep(200);
    return persist(call, deadline);
  }
}

const [endpoint, key, ...preferredLocations] = process.argv.slice(2);
const client = new CosmosClient({ endpoint, key, connectionPolicy: { preferredLocations } });
const items = client.database("app").container("items");
const written = [];
for await (const _ of createInterface({ input: process.stdin })) {
  const id = String(written.length + 1);
  await persist(() => items.items.upsert({ id, pk: "javascript" }));
  written.push(id);
  const read = await Promise.all(written.map((each) => persist(() => items.item(each, "javascript").read())));
  assert.deepEqual(read.map(({ resource }) => resource?.id), written);
  console.log(id);
}
client.dispose();
