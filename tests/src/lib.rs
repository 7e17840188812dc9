//! Runs `orrery dev` as a user does, for tests and benchmarks with real processes.
//!
//! Everything blocks, and panics on failure. A test that panics prints what `dev` and its nodes logged.

mod account;
mod check;
mod client;
mod damage;
mod dev;
mod load;
mod ports;
mod tools;
mod turn;

use std::time::{Duration, Instant};

pub use account::Account;
pub use check::Check;
pub use client::{client, insist};
pub use damage::{Damage, files_of, rounds, seed};
pub use dev::{Builder, Dev, Node};
pub use load::{Fate, Ledger, Load, Write, ids};
pub use nix::sys::signal::Signal;
pub use ports::Ports;
pub use tools::{node_js, orrery, python, repository, succeed};
pub use turn::Turn;

/// The key that Microsoft publishes for its emulator.
pub const KEY: &str = "C2y6yDjf5/R+ob0N8A7Cgv30VRDJIWEHLM+4QDU5DE2nQ9nDuVTqobD4b8mGGyPMbIZnqyMsEcaGQy67XIw/Jw==";

/// Generous, because a loaded machine must not fail a test. Nothing is measured against it.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `probe` has a value, and panics after [`DEADLINE`].
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(started.elapsed() < DEADLINE, "waited {DEADLINE:?} for {what}");
        std::thread::sleep((started.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_millis(200)));
    }
}
