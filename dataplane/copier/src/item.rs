//! Brings the target's copy of one item into line with the source.
//!
//! The target is read first, then the source, and the write is conditional on what the target held. So a sidecar that
//! is late, or that repeats another's work, never puts an older version over a newer one.

use std::collections::BTreeSet;

use orrery_admin::AdminClient;
use orrery_admin::items::{self, Stored};
use orrery_model::changes::{self, Change};
use orrery_model::error::substatus;
use orrery_model::request::{ItemOperation, Scope, Triggers};
use orrery_model::schema::{BlockedItem, Container};
use orrery_model::{Epk, EpkRange, Error, Operation, PartitionId};

/// How often one place is tried at once while others write to it.
const ATTEMPTS_MAX: usize = 5;

pub struct Copier {
    pub node: AdminClient,
    pub partition: PartitionId,
    /// Those of that partition. It answers for any other as if it had split.
    pub keys: EpkRange,
    pub source: Container,
    pub target: Container,
    pub target_partitions: Vec<(PartitionId, EpkRange)>,
}

/// An item of the source that may have changed.
#[derive(Clone)]
pub struct Job {
    /// It is stored under one of them.
    pub keys: Vec<Epk>,
    pub id: String,
    /// The target's keys under which it has been, or should be.
    pub places: BTreeSet<Epk>,
    /// Whether its newest version may belong in none of those, so that the source must be asked.
    is_unplaced: bool,
}

impl Job {
    pub fn retry(blocked: &BlockedItem) -> Job {
        Job { keys: vec![blocked.key.clone()], id: blocked.id.clone(), places: BTreeSet::new(), is_unplaced: true }
    }

    /// Adds another change of the same item.
    pub fn absorb(&mut self, other: &Job) {
        self.places.extend(other.places.iter().cloned());
        self.is_unplaced |= other.is_unplaced;
    }
}

/// Why the target does not take an item. Unlike an [`Error`] it holds up no other item.
type Refused = Option<String>;

impl Copier {
    pub fn job(&self, change: &Change<'_>) -> Result<Job, Error> {
        let mut keys = match change.current.or(change.previous) {
            Some(version) => self.source_keys(version)?,
            None => vec![change.key.clone().ok_or_else(items::unreadable)?],
        };
        keys.retain(|key| self.keys.contains(key));
        let mut job = Job { keys, id: change.id.to_string(), places: BTreeSet::new(), is_unplaced: false };
        for version in change.current.into_iter().chain(change.previous) {
            for key in &job.keys {
                match self.place(key, version) {
                    Ok(place) => drop(job.places.insert(place)),
                    Err(_) => job.is_unplaced = true,
                }
            }
        }
        job.places.extend(change.key.clone().filter(|_| self.keeps_keys()));
        Ok(job)
    }

    pub async fn settle(&self, mut job: Job) -> Result<Option<BlockedItem>, Error> {
        let mut refused = None;
        if job.is_unplaced
            && let Some((key, item)) = self.read_source(&job).await?
        {
            match self.place(&key, &item.json) {
                Ok(place) => drop(job.places.insert(place)),
                Err(error) => refused = Some(error.message),
            }
        }
        for place in &job.places {
            refused = self.settle_place(&job, place).await?.or(refused);
        }
        let Some(reason) = refused else { return Ok(None) };
        Ok(self.read_source(&job).await?.map(|(key, _)| BlockedItem { key, id: job.id, reason }))
    }

    async fn settle_place(&self, job: &Job, place: &Epk) -> Result<Refused, Error> {
        let partition = self.target_partitions.iter().find(|(_, keys)| keys.contains(place));
        let (partition, _) = partition.ok_or_else(|| Error::unavailable("The target has no partitions yet."))?;
        let write = |operation| {
            let operation = Operation::Item { operation, triggers: Triggers::default() };
            items::call(&self.node, *partition, Scope::Key(place.clone()), operation)
        };
        let delete = |held: Stored| ItemOperation::Delete { id: job.id.clone(), if_match: Some(held.etag) };
        let mut refused = None;
        for _ in 0..ATTEMPTS_MAX {
            let held = items::read(&self.node, *partition, place, &job.id).await?;
            let wanted = self.read_source(job).await?;
            let wanted = wanted.filter(|(key, item)| self.place(key, &item.json).as_ref() == Ok(place));
            let operation = match (held, wanted.map(|(_, item)| item.json)) {
                (Some(held), wanted) if !self.is_copy_of(job, &held.json) => {
                    return Ok(wanted.map(|_| "Another item has the same id and the same new partition key.".into()));
                }
                (Some(held), Some(wanted)) if changes::have_same_content(&held.json, &wanted) => return Ok(None),
                (None, None) => return Ok(None),
                (None, Some(_)) if refused.is_some() => return Ok(refused),
                (None, Some(wanted)) => ItemOperation::Create { body: wanted.into() },
                // A copy that cannot be replaced goes, so that two items can exchange their unique keys.
                (Some(held), Some(_)) if refused.is_some() => delete(held),
                (Some(held), Some(wanted)) => {
                    ItemOperation::Replace { id: job.id.clone(), body: wanted.into(), if_match: Some(held.etag) }
                }
                (Some(held), None) => delete(held),
            };
            match write(operation).await {
                Ok(_) => return Ok(refused),
                Err(error) => match (error.status, error.substatus) {
                    (404, 0) | (412, _) => {}
                    (400 | 409 | 413, _) | (403, substatus::LOGICAL_PARTITION_FULL) => refused = Some(error.message),
                    _ => return Err(error),
                },
            }
        }
        Err(Error::unavailable(format!("The target's item {:?} keeps changing.", job.id)))
    }

    async fn read_source(&self, job: &Job) -> Result<Option<(Epk, Stored)>, Error> {
        for key in &job.keys {
            if let Some(item) = items::read(&self.node, self.partition, key, &job.id).await? {
                return Ok(Some((key.clone(), item)));
            }
        }
        Ok(None)
    }

    fn keeps_keys(&self) -> bool {
        self.source.settings.partition_key == self.target.settings.partition_key
    }

    fn source_keys(&self, item: &str) -> Result<Vec<Epk>, Error> {
        let definition = &self.source.settings.partition_key;
        changes::possible_keys(item, definition)?.iter().map(|values| definition.epk(values)).collect()
    }

    /// The target's key for an item that the source has under `key`.
    fn place(&self, key: &Epk, item: &str) -> Result<Epk, Error> {
        let definition = &self.target.settings.partition_key;
        if self.keeps_keys() { Ok(key.clone()) } else { definition.epk(&changes::possible_keys(item, definition)?[0]) }
    }

    /// A copy still holds the properties that made its key in the source.
    fn is_copy_of(&self, job: &Job, held: &str) -> bool {
        self.source_keys(held).is_ok_and(|keys| keys.iter().any(|key| job.keys.contains(key)))
    }
}
