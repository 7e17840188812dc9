//! Moving the hub of an account with one write region.

use orrery_tests::{Check, Load};

use super::*;

/// The id, operation and value of each entry.
fn conflicts(client: &BlockingClient) -> Vec<Value> {
    let describe = |entry: &Value| {
        let version: Value = serde_json::from_str(entry["content"].as_str().unwrap()).unwrap();
        json!([version["id"], entry["operationType"], version["value"]])
    };
    let mut entries: Vec<_> = client.rows(&items().conflicts()).unwrap_or_default().iter().map(describe).collect();
    entries.sort_by_key(Value::to_string);
    entries
}

#[track_caller]
fn assert_refuses_writes(client: &BlockingClient) {
    let write = || client.send(&items().upsert("k", item("refused", 0))).unwrap();
    let refusal = wait_for("a refusal", || Some(write()).filter(|response| response.status != 503));
    assert_eq!((refusal.status, refusal.substatus()), (403, 3));
}

#[test]
fn writes_stranded_by_an_automatic_failover_reach_the_conflicts_feed() {
    let dev = Dev::start(&account(&[EAST, WEST, NORTH]).priorities(&[0, 2, 1]).automatic_failover().yaml());
    let regions = [0, 1, 2].map(|region| dev.client(region));
    let [east, west, north] = &regions;
    put(east, "kept", 1);
    wait_for_value(west, "kept", 1);
    let check = Check::start(&dev, &["--rate", "200"]);

    // East takes writes until its lease runs out.
    dev.fault(&["cut", EAST]);
    let stranded =
        [("kept", 2), ("new", 3)].map(|(id, value)| east.send(&items().upsert("k", item(id, value))).unwrap());
    dev.fault(&["stop", EAST]);

    wait_for_hub(&dev, NORTH);
    let later = put(north, "later", 4);
    assert_eq!(peek(north, "kept"), 1);
    assert_refuses_writes(west);
    // The part of a token that is stranded counts as reached.
    let read = |token| insist(north, &items().read("k", "kept").session(token));
    let (older, sound) = (read(stranded[1].session()), read(later.session()));
    assert_eq!((older.status, sound.header("x-orrery-session-token-waived")), (200, None));
    assert_eq!(older.header("x-orrery-session-token-waived"), stranded[1].is_success().then_some("true"));

    dev.fault(&["heal"]);
    let owed = [json!(["kept", "replace", 2]), json!(["new", "create", 3])];
    let owed: Vec<_> = owed.iter().zip(&stranded).filter(|(_, write)| write.is_success()).collect();
    for region in &regions {
        wait_for("the stranded writes", || {
            owed.iter().all(|(entry, _)| conflicts(region).contains(entry)).then_some(())
        });
        wait_for_value(region, "later", 4);
        assert_eq!([peek(region, "kept"), peek(region, "new")], [json!(1), Value::Null]);
    }
    check.finish();
}

#[test]
fn a_strong_account_loses_nothing_with_its_hub() {
    let dev = Dev::start(&account(&[EAST, WEST]).level("Strong").automatic_failover().yaml());
    dev.fault(&["delay", EAST, WEST, "40"]);
    let (load, check) = (Load::start(&endpoints(&dev, 2), &items()), Check::start(&dev, &["--rate", "200"]));
    load.wait_for_acknowledged(20);

    // Alive and cut off, it could still answer its own clients wrongly.
    dev.fault(&["cut", EAST]);
    wait_for_hub(&dev, WEST);
    load.wait_for_acknowledged(20);
    let ledger = load.stop();
    ledger.audit(&dev.client(1));

    dev.fault(&["heal"]);
    ledger.audit(&dev.client(0));
    assert!(check.finish()["failovers"].as_u64() >= Some(1));
}

#[test]
fn without_automatic_failover_the_account_waits_until_one_is_forced() {
    let account = account(&[EAST, WEST]);
    let dev = Dev::start(&account.yaml());
    let (east, west) = (dev.client(0), dev.client(1));
    put(&east, "a", 1);
    wait_for_value(&west, "a", 1);
    dev.fault(&["cut", EAST, WEST]);
    put(&east, "a", 2);
    dev.fault(&["stop", EAST]);

    // New priorities alone ask for a planned failover, which cannot drain a dead hub.
    let account = account.priorities(&[1, 0]);
    dev.edit(&account.yaml());
    wait_for("the catalog to miss East", || (dev.status()["regions"][0]["serving"] == false).then_some(()));
    let_it_run();
    assert_eq!(dev.hub(), EAST);
    assert_refuses_writes(&west);
    assert_eq!(peek(&west, "a"), 1);

    dev.edit(&account.set("forceFailoverTo", json!(WEST)).yaml());
    wait_for_hub(&dev, WEST);
    put(&west, "a", 3);
    dev.fault(&["heal"]);
    wait_for_value(&east, "a", 3);
    wait_for("the stranded write", || (conflicts(&east) == [json!(["a", "replace", 2])]).then_some(()));
    assert_refuses_writes(&east);
}

#[test]
fn a_planned_failover_loses_nothing_even_at_eventual() {
    let account = account(&[EAST, WEST]).level("Eventual");
    let dev = Dev::start(&account.yaml());
    dev.fault(&["delay", EAST, WEST, "100"]);
    let (load, check) = (Load::start(&endpoints(&dev, 2), &items()), Check::start(&dev, &["--rate", "200"]));

    for (priorities, hub) in [([1, 0], WEST), ([0, 1], EAST)] {
        load.wait_for_acknowledged(20);
        dev.edit(&account.clone().priorities(&priorities).yaml());
        wait_for_hub(&dev, hub);
    }
    load.wait_for_acknowledged(20);

    let ledger = load.stop();
    for region in [dev.client(0), dev.client(1)] {
        ledger.audit(&region);
        assert_eq!(conflicts(&region), [Value::Null; 0]);
    }
    let summary = check.finish();
    assert_eq!([&summary["failovers"], &summary["conflicts"]], [2, 0]);
}
