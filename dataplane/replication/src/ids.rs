//! Names for nodes, Raft groups and their replicas.

use std::fmt;

use orrery_model::PartitionId;
use serde::{Deserialize, Serialize};

/// One disk of one node, as the catalog admitted it. A node that loses its disk gets a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u32);

/// A member of a Raft group. Never reused, because a member that came back without its log and its vote would
/// break Raft.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ReplicaId(pub u64);

impl ReplicaId {
    pub fn new(node: NodeId, serial: u32) -> ReplicaId {
        ReplicaId(u64::from(node.0) << 32 | u64::from(serial))
    }

    pub fn of_catalog(node: NodeId) -> ReplicaId {
        ReplicaId::new(node, 0)
    }

    pub fn node(self) -> NodeId {
        NodeId((self.0 >> 32) as u32)
    }

    pub fn serial(self) -> u32 {
        self.0 as u32
    }
}

/// A Raft group among those of one region. The catalog's spans all regions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum GroupId {
    Catalog,
    Partition(PartitionId),
}

impl GroupId {
    pub fn partition(self) -> Option<PartitionId> {
        match self {
            GroupId::Catalog => None,
            GroupId::Partition(partition) => Some(partition),
        }
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            GroupId::Catalog => f.write_str("catalog"),
            GroupId::Partition(partition) => partition.fmt(f),
        }
    }
}

/// One of the parts of a node that take their turns by themselves. The first has the catalog, and the rest partitions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LaneId(pub usize);

impl LaneId {
    pub const CATALOG: LaneId = LaneId(0);
    /// With the catalog's.
    pub const COUNT_MAX: usize = 32;

    /// The ranges of a container take the lanes in turn. `lanes` is the number of those for partitions.
    pub(crate) fn of_partition(partition: PartitionId, lanes: usize) -> LaneId {
        LaneId(1 + (partition.container.0.wrapping_add(partition.range.0.into()) % lanes as u64) as usize)
    }

    /// Of an attempt or an export, whose answer or next page must find the lane that drew the number.
    pub(crate) fn of_number(number: u64) -> LaneId {
        LaneId(number as usize % LaneId::COUNT_MAX)
    }
}
