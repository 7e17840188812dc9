//! A stored item that would not be let in today harms only itself.

use orrery_model::request::{FeedStart, ItemOperation};
use orrery_model::{Item, ItemChange, Lsn, Operation};
use orrery_store::log::Cause;
use orrery_store::{Direction, Table};
use serde_json::json;

use crate::partition::{EVERYTHING, Inspect, Partition, body};

/// Earlier releases took it for 1.
fn overflow() -> Vec<u8> {
    format!("0.{}1e700010", "0".repeat(70_000)).into()
}

/// No release is known to have stored any but the first.
fn unreadable_values() -> [Vec<u8>; 4] {
    [overflow(), br#""\ud800""#.into(), b"\"\xFF\"".into(), b"[1,".into()]
}

/// Has the item `sound`, and the item `x` with this value as `v`. They were stored unindexed, and are indexed now.
fn partition_with(value: &[u8]) -> Partition {
    let mut partition = Partition::with(json!({
        "indexingPolicy": {"indexingMode": "none"},
        "uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/v"]}]},
        "changeFeedPolicy": {"retentionDuration": 60},
    }));
    partition.create(json!({"id": "x", "v": "?"}));
    let before = partition.stored("x").unwrap();
    let halves: Vec<_> = str::from_utf8(&before.body).unwrap().split("\"?\"").map(str::as_bytes).collect();
    let after = Some(Item { body: halves.join(value).into(), ..before.clone() });
    let change = ItemChange { id: "x".into(), before: Some(before), after, patched: None };
    partition.confirm(&partition.key("a"), vec![change], Cause::Resolution);
    assert_eq!(partition.create(json!({"id": "sound", "v": 1})).status, 201);

    partition.redefine("indexingPolicy", json!({"compositeIndexes": [[{"path": "/id"}, {"path": "/v"}]]}));
    partition.redefine("defaultTtl", json!(60));
    while partition.upkeep() {}
    partition
}

#[test]
fn it_is_read_and_fed_as_it_is_stored_and_queries_go_past_it() {
    for value in unreadable_values() {
        let mut partition = partition_with(&value);
        let feed = |all_versions| Operation::ChangeFeed {
            all_versions,
            start: FeedStart::After(Lsn::new(1, 0)),
            items_max: None,
        };
        for reply in [partition.read("x"), partition.run_in(&EVERYTHING, feed(false)), partition.run(feed(true))] {
            assert!(memchr::memmem::find(&reply.body, &value).is_some(), "{:?}", reply.error);
        }
        partition.add_procedure(
            "find",
            "function (query) { __.queryDocuments(__.getSelfLink(), query, (_, rows) => __.response.setBody(rows)); }",
        );
        for filter in ["c.v = 1", "c.v + 1 = 2", "c.v > 0 ORDER BY c.id, c.v"] {
            let arguments = json!([format!("SELECT c.id FROM c WHERE {filter}")]).to_string().into();
            assert_eq!(
                partition.run(Operation::Procedure { id: "find".into(), arguments, log: false }).ids(),
                ["sound"]
            );
        }
        partition.create(json!({"id": "other", "v": 1})).assert_refused(409, "\"sound\"");
    }
}

#[test]
fn it_is_replaced_or_deleted_or_expires_and_leaves_no_rows() {
    for value in unreadable_values() {
        for way in ["replace", "delete", "expire"] {
            let mut partition = partition_with(&value);
            assert!(partition.patch("x", json!([{"op": "set", "path": "/w", "value": 1}])).error.is_some());
            let replace = ItemOperation::Replace { id: "x".into(), body: body(json!({"id": "x"})), if_match: None };
            match way {
                "replace" => assert_eq!(partition.item(replace).status, 200),
                "delete" => assert_eq!(partition.delete("x").status, 204),
                _ => {}
            }
            partition.wait(61);
            assert_eq!(partition.purge().len(), if way == "delete" { 1 } else { 2 });
            for table in [Table::Item, Table::Index, Table::Unique, Table::Expiry] {
                assert_eq!(partition.view().scan(&table.range(), Direction::Forward).count(), 0, "{way}");
            }
        }
    }
}

#[test]
fn a_number_beyond_the_range_has_no_rank_and_a_patch_can_overwrite_it() {
    let mut partition = partition_with(&overflow());
    assert_eq!(orrery_engine::rank(&partition.stored("x").unwrap(), "/v").to_bits(), 0);
    partition.patch("x", json!([{"op": "incr", "path": "/v", "value": 1}])).assert_refused(400, "not a number");
    let set = json!([{"op": "set", "path": "/v", "value": 2}]);
    let patched = partition.patch("x", json!({"condition": "FROM c WHERE IS_NULL(c.v)", "operations": set}));
    assert_eq!(patched.own(), json!({"v": 2}));
}
