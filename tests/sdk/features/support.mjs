// The arguments are an account's endpoint and the folder of its keys.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

import { CosmosClient } from "@azure/cosmos";

const [endpoint, keys] = process.argv.slice(2);

export const key = (name) => readFileSync(`${keys}/${name}`, "utf8");
export const connect = (options) => new CosmosClient({ endpoint, consistencyLevel: "Session", ...options });
export const client = connect({ key: key("primaryKey") });

// So much throughput gives a container three partitions.
export const SPREAD = { throughput: 18000 };

export async function newDatabase(settings) {
  return (await client.databases.create({ id: randomUUID(), ...settings })).database;
}

const shared = await newDatabase();

export async function newContainer(settings) {
  const definition = { id: randomUUID(), partitionKey: { paths: ["/pk"], version: 2 }, ...settings };
  return (await shared.containers.create(definition)).container;
}

export const all = async (iterator) => (await iterator.fetchAll()).resources;
export const ids = (resources) => resources.map((resource) => resource.id).sort();

export async function fill(container, count) {
  const items = Array.from({ length: count }, (_, n) => ({ id: `i${n}`, pk: `p${n % 10}`, n }));
  await Promise.all(items.map((item) => container.items.create(item)));
  return items;
}

export function refused(promise, status, words = "") {
  return assert.rejects(promise, (error) => {
    assert.equal(error.code, status, error.message);
    assert.ok(error.message.includes(words), error.message);
    return true;
  });
}

export async function eventually(what, probe) {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(100)) {
    const value = await probe();
    if (value) return value;
  }
  assert.fail(`waited a minute for ${what}`);
}
