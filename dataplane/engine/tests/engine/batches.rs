//! Transactional batches.

use orrery_model::Operation;
use orrery_model::request::Scope;
use serde_json::{Value, json};

use crate::partition::{Inspect, Partition};

fn store(verb: &str, id: &str, n: u32) -> Value {
    json!({"operationType": verb, "id": id, "resourceBody": {"id": id, "pk": "a", "n": n}})
}

fn on(verb: &str, id: &str) -> Value {
    json!({"operationType": verb, "id": id})
}

fn increment(id: &str, path: &str) -> Value {
    json!({"operationType": "Patch", "id": id, "resourceBody": {"operations": [{"op": "incr", "path": path, "value": 1}]}})
}

#[test]
fn each_operation_sees_those_before_it() {
    let mut partition = Partition::new();
    let reply = partition.batch(json!([
        store("Create", "x", 1),
        store("Replace", "x", 2),
        increment("x", "/n"),
        on("Read", "x"),
        store("Upsert", "y", 1),
        on("Delete", "y"),
    ]));
    assert_eq!((reply.status, reply.column("/statusCode")), (200, json!([201, 200, 200, 200, 201, 204])));
    assert_eq!(reply.column("/resourceBody/n"), json!([1, 2, 3, 3, 1, null]));
    assert_eq!(reply.column("/eTag"), reply.column("/resourceBody/_etag"));
    let charges = reply.column("/requestCharge");
    let total: f64 = charges.as_array().unwrap().iter().map(|charge| charge.as_f64().unwrap()).sum();
    assert_eq!((total * 100.0).round() as u64, reply.charge);
    assert_eq!(partition.ids(), ["x"]);
}

#[test]
fn the_culprit_has_its_own_status_and_nothing_is_kept() {
    let mut partition = Partition::new();
    partition.create(json!({"id": "old"}));
    for (culprit, status) in [
        (store("Create", "x", 1), 409),
        (on("Read", "missing"), 404),
        (json!({"operationType": "Delete", "id": "old", "ifMatch": "\"stale\""}), 412),
        (json!({"operationType": "Create", "resourceBody": {"id": "z", "pk": "b"}}), 400),
        (json!({"operationType": "Delete"}), 400),
        (on("Create", "z"), 400),
        (on("Merge", "old"), 400),
    ] {
        let reply = partition.batch(json!([store("Create", "x", 1), culprit, on("Delete", "old")]));
        assert_eq!((reply.status, reply.column("/statusCode")), (207, json!([424, status, 424])), "{culprit}");
        assert_eq!(partition.ids(), ["old"]);
    }
}

#[test]
fn a_batch_has_from_one_to_a_hundred_operations_and_two_megabytes() {
    let mut partition = Partition::new();
    let upserts = |count| Value::from(vec![store("Upsert", "x", 1); count]);
    partition.batch(upserts(0)).assert_refused(400, "no operations");
    partition.batch(upserts(101)).assert_refused(400, "more operations");
    partition.batch(json!({})).assert_refused(400, "array");
    assert_eq!(partition.batch(upserts(100)).status, 200);

    let large = json!({"id": "large", "pk": "a", "v": "x".repeat(1_500_000)});
    let upsert = json!({"operationType": "Upsert", "resourceBody": large});
    partition.batch(json!([upsert, upsert])).assert_refused(413, "limit");
    partition.batch(json!([upsert]));
    partition.batch(Value::from(vec![on("Read", "large"); 3])).assert_refused(413, "response");
}

#[test]
fn unique_keys_can_change_hands_within_a_batch() {
    let mut partition = Partition::with(json!({"uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/n"]}]}}));
    let clash = partition.batch(json!([store("Create", "x", 1), store("Create", "y", 1)]));
    assert_eq!(clash.column("/statusCode"), json!([424, 409]));
    partition.batch(json!([store("Create", "x", 1), store("Create", "y", 2)]));
    let swap = json!([store("Replace", "x", 3), store("Replace", "y", 1), store("Replace", "x", 2)]);
    assert_eq!(partition.batch(swap).status, 200);
    partition.create(json!({"id": "z", "n": 2})).assert_refused(409, "\"x\"");
    assert_eq!(partition.create(json!({"id": "z", "n": 3})).status, 201);
}

#[test]
fn a_batch_makes_one_change_for_each_id() {
    let mut partition = Partition::new();
    partition.batch(json!([store("Create", "patched", 1), store("Create", "replaced", 1)]));
    let operations = json!([
        store("Replace", "replaced", 2),
        increment("patched", "/n"),
        increment("replaced", "/n"),
        increment("patched", "/m"),
        increment("patched", "/n"),
        store("Create", "brief", 1),
        on("Delete", "brief"),
    ]);
    let batch = Operation::Batch { body: operations.to_string().into() };
    let changes = partition.try_out(&Scope::Key(partition.key("a")), &batch).changes;
    let [replaced, patched] = &changes[..] else { panic!("{changes:?}") };
    assert_eq!((&*replaced.id, &replaced.patched), ("replaced", &None));
    let paths = patched.patched.iter().flatten().map(|place| (place.path.concat(), place.was.clone()));
    assert_eq!(paths.collect::<Vec<_>>(), [("m".into(), None), ("n".into(), Some("1".into()))]);
}
