import assert from "node:assert/strict";
import test from "node:test";

import { all, client, ids, newContainer, newDatabase, refused } from "./support.mjs";

const container = await newContainer();
const text = (length) => "x".repeat(length);
const many = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const paths = (count, end = "") => many(count, (n) => `/p${n}${end}`);
const nested = (depth) => JSON.parse("[".repeat(depth) + "]".repeat(depth));
const put = (fields) => container.items.upsert({ id: "a", pk: "p", ...fields });
const query = (sql) => all(container.items.query(sql));

// Each attempt succeeds at its limit, and is refused with the status at one more.
const limits = {
  "item size": [2 * 1024 * 1024, 413, (bytes) => put({ f: text(bytes - '{"id":"a","pk":"p","f":""}'.length) })],
  "item id": [1023, 400, (bytes) => put({ id: text(bytes) })],
  "partition key": [2048, 400, (bytes) => put({ pk: text(bytes) })],
  nesting: [128, 400, (depth) => put({ deep: nested(depth) })],
  "patch operations": [10, 400, (count) => container.item("a", "p").patch(many(count, (n) => ({ op: "set", path: `/p${n}`, value: n })))],
  "query text": [512 * 1024, 400, (bytes) => query("SELECT VALUE 1".padEnd(bytes))],
  joins: [10, 400, (count) => query(`SELECT VALUE 1 FROM c ${many(count, (n) => `JOIN j${n} IN c.list`).join(" ")}`)],
  "database name": [255, 400, (length) => newDatabase({ id: text(length) })],
  "container name": [255, 400, (length) => newContainer({ id: text(length) })],
  "key levels": [3, 400, (count) => newContainer({ partitionKey: { paths: paths(count), kind: "MultiHash", version: 2 } })],
  "unique keys": [10, 400, (count) => newContainer({ uniqueKeyPolicy: { uniqueKeys: paths(count).map((path) => ({ paths: [path] })) } })],
  "unique key paths": [16, 400, (count) => newContainer({ uniqueKeyPolicy: { uniqueKeys: [{ paths: paths(count) }] } })],
  "excluded paths": [1500, 400, (count) => newContainer({ indexingPolicy: { excludedPaths: paths(count, "/*").map((path) => ({ path })) } })],
  "composite paths": [8, 400, (count) => newContainer({ indexingPolicy: { compositeIndexes: [paths(count).map((path) => ({ path }))] } })],
};

for (const [name, [limit, status, attempt]] of Object.entries(limits)) {
  test(`the limit on ${name} is ${limit}`, async () => {
    await attempt(limit);
    await refused(attempt(limit + 1), status);
  });
}

test("a container holds 50 functions, and a query calls 10", async () => {
  const add = (n) => container.scripts.userDefinedFunctions.create({ id: `f${n}`, body: "() => 1" });
  for (let n = 0; n < 50; n++) await add(n);
  await refused(add(50), 403, "50");
  const sum = (count) => query(`SELECT VALUE ${many(count, (n) => `udf.f${n}()`).join(" + ")}`);
  assert.deepEqual(await sum(10), [10]);
  await refused(sum(11), 400);

  const listed = await all(container.scripts.userDefinedFunctions.readAll({ maxItemCount: 7 }));
  assert.deepEqual(ids(listed), many(50, (n) => `f${n}`).sort());
});

test("a page holds at most 4 MB", async () => {
  const { items } = await newContainer();
  for (const id of "abc") await items.create({ id, pk: "p", filler: text(1_500_000) });
  const { resources, hasMoreResults } = await items.readAll().fetchNext();
  assert.deepEqual([resources.length, hasMoreResults], [2, true]);
});

test("a bulk request whose response is full leaves the rest for the SDK to send again", async () => {
  const { items } = await newContainer();
  await items.create({ id: "a", pk: "p", filler: text(1_500_000) });
  const reads = many(5, () => ({ operationType: "Read", id: "a", partitionKey: "p" }));
  assert.deepEqual((await items.bulk(reads)).map((result) => result.statusCode), [200, 200, 200, 413, 413]);
  const results = await items.executeBulkOperations(reads);
  assert.deepEqual(results.map(({ response }) => response.resourceBody.id), many(5, () => "a"));
});

test("what is not supported is refused by name", async () => {
  await refused(newContainer({ analyticalStorageTtl: -1 }), 400, "analyticalStorageTtl");
  await refused(container.items.create({ id: "x", pk: "p" }, { indexingDirective: "Exclude" }), 400, "indexing-directive");
  await refused(client.database(container.database.id).readClientEncryptionKey("k"), 400, "encryption");
});
