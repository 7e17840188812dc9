//! The promises, while real processes are killed, paused and cut off. How long recovery takes is for the benchmarks.

mod baseball;
mod disks;
mod failover;
mod growth;
mod levels;
mod multi_region;
mod recovery;

use std::thread::sleep;
use std::time::Duration;

use orrery_client::{BlockingClient, Container, Response};
use orrery_model::ConsistencyLevel;
use orrery_tests::{Account, Dev, insist, wait_for};
use serde_json::{Value, json};

const EAST: &str = "East";
const WEST: &str = "West";
const NORTH: &str = "North";

/// It has the container [`items`].
fn account(regions: &[&str]) -> Account {
    Account::new("test", regions).container("items", json!({}))
}

fn items() -> Container {
    Container::new("test", "items")
}

fn endpoints(dev: &Dev, regions: usize) -> Vec<String> {
    (0..regions).map(|region| dev.endpoint(region)).collect()
}

fn item(id: &str, value: impl Into<Value>) -> String {
    json!({"id": id, "pk": "k", "value": value.into()}).to_string()
}

#[track_caller]
fn put(client: &BlockingClient, id: &str, value: impl Into<Value>) -> Response {
    insist(client, &items().upsert("k", item(id, value))).success().unwrap()
}

/// What one replica holds. Null if it has no such item.
#[track_caller]
fn peek(client: &BlockingClient, id: &str) -> Value {
    insist(client, &items().read("k", id).level(ConsistencyLevel::Eventual)).json().unwrap()["value"].take()
}

#[track_caller]
fn wait_for_value(client: &BlockingClient, id: &str, value: impl Into<Value>) {
    let value = value.into();
    wait_for(&format!("{id} to become {value}"), || (peek(client, id) == value).then_some(()));
}

#[track_caller]
fn wait_for_hub(dev: &Dev, region: &str) {
    wait_for(&format!("{region} to become the hub"), || (dev.hub() == region).then_some(()));
}

/// Gives a running workload time in the state that the account is in. No outcome depends on how long.
fn let_it_run() {
    sleep(Duration::from_millis(700));
}
