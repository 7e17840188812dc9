//! What size costs: more items, many containers, and refilling a node.

use std::time::{Duration, Instant};

use orrery_client::Request;
use orrery_model::ConsistencyLevel::Eventual;
use orrery_tests::{Dev, Node, insist};
use serde_json::json;

use crate::Settings;
use crate::items::{Items, PLAIN, account, processes};
use crate::measure::{Keys, Sample, block_on};
use crate::processor::Processes;
use crate::table::Target::{AtMost, RatioAtLeast, RatioAtMost};
use crate::table::{Figure, compare, row};
use crate::turns::{Pace, Side, take_turns};

/// The default of `orrery node --memory`.
pub const MEMORY_BUDGET: Figure = Figure::Bytes((512 << 20) as f64);
/// Lets what a start has set off come to its end.
const REST: Duration = Duration::from_secs(10);
const REFILL_TIME_MAX: Duration = Duration::from_secs(3600);

pub fn largest(dev: &Dev, measure: impl Fn(&Node) -> f64) -> f64 {
    dev.all_nodes().iter().map(measure).fold(0.0, f64::max)
}

/// The most that the process has had resident, by Linux's count.
pub fn peak_memory(node: &Node) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.pid.unwrap())).unwrap();
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB")).unwrap();
    kilobytes.trim().parse::<f64>().unwrap() * 1024.0
}

pub fn scale(settings: &Settings) {
    let counts = [settings.items * 10, settings.items];
    let accounts = counts.map(|count| {
        let dev = Dev::start(&account(1).yaml());
        let items = Items::in_region(&dev, 0, PLAIN);
        block_on(items.fill(count));
        (format!("among {count}"), processes(&dev), items, Keys::uniform(count), dev)
    });
    let reads = accounts.each_ref().map(|(name, nodes, items, keys, _)| {
        Side::new(name, nodes, |client| items.read(client, keys.draw(), Eventual, ""))
    });
    let upserts = accounts
        .each_ref()
        .map(|(name, nodes, items, keys, _)| Side::new(name, nodes, |client| items.upsert(client, keys.draw())));
    for (kind, sides) in [("Point reads", reads), ("Upserts", upserts)] {
        let [large, small] = take_turns(settings, Pace::Clients(settings.clients), sides);
        large.compare(&format!("{kind} {} items", large.name), &small, Sample::rate, &[RatioAtLeast(0.8)]);
    }
}

pub fn idle(settings: &Settings) {
    let (dev, each) = (Dev::start(&account(1).yaml()), settings.partitions.div_ceil(settings.containers));
    for number in 0..settings.containers {
        let definition = json!({"id": format!("idle-{number}"), "partitionKey": {"paths": ["/pk"]}});
        let request = Request::post("/dbs/bench/colls", definition.to_string());
        let request = request.header("x-ms-offer-throughput", (each * 6_000).to_string());
        let status = insist(&dev.client(0), &request).status;
        assert!(matches!(status, 201 | 409), "creating a container was answered with {status}");
    }
    dev.wait_until_settled();
    std::thread::sleep(REST);
    let nodes = Processes::under(dev.all_nodes().iter().filter_map(|node| node.pid));
    let (began, before) = (Instant::now(), nodes.time());
    std::thread::sleep(settings.duration());
    let share = Figure::Share((nodes.time() - before).div_duration_f64(began.elapsed()));
    let measure = format!("Share of one core for {} idle partitions on four nodes", each * settings.containers);
    row(&measure, share, &[AtMost(Figure::Share(0.02))]);
    row("Peak memory of one of those nodes", Figure::Bytes(largest(&dev, peak_memory)), &[AtMost(MEMORY_BUDGET)]);
}

pub fn refill(settings: &Settings) {
    let (few, many) = (settings.items / 4, settings.items);
    let [small, large] = [few, many].map(|count| {
        let dev = Dev::start(&account(1).yaml());
        block_on(Items::in_region(&dev, 0, PLAIN).fill(count));
        let name = dev.all_nodes().remove(0).name;
        dev.fault(&["stop", &name]);
        std::fs::remove_dir_all(dev.data().join("nodes").join(&name)).unwrap();

        let began = Instant::now();
        dev.fault(&["start", &name]);
        let is_full = || {
            let node = dev.node(&name);
            dev.status()["settled"] == true && node.metric("orrery_replicas") > 0.0 && node.metric("orrery_ready") > 0.0
        };
        while !is_full() {
            assert!(began.elapsed() < REFILL_TIME_MAX, "{name} is not refilled");
            std::thread::sleep(Duration::from_millis(100));
        }
        (Figure::Time(began.elapsed()), Figure::Bytes(peak_memory(&dev.node(&name))))
    });
    let other = format!("with {few}");
    compare(&format!("Refilling a node with {many} items"), large.0, (&other, small.0), &[RatioAtMost(5.0)]);
    compare("Peak memory of that node", large.1, (&other, small.1), &[AtMost(MEMORY_BUDGET)]);
}
