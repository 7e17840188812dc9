//! A container as its partitions need to know it.

use serde::{Deserialize, Serialize};

use crate::key::PartitionKeyDefinition;
use crate::{ContainerId, EpkRange};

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

    pub(super) fn with_settings(&self, settings: ContainerSettings) -> Container {
        Container { version: self.version + u64::from(settings != self.settings), settings, ..self.clone() }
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
    /// Whether spatial functions measure on a plane, and not on the globe.
    pub geometry: bool,
    pub vector_embeddings: Vec<VectorEmbedding>,
}

/// Gives `VectorDistance` its default function for a path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VectorEmbedding {
    pub path: String,
    /// `cosine`, `dotproduct` or `euclidean`.
    pub distance_function: String,
}

/// Paths are as the REST protocol writes them. The default indexes every path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexingPolicy {
    pub disabled: bool,
    /// Empty stands for `/*`, unless that is excluded.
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
