//! An account that changes its shape under load.

use std::collections::BTreeSet;

use orrery_client::Request;
use orrery_tests::{Check, Load, node_js, python, repository, succeed};

use super::*;

/// Of each container, by name.
fn partitions(dev: &Dev) -> Vec<u64> {
    let status = dev.status();
    status["containers"].as_array().unwrap().iter().map(|container| container["partitions"].as_u64().unwrap()).collect()
}

fn set_every_throughput(client: &BlockingClient, units: u32) {
    for mut offer in insist(client, &Request::get("/offers")).rows().unwrap() {
        offer["content"]["offerThroughput"] = units.into();
        let path = format!("/offers/{}", offer["_rid"].as_str().unwrap());
        insist(client, &Request::put(path, offer.to_string())).success().unwrap();
    }
}

#[test]
fn promises_hold_while_partitions_split_and_nodes_and_regions_come_and_go() {
    let account = |regions, nodes| {
        Account::new("test", regions).container("items", json!({"throughput": 6000})).level("Strong").nodes(nodes)
    };
    let dev = Dev::start(&account(&[EAST, WEST], 3).yaml());
    let check = Check::start(&dev, &["--rate", "100", "--partitions", "1"]);
    let load = Load::start(&endpoints(&dev, 1), &items());
    let settle = || {
        dev.wait_until_settled();
        load.wait_for_acknowledged(20);
    };
    settle();
    set_every_throughput(&dev.client(0), 30_000);
    wait_for("three partitions each", || (partitions(&dev) == [3, 3]).then_some(()));
    settle();

    dev.edit(&account(&[EAST, WEST], 6).yaml());
    settle();
    let status = dev.status();
    let nodes = status["regions"][0]["nodes"].as_array().unwrap();
    assert!(nodes.iter().all(|node| node["replicas"] == 4), "{status:#}");

    dev.fault(&["stop", "test-east-0"]);
    std::fs::remove_dir_all(dev.data().join("nodes/test-east-0")).unwrap();
    dev.fault(&["start", "test-east-0"]);
    settle();
    for (regions, nodes) in [(&[EAST, WEST][..], 3), (&[EAST, WEST, NORTH], 3), (&[EAST, WEST], 3)] {
        dev.edit(&account(regions, nodes).yaml());
        settle();
    }
    check.finish();
    load.stop().audit(&dev.client(1));
}

#[test]
fn one_large_tenant_splits_by_size_under_a_query_that_is_half_read() {
    let key = json!({"partitionKey": {"paths": ["/tenant", "/user"], "kind": "MultiHash"}});
    let account = |limit: u32| {
        Account::new("test", &[EAST]).nodes(4).container("items", key.clone()).set("maxPartitionSizeMiB", limit.into())
    };
    let dev = Dev::start(&account(100).yaml());
    let client = dev.client(0);
    let mut token = String::new();
    for number in 0..300 {
        let user = number % 60;
        let item =
            json!({"id": number.to_string(), "tenant": "t", "user": user, "n": number % 7, "pad": "x".repeat(10_000)});
        token = insist(&client, &items().create(json!(["t", user]), item.to_string())).session().into();
    }
    let feeds = [items().query("SELECT c.id FROM c ORDER BY c.n"), items().query("SELECT c.id FROM c"), items().list()];
    let feeds = feeds.map(|feed| feed.items_max(100).session(&token));
    let first_pages = feeds.each_ref().map(|feed| insist(&client, feed));

    dev.edit(&account(1).yaml());
    wait_for("four partitions", || (partitions(&dev)[0] >= 4).then_some(()));
    for (feed, first) in feeds.iter().zip(first_pages) {
        let rest = client.rows(&feed.clone().continuation(first.continuation().unwrap())).unwrap();
        let ids: Vec<_> = first.rows().unwrap().iter().chain(&rest).map(|row| row["id"].to_string()).collect();
        assert_eq!((ids.len(), ids.iter().collect::<BTreeSet<_>>().len()), (300, 300), "{feed:?}");
    }
    dev.wait_until_settled();
    assert_eq!(partitions(&dev), [4]);
    wait_for("each item to be held once", || (dev.metric("orrery_partition_items") == 300.0).then_some(()));
}

#[test]
fn the_javascript_sdk_follows_a_split() {
    let dev = Dev::start("");
    succeed(node_js().arg("features/split.mjs").arg(dev.endpoint(0)).arg(dev.data().join("keys")));
}

#[test]
fn the_python_sdk_follows_a_split() {
    let dev = Dev::start("");
    succeed(python().arg(repository().join("tests/sdk/split.py")).arg(dev.endpoint(0)).arg(dev.data().join("keys")));
}
