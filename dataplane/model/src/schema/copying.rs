//! The changes to the schema that start a copy, end it, and record how far it has come.

use super::copy::{ContainerCopy, CopyProgress, CopySource};
use super::draft::Draft;
use super::input;
use crate::{ContainerId, Error, PartitionId};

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
    use crate::schema::{Command, DeclaredContainer, Executed, Schema};
    use crate::{Lsn, RangeId, Timestamp};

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
