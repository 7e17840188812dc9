//! `copyFrom`: one container fills itself from another, and follows it.

use std::collections::BTreeSet;

use orrery_client::{Container, Request};
use orrery_tests::{Account, Dev, Signal, insist, wait_for};
use serde_json::{Value, json};

fn old() -> Container {
    Container::new("shop", "old")
}

fn account() -> Account {
    Account::new("shop", &["East"])
        .set("enforceThroughput", json!(false))
        .container("old", json!({"throughput": 12_000}))
}

fn with_copy(mut fields: Value) -> String {
    fields["copyFrom"] = json!({"container": "old"});
    account().container("new", fields).yaml()
}

#[track_caller]
fn send(dev: &Dev, request: Request) {
    insist(&dev.client(0), &request).success().unwrap();
}

fn put(dev: &Dev, item: Value) {
    send(dev, old().upsert(item["pk"].clone(), item.to_string()));
}

/// Without their system properties.
fn items(dev: &Dev, name: &str) -> Option<BTreeSet<String>> {
    let mut rows = dev.client(0).rows(&Container::new("shop", name).list().items_max(1000)).ok()?;
    rows.iter_mut().for_each(|row| row.as_object_mut().unwrap().retain(|name, _| !name.starts_with('_')));
    Some(rows.iter().map(Value::to_string).collect())
}

#[track_caller]
fn wait_until_alike(dev: &Dev) {
    wait_for("the copy to have the source's items", || (items(dev, "new")? == items(dev, "old")?).then_some(()));
}

fn copy_status(dev: &Dev) -> Value {
    let status = dev.status();
    status["containers"].as_array().unwrap().iter().find(|it| it["id"] == "new").unwrap()["copy"].clone()
}

#[test]
fn a_copy_under_another_key_follows_every_change_through_kills() {
    let dev = Dev::start(&account().yaml());
    let order = |n: u32, customer: u32| json!({"id": n.to_string(), "pk": n % 7, "customer": customer});
    (0..300).for_each(|n| put(&dev, order(n, n % 11)));
    dev.edit(&with_copy(json!({"partitionKey": {"paths": ["/customer"]}, "throughput": 12_000})));

    wait_for("the fill to begin", || items(&dev, "new").filter(|items| !items.is_empty()));
    dev.signal("shop-east-0/drainer", Signal::SIGKILL);
    (0..20).for_each(|n| send(&dev, old().delete(n % 7, &n.to_string())));
    (20..40).chain(300..320).for_each(|n| put(&dev, order(n, 99)));
    wait_until_alike(&dev);
    send(&dev, Container::new("shop", "new").read(99, "20"));
    wait_for("the status to say how far it has come", || copy_status(&dev)["copiedUntil"].as_str().map(drop));

    dev.signal("shop-east-0/drainer", Signal::SIGKILL);
    send(&dev, old().delete(50 % 7, "50"));
    wait_until_alike(&dev);
}

#[test]
fn items_that_the_target_refuses_are_named_and_hold_up_no_other() {
    let unique = json!({"uniqueKeys": [{"paths": ["/seat"]}]});
    let dev = Dev::start(&with_copy(json!({"partitionKey": {"paths": ["/show"]}, "uniqueKeyPolicy": unique})));
    let ticket = |id: &str, key: &str, show: Value, seat: u32| json!({"id": id, "pk": key, "show": show, "seat": seat});
    put(&dev, ticket("a", "k", json!(1), 1));
    put(&dev, ticket("b", "k", json!(1), 2));
    wait_until_alike(&dev);

    let refused = [ticket("a", "l", json!(1), 3), ticket("c", "k", json!(1), 1), ticket("d", "k", json!([]), 4)];
    refused.iter().for_each(|item| put(&dev, item.clone()));
    put(&dev, ticket("e", "k", json!(1), 5));
    let status = wait_for("three items to be blocked", || {
        Some(copy_status(&dev)).filter(|status| status["problem"].as_str().is_some_and(|it| it.starts_with("3 of")))
    });
    assert!(status["copiedUntil"].is_null(), "{status}");
    wait_for("the other item", || items(&dev, "new").filter(|items| items.len() == 3));

    send(&dev, old().delete("k", "c"));
    put(&dev, ticket("d", "k", json!(1), 4));
    wait_for("one to be left", || copy_status(&dev)["problem"].as_str()?.strip_prefix("1 of")?.find("same id"));
    put(&dev, ticket("a", "l", json!(2), 3));
    let exchange = [ticket("a", "k", json!(1), 2), ticket("b", "k", json!(1), 1)];
    let exchange = exchange.map(|item| json!({"operationType": "Upsert", "resourceBody": item}));
    send(&dev, old().batch("k", json!(exchange).to_string()));
    wait_until_alike(&dev);
    wait_for("the problem to go", || copy_status(&dev)["copiedUntil"].as_str().map(drop));
}
