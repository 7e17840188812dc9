//! One client's median latency when regions are far apart.

use std::cell::RefCell;
use std::time::Instant;

use orrery_model::ConsistencyLevel::{self, BoundedStaleness, Session, Strong};
use orrery_tests::{Account, Dev};
use serde_json::json;

use crate::Settings;
use crate::items::{Items, PLAIN, REGIONS, account};
use crate::measure::{Keys, Sample, block_on, closed_loop};
use crate::table::Target::{AtMost, RatioAtMost};
use crate::table::{Figure, compare, millis, row};

const ROUND_TRIP_MS: u64 = 100;
/// Few, so that a Strong account loads them in a moment.
const ITEMS: u64 = 100;
/// What a request may take beside its round trips between regions.
const LOCAL_MS: u64 = 10;

fn start(account: &Account) -> (Dev, [Items; 2]) {
    let dev = Dev::start(&account.yaml());
    let regions = [0, 1].map(|region| Items::in_region(&dev, region, PLAIN));
    (dev, regions)
}

fn separate(dev: &Dev, round_trip_ms: u64) {
    dev.fault(&["delay", REGIONS[0], REGIONS[1], &round_trip_ms.to_string()]);
}

/// The item's number also chooses the node, so all take their turn.
fn median(settings: &Settings, request: impl AsyncFn(u64)) -> Figure {
    let keys = Keys::uniform(ITEMS);
    block_on(closed_loop(1, settings.duration() / 2, async |_| request(keys.draw()).await)).percentile(50)
}

pub fn run(settings: &Settings) {
    [Strong, BoundedStaleness, Session].into_iter().for_each(|level| one_write_region(settings, level));

    let (dev, regions) = start(&account(2).multi_region_writes());
    for round_trip_ms in [ROUND_TRIP_MS, 3 * ROUND_TRIP_MS] {
        separate(&dev, round_trip_ms);
        // In turn, so that both meet the machine in the same state.
        let (keys, latencies) = (Keys::uniform(ITEMS), RefCell::new([Vec::new(), Vec::new()]));
        block_on(closed_loop(1, settings.duration(), async |_| {
            for (region, items) in regions.iter().enumerate() {
                let (key, sent) = (keys.draw(), Instant::now());
                items.upsert(key, key + ITEMS * region as u64).await;
                latencies.borrow_mut()[region].push(sent.elapsed());
            }
        }));
        let [hub, satellite] = latencies.into_inner().map(|own| Sample::new(own, settings.duration()).percentile(50));
        let measure = format!("Median write in a satellite {round_trip_ms} ms from the hub");
        compare(&measure, satellite, ("in the hub", hub), &[RatioAtMost(1.2)]);
    }
}

fn one_write_region(settings: &Settings, level: ConsistencyLevel) {
    let bounds = json!({"maxStalenessPrefix": 100_000, "maxIntervalInSeconds": 300});
    let policy = if level == BoundedStaleness { bounds } else { json!({}) };
    let (dev, [hub, far]) = start(&account(2).set("consistencyPolicy", policy).level(level.name()));
    separate(&dev, ROUND_TRIP_MS);
    block_on(hub.fill(ITEMS));

    let allowed = millis(LOCAL_MS + if level == Strong { ROUND_TRIP_MS } else { 0 });
    let write = median(settings, async |key| drop(hub.upsert(key, key).await));
    row(&format!("Median {level} write, regions {ROUND_TRIP_MS} ms apart"), write, &[AtMost(allowed)]);

    let last = block_on(hub.upsert(0, 0));
    block_on(far.read(0, 0, Session, last.session()));
    let token = if level == Session { last.session() } else { "" };
    for (place, items) in [("the hub", &hub), ("the far region", &far)] {
        let read = median(settings, async |key| drop(items.read(key, key, level, token).await));
        row(&format!("Median {level} read of settled data in {place}"), read, &[AtMost(millis(LOCAL_MS))]);
    }
}
