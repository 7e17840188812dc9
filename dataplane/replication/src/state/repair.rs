//! How far a repair has come. It is stored with each step, so that a new leader can carry on.

use std::collections::BTreeMap;

use bytes::Bytes;
use orrery_model::{Lsn, RegionId, Timestamp};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Repair {
    pub goal: Goal,
    /// The last row that the present phase has dealt with.
    pub cursor: Bytes,
}

/// Each begins by taking tentative writes out of sight. They stay in the outbox, and come back with their verdicts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Goal {
    /// Nothing more, since a hub has no tentative writes; or to give them new numbers, after the region has forgotten
    /// some.
    Hide,
    /// Takes back the entries after an index, as far as the log reaches.
    Undo {
        keep: u64,
        forced_epoch: u32,
    },
    /// Deletes what the seed does not have, and then loads it.
    Prune(SeedEnd),
    Load(SeedEnd),
}

/// Where the seed stands in the confirmed log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SeedEnd {
    pub lsn: Lsn,
    pub judged: BTreeMap<RegionId, u64>,
    pub clock: Timestamp,
}
