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

fn source_partitions(dev: &Dev) -> u64 {
    let status = dev.status();
    status["containers"].as_array().unwrap().iter().find(|it| it["id"] == "old").unwrap()["partitions"]
        .as_u64()
        .unwrap()
}

#[test]
fn a_copy_goes_on_through_splits_and_restarts_while_items_are_blocked() {
    const BLOCKED: u32 = 250;
    let shape = |source_units: u32, target_units: u32| {
        let unique = json!({"uniqueKeys": [{"paths": ["/seat"]}]});
        let copy = json!({"copyFrom": {"container": "old"}, "uniqueKeyPolicy": unique, "throughput": target_units});
        account().container("old", json!({"throughput": source_units})).container("new", copy).yaml()
    };
    let ticket = |id: &str, key: u32, seat: u32| json!({"id": id, "pk": key, "seat": seat});
    let wait_for_blocked = |dev: &Dev, count: u32| {
        let is_counted = |problem: &str| problem.starts_with(&format!("{count} of"));
        wait_for("the blocked items", || copy_status(dev)["problem"].as_str().is_some_and(is_counted).then_some(()));
    };
    let mut dev = Dev::start(&account().container("old", json!({"throughput": 5000})).yaml());
    for key in 0..BLOCKED {
        let pair = ["a", "b"].map(|id| json!({"operationType": "Upsert", "resourceBody": ticket(id, key, 0)}));
        send(&dev, old().batch(key, json!(pair).to_string()));
    }

    // They are too many for one partition, so the first fill stands half done until the source splits.
    dev.edit(&shape(5000, 5000));
    wait_for("the fill to stop", || copy_status(&dev)["problem"].as_str()?.find("More than 200"));
    dev.edit(&shape(20_000, 5000));
    wait_for_blocked(&dev, BLOCKED);
    dev.edit(&shape(40_000, 20_000));
    wait_for("two more splits", || (source_partitions(&dev) == 4).then_some(()));
    dev.restart();

    (0..BLOCKED).for_each(|key| put(&dev, ticket("later", key, 2)));
    wait_for("all but the blocked items", || {
        (items(&dev, "new")?.len() + BLOCKED as usize == items(&dev, "old")?.len()).then_some(())
    });
    wait_for_blocked(&dev, BLOCKED);
    (0..BLOCKED).for_each(|key| put(&dev, ticket("b", key, 1)));
    wait_until_alike(&dev);
    wait_for("the problem to go", || copy_status(&dev)["copiedUntil"].as_str().map(drop));
}

#[test]
fn items_that_lack_levels_of_a_hierarchical_key_are_copied_from_whichever_partition_has_them() {
    let key = json!({"paths": ["/a", "/b", "/c"], "kind": "MultiHash"});
    let source = json!({"partitionKey": key, "throughput": 60_000});
    let copy = json!({"partitionKey": key, "copyFrom": {"container": "old"}});
    let dev = Dev::start(&account().container("old", source).container("new", copy).yaml());
    let levels = [json!([{}, {}, 1]), json!([null, null, 1]), json!([{}, null, 1]), json!([null, {}, 1])];
    for (n, named) in levels.into_iter().enumerate() {
        send(&dev, old().upsert(named, json!({"id": n.to_string(), "c": 1}).to_string()));
    }
    wait_until_alike(&dev);
    send(&dev, old().delete(json!([null, null, 1]), "1"));
    wait_until_alike(&dev);
}
