//! Containers that are filled from another's change feed, and how far each copy has come.
//!
//! The sidecars do the copying. They leave their place here, so that it outlives any of them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{ContainerId, Epk, EpkRange, Lsn, PartitionId, RangeId, Rid, Timestamp};

/// Followed by the target's rid.
pub(super) const KEY_PREFIX: &str = "#copy/";

/// A container of the same account. It need not exist yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopySource {
    pub database: String,
    pub container: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContainerCopy {
    pub source: CopySource,
    /// The container that had the source's name when `progress` was recorded.
    pub(super) followed: Option<ContainerId>,
    pub(super) progress: BTreeMap<RangeId, CopyProgress>,
}

/// For one partition of the source.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyProgress {
    /// The position in the feed of latest versions, and the one at which the fill is complete. `None` once it is.
    pub fill: Option<(Lsn, Lsn)>,
    /// The position in the feed of all versions.
    pub position: Lsn,
    /// The target has every write that was confirmed before then, but for those to blocked items.
    pub copied_until: Option<Timestamp>,
    /// They are tried again and again.
    pub blocked: Vec<BlockedItem>,
    /// Why the copy does not advance.
    pub failure: Option<String>,
}

/// An item of the source that the target refuses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockedItem {
    pub key: Epk,
    pub id: String,
    pub reason: String,
}

impl CopyProgress {
    /// For a partition that has only these keys. A child of a split goes on from its parent's positions, since it has
    /// the same log, but cannot read the blocked items that went to its sibling.
    #[must_use]
    pub fn within(&self, keys: &EpkRange) -> CopyProgress {
        let mut own = self.clone();
        own.blocked.retain(|item| keys.contains(&item.key));
        own
    }
}

impl ContainerCopy {
    pub fn progress(&self, source: PartitionId) -> Option<&CopyProgress> {
        self.progress.get(&source.range).filter(|_| self.followed == Some(source.container))
    }
}

pub(super) fn target_of(key: &str) -> Option<ContainerId> {
    let Rid::Container(target) = Rid::parse(key.strip_prefix(KEY_PREFIX)?)? else { return None };
    Some(target)
}
