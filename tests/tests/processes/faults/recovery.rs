//! Replicas and regions that fall out, and come back.

use std::time::Instant;

use orrery_tests::{Dev, Fate, Load, wait_for};

use super::*;

#[test]
fn a_replica_set_outlives_any_node_stops_at_two_and_loses_nothing_when_all_die() {
    let mut dev = Dev::start(&account(&[EAST]).nodes(4).yaml());
    let load = Load::start(&endpoints(&dev, 1), &items());
    let names: Vec<String> = dev.nodes(EAST).into_iter().map(|node| node.name).collect();

    // Some node leads the partition until it is killed, so the leader is among them.
    for name in &names {
        dev.fault(&["stop", name]);
        load.wait_for_acknowledged(10);
        dev.fault(&["start", name]);
        dev.wait_until_settled();
    }

    // The leader stays, since it is the one that could be tempted.
    let mut nodes = dev.nodes(EAST);
    nodes.sort_by_key(|node| node.metric("orrery_leaders") as u64);
    nodes[..2].iter().for_each(|node| dev.fault(&["stop", &node.name]));
    let since = Instant::now();
    let attempts = wait_for("writes to be tried", || Some(load.since(since)).filter(|writes| writes.len() >= 12));
    assert!(attempts.iter().all(|write| write.fate != Fate::Acknowledged), "{attempts:?}");
    dev.fault(&["heal"]);
    load.wait_for_acknowledged(10);

    dev.kill();
    let ledger = load.stop();
    dev.restart();
    dev.nodes(EAST).iter().for_each(|node| ledger.audit(&node.client()));
}

#[test]
fn a_node_that_was_away_longer_than_the_log_gets_a_snapshot() {
    let dev = Dev::builder(&account(&[EAST]).nodes(4).yaml()).env("ORRERY_RAFT_LOG_ENTRIES_MAX", "20").start();
    let (client, away) = (dev.client(0), "test-east-3");
    put(&client, "doomed", 1);
    wait_for_value(&dev.node(away).client(), "doomed", 1);

    dev.fault(&["stop", away]);
    insist(&client, &items().delete("k", "doomed"));
    let load = Load::start(&endpoints(&dev, 1), &items());
    load.wait_for_acknowledged(400);
    dev.fault(&["start", away]);
    dev.wait_until_settled();

    let returned = dev.node(away);
    load.stop().audit(&returned.client());
    assert_eq!(peek(&returned.client(), "doomed"), Value::Null);
    assert!(returned.metric(r#"orrery_snapshots_installed_total{group="partition"}"#) >= 1.0);
}

#[test]
fn a_region_that_was_cut_off_catches_up_by_log_and_by_snapshot() {
    let dev = Dev::builder(&account(&[EAST, WEST]).yaml()).env("ORRERY_CONFIRMED_LOG_ENTRIES_MAX", "50").start();
    let (east, west) = (dev.client(0), dev.client(1));
    put(&east, "doomed", 1);
    wait_for_value(&west, "doomed", 1);

    dev.fault(&["cut", WEST]);
    put(&east, "doomed", 2);
    assert_eq!(peek(&west, "doomed"), 1);
    dev.fault(&["heal"]);
    wait_for_value(&west, "doomed", 2);
    assert_eq!(dev.metric("orrery_reseeds_total"), 0.0);

    dev.fault(&["cut", WEST]);
    insist(&east, &items().delete("k", "doomed"));
    let load = Load::start(&endpoints(&dev, 1), &items());
    wait_for("West to go offline", || (dev.status()["regions"][1]["state"] == "Offline").then_some(()));
    load.wait_for_acknowledged(300);
    dev.fault(&["heal"]);
    dev.wait_until_settled();

    load.stop().audit(&west);
    assert_eq!(peek(&west, "doomed"), Value::Null);
    assert!(dev.metric("orrery_reseeds_total") >= 1.0);
}
