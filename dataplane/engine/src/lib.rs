//! Runs one request against one view of a partition, and says what it answers and what it changes.
//!
//! Nothing here writes, waits or knows of replicas. A refusal is a [`Reply`]; an `Err` is a fault of the disk.

use orrery_model::item::{Mint, PatchedPath};
use orrery_model::request::Scope;
use orrery_model::schema::{Container, Schema};
use orrery_model::{Conflict, Epk, Item, ItemChange, Lsn, Operation, Reply, Timestamp};
use orrery_store::derived::Derived;
use orrery_store::{Result, View};

pub struct Context<'a> {
    /// As the partition's log has it, which is what the derived tables follow.
    pub container: &'a Container,
    pub derived: &'a Derived,
    /// For the container's scripts.
    pub schema: &'a Schema,
    pub mint: &'a Mint,
    pub now: Timestamp,
    /// The newest entry of the confirmed log that the view holds, and the index of the oldest that it still keeps.
    pub lsn: Lsn,
    pub log_start: u64,
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub reply: Reply,
    /// All in the request's logical partition. Empty when the request was refused.
    pub changes: Vec<ItemChange>,
    pub removed_conflicts: Vec<u64>,
}

/// Whether the operation may take long enough to hold up replication, and so runs on another thread.
pub fn is_slow(_operation: &Operation) -> bool {
    false
}

pub fn run(_context: &Context<'_>, _view: &dyn View, _scope: &Scope, _operation: &Operation) -> Result<Outcome> {
    unimplemented!()
}

#[derive(Debug, Default)]
pub struct Resolution {
    /// What the runs that succeeded did together.
    pub changes: Vec<ItemChange>,
    /// For each conflict that was tried, why it must go to the feed, if it must. At least the first is tried; the
    /// rest are left for another call once one has run out of time.
    pub failures: Vec<Option<String>>,
}

/// Runs the container's procedure on conflicts of one logical partition, in order, each as a transaction that sees
/// those before it. Slow.
pub fn resolve(_context: &Context<'_>, _view: &dyn View, _key: &Epk, _conflicts: &[Conflict]) -> Result<Resolution> {
    unimplemented!()
}

/// The number at a path of the item, as last-writer-wins ranks it: 0 when there is none.
pub fn rank(_item: &Item, _path: &str) -> f64 {
    unimplemented!()
}

/// A new version of `committed` with the values that `incoming` has at the patched paths, and the later of their
/// times. `None` when `committed` no longer has what the patch found there, or the result breaks a limit.
pub fn merge_patch(
    _context: &Context<'_>,
    _committed: &Item,
    _incoming: &Item,
    _patched: &[PatchedPath],
) -> Option<Item> {
    unimplemented!()
}

/// What storing these versions costs a write region that did not run the request, in hundredths of a request unit.
pub fn replicated_charge<'a>(_versions: impl Iterator<Item = Option<&'a Item>>) -> u64 {
    unimplemented!()
}
