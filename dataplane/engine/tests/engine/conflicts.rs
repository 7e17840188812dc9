//! Merge procedures, the conflicts feed, and the drainer's transaction.

use orrery_engine::Resolution;
use orrery_model::item::ChangeKind;
use orrery_model::request::{Drained, ItemOperation, Page, Scope};
use orrery_model::{Conflict, Operation, RegionId, Rid};
use orrery_store::log::Cause;
use orrery_store::{codec, conflicts};
use serde_json::{Value, json};

use crate::partition::{EVERYTHING, Inspect, Partition, START_SECONDS, body, plain};

const HIGHEST: &str = "function (incoming, existing, isTombstone, clashing) {
  if (incoming.n < 0) __.upsertDocument(__.getSelfLink(), incoming, () => { throw new Error('negative'); });
  if (incoming.n > (existing ?? clashing[0]).n) __.upsertDocument(__.getSelfLink(), incoming);
}";

fn with_procedure(source: &str) -> Partition {
    let mut partition = Partition::with(json!({
        "conflictResolutionPolicy": {"mode": "Custom", "conflictResolutionProcedure": "dbs/db/colls/things/sprocs/merge"},
        "uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/u"]}]},
    }));
    partition.add_procedure("merge", source);
    partition
}

/// What another region made of the partition as it is now.
fn concurrent(partition: &Partition, kind: ChangeKind, item: Value) -> Conflict {
    let key = partition.key("a");
    let upsert = plain(ItemOperation::Upsert { body: body(item), if_match: None, if_none_match: None });
    let change = partition.try_out(&Scope::Key(key.clone()), &upsert).changes.remove(0);
    let ids = partition.context().ids;
    Conflict {
        rid: ids.rid(),
        etag: ids.etag(),
        key,
        item_id: change.id,
        kind,
        version: if kind == ChangeKind::Delete { change.before } else { change.after }.unwrap(),
        met_delete: false,
        origin: RegionId(2),
        detected: partition.now,
        lsn: partition.lsn,
    }
}

/// Says why each conflict that was tried must go to the feed.
fn resolve(partition: &mut Partition, conflicts: &[Conflict]) -> Vec<Option<String>> {
    let key = partition.key("a");
    let Resolution { changes, failures } =
        orrery_engine::resolve(&partition.context(), &*partition.view(), &key, conflicts).unwrap();
    partition.confirm(&key, changes, Cause::Resolution);
    failures
}

fn enter(partition: &Partition, conflict: &Conflict) {
    partition.write(|rows| rows.put(conflicts::row_key(conflict.rid), codec::encode(conflict)));
}

#[test]
fn a_procedure_gets_the_documented_arguments_for_each_type_of_conflict() {
    let record = "function (incoming, existing, isTombstone, clashing) {
      const seen = [incoming && incoming.n, existing && existing.n, isTombstone, clashing.map((item) => item.id)];
      __.upsertDocument(__.getSelfLink(), {id: 'seen', pk: 'a', u: 'seen', seen});
    }";
    let theirs = json!({"id": "x", "n": 2, "u": 2});
    let ours = |id: &str, unique: u32| Some(json!({"id": id, "n": 1, "u": unique}));
    for (kind, at_hub, expected) in [
        (ChangeKind::Create, ours("x", 1), json!([2, null, false, ["x"]])),
        (ChangeKind::Create, ours("y", 2), json!([2, null, false, ["y"]])),
        (ChangeKind::Replace, ours("x", 1), json!([2, 1, false, []])),
        (ChangeKind::Replace, ours("y", 2), json!([2, 0, false, ["y"]])),
        (ChangeKind::Replace, None, json!([2, null, true, []])),
        (ChangeKind::Delete, ours("x", 1), json!([null, 1, true, []])),
    ] {
        let mut partition = with_procedure(record);
        if kind != ChangeKind::Create {
            partition.create(json!({"id": "x", "n": 0, "u": 0}));
        }
        let conflict = Conflict { met_delete: at_hub.is_none(), ..concurrent(&partition, kind, theirs.clone()) };
        match at_hub.clone() {
            Some(item) => partition.upsert(item),
            None => partition.delete("x"),
        };
        assert_eq!(resolve(&mut partition, &[conflict]), [None]);
        assert_eq!(partition.read("seen").json()["seen"], expected, "{kind:?} against {at_hub:?}");
    }
}

#[test]
fn each_run_sees_the_earlier_ones_and_a_failed_one_leaves_no_trace() {
    let mut partition = with_procedure(HIGHEST);
    partition.create(json!({"id": "x", "n": 1}));
    let mut waiting =
        [5, -1, 3].map(|n| concurrent(&partition, ChangeKind::Replace, json!({"id": "x", "n": n}))).to_vec();
    let mut failures = Vec::new();
    while !waiting.is_empty() {
        let tried = resolve(&mut partition, &waiting);
        waiting.drain(..tried.len());
        failures.extend(tried);
    }
    assert!(matches!(&failures[..], [None, Some(reason), None] if reason.contains("negative")), "{failures:?}");
    assert_eq!(partition.read("x").own(), json!({"n": 5}));
}

#[test]
fn a_procedure_that_is_missing_or_loops_fails_the_conflict() {
    let mut partition = with_procedure("function () { for (;;) try { for (;;); } catch {} }");
    let conflict = concurrent(&partition, ChangeKind::Create, json!({"id": "x"}));
    let failures = resolve(&mut partition, &[conflict.clone(), conflict.clone()]);
    assert!(matches!(&failures[..], [Some(reason)] if reason.contains("1000 ms")), "{failures:?}");

    let policy = json!({"mode": "Custom", "conflictResolutionProcedure": "absent"});
    let failures = resolve(&mut Partition::with(json!({"conflictResolutionPolicy": policy})), &[conflict]);
    assert!(matches!(&failures[..], [Some(reason)] if reason.contains("\"absent\"")), "{failures:?}");
}

#[test]
fn a_rank_is_the_number_at_the_path_or_zero() {
    let mut partition = Partition::new();
    partition.create(json!({"id": "x", "v": {"n": -2.5, "text": "7"}}));
    let rank = |path| orrery_engine::rank(&partition.stored("x").unwrap(), path);
    assert_eq!(["/v/n", "/v/text", "/v", "/missing", "/_ts"].map(rank), [-2.5, 0.0, 0.0, 0.0, START_SECONDS as f64]);
}

#[test]
fn the_feed_is_listed_read_and_deleted() {
    let mut partition = Partition::new();
    let entries = ["x", "y", "z"].map(|id| concurrent(&partition, ChangeKind::Create, json!({"id": id})));
    entries.iter().for_each(|conflict| enter(&partition, conflict));
    let ids = entries.each_ref().map(|conflict| Rid::conflict(partition.container.id, conflict.rid).to_string());
    let list = |continuation| Operation::ListConflicts(Page { items_max: Some(2), continuation });

    let first = partition.run_in(&EVERYTHING, list(None));
    assert_eq!(first.ids(), ids[..2]);
    assert_eq!(partition.run_in(&EVERYTHING, list(first.continuation)).ids(), ids[2..]);
    partition.run(list(Some("nonsense".into()))).assert_refused(400, "continuation");

    let rid = entries[0].rid;
    let entry = partition.run(Operation::ReadConflict { rid }).json();
    let content: Value = serde_json::from_str(entry["content"].as_str().unwrap()).unwrap();
    assert_eq!((&entry["operationType"], &entry["resourceId"]), (&json!("create"), &content["_rid"]));
    partition.run_in(&Scope::Key(partition.key("b")), Operation::DeleteConflict { rid }).assert_refused(404, "entry");
    assert_eq!(partition.run(Operation::DeleteConflict { rid }).status, 204);
    partition.run(Operation::ReadConflict { rid }).assert_refused(404, "entry");
}

#[test]
fn an_entry_is_drained_once_and_only_onto_the_version_that_was_merged() {
    let mut partition = Partition::new();
    let stale = partition.create(json!({"id": "x", "n": 1})).etag;
    let conflict = concurrent(&partition, ChangeKind::Replace, json!({"id": "x", "n": 2}));
    enter(&partition, &conflict);
    let current = partition.upsert(json!({"id": "x", "n": 3})).etag;
    let drain = |etag: &Option<String>, outcome| Operation::DrainConflict {
        rid: conflict.rid,
        committed_etag: etag.clone(),
        outcome,
    };
    let store = |item| Drained::Store(body(item));

    partition.run(drain(&stale, store(json!({"id": "x"})))).assert_refused(412, "changed");
    partition.run(drain(&None, Drained::KeepCommitted)).assert_refused(412, "changed");
    partition.run(drain(&current, store(json!({"id": "y"})))).assert_refused(400, "keep the id");
    partition.run(drain(&current, store(json!({"id": "x", "pk": "b"})))).assert_refused(400, "doesn't match");
    assert_eq!(partition.run(drain(&current, store(json!({"id": "x", "n": 5})))).status, 204);
    let merged = partition.read("x");
    assert_eq!(merged.own(), json!({"n": 5}));
    partition.run(drain(&merged.etag, Drained::Delete)).assert_refused(404, "entry");

    enter(&partition, &conflict);
    assert_eq!(partition.run(drain(&merged.etag, Drained::Delete)).status, 204);
    assert!(partition.ids().is_empty());
}
