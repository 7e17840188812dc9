//! Everything in the catalog that SDKs manage: databases, containers, scripts, offers, users and permissions.
//!
//! A [`Schema`] is a pure state machine. The catalog's leader runs a [`Command`] once, and every node applies the
//! [`Edit`]s that result.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use crate::key::{KeyHash, PartitionKeyDefinition};
use crate::{ContainerId, EpkRange, Error, Reply, Timestamp};

#[derive(Clone, Debug, Default)]
pub struct Schema {
    containers: BTreeMap<ContainerId, Arc<Container>>,
}

/// One stored row of the schema. `None` removes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edit {
    pub key: Bytes,
    pub value: Option<Bytes>,
}

/// A change that an SDK asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {}

pub struct Executed {
    pub edits: Vec<Edit>,
    pub reply: Reply,
    /// The container that was created, changed or found as declared. The reply waits until its partitions serve it.
    pub container: Option<ContainerId>,
}

impl Schema {
    pub fn execute(&self, command: &Command, _now: Timestamp) -> Result<Executed, Error> {
        match *command {}
    }

    pub fn declare(&self, _container: &DeclaredContainer, _now: Timestamp) -> Result<Executed, Error> {
        unimplemented!()
    }

    /// Succeeds when the container does not exist.
    pub fn undeclare(&self, _database: &str, _container: &str) -> Result<Executed, Error> {
        unimplemented!()
    }

    /// Also loads stored rows, which come in the order of their keys.
    pub fn apply(&mut self, _edit: &Edit) -> Result<(), Error> {
        unimplemented!()
    }

    pub fn containers(&self) -> impl Iterator<Item = &Arc<Container>> {
        self.containers.values()
    }

    pub fn container(&self, id: ContainerId) -> Option<&Arc<Container>> {
        self.containers.get(&id)
    }

    /// The request units that a container may spend, if it or its database has an offer.
    pub fn throughput(&self, _id: ContainerId) -> Option<Throughput> {
        unimplemented!()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Throughput {
    /// Identifies the offer.
    pub offer: u32,
    /// Whether the offer is the database's, so that its containers draw on one budget.
    pub shared: bool,
    /// Under autoscale, the maximum.
    pub units_per_second: u32,
}

/// A container's definition. A copy travels in each partition's log, so that a change takes effect at one LSN.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Container {
    pub id: ContainerId,
    pub database: String,
    pub name: String,
    /// Rises with every change of this definition.
    pub version: u64,
    pub initial_partitions: u32,
    pub settings: ContainerSettings,
}

impl Container {
    /// The key ranges that it starts with, in order.
    pub fn initial_ranges(&self) -> Vec<EpkRange> {
        self.settings.partition_key.even_ranges(self.initial_partitions)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ContainerSettings {
    pub partition_key: PartitionKeyDefinition,
    pub indexing: IndexingPolicy,
    /// Each is a list of paths.
    pub unique_keys: Vec<Vec<String>>,
    /// `None` turns expiry off, and -1 turns it on with no default.
    pub default_ttl: Option<i32>,
    pub conflicts: ConflictPolicy,
    pub computed_properties: Vec<ComputedProperty>,
    /// How long the all-versions change feed reaches back. `None` turns it off.
    pub change_retention_minutes: Option<u32>,
    pub drainer: Option<Drainer>,
}

/// Paths are as the REST protocol writes them. The default indexes every path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexingPolicy {
    pub disabled: bool,
    /// Empty stands for `/*`.
    pub included_paths: Vec<String>,
    pub excluded_paths: Vec<String>,
    pub composites: Vec<Vec<CompositePath>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CompositePath {
    pub path: String,
    pub descending: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ComputedProperty {
    pub name: String,
    pub query: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ConflictPolicy {
    LastWriterWins {
        path: String,
        deletes_by_path: bool,
        record_losers: bool,
    },
    /// `procedure` is the id of a stored procedure of the same container.
    Custom {
        procedure: Option<String>,
    },
}

impl Default for ConflictPolicy {
    fn default() -> ConflictPolicy {
        ConflictPolicy::LastWriterWins { path: "/_ts".into(), deletes_by_path: false, record_losers: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Drainer {
    Highest { path: String },
    Script { source: String },
    Webhook { url: String, timeout_ms: u32 },
}

/// A `Container` resource.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DeclaredContainer {
    pub database: String,
    /// The body of the REST request that would create it. Orrery's additions stand where the resource has them:
    /// `deletes` and `recordLosers` in `conflictResolutionPolicy`.
    pub definition: serde_json::Value,
    pub throughput: Option<DeclaredThroughput>,
    pub drainer: Option<Drainer>,
    /// Each is the body of the REST request that would create it.
    pub stored_procedures: Vec<serde_json::Value>,
    pub triggers: Vec<serde_json::Value>,
    pub user_defined_functions: Vec<serde_json::Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DeclaredThroughput {
    Manual(u32),
    Autoscale { max: u32 },
}
