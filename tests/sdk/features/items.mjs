import assert from "node:assert/strict";
import test from "node:test";

import { SPREAD, all, client, connect, eventually, fill, ids, key, newContainer, refused } from "./support.mjs";

test("etags guard replaces, deletes and reads", async () => {
  const container = await newContainer();
  const { item, etag: first } = await container.items.create({ id: "a b+%é@", pk: "日本" });
  const ifMatch = (condition) => ({ accessCondition: { type: "IfMatch", condition } });
  const { etag, resource } = await item.replace({ id: item.id, pk: "日本", n: 1 }, ifMatch(first));
  assert.equal(resource._etag, etag);
  await refused(item.replace(resource, ifMatch(first)), 412);
  await refused(item.delete(ifMatch(first)), 412);
  await refused(container.items.create(resource), 409);
  assert.equal((await item.read({ accessCondition: { type: "IfNoneMatch", condition: etag } })).statusCode, 304);
  await item.delete(ifMatch(etag));
  assert.equal((await item.read()).statusCode, 404);
});

test("every kind of key value is its own logical partition, under each hash", async () => {
  for (const version of [1, 2]) {
    const container = await newContainer({ partitionKey: { paths: ["/pk"], version }, ...SPREAD });
    const keys = ["", "1", 1, -1.5, true, false, null, undefined];
    for (const [n, pk] of keys.entries()) await container.items.create({ id: "a", pk, n });
    for (const [n, pk] of keys.entries()) assert.equal((await container.item("a", pk).read()).resource.n, n);
  }
});

test("a prefix of a hierarchical key limits a query", async () => {
  const partitionKey = { paths: ["/org", "/team"], kind: "MultiHash", version: 2 };
  const container = await newContainer({ partitionKey, ...SPREAD });
  for (const [id, org, team] of ["a11", "b12", "c21"]) await container.items.create({ id, org, team });
  assert.equal((await container.item("b", ["1", "2"]).read()).resource.id, "b");
  assert.deepEqual(ids(await all(container.items.query("SELECT * FROM c", { partitionKey: ["1"] }))), ["a", "b"]);
});

test("a patch applies all of its operations or none", async () => {
  const { item } = await (await newContainer()).items.create({ id: "a", pk: "p", n: 1, list: [1, 3], old: 0, x: 5 });
  const { resource } = await item.patch([
    { op: "incr", path: "/n", value: 2 },
    { op: "add", path: "/list/1", value: 2 },
    { op: "set", path: "/new", value: { a: 1 } },
    { op: "replace", path: "/new/a", value: 2 },
    { op: "remove", path: "/old" },
    { op: "move", from: "/x", path: "/y" },
  ]);
  assert.deepEqual([resource.n, resource.list, resource.new, resource.y], [3, [1, 2, 3], { a: 2 }, 5]);
  assert.ok(!("old" in resource || "x" in resource));
  const operations = [{ op: "set", path: "/n", value: 0 }];
  await refused(item.patch({ condition: "from c where c.n = 1", operations }), 412);
  await refused(item.patch([...operations, { op: "remove", path: "/missing" }]), 400);
  assert.deepEqual((await item.read()).resource, resource);
});

test("a batch that fails keeps nothing, and names the culprit", async () => {
  const container = await newContainer();
  const create = (id) => ({ operationType: "Create", resourceBody: { id, pk: "p" } });
  const statuses = async (operations) => (await container.items.batch(operations, "p")).result.map((r) => r.statusCode);
  assert.deepEqual(await statuses([create("a"), { operationType: "Read", id: "a" }]), [201, 200]);
  assert.deepEqual(await statuses([create("b"), create("a"), create("c")]), [424, 409, 424]);
  assert.deepEqual(ids(await all(container.items.readAll())), ["a"]);
});

test("bulk operations stand or fall alone, across partitions", async () => {
  const container = await newContainer(SPREAD);
  const items = Array.from({ length: 150 }, (_, n) => ({ id: `i${n}`, pk: `p${n % 7}`, n }));
  const creates = items.map((item) => ({ operationType: "Create", partitionKey: item.pk, resourceBody: item }));
  const created = await container.items.executeBulkOperations(creates);
  assert.deepEqual(
    created.map(({ response }) => [response.statusCode, response.resourceBody.n]),
    items.map(({ n }) => [201, n]),
  );

  const mixed = [
    creates[0],
    { operationType: "Patch", id: "i0", partitionKey: "p0", resourceBody: { operations: [{ op: "incr", path: "/n", value: 9 }] } },
    { operationType: "Read", id: "i0", partitionKey: "p0" },
    { operationType: "Delete", id: "i1", partitionKey: "p1" },
    { operationType: "Read", id: "i1", partitionKey: "p1" },
  ];
  const results = await container.items.bulk(mixed);
  assert.deepEqual(results.map((result) => result.statusCode), [409, 200, 200, 204, 404]);
  assert.equal(results[2].resourceBody.n, 9);

  const later = { operationType: "Create", resourceBody: { id: "later", pk: "p0" } };
  const halted = await container.items.bulk([creates[0], later], { continueOnError: false });
  assert.deepEqual(halted.map((result) => result.statusCode), [409, 424]);
});

test("queries page through every partition, whole or by plan", async () => {
  const container = await newContainer(SPREAD);
  const numbers = (await fill(container, 30)).map(({ n }) => n).reverse();
  for (const forceQueryPlan of [false, true]) {
    const query = container.items.query("SELECT VALUE c.n FROM c ORDER BY c.n DESC", { maxItemCount: 7, forceQueryPlan });
    assert.deepEqual(await all(query), numbers);
  }
});

test("deleting by partition key leaves the other keys", async () => {
  const container = await newContainer();
  const items = await fill(container, 30);
  await container.deleteAllItemsForPartitionKey("p3");
  assert.deepEqual(ids(await all(container.items.readAll())), ids(items.filter(({ pk }) => pk !== "p3")));
});

test("an item expires unless its own ttl says never", async () => {
  const container = await newContainer({ defaultTtl: 1 });
  await container.items.create({ id: "lasting", pk: "p", ttl: -1 });
  const { item } = await container.items.create({ id: "brief", pk: "p" });
  await refused(container.items.create({ id: "bad", pk: "p", ttl: 0 }), 400);
  await eventually("expiry", async () => (await item.read()).statusCode === 404);
  assert.deepEqual(ids(await all(container.items.readAll())), ["lasting"]);
});

test("a unique key holds within a logical partition", async () => {
  const { items } = await newContainer({ uniqueKeyPolicy: { uniqueKeys: [{ paths: ["/mail"] }] } });
  await items.create({ id: "a", pk: "p", mail: "m" });
  await items.create({ id: "b", pk: "q", mail: "m" });
  await refused(items.create({ id: "c", pk: "p", mail: "m" }), 409);
});

test("a minimal response has only the items that were read", async () => {
  const { items } = await newContainer();
  // The SDK changes the operations that it is given.
  const operations = () => [
    { operationType: "Upsert", partitionKey: "p", resourceBody: { id: "a", pk: "p" } },
    { operationType: "Read", partitionKey: "p", id: "a" },
  ];
  const minimal = { contentResponseOnWriteEnabled: false };
  for (const results of [(await items.batch(operations(), "p", minimal)).result, await items.bulk(operations(), {}, minimal)]) {
    assert.deepEqual(results.map(({ eTag, resourceBody }) => [Boolean(eTag), resourceBody?.id]), [[true, undefined], [true, "a"]]);
  }
});

test("doubles come back exactly", async () => {
  const doubles = [5e-324, Number.MAX_VALUE, 0.1 + 0.2, 2 ** 53 - 1, 1.2345678901234567e80];
  const { item } = await (await newContainer()).items.create({ id: "a", pk: "p", doubles });
  assert.deepEqual((await item.read()).resource.doubles, doubles);
});

test("a request may weaken the consistency level but not strengthen it", async () => {
  const container = await newContainer();
  const { item, headers } = await container.items.create({ id: "a", pk: "p" });
  assert.match(headers["x-ms-session-token"], /^0:\d+#\d+$/);
  assert.equal((await item.read({ consistencyLevel: "Eventual" })).statusCode, 200);
  await refused(item.read({ consistencyLevel: "Strong" }), 400, "stronger");
  const stranger = connect({ key: key("primaryKey") }).database(container.database.id).container(container.id);
  const sessionToken = headers["x-ms-session-token"];
  assert.equal((await stranger.item("a", "p").read({ sessionToken })).statusCode, 200);
  await refused(stranger.item("a", "p").read({ sessionToken: "noise" }), 400, "session token");
});

test("a container that is created again starts empty", async () => {
  const container = await newContainer();
  const { item } = await container.items.create({ id: "a", pk: "p" });
  await container.delete();
  await refused(container.items.create({ id: "b", pk: "p" }), 404);
  await client.database(container.database.id).containers.create({ id: container.id, partitionKey: "/pk" });
  assert.equal((await item.read({ consistencyLevel: "Eventual" })).statusCode, 404);
});
