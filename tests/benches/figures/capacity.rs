//! What size costs: more items, many containers, and refilling a node.

use std::time::{Duration, Instant};

use nix::time::ClockId;
use nix::unistd::Pid;
use orrery_client::Request;
use orrery_model::ConsistencyLevel::Eventual;
use orrery_tests::{Dev, Node, insist};
use serde_json::json;

use crate::Settings;
use crate::items::{Items, PLAIN, account};
use crate::measure::{Keys, block_on};
use crate::speed::peak;
use crate::table::Target::{AtMost, RatioAtLeast, RatioAtMost};
use crate::table::{Figure, compare, row};

/// The default of `orrery node --memory`.
pub const MEMORY_BUDGET: Figure = Figure::Bytes((512 << 20) as f64);
/// Lets what a load or a start has set off come to its end.
const REST: Duration = Duration::from_secs(3);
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

/// From the kernel, since a scrape of the node's own metric would be counted in it.
fn processor_seconds(node: &Node) -> f64 {
    let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(node.pid.unwrap())).unwrap();
    Duration::from(clock.now().unwrap()).as_secs_f64()
}

pub fn scale(settings: &Settings) {
    let (few, many) = (settings.items, settings.items * 10);
    let [small, large] = [few, many].map(|count| {
        let dev = Dev::start(&account(1).yaml());
        let (items, keys) = (Items::in_region(&dev, 0, PLAIN), Keys::uniform(count));
        block_on(items.fill(count));
        std::thread::sleep(REST);
        let reads = peak(settings, &keys, async |client, key| drop(items.read(client, key, Eventual, "").await));
        [reads, peak(settings, &keys, async |client, key| drop(items.upsert(client, key).await))]
    });
    for ((kind, small), large) in ["Point reads", "Upserts"].into_iter().zip(small).zip(large) {
        let (measure, other) = (format!("{kind} among {many} items"), format!("among {few}"));
        compare(&measure, large.rate(), (&other, small.rate()), &[RatioAtLeast(0.7)]);
    }
}

pub fn idle(settings: &Settings) {
    let dev = Dev::start(&account(1).yaml());
    for number in 1..settings.containers {
        let definition = json!({"id": format!("idle-{number}"), "partitionKey": {"paths": ["/pk"]}});
        let status = insist(&dev.client(0), &Request::post("/dbs/bench/colls", definition.to_string())).status;
        assert!(matches!(status, 201 | 409), "creating a container was answered with {status}");
    }
    dev.wait_until_settled();
    std::thread::sleep(REST);
    let nodes = dev.all_nodes();
    let used = || nodes.iter().map(processor_seconds).sum::<f64>();
    let (began, before) = (Instant::now(), used());
    std::thread::sleep(settings.duration());
    let share = Figure::Share((used() - before) / began.elapsed().as_secs_f64());
    let measure = format!("Share of one core for {} idle containers on four nodes", settings.containers);
    row(&measure, share, &[AtMost(Figure::Share(0.1))]);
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
