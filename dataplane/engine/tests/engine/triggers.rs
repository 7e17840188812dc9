//! Triggers before and after a write.

use orrery_model::request::{ItemOperation, Triggers};
use orrery_model::{Operation, Reply};
use serde_json::json;

use crate::partition::{Inspect, Partition, body};

const STAMP: &str = "function () { __.request.setBody({...__.request.getBody(), by: __.request.getOperationType()}); }";
const AUDIT: &str = "function () {
  const item = __.response.getBody();
  __.createDocument(__.getSelfLink(), {id: `audit-${item?.id}`, pk: 'a', seen: item?.by});
}";

fn with_triggers(partition: &mut Partition, operation: ItemOperation, pre: &[&str], post: &[&str]) -> Reply {
    let names = |ids: &[&str]| ids.iter().map(ToString::to_string).collect();
    partition.run(Operation::Item { operation, triggers: Triggers { pre: names(pre), post: names(post) } })
}

fn upsert(id: &str) -> ItemOperation {
    ItemOperation::Upsert { body: body(json!({"id": id})), if_match: None, if_none_match: None }
}

fn partition() -> Partition {
    let mut partition = Partition::new();
    partition.add_trigger("stamp", "Pre", "Create", STAMP);
    partition.add_trigger("audit", "Post", "All", AUDIT);
    partition
}

#[test]
fn triggers_run_only_when_named_and_share_the_writes_transaction() {
    let mut partition = partition();
    assert_eq!(partition.create(json!({"id": "plain"})).own(), json!({}));
    let reply = with_triggers(&mut partition, upsert("x"), &["stamp"], &["audit"]);
    assert_eq!((reply.status, reply.own()), (201, json!({"by": "Upsert"})));
    assert_eq!(partition.read("audit-x").own(), json!({"seen": "Upsert"}));
    assert_eq!(partition.stored("x").unwrap().lsn, partition.stored("audit-x").unwrap().lsn);

    with_triggers(&mut partition, upsert("x"), &[], &["audit"]).assert_refused(400, "already exists");
    assert_eq!(partition.read("x").etag, reply.etag);
    let delete = ItemOperation::Delete { id: "x".into(), if_match: None };
    assert_eq!(with_triggers(&mut partition, delete, &[], &["audit"]).status, 204);
}

#[test]
fn a_trigger_must_suit_the_request() {
    let mut partition = partition();
    partition.create(json!({"id": "x"}));
    with_triggers(&mut partition, upsert("x"), &["stamp"], &[]).assert_refused(400, "triggerOperation");
    with_triggers(&mut partition, upsert("x"), &["audit"], &[]).assert_refused(400, "triggerType");
    with_triggers(&mut partition, upsert("x"), &["missing"], &[]).assert_refused(400, "missing");
}

#[test]
fn what_a_pre_trigger_leaves_is_checked_like_any_item() {
    let mut partition = Partition::new();
    partition.add_trigger("rekey", "Pre", "All", "function () { __.request.setBody({id: 'x', pk: 'b'}); }");
    with_triggers(&mut partition, upsert("x"), &["rekey"], &[]).assert_refused(400, "doesn't match");
}
