import assert from "node:assert/strict";
import test from "node:test";

import { all, connect, fill, key, newContainer, newDatabase, refused } from "./support.mjs";

test("charges are the documented ones, and the same each time", async () => {
  const container = await newContainer({ indexingPolicy: { indexingMode: "none", automatic: false } });
  for (const [kilobytes, read] of [[1, 1], [100, 10]]) {
    const body = { id: `i${kilobytes}`, pk: "p", filler: "x".repeat(kilobytes * 1024 - 100) };
    const { item, requestCharge } = await container.items.create(body);
    assert.equal(requestCharge, 5.5 * read);
    assert.equal((await item.replace(body)).requestCharge, 11 * read);
    for (let round = 0; round < 2; round++) assert.equal((await item.read()).requestCharge, read);
  }
});

test("manual and autoscale offers are read and replaced, on containers and databases", async () => {
  for (const create of [newContainer, newDatabase]) {
    const manual = await create({ throughput: 400 });
    const { resource, offer } = await manual.readOffer();
    const raised = (offerThroughput) => ({ ...resource, content: { ...resource.content, offerThroughput } });
    await offer.replace(raised(1000));
    assert.equal((await manual.readOffer()).resource.content.offerThroughput, 1000);
    assert.equal((await offer.read()).headers["x-ms-cosmos-min-throughput"], "400");
    await refused(offer.replace(raised(300)), 400, "minimum");

    const autoscale = await (await create({ maxThroughput: 4000 })).readOffer();
    assert.equal(autoscale.resource.content.offerAutopilotSettings.maxThroughput, 4000);
    assert.equal((await (await create()).readOffer()).resource, undefined);
  }
});

test("a container starts with a partition for every 6,000 request units", async () => {
  for (const [throughput, count] of [[6000, 1], [6100, 2]]) {
    assert.equal((await all((await newContainer({ throughput })).readPartitionKeyRanges())).length, count);
  }
});

test("a request beyond the budget is told when to come back, and the SDK's retry gets through", async () => {
  const container = await newContainer({ throughput: 400 });
  const retryOptions = { maxRetryAttemptCount: 0, maxWaitTimeInSeconds: 0 };
  const impatient = connect({ key: key("primaryKey"), connectionPolicy: { retryOptions } });
  const { items } = impatient.database(container.database.id).container(container.id);
  const costly = { id: "a", pk: "p", filler: "x".repeat(1_000_000) };
  let refusal;
  for (let attempt = 0; attempt < 100 && !refusal; attempt++) await items.upsert(costly).catch((error) => (refusal = error));
  assert.deepEqual([refusal?.code, refusal?.substatus], [429, 3200]);
  assert.ok(Number.isInteger(refusal.retryAfterInMs) && refusal.retryAfterInMs > 0);
  assert.equal((await container.items.create({ id: "b", pk: "p" })).statusCode, 201);
});

test("a container's usage is counted", async () => {
  const container = await newContainer({ throughput: 12000 });
  await fill(container, 12);
  const { headers } = await container.read({ populateQuotaInfo: true });
  assert.match(headers["x-ms-resource-usage"], /documentsCount=12;/);
});
