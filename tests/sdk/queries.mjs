// The JavaScript SDK gets the same rows whether it merges partitions by our plans or the gateway does it.
// Usage: queries.mjs ENDPOINT KEY
import assert from "node:assert/strict";
import { CosmosClient } from "@azure/cosmos";

const [endpoint, key] = process.argv.slice(2);
const client = new CosmosClient({ endpoint, key, consistencyLevel: "Session" });
const { database } = await client.databases.create({ id: "queries" });
const { container } = await database.containers.create({ id: "items", partitionKey: "/pk", throughput: 30000 });
assert.ok((await container.getFeedRanges()).length > 2);

const mixed = [undefined, null, false, true, -1.5, 0, 7, "", "a", "é"];
for (let n = 0; n < 60; n++) {
  const item = { id: `i${n}`, pk: `k${n % 20}`, n, group: 1 + (n % 4), mixed: mixed[n % 10], tags: ["x", `t${n % 3}`] };
  await container.items.create({ ...item, vector: [n, 60 - n] });
}

// Each has one right order, and is followed by its count of rows. The SDK cannot merge sort keys of mixed types,
// and its DISTINCT drops a row that is 0.
const ordered = [
  ["SELECT * FROM c ORDER BY c.n DESC", 60],
  ["SELECT VALUE c.n FROM c WHERE c.group = @group ORDER BY c.id", 15],
  ["SELECT c.mixed, c.n FROM c ORDER BY c.pk DESC, c.n", 60],
  ["SELECT TOP 7 c.id FROM c ORDER BY c.n", 7],
  ["SELECT c.id FROM c ORDER BY c.n OFFSET 55 LIMIT 10", 5],
  ["SELECT DISTINCT VALUE c.group FROM c ORDER BY c.group DESC", 4],
  ["SELECT DISTINCT VALUE c.group FROM c ORDER BY c.group OFFSET 1 LIMIT 2", 2],
  ["SELECT c.n FROM c JOIN t IN c.tags WHERE c.pk IN ('k1', 'k2', 'k3') ORDER BY c.n", 18],
  ["SELECT TOP 3 c.id FROM c ORDER BY VectorDistance(c.vector, [1, 0])", 3],
  ["SELECT VALUE COUNT(1) FROM c", 1],
  ["SELECT VALUE COUNT(1) FROM c WHERE false", 1],
  ["SELECT VALUE AVG(c.n) FROM c WHERE c.pk IN ('k1', 'k2')", 1],
  ["SELECT VALUE MAX(c.mixed) FROM c", 1],
  ["SELECT MIN(c.n) AS low, SUM(c.n), CountIf(c.n > 9) AS high FROM c", 1],
  ["SELECT VALUE 1 + 1", 1],
];
const unordered = [
  ["SELECT * FROM c", 60],
  ["SELECT VALUE c.id FROM c WHERE c.pk = 'k7'", 3],
  ["SELECT VALUE c.id FROM c WHERE c.pk = 'k7' OFFSET 1 LIMIT 1", 1],
  ["SELECT DISTINCT c.group, t FROM c JOIN t IN c.tags", 16],
  ["SELECT c.group, COUNT(1) AS count, AVG(c.n) AS mean FROM c GROUP BY c.group", 4],
  ["SELECT VALUE SUM(c.n) FROM c JOIN t IN c.tags GROUP BY t", 4],
];

async function rows(query, forceQueryPlan) {
  const spec = { query, parameters: [{ name: "@group", value: 2 }] };
  const { resources } = await container.items.query(spec, { forceQueryPlan, maxItemCount: 7 }).fetchAll();
  return resources;
}

const canonical = (row) => JSON.stringify(row, typeof row === "object" ? Object.keys(row).toSorted() : undefined);
for (const [queries, arrange] of [
  [ordered, (found) => found],
  [unordered, (found) => found.map(canonical).toSorted()],
]) {
  for (const [query, count] of queries) {
    const [whole, planned] = [await rows(query, false), await rows(query, true)];
    assert.equal(whole.length, count, query);
    assert.deepEqual(arrange(planned), arrange(whole), `${query}: ${JSON.stringify({ planned, whole })}`);
  }
}

const found = await client.databases.query("SELECT VALUE d.id FROM d WHERE STARTSWITH(d.id, 'que')").fetchAll();
assert.deepEqual(found.resources, ["queries"]);
await database.containers.create({ id: "metered", partitionKey: "/other", throughput: 700 });
const byKey = { query: "SELECT VALUE r.id FROM root r WHERE r.partitionKey.paths[0] = @path", parameters: [{ name: "@path", value: "/other" }] };
assert.deepEqual((await database.containers.query(byKey).fetchAll()).resources, ["metered"]);
const offers = await client.offers.query("SELECT VALUE o.content.offerThroughput FROM o WHERE o.content.offerThroughput < 1000").fetchAll();
assert.deepEqual(offers.resources, [700]);
await assert.rejects(rows("SELECT * FORM c", false), { code: 400, message: /line 1, column 10/ });
client.dispose();
