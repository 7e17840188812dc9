//! What a node tells the catalog's leader, and the lease that it gets in return.

use std::time::Duration;

use orrery_model::{Epk, Lsn, PartitionId, RegionId};
use orrery_store::digest::Digest;
use serde::{Deserialize, Serialize};

use crate::ids::{NodeId, ReplicaId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Rises within one run of the node, from a random start.
    pub serial: u64,
    pub catalog_applied: u64,
    pub round_trips: Vec<(RegionId, Duration)>,
    /// The partitions that it leads, but for those that are [`Resting`].
    pub partitions: Vec<PartitionReport>,
    pub duplicates: Vec<DuplicateReport>,
}

/// What is wrong on a node. It is a message of its own, since a report keeps the encoding of format 1.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    /// For status, a sentence each.
    pub problems: Vec<String>,
    /// Some replica is damaged, or is catching up after the disk went back in time.
    pub is_mending: bool,
    /// The regions that have entries which this node, as a hub of that epoch, has lost.
    pub behind: (u32, Vec<RegionId>),
    /// Of all its replicas, when one has changed and from time to time.
    pub sums: Option<Vec<Sums>>,
}

/// The partitions that a node leads and in which nothing happens. Their reports are not repeated.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resting {
    /// Of the report that it goes with.
    pub serial: u64,
    pub version: u64,
    /// Until the leader is known to have this version.
    pub reports: Option<Vec<PartitionReport>>,
}

/// A replica that is ready to split.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DuplicateReport {
    pub partition: PartitionId,
    /// The key that halves its items by size, if it has several.
    pub middle: Option<Epk>,
}

/// All of it describes committed state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartitionReport {
    pub partition: PartitionId,
    pub leader: NodeId,
    pub term: u64,
    /// The group's voters, if it has no learner.
    pub settled_voters: Option<Vec<ReplicaId>>,
    pub all_in_step: bool,
    pub sealed: bool,
    pub lsn: Lsn,
    /// The revision of the account's terms and the version of the container that it follows, once it serves.
    pub follows: Option<(u64, u64)>,
    /// The generation of this region for which the hub waits.
    pub member_as: Option<u32>,
    /// Every write that it acknowledged as tentative is in every online region.
    pub drained: bool,
    pub unconfirmed_writes: u64,
    pub conflict_depth: u64,
    /// It holds no keys but its own.
    pub is_pruned: bool,
    /// It is larger than a partition should be, and has more than one key.
    pub is_oversized: bool,
    /// From a hub, or one that is taking over: its epoch, and how the other regions look from there.
    pub as_hub: Option<(u32, Vec<PeerReport>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PeerReport {
    pub region: RegionId,
    /// It has answered lately.
    pub answers: bool,
    /// It has been silent, or has made no progress, for too long.
    pub stalled: bool,
    pub lag_writes: u64,
    pub lag_age: Duration,
}

/// Given only after the leader has confirmed, later than the report arrived, that it still leads.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub serial: u64,
    pub generation: u32,
}

/// What one replica summed at one audit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sums {
    pub partition: PartitionId,
    /// In the Raft log of its region.
    pub index: u64,
    pub rows: Digest,
    /// The items and the conflicts feed as they were at that LSN, unless the rows cannot tell.
    pub confirmed: Option<(Lsn, Digest)>,
}
