import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import test from "node:test";

import { ChangeFeedMode } from "@azure/cosmos";

import { all, connect, ids, key, newContainer, refused } from "./support.mjs";

const container = await newContainer();
const other = await newContainer();
const { user } = await container.database.users.create({ id: "ann" });
const { resource: first } = await container.items.create({ id: "a", pk: "p" });
await container.items.create({ id: "b", pk: "p" });
await container.items.create({ id: "c", pk: "q" });

const through = (client, { database, id } = container) => client.database(database.id).container(id);

async function grant(permissionMode, resource, resourcePartitionKey) {
  const granted = await user.permissions.create({ id: randomUUID(), permissionMode, resource, resourcePartitionKey });
  const client = connect({ tokenProvider: async () => granted.resource._token });
  return { client, confined: through(client), permission: granted.permission };
}

test("the secondary key does all, a read-only key only reads, and a wrong key nothing", async () => {
  await through(connect({ key: key("secondaryKey") }), other).items.create({ id: "a", pk: "p" });
  const reader = connect({ key: key("secondaryReadonlyKey") });
  assert.deepEqual(ids(await all(through(reader).items.readAll())), ["a", "b", "c"]);
  await refused(through(reader).item("a", "p").delete(), 403, "read-only");
  await refused(all(reader.database(container.database.id).user("ann").permissions.readAll()), 403);
  await refused(connect({ key: "d3Jvbmc=" }).getDatabaseAccount(), 401);
});

test("a reader cannot make the container keep all versions", async () => {
  const reader = through(connect({ key: key("secondaryReadonlyKey") }), other);
  const feed = reader.items.getChangeFeedIterator({ changeFeedMode: ChangeFeedMode.AllVersionsAndDeletes });
  await assert.rejects(feed.readNext(), /retentionDuration/);
});

test("a token confines an application to one container, until its permission is deleted", async () => {
  const { client, confined, permission } = await grant("Read", container.url);
  assert.deepEqual(ids(await all(confined.items.readAll())), ["a", "b", "c"]);
  await refused(confined.items.create({ id: "d", pk: "p" }), 403);
  await refused(through(client, other).read(), 403);
  await refused(all(client.databases.readAll()), 403);
  await permission.delete();
  await refused(confined.item("a", "p").read(), 403, "deleted");
});

test("a token confines an application to one partition key", async () => {
  const { confined } = await grant("All", container.url, ["p"]);
  assert.deepEqual(ids(await all(confined.items.readAll({ partitionKey: "p" }))), ["a", "b"]);
  await confined.items.upsert({ id: "b", pk: "p" });
  await refused(all(confined.items.readAll()), 403);
  await refused(confined.item("c", "q").read(), 403);
  await refused(confined.items.upsert({ id: "c", pk: "q" }), 403);
  await refused(confined.deleteAllItemsForPartitionKey("q"), 403);
  await refused(confined.delete(), 403);
  const read = (id, partitionKey) => ({ operationType: "Read", id, partitionKey });
  const results = await confined.items.bulk([read("a", "p"), read("c", "q")]);
  assert.deepEqual(results.map((result) => result.statusCode), [200, 403]);
});

test("a token confines an application to one item, named by id or by rid", async () => {
  for (const link of [`${container.url}/docs/a`, first._self]) {
    const { confined } = await grant("All", link);
    await confined.item("a", "p").replace({ id: "a", pk: "p" });
    await confined.items.upsert({ id: "a", pk: "p" });
    await refused(confined.item("a", "p").replace({ id: "renamed", pk: "p" }), 403);
    await refused(confined.items.upsert({ id: "b", pk: "p" }), 403);
    await refused(confined.item("b", "p").read(), 403);
    await refused(all(confined.items.readAll({ partitionKey: "p" })), 403);
  }
});

test("a token lasts from ten minutes to a day", async () => {
  const create = (resourceTokenExpirySeconds) =>
    user.permissions.create({ id: "timed", permissionMode: "Read", resource: other.url }, { resourceTokenExpirySeconds });
  await refused(create(599), 400);
  await refused(create(86401), 400);
  await create(86400);
});
