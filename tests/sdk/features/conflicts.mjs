// The container shop/carts has a conflict for each of the items a, b and c, whose keys are their ids.
import assert from "node:assert/strict";
import test from "node:test";

import { all, client, eventually, ids, refused } from "./support.mjs";

test("the conflicts feed is listed, queried, read and emptied", async () => {
  const container = client.database("shop").container("carts");
  const itemOf = (conflict) => JSON.parse(conflict.content);
  const listed = (count) =>
    eventually(`${count} conflicts`, async () => {
      const conflicts = await all(container.conflicts.readAll({ maxItemCount: 1 }));
      return conflicts.length === count && conflicts;
    });
  const conflicts = await listed(3);
  assert.deepEqual(ids(conflicts.map(itemOf)), ["a", "b", "c"]);
  const queried = container.conflicts.query("SELECT * FROM c WHERE c.operationType = 'create'", { maxItemCount: 2 });
  assert.deepEqual(ids(await all(queried)), ids(conflicts));

  for (const conflict of conflicts) {
    const entry = container.conflict(conflict.id, itemOf(conflict).pk);
    assert.deepEqual((await entry.read()).resource, conflict);
    await entry.delete();
    await refused(entry.delete(), 404);
  }
  await listed(0);
});
