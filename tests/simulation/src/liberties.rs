//! What a run may do besides faults.

use std::time::Duration;

use orrery_model::ConsistencyLevel;

/// Most runs leave the settings alone, so that the strictest promises bind.
#[derive(Clone, Copy, Debug)]
pub struct Liberties {
    /// The level may change, but not to one weaker than this.
    pub level_at_least: Option<ConsistencyLevel>,
    pub toggles_multi_region_writes: bool,
    pub forces_failovers: bool,
    /// Which splits partitions.
    pub raises_throughput: bool,
    /// Which gives up the history that the feed of all versions, and a forced failover, rely on.
    pub fills_disks: bool,
    /// Two disks of a replica set at once, which takes a recovery. Such a run keeps its regions at their size.
    pub loses_quorums: bool,
    /// How far any wall clock may be from the truth.
    pub skew_max: Duration,
}
