//! Random runs, and a scripted case for each way in which the plain design breaks.
//!
//! Durations here are simulated, so a bound on one is a fact about the protocol and not about the machine.

mod catalog;
mod conflicts;
mod damage;
mod exports;
mod failover;
mod fuzz;
mod golden;
mod identity;
mod indexing;
mod levels;
mod messages;
mod quiet;
mod recovery;
mod regions;
mod replica_sets;
mod rewinds;
mod seeds;
mod splits;
mod syncs;
mod tentative;

use orrery_model::ConsistencyLevel;
use orrery_model::status::AccountStatus;
use orrery_replication::Event;
use orrery_simulation::{Plan, Session, World, millis, seconds};
use serde_json::{Value, json};

/// An eighth of a run is allocation.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn session() -> Session {
    Session::at_level(ConsistencyLevel::Session)
}

fn eventual() -> Session {
    Session::at_level(ConsistencyLevel::Eventual)
}

fn strong() -> Session {
    Session::at_level(ConsistencyLevel::Strong)
}

/// Regions of one node that all take writes. The hub is in the west.
fn write_regions(count: usize, conflict_policy: Value) -> Plan {
    Plan::new(count, 1, ConsistencyLevel::Session).with_multi_region_writes(conflict_policy)
}

fn latest_wins() -> Value {
    json!({ "mode": "LastWriterWins", "recordLosers": true })
}

fn count(world: &World, is_counted: impl Fn(&Event) -> bool) -> usize {
    world.events.iter().filter(|event| is_counted(event)).count()
}

/// The operation, id and value of each entry of the conflicts feed, sorted.
fn feed(world: &mut World, at: &str) -> Vec<String> {
    let describe = |entry: Value| {
        let item: Value = serde_json::from_str(entry["content"].as_str().unwrap()).unwrap();
        format!("{} {}={}", entry["operationType"].as_str().unwrap(), item["id"].as_str().unwrap(), item["value"])
    };
    let mut entries: Vec<_> = world.conflicts(at).into_iter().map(describe).collect();
    entries.sort();
    entries
}

/// The items as a session reads them, like `a=1 b=2`.
fn values(world: &mut World, reader: &mut Session, at: &str) -> Result<String, u16> {
    let items = reader.items(world, at)?;
    Ok(items.iter().map(|(id, item)| format!("{id}={}", item["value"])).collect::<Vec<_>>().join(" "))
}

/// What every replica ends up with.
fn outcome(world: &mut World) -> String {
    world.heal();
    world.converge();
    values(world, &mut eventual(), "west").unwrap()
}

/// Writes the items `i0`, `i1` and so on.
fn fill(world: &mut World, at: &str, items: usize, value: i64) {
    (0..items).for_each(|id| drop(session().put(world, at, &format!("i{id}"), value)));
}

/// Repeats a write until it is acknowledged.
#[track_caller]
fn insist(world: &mut World, at: &str, id: &str, value: i64) {
    let deadline = world.now() + seconds(60);
    while session().ask(world, at, session().putting(id, value)).status >= 300 {
        assert!(world.now() < deadline, "{at} takes no writes: {:#?}", world.status());
        world.run_for(millis(100));
    }
}

fn warns(status: &AccountStatus, text: &str) -> bool {
    status.warnings.iter().any(|warning| warning.contains(text))
}
