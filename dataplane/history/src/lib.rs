//! A seeded workload, and a checker that holds what its clients saw against the promises of the consistency levels.
//! Neither does any I/O: the simulation and `orrery check` drive the same code.
//!
//! Every write stores a value that no other write stores, so each answer names the write that it shows. The checker
//! reasons from those values and from the driver's clock, never from tokens or LSNs. It reports only what no legal
//! execution could have produced: where an outcome is unknown, it assumes whatever suits the database.
//!
//! ```text
//! let mut workload = Workload::new(options);
//! while running { let step = workload.next(session, now); ...; workload.complete(session, now, reply) }
//! // Heal, and wait until the replicas are quiet.
//! workload.settle(now);                      // `next` now only drains the change feeds, and then returns `None`
//! let mut history = workload.into_history(); // Add `outages`, `tenures` and `replicas`.
//! let report = check(&history);
//! ```

mod check;
mod document;
mod history;
mod report;
mod workload;

pub use check::check;
pub use document::{PARTITION_KEY_PATH, RANK_PATH, RESOLVER, Unreadable};
pub use history::{
    Action, Change, ConflictEntry, History, ITEMS, Item, Key, Operation, Outage, Outcome, Region, Replica, Resolution,
    Snapshot, Staleness, Stored, Tenure, Value,
};
pub use report::{ConsistencyModel, Counterexample, ModelVerdict, Promise, Report, Verdict};
pub use workload::{Ask, Options, Step, Workload};
