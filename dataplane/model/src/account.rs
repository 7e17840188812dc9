//! The state that the operator, or `orrery dev`, wants an account to have.

use serde::{Deserialize, Serialize};

use crate::ConsistencyLevel;
pub use crate::ids::CatalogId;
use crate::recovery::GiveUp;
use crate::schema::DeclaredContainer;

/// The settings that decide who takes writes and what a reader is promised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    pub level: ConsistencyLevel,
    /// K and T. They bind only under BoundedStaleness.
    pub staleness_writes_max: u64,
    pub staleness_seconds_max: u32,
    pub multi_region_writes: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DesiredAccount {
    pub name: String,
    /// Status repeats this once the catalog holds it.
    pub generation: i64,
    /// By failover priority: the first is the preferred hub.
    pub regions: Vec<DesiredRegion>,
    /// The third place of a two-region account's catalog.
    pub witness: Option<DesiredNode>,
    pub policy: Policy,
    pub automatic_failover: bool,
    /// Lets the hub move to this region although the present one is down, at the cost of stranding writes.
    /// It acts only while the region is also first in priority.
    pub force_failover_to: Option<String>,
    pub enforce_throughput: bool,
    /// A partition whose items are larger than this splits.
    pub partition_bytes_max: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DesiredRegion {
    pub name: String,
    /// The URL that the account document advertises.
    pub endpoint: String,
    pub nodes: Vec<DesiredNode>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DesiredNode {
    /// As its pod is named.
    pub name: String,
    /// `host:port` of its peer and admin port.
    pub address: String,
}

/// The random number that a node draws when it finds its disk empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DiskId(pub u64);

/// Recorded once, when every node has reported an empty disk, and kept as long as the volumes. Only the disks named
/// here can start the catalog, so a node that loses its disk cannot found a second one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Founding {
    pub catalog: CatalogId,
    pub account: DesiredAccount,
    /// Every node of `account`, by name.
    pub disks: Vec<(String, DiskId)>,
}

/// What a node says of itself, whether or not it has joined.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeIdentity {
    pub name: String,
    pub disk: DiskId,
    /// `None` while the node is empty.
    pub catalog: Option<CatalogId>,
}

/// A change that the operator or `orrery dev` asks of the catalog. Each is idempotent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Desire {
    Account(DesiredAccount),
    /// Creates the container and its database, or brings them up to date. Answered once the partitions serve.
    Container(Box<DeclaredContainer>),
    DeleteContainer {
        database: String,
        container: String,
    },
    /// The last step of a [recovery](crate::recovery).
    GiveUp(GiveUp),
}
