//! Containers that are filled from another's change feed, and how far each copy has come.
//!
//! The sidecars do the copying. They leave their place here, so that it outlives any of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::{Container, Schema, input};
use crate::{ContainerId, Epk, EpkRange, Error, Lsn, PartitionId, RangeId, Rid, Timestamp};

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
    followed: Option<ContainerId>,
    progress: BTreeMap<RangeId, CopyProgress>,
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

impl Schema {
    /// Each with its target.
    pub fn copies(&self) -> impl Iterator<Item = (&Arc<Container>, &ContainerCopy)> {
        self.copies.iter().filter_map(|(target, copy)| Some((self.container(*target)?, &**copy)))
    }

    pub fn source_of(&self, copy: &ContainerCopy) -> Option<&Arc<Container>> {
        self.container_named(&copy.source.database, &copy.source.container)
    }

    pub(super) fn set_copy(&mut self, target: ContainerId, copy: Option<ContainerCopy>) {
        let copies = Arc::make_mut(&mut self.copies);
        match copy {
            Some(copy) => copies.insert(target, copy.into()),
            None => copies.remove(&target),
        };
    }
}

pub(super) fn target_of(key: &str) -> Option<ContainerId> {
    let Rid::Container(target) = Rid::parse(key.strip_prefix(KEY_PREFIX)?)? else { return None };
    Some(target)
}

impl Draft {
    /// A copy that stays as it was declared keeps its progress.
    pub fn declare_copy(&mut self, target: ContainerId, source: Option<&CopySource>) -> Result<(), Error> {
        if self.schema.copies.get(&target).map(|copy| &copy.source) == source {
            return Ok(());
        }
        let copy =
            source.map(|source| ContainerCopy { source: source.clone(), followed: None, progress: <_>::default() });
        self.put_copy(target, copy);

        let schema = &self.schema;
        let upstream = |id: &ContainerId| Some(schema.source_of(schema.copies.get(id)?)?.id);
        if std::iter::successors(upstream(&target), upstream).take(schema.copies.len()).any(|id| id == target) {
            return Err(input::invalid("copyFrom leads back to the container itself"));
        }
        Ok(())
    }

    pub fn record_copy(
        &mut self,
        target: ContainerId,
        source: PartitionId,
        progress: &CopyProgress,
    ) -> Result<(), Error> {
        let is_followed =
            |copy: &ContainerCopy| self.schema.source_of(copy).is_some_and(|it| it.id == source.container);
        let copy = self.schema.copies.get(&target).map(|copy| ContainerCopy::clone(copy)).filter(is_followed);
        let mut copy = copy.ok_or_else(|| Error::not_found("The container no longer copies from this source."))?;
        if copy.followed.replace(source.container) != Some(source.container) {
            copy.progress.clear();
        }
        copy.progress.insert(source.range, progress.clone());
        self.put_copy(target, Some(copy));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::schema::{Command, DeclaredContainer, Executed};

    fn apply(schema: &mut Schema, executed: Result<Executed, Error>) -> Result<Option<ContainerId>, Error> {
        let executed = executed?;
        executed.edits.iter().try_for_each(|edit| schema.apply(edit))?;
        Ok(executed.container)
    }

    fn declare(schema: &mut Schema, id: &str, source: Option<&str>) -> Result<ContainerId, Error> {
        let declared = DeclaredContainer {
            database: "db".into(),
            definition: json!({"id": id, "partitionKey": {"paths": ["/pk"]}}),
            copy_from: source.map(|source| CopySource { database: "db".into(), container: source.into() }),
            ..DeclaredContainer::default()
        };
        apply(schema, schema.declare(&declared, Timestamp::default())).map(Option::unwrap)
    }

    #[test]
    fn progress_lasts_as_long_as_the_copy_and_its_source() {
        let mut schema = Schema::default();
        let target = declare(&mut schema, "new", Some("old")).unwrap();
        let source = PartitionId { container: declare(&mut schema, "old", None).unwrap(), range: RangeId(0) };
        let progress = CopyProgress { position: Lsn(7), ..CopyProgress::default() };
        let record = Command::RecordCopy { target, source, progress: progress.clone() };
        let recorded = |schema: &Schema, source| schema.copies().next().unwrap().1.progress(source).cloned();

        let executed = schema.execute(&record, Timestamp::default());
        apply(&mut schema, executed).unwrap();
        declare(&mut schema, "new", Some("old")).unwrap();
        assert_eq!(recorded(&schema, source), Some(progress));

        let executed = schema.undeclare("db", "old");
        apply(&mut schema, executed).unwrap();
        let successor = PartitionId { container: declare(&mut schema, "old", None).unwrap(), ..source };
        assert_eq!(recorded(&schema, successor), None);
        assert_eq!(schema.execute(&record, Timestamp::default()).unwrap_err().status, 404);

        let executed = schema.undeclare("db", "new");
        apply(&mut schema, executed).unwrap();
        assert!(schema.copies.is_empty());
    }

    #[test]
    fn a_ring_of_copies_is_refused() {
        let mut schema = Schema::default();
        declare(&mut schema, "a", Some("b")).unwrap();
        declare(&mut schema, "b", Some("c")).unwrap();
        for source in ["a", "c"] {
            assert!(declare(&mut schema, "c", Some(source)).unwrap_err().message.contains("leads back"));
        }
    }
}
