//! Several write regions.

use orrery_tests::{Check, Load};

use super::*;

#[test]
fn twelve_replicas_agree_under_every_policy_after_the_hub_is_lost_amid_conflicts() {
    let account = account(&[EAST, WEST, NORTH]).nodes(4).multi_region_writes().automatic_failover();
    let dev = Dev::start(&account.yaml());
    let checks = ["latest", "highest", "procedure", "feed"]
        .map(|policy| Check::start(&dev, &["--conflicts", policy, "--rate", "60", "--partitions", "1"]));
    let loads = [0, 1, 2].map(|region| Load::start(&[dev.endpoint(region)], &items()));

    // The hub gives verdicts that nobody else hears of, and dies with them.
    dev.fault(&["cut", WEST]);
    loads[1].wait_for_acknowledged(20);
    dev.fault(&["heal"]);
    let_it_run();
    dev.fault(&["cut", EAST]);
    let [in_east, in_west, in_north] = loads;
    in_east.wait_for_acknowledged(20);
    dev.fault(&["stop", EAST]);
    let ledgers = [in_west, in_north].map(|load| {
        load.wait_for_acknowledged(20);
        load.stop()
    });
    let lost = in_east.stop();
    wait_for_hub(&dev, WEST);
    let_it_run();

    dev.fault(&["heal"]);
    dev.wait_until_settled();
    checks.iter().for_each(Check::interrupt);
    let [latest, highest, _, feed] = checks.map(Check::passes);
    assert_eq!([&latest["replicas"], &latest["conflicts"]], [12, 0]);
    for summary in [highest, feed] {
        assert!(summary["conflicts"].as_u64() > Some(0) && summary["failovers"].as_u64() > Some(0), "{summary:#}");
    }
    for region in 0..3 {
        ledgers.iter().chain([&lost]).for_each(|ledger| ledger.audit(&dev.client(region)));
    }
}

#[test]
fn multi_region_writes_are_turned_on_and_off_under_load() {
    let account = account(&[EAST, WEST]);
    let dev = Dev::start(&account.yaml());
    dev.fault(&["delay", EAST, WEST, "60"]);
    let check = Check::start(&dev, &["--conflicts", "feed", "--rate", "200"]);
    let write_in_west = || dev.client(1).send(&items().upsert("k", item("a", 1))).unwrap();
    let refusal = write_in_west();
    assert_eq!((refusal.status, refusal.substatus()), (403, 3));

    dev.edit(&account.clone().multi_region_writes().yaml());
    let load = Load::start(&[dev.endpoint(1)], &items());
    load.wait_for_acknowledged(100);
    dev.edit(&account.yaml());
    wait_for("West to refuse writes again", || (write_in_west().status == 403).then_some(()));
    wait_for("one write region", || (dev.status()["writeRegions"] == json!([EAST])).then_some(()));

    load.stop().audit(&dev.client(0));
    check.finish();
}
