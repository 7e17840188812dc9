//! Limits and timers.

use std::time::Duration;

use orrery_store::derived::index::Allowance;

/// The limits that a deployment or a test may want to change. The defaults suit production.
#[derive(Clone, Debug)]
pub struct Tuning {
    /// How many lanes the partitions are spread over, and so how many threads can work on them at once.
    pub lanes: usize,
    /// How much of a Raft log is kept for a replica that lags. Beyond it, the replica gets a snapshot.
    pub raft_log_entries_max: u64,
    pub raft_log_bytes_max: u64,
    /// How much of the confirmed log is kept for an offline region. Beyond it, the region is seeded again.
    pub confirmed_log_entries_max: u64,
    pub confirmed_log_bytes_max: u64,
    /// The writes of one partition that a region holds for the others before it throttles.
    pub outbox_writes_max: u64,
    /// The size to aim for in a proposal, a message between regions, or a piece of a snapshot.
    pub chunk_bytes: usize,
    /// An item with more index entries than this is indexed after its write, in slices of half as many.
    pub index_entries_max: usize,
    /// The least time between two readings of every row of a node.
    pub scrub_pause: Duration,
    /// The least time between two audits of a partition. A new hub leader starts one after a tenth of it.
    pub audit_pause: Duration,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            lanes: 2,
            raft_log_entries_max: 10_000,
            raft_log_bytes_max: 64 << 20,
            confirmed_log_entries_max: 1_000_000,
            confirmed_log_bytes_max: 256 << 20,
            outbox_writes_max: 1_000_000,
            chunk_bytes: 512 << 10,
            index_entries_max: Allowance::ENTRIES_MAX,
            scrub_pause: Duration::from_secs(30),
            audit_pause: Duration::from_mins(10),
        }
    }
}

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Raft's clock, and the pace of all periodic work.
pub const TICK: Duration = millis(100);

/// The nodes of a region send each other something this often, and miss it after the second number of ticks.
pub const PULSE_TICKS: usize = 3;
pub const SILENT_TICKS: usize = 9;
/// How often a node reports to the catalog's leader, and a hub pings the other regions.
pub const HEARTBEAT: Duration = millis(500);

/// Timed by its holder, from the moment of asking.
pub const LEASE: Duration = millis(3_000);

/// How long the grantor waits for a lease to run out. It covers clocks whose rates are 5% off in either direction.
pub const LEASE_WAIT: Duration = millis(3_350);

/// Without a word from a node for this long, it counts as down.
pub const NODE_SILENCE: Duration = millis(2_500);

/// Without a leader for this long, a replica set counts as having no quorum. It allows for a repeated election.
pub const PARTITION_SILENCE: Duration = millis(4_500);

/// The first tick after that moment. All the lanes of a node tick together, so an idle node wakes once for them.
pub fn next_tick(now: Duration) -> Duration {
    millis((now.as_millis() / TICK.as_millis() + 1) as u64 * TICK.as_millis() as u64)
}
