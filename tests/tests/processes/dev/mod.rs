//! `orrery dev`, `status` and `fault`, as a user meets them.

mod edits;
mod faults;
mod guards;
mod lifetime;

use nix::sys::signal::kill;
use nix::unistd::Pid;
use orrery_client::{Container, Request, Response};
use orrery_tests::{Account, Dev};
use serde_json::{Value, json};

/// An account with the container `app/items`.
fn account(regions: &[&str]) -> Account {
    Account::new("app", regions).container("items", json!({}))
}

fn items() -> Container {
    Container::new("app", "items")
}

#[track_caller]
fn send(dev: &Dev, region: usize, request: &Request) -> Response {
    dev.client(region).send(request).unwrap()
}

#[track_caller]
fn write(dev: &Dev, region: usize, id: &str) -> Response {
    send(dev, region, &items().upsert("key", json!({"id": id, "pk": "key"}).to_string()))
}

#[track_caller]
fn read_status(dev: &Dev, region: usize, id: &str) -> u16 {
    send(dev, region, &items().read("key", id)).status
}

/// One field of each object in a list.
fn each(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|entry| entry[field].clone()).collect()
}

/// An orphan stays a zombie for as long as nobody reaps it, which in a container may be for ever.
fn is_alive(pid: i32) -> bool {
    let is_zombie = std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| stat.contains(") Z "));
    kill(Pid::from_raw(pid), None).is_ok() && !is_zombie
}
