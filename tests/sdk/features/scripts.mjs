import assert from "node:assert/strict";
import test from "node:test";

import { all, ids, newContainer, refused } from "./support.mjs";

test("a stored procedure is one transaction", async () => {
  const container = await newContainer();
  const body = `function (names, fail) {
    for (const id of names) __.createDocument(__.getSelfLink(), { id, pk: "p" });
    console.log("née\\n" + names.length);
    __.queryDocuments(__.getSelfLink(), "SELECT VALUE COUNT(1) FROM c", (error, rows) => {
      if (fail) throw new Error("out of stock");
      getContext().getResponse().setBody(rows[0]);
    });
  }`;
  const { storedProcedure } = await container.scripts.storedProcedures.create({ id: "add", body });
  const { resource, headers } = await storedProcedure.execute("p", [["a", "b"]], { enableScriptLogging: true });
  assert.equal(resource, 2);
  assert.equal(decodeURIComponent(headers["x-ms-documentdb-script-log-results"]), "née\n2");
  await refused(storedProcedure.execute("p", [["c"], true]), 400, "out of stock");
  assert.deepEqual(ids(await all(container.items.readAll())), ["a", "b"]);

  await storedProcedure.replace({ id: "add", body: "() => getContext().getResponse().setBody('new')" });
  assert.equal((await storedProcedure.execute("p")).resource, "new");
  await storedProcedure.delete();
  await refused(storedProcedure.execute("p"), 404);
});

test("triggers run only when named, and undo the write when they throw", async () => {
  const { items, scripts } = await newContainer();
  const add = (id, triggerType, body) => scripts.triggers.create({ id, triggerType, triggerOperation: "all", body });
  await add("stamp", "pre", "() => __.request.setBody({ ...__.request.getBody(), stamped: true })");
  await add("veto", "post", "() => { throw new Error('vetoed'); }");
  assert.equal((await items.create({ id: "a", pk: "p" })).resource.stamped, undefined);
  assert.equal((await items.create({ id: "b", pk: "p" }, { preTriggerInclude: "stamp" })).resource.stamped, true);
  await refused(items.create({ id: "c", pk: "p" }, { postTriggerInclude: ["veto"] }), 400, "vetoed");
  await refused(items.create({ id: "d", pk: "p" }, { preTriggerInclude: "missing" }), 400, "missing");
  assert.deepEqual(ids(await all(items.readAll())), ["a", "b"]);
});

test("a query calls a user-defined function", async () => {
  const { items, scripts } = await newContainer();
  await scripts.userDefinedFunctions.create({ id: "tax", body: "function (price) { return price * 1.5; }" });
  await items.create({ id: "a", pk: "p", price: 10 });
  assert.deepEqual(await all(items.query("SELECT VALUE udf.tax(c.price) FROM c")), [15]);
  assert.deepEqual(ids(await all(scripts.userDefinedFunctions.query("SELECT * FROM f WHERE f.id = 'tax'"))), ["tax"]);
});

test("a script is compiled when it runs, and a computed property when it is stored", async () => {
  const { scripts } = await newContainer();
  const { storedProcedure } = await scripts.storedProcedures.create({ id: "broken", body: "function ( {" });
  await refused(storedProcedure.execute("p"), 400, "SyntaxError");
  await refused(newContainer({ computedProperties: [{ name: "x", query: "SELECT VALUE" }] }), 400);
});
