//! Where a partition lives: its keys, and its replica set in each region.

use std::collections::BTreeMap;

use orrery_model::{ContainerId, EpkRange, PartitionId, RangeId, RegionId};
use serde::{Deserialize, Serialize};

use crate::ids::ReplicaId;

/// A partition key range that is in use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Range {
    pub id: RangeId,
    pub keys: EpkRange,
    /// All that it descends from, the oldest first.
    pub parents: Vec<RangeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub partition: PartitionId,
    pub range: Range,
    pub sets: BTreeMap<RegionId, ReplicaSet>,
    /// Its container has been deleted. It goes once every region has sealed it.
    pub retired: bool,
    /// Its replicas are getting ready to split.
    pub is_splitting: bool,
    /// Once it has split. It is then no longer in use, and stays only for the regions that have yet to follow.
    pub children: Vec<RangeId>,
}

impl Placement {
    pub fn new(container: ContainerId, range: Range) -> Placement {
        let partition = PartitionId { container, range: range.id };
        Placement { partition, range, sets: BTreeMap::new(), retired: false, is_splitting: false, children: Vec::new() }
    }

    pub fn is_live(&self) -> bool {
        !self.retired && self.children.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaSet {
    /// The group's first voters. Any other replica starts empty.
    pub founders: Vec<ReplicaId>,
    /// The voters that it should have. The first should lead.
    pub wanted: Vec<ReplicaId>,
    /// Replicas that keep their data until the group has let them go.
    pub leaving: Vec<ReplicaId>,
    /// The founders start from the rows of their parent's replicas, and not from none.
    pub inherits: bool,
}

impl ReplicaSet {
    pub fn found(founders: Vec<ReplicaId>) -> ReplicaSet {
        ReplicaSet { wanted: founders.clone(), founders, leaving: Vec::new(), inherits: false }
    }

    pub fn is_settled(&self, voters: Option<&[ReplicaId]>) -> bool {
        voters.is_some_and(|voters| voters.len() == self.wanted.len() && voters.iter().all(|v| self.wanted.contains(v)))
    }

    pub fn replicas(&self) -> impl Iterator<Item = ReplicaId> + Clone {
        self.wanted.iter().chain(&self.leaving).copied()
    }
}

pub const REPLICAS: usize = 4;
