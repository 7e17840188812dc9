//! Two regions that are cut apart write the same items, and then meet again.

use std::time::{Duration, Instant};

use orrery_model::ConsistencyLevel::Eventual;
use orrery_tests::{Dev, wait_for};
use serde_json::json;

use crate::Settings;
use crate::items::{Items, REGIONS, account};
use crate::measure::{block_on, each};
use crate::table::Target::AtMost;
use crate::table::{Figure, millis, row};

const PROCEDURE: &str = "function highest(incoming, existing, isTombstone, clashing) {
  const versions = [incoming, existing, ...clashing].filter((version) => version);
  __.upsertDocument(__.getSelfLink(), versions.sort((a, b) => b.cents - a.cents)[0]);
}";
const RESOLVING_TIME_MAX: Duration = Duration::from_secs(600);

pub fn run(settings: &Settings) {
    let by_procedure = json!({
        "conflictResolutionPolicy": {"mode": "Custom", "conflictResolutionProcedure": "dbs/bench/colls/c/sprocs/highest"},
        "storedProcedures": [{"id": "highest", "body": PROCEDURE}],
    });
    for (policy, fields, allowed) in [("last-writer-wins", json!({}), 10_000), ("a procedure", by_procedure, 30_000)] {
        let dev = Dev::start(&account(2).multi_region_writes().container("c", fields).yaml());
        let (regions, count) = ([0, 1].map(|region| Items::in_region(&dev, region, "c")), settings.conflicts);
        dev.fault(&["cut", REGIONS[0], REGIONS[1]]);
        for items in &regions {
            block_on(each(count, settings.clients, async |number| drop(items.upsert(number, number).await)));
        }
        // A region's writes get their verdicts in order, so this one comes last. The hub's answer to it goes back.
        block_on(regions[1].upsert(0, count));

        let began = Instant::now();
        dev.fault(&["heal"]);
        let await_item = |items: &Items, number| {
            while block_on(items.try_send(0, &items.read_request(number, Eventual))).unwrap().status != 200 {
                assert!(began.elapsed() < RESOLVING_TIME_MAX, "the backlog does not resolve");
                std::thread::sleep(Duration::from_millis(20));
            }
        };
        await_item(&regions[0], count);
        // A conflict that waits for the procedure is counted when that has run.
        wait_for("every conflict to be counted", || {
            (dev.metric("orrery_conflicts_total") >= count as f64).then_some(())
        });
        block_on(regions[0].upsert(0, count + 1));
        await_item(&regions[1], count + 1);
        let took = Figure::Time(began.elapsed());

        assert_eq!(dev.metric("orrery_resolver_failures_total"), 0.0);
        row(&format!("A backlog of {count} conflicts under {policy}"), took, &[AtMost(millis(allowed))]);
    }
}
