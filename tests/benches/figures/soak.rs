//! Rounds of `orrery check --faults` on one account, beside a container whose items are overwritten without end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use orrery_tests::{Check, Dev};

use crate::Settings;
use crate::capacity::{MEMORY_BUDGET, largest};
use crate::items::{Items, PLAIN, account};
use crate::measure::{Keys, block_on, each};
use crate::table::Target::{AtMost, RatioAtMost};
use crate::table::{Figure, compare, row};

const ROUND_SECONDS_MAX: u64 = 60;
const POLICIES: [&str; 4] = ["latest", "highest", "procedure", "feed"];
const OVERWRITTEN_ITEMS: u64 = 1000;

pub fn run(settings: &Settings) {
    let base = account(3).automatic_failover();
    let accounts = [base.clone().multi_region_writes(), base.clone(), base.clone().level("Strong"), base];
    let dev = Dev::start(&accounts[0].yaml());
    let (is_over, endpoints) = (Arc::new(AtomicBool::new(false)), [0, 1, 2].map(|region| dev.endpoint(region)));
    let overwriter = thread::spawn({
        let is_over = is_over.clone();
        move || overwrite(endpoints, &is_over)
    });

    let seconds = ROUND_SECONDS_MAX.min(settings.soak_seconds / 3);
    let (mut writes, mut failovers, mut memory, mut disk) = (0.0, 0.0, Vec::new(), Vec::new());
    for round in 0..(settings.soak_seconds / seconds) as usize {
        if round > 0 {
            dev.edit(&accounts[round % accounts.len()].yaml());
            dev.wait_until_settled();
        }
        let (policy, length) = (POLICIES[round / accounts.len() % POLICIES.len()], seconds.to_string());
        let summary = Check::start(&dev, &["--conflicts", policy, "--seconds", &length, "--faults"]).passes();
        writes += summary["acknowledgedWrites"].as_f64().unwrap();
        failovers += summary["failovers"].as_f64().unwrap();
        dev.wait_until_settled();
        memory.push(largest(&dev, |node| node.metric("process_resident_memory_bytes")));
        disk.push(largest(&dev, |node| node.metric("orrery_disk_used_bytes")));
        eprintln!("round {round}: {} of memory, {} of disk", Figure::Bytes(memory[round]), Figure::Bytes(disk[round]));
    }
    is_over.store(true, Ordering::Relaxed);
    overwriter.join().unwrap();

    let measure =
        format!("Soak of {} s with {failovers} failovers: acknowledged writes, none lost", settings.soak_seconds);
    row(&measure, Figure::Count(writes), &[]);
    let thirds = |samples: &[f64]| {
        let peak = |third: usize| samples[samples.len() * third / 3..samples.len() * (third + 1) / 3].iter().copied();
        [2, 1].map(|third| Figure::Bytes(peak(third).fold(0.0, f64::max)))
    };
    let [last, middle] = thirds(&memory);
    let targets = [RatioAtMost(1.2), AtMost(MEMORY_BUDGET)];
    compare("Soak: memory of a node in the last third", last, ("the middle third", middle), &targets);
    let [last, middle] = thirds(&disk);
    compare("Soak: disk of a node in the last third", last, ("the middle third", middle), &targets[..1]);
}

/// One writer a region. Many writes fail, as they must under faults.
fn overwrite(endpoints: [String; 3], is_over: &AtomicBool) {
    let (items, keys) = (Items::at(endpoints, PLAIN), Keys::uniform(OVERWRITTEN_ITEMS));
    let writer = async |region| {
        while !is_over.load(Ordering::Relaxed) {
            let _ = items.try_send(region, &items.upsert_request(keys.draw())).await;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    block_on(each(3, 3, writer));
}
