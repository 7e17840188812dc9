//! The state of the copies that `copyFrom` asks for, as the sidecars and the operator see it.

use orrery_model::schema::{Container, CopyProgress, CopySource};
use orrery_model::{EpkRange, PartitionId, Timestamp};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CopyState {
    pub target: Container,
    /// In the order of their keys.
    pub target_partitions: Vec<(PartitionId, EpkRange)>,
    pub source_name: CopySource,
    /// `None` while no container has that name.
    pub source: Option<Container>,
    /// Each has no progress until its copy has begun.
    pub source_partitions: Vec<(PartitionId, Option<CopyProgress>)>,
    /// The keys of each of those. Only the sidecar needs them, and its node is of its own release.
    #[serde(default)]
    pub source_ranges: Vec<(PartitionId, EpkRange)>,
}

impl CopyState {
    /// The target has every write that the source confirmed before then. `None` during the fill, and while there is
    /// a [`problem`](Self::problem).
    pub fn copied_until(&self) -> Option<Timestamp> {
        let times = self.source_partitions.iter().map(|(_, progress)| progress.as_ref()?.copied_until);
        times.min().flatten().filter(|_| self.problem().is_none())
    }

    /// What the user must put right, as a sentence.
    pub fn problem(&self) -> Option<String> {
        let CopySource { database, container } = &self.source_name;
        if self.source.is_none() {
            return Some(format!("The source {database}/{container} does not exist."));
        }
        let progress = || self.source_partitions.iter().filter_map(|(_, progress)| progress.as_ref());
        let blocked = || progress().flat_map(|progress| &progress.blocked);
        progress().find_map(|progress| progress.failure.clone()).or_else(|| {
            let (count, first) = (blocked().count(), blocked().next()?);
            Some(format!("{count} of the items cannot be copied. The first is {:?}: {}", first.id, first.reason))
        })
    }
}
