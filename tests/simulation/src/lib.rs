//! A whole account in one thread: the production state machines, on disks, clocks and a network that misbehave on cue.
//!
//! Everything follows from one seed, so a run that fails can be replayed. [`World`] is the stage, which scripted tests
//! use directly. [`run_seed`] draws an account, a workload and a series of faults, heals them, demands progress, and
//! checks the history against the promises.

mod account;
mod audit;
mod backup;
mod bank;
mod client;
mod disk_faults;
mod disks;
mod driver;
mod liberties;
mod load;
mod machine;
mod nemesis;
mod network;
mod plan;
mod query;
mod scenario;
mod trace;
mod world;

pub use backup::Backup;
pub use client::{Session, body};
pub use network::Weather;
pub use plan::{CONTAINER, DATABASE, Plan, REGIONS, WITNESS};
pub use scenario::{Run, run_seed};
pub use trace::{Step, Traced};
pub use world::World;

pub const fn millis(count: u64) -> std::time::Duration {
    std::time::Duration::from_millis(count)
}

pub const fn seconds(count: u64) -> std::time::Duration {
    std::time::Duration::from_secs(count)
}
