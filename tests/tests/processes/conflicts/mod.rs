//! Regions that are cut apart write the same items, and meet again.

mod drainer;
mod policies;
mod tutorial;

use orrery_client::{Container, Request};
use orrery_tests::{Account, DEADLINE, Dev, insist};
use serde_json::{Value, json};

const REGIONS: [&str; 3] = ["East", "West", "South"];
const HUB: usize = 0;
const SATELLITE: usize = 1;
/// Of every item.
const KEY: &str = "k";

fn account(regions: usize) -> Account {
    Account::new("shop", &REGIONS[..regions]).multi_region_writes()
}

fn container(name: &str) -> Container {
    Container::new("shop", name)
}

fn item(id: &str, n: i64) -> Value {
    json!({"id": id, "pk": KEY, "code": id, "n": n})
}

#[track_caller]
fn write(dev: &Dev, region: usize, request: Request) {
    insist(&dev.client(region), &request).success().unwrap();
}

#[track_caller]
fn put(dev: &Dev, region: usize, name: &str, item: &Value) {
    write(dev, region, container(name).upsert(KEY, item.to_string()));
}

/// What one region has of a container, each in a fixed order.
#[derive(Debug, PartialEq)]
struct Contents {
    items: Vec<Value>,
    feed: Vec<Value>,
}

impl Contents {
    fn read(dev: &Dev, region: usize, name: &str) -> Option<Contents> {
        let sorted = |request: Request| {
            let mut rows = dev.client(region).rows(&request.items_max(1000)).ok()?;
            rows.sort_by_key(|row| row["id"].to_string());
            Some(rows)
        };
        Some(Contents { items: sorted(container(name).list())?, feed: sorted(container(name).conflicts())? })
    }

    /// Each item's `n`, by its id.
    fn numbers(&self) -> Value {
        self.items.iter().map(|item| (item["id"].as_str().unwrap(), item["n"].clone())).collect()
    }

    /// The version in each entry of the feed.
    fn losers(&self) -> Vec<Value> {
        self.feed.iter().map(|entry| serde_json::from_str(entry["content"].as_str().unwrap()).unwrap()).collect()
    }
}

/// Waits until the regions hold the same items, etags and feed, and those are as expected.
#[track_caller]
fn converge(dev: &Dev, regions: usize, name: &str, numbers: &Value, feed_depth: usize) -> Contents {
    let started = std::time::Instant::now();
    loop {
        let mut all: Vec<_> = (0..regions).map(|region| Contents::read(dev, region, name)).collect();
        all.dedup();
        if matches!(&all[..], [Some(only)] if only.numbers() == *numbers && only.feed.len() == feed_depth) {
            return all.remove(0).unwrap();
        }
        let seen: Vec<_> = all.iter().flatten().map(|it| format!("{} and {}", it.numbers(), it.feed.len())).collect();
        assert!(started.elapsed() < DEADLINE, "{name} should have {numbers} and {feed_depth} entries: {seen:#?}");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
}
