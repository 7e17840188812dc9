import assert from "node:assert/strict";
import test from "node:test";

import { ChangeFeedMode, ChangeFeedStartFrom as From } from "@azure/cosmos";

import { SPREAD, eventually, fill, ids, newContainer } from "./support.mjs";

// The SDK asks one range a call, so the feed has ended when each has had nothing in a row.
async function drain(container, changeFeedStartFrom, options) {
  const iterator = container.items.getChangeFeedIterator({ changeFeedStartFrom, maxItemCount: 4, ...options });
  const changes = [];
  let token;
  for (let empty = 0; empty < 3; ) {
    const page = await iterator.readNext();
    empty = page.statusCode === 304 ? empty + 1 : 0;
    changes.push(...(page.result ?? []));
    token = page.continuationToken;
  }
  return { changes, from: From.Continuation(token) };
}

const container = await newContainer(SPREAD);
const items = await fill(container, 30);

test("the feed ranges divide the changes between them", async () => {
  const ranges = await container.getFeedRanges();
  assert.equal(ranges.length, 3);
  const parts = await Promise.all(ranges.map((range) => drain(container, From.Beginning(range))));
  assert.deepEqual(ids(parts.flatMap(({ changes }) => changes)), ids(items));
});

test("a partition key limits the feed", async () => {
  const { changes } = await drain(container, From.Beginning("p4"));
  assert.deepEqual(ids(changes), ["i14", "i24", "i4"]);
});

test("a time limits the feed", async () => {
  const { changes, from } = await drain(container, From.Beginning());
  const newest = Math.max(...changes.map((change) => change._ts));
  await eventually("the next second", () => Date.now() >= (newest + 2) * 1000);
  await container.items.create({ id: "late", pk: "p0" });
  assert.deepEqual(ids((await drain(container, From.Time(new Date((newest + 2) * 1000)))).changes), ["late"]);
  assert.deepEqual(ids((await drain(container, from)).changes), ["late"]);
});

test("the latest version of an item comes once, and a deleted one not at all", async () => {
  const { changes, from } = await drain(container, From.Now());
  assert.deepEqual(changes, []);
  for (const n of [1, 2]) await container.items.upsert({ id: "twice", pk: "p1", n });
  await (await container.items.create({ id: "gone", pk: "p1" })).item.delete();
  assert.deepEqual((await drain(container, from)).changes.map(({ id, n }) => [id, n]), [["twice", 2]]);
});

test("all versions and deletes come in order, expiry too", async () => {
  const expiring = await newContainer({ defaultTtl: -1 });
  const mode = { changeFeedMode: ChangeFeedMode.AllVersionsAndDeletes };
  const { from } = await drain(expiring, From.Now(), mode);
  const { item } = await expiring.items.create({ id: "a", pk: "p", n: 1 });
  await item.replace({ id: "a", pk: "p", n: 2 });
  await item.delete();
  await expiring.items.create({ id: "b", pk: "p", n: 3, ttl: 1 });
  const changes = await eventually("the expiry", async () => {
    const drained = await drain(expiring, from, mode);
    return drained.changes.length >= 5 && drained.changes;
  });
  const brief = ({ metadata, current }) => [metadata.operationType, current?.n ?? metadata.id, metadata.timeToLiveExpired];
  assert.deepEqual(changes.map(brief), [
    ["create", 1, undefined],
    ["replace", 2, undefined],
    ["delete", "a", undefined],
    ["create", 3, undefined],
    ["delete", "b", true],
  ]);
});
