// crud.mjs ENDPOINT KEY: the life of a database, a container and an item.
import assert from "node:assert/strict";
import { CosmosClient } from "@azure/cosmos";

const [endpoint, key] = process.argv.slice(2);
const client = new CosmosClient({ endpoint, key });
assert.equal(await client.getWriteEndpoint(), endpoint);

const { database } = await client.databases.create({ id: "crud javascript" });
const { container: orders } = await database.containers.create({ id: "örders", partitionKey: "/customer" });
const containers = await database.containers.readAll().fetchAll();
assert.deepEqual(containers.resources.map(({ id }) => id), ["örders"]);

const { resource: created } = await orders.items.create({ id: "a b+c", customer: "zoë", total: 1 });
const item = orders.item("a b+c", "zoë");
await assert.rejects(orders.items.create({ id: "a b+c", customer: "zoë" }), { code: 409 });
assert.deepEqual((await item.read()).resource, created);
assert.equal((await orders.item("a b+c", "ada").read()).statusCode, 404);

const unchanged = { accessCondition: { type: "IfMatch", condition: created._etag } };
const { resource: replaced } = await item.replace({ ...created, total: 2 }, unchanged);
assert.deepEqual([replaced.total, replaced._rid], [2, created._rid]);
await assert.rejects(item.replace({ ...created, total: 3 }, unchanged), { code: 412 });
assert.equal((await item.patch([{ op: "incr", path: "/total", value: 5 }])).resource.total, 7);

assert.equal((await orders.items.upsert({ id: "2", customer: "ada", total: 10 })).statusCode, 201);
assert.equal((await orders.items.upsert({ id: "2", customer: "ada", total: 20 })).statusCode, 200);
const all = await orders.items.readAll({ maxItemCount: 1 }).fetchAll();
assert.deepEqual(new Set(all.resources.map(({ total }) => total)), new Set([7, 20]));
const found = await orders.items.query("SELECT VALUE c.id FROM c WHERE c.total > 10").fetchAll();
assert.deepEqual(found.resources, ["2"]);

await item.delete();
assert.equal((await item.read()).statusCode, 404);
await orders.delete();
await assert.rejects(orders.read(), { code: 404 });
await database.delete();
await assert.rejects(database.read(), { code: 404 });
client.dispose();
