import assert from "node:assert/strict";
import test from "node:test";

import { ChangeFeedStartFrom as From } from "@azure/cosmos";

import { all, eventually, fill, ids, newContainer } from "./support.mjs";

// The SDK asks one range a call, so the feed has ended when each has had nothing in a row.
async function drain(iterator) {
  const changes = [];
  for (let empty = 0; empty < 6; ) {
    const page = await iterator.readNext();
    empty = page.statusCode === 304 ? empty + 1 : 0;
    changes.push(...(page.result ?? []));
  }
  return changes;
}

test("queries, the change feed, bulk requests and the session go on after a split", async () => {
  const container = await newContainer({ throughput: 12000 });
  const items = await fill(container, 40);
  const feed = container.items.getChangeFeedIterator({ changeFeedStartFrom: From.Beginning(), maxItemCount: 10 });
  const changes = (await feed.readNext()).result;
  const queries = [];
  for (const text of ["SELECT * FROM c", "SELECT * FROM c ORDER BY c.pk"]) {
    for (const forceQueryPlan of [false, true]) {
      const iterator = container.items.query(text, { maxItemCount: 7, forceQueryPlan });
      queries.push({ iterator, rows: (await iterator.fetchNext()).resources, name: `${text}, ${forceQueryPlan}` });
    }
  }

  const { resource, offer } = await container.readOffer();
  await offer.replace({ ...resource, content: { ...resource.content, offerThroughput: 30000 } });
  await eventually("three ranges", async () => (await all(container.readPartitionKeyRanges())).length === 3);

  for (const { iterator, rows, name } of queries) {
    while (iterator.hasMoreResults()) rows.push(...((await iterator.fetchNext()).resources ?? []));
    assert.deepEqual(ids(rows), ids(items), name);
  }
  const later = items.map(({ id, pk }) => ({ id: `later-${id}`, pk }));
  const creates = later.map((item) => ({ operationType: "Create", partitionKey: item.pk, resourceBody: item }));
  const results = await container.items.executeBulkOperations(creates);
  assert.deepEqual(new Set(results.map(({ response }) => response?.statusCode)), new Set([201]));
  for (const { id, pk } of later) assert.equal((await container.item(id, pk).read()).statusCode, 200);
  assert.deepEqual(ids([...changes, ...(await drain(feed))]), ids([...items, ...later]));
});
