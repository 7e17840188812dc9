//! Reads every row of a node in the background, a piece a tick, for two ends.
//!
//! The *scrub* only reads, which verifies checksums. It finds a bad block while the other replicas are still sound.
//!
//! An *audit* finds what no checksum can: copies that are whole and differ. The hub logs one from time to time, and
//! every replica in every region takes a snapshot as it applies that entry. It sums all the rows, which must agree within
//! its region, and the confirmed items, which must agree everywhere. The catalog's leader compares the sums.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::{Item, Lsn, PartitionId};
use orrery_store::changes::Shadow;
use orrery_store::digest::Digest;
use orrery_store::log::Logged;
use orrery_store::{KeyRange, KeyReader, Result, Space, StoreError, Table, View, codec, items};
use serde::{Deserialize, Serialize};

use crate::api::Event;
use crate::env::Env;
use crate::job::Job;
use crate::registry::spaces_in_use;

/// With a piece a tick, 5 MB a second.
const PIECE_BYTES: usize = 512 << 10;
/// The scrub rests for this many times as long as it has read.
const REST_FACTOR: u32 = 4;
const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(2);
const AUDITS_MAX: usize = 64;

/// What one replica summed at one audit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sums {
    pub partition: PartitionId,
    /// In the Raft log of its region.
    pub index: u64,
    pub rows: Digest,
    /// The items and the conflicts feed as they were at that LSN, unless the rows cannot tell.
    pub confirmed: Option<(Lsn, Digest)>,
}

pub struct Sweep {
    view: Arc<dyn View>,
    range: KeyRange,
    /// For an audit: those of the rows before the range.
    sums: Option<Sums>,
}

#[derive(Debug)]
pub struct Swept {
    remaining: Option<KeyRange>,
    sums: Option<Sums>,
}

impl Sweep {
    pub fn audit(view: Arc<dyn View>, sums: Sums) -> Sweep {
        Sweep { view, range: KeyRange::ALL, sums: Some(sums) }
    }

    pub fn run(self) -> Result<Swept> {
        let (mut sums, mut bytes) = (self.sums, 0);
        for row in self.view.sweep(&self.range) {
            let (key, value) = row?;
            sums.iter_mut().try_for_each(|sums| sums.add(&*self.view, &key, &value))?;
            bytes += key.len() + value.len();
            if bytes >= PIECE_BYTES {
                return Ok(Swept { remaining: Some(self.range.clone().after(&key)), sums });
            }
        }
        Ok(Swept { remaining: None, sums })
    }
}

impl Sums {
    /// Tentative versions, and the entries that were applied along with the audit's, are taken out again.
    fn add(&mut self, view: &dyn View, key: &Bytes, value: &Bytes) -> Result<()> {
        self.rows.add(key, value);
        let Some((lsn, digest)) = &mut self.confirmed else { return Ok(()) };
        let mut replace = |key: &[u8], present: Option<Bytes>, wanted: Option<Bytes>| {
            present.into_iter().for_each(|value| digest.remove(key, &value));
            wanted.into_iter().for_each(|value| digest.add(key, &value));
        };
        let row_of = |item: Option<Item>| item.as_ref().map(codec::encode);
        if Table::Item.holds(key) || Table::Conflict.holds(key) {
            replace(key, None, Some(value.clone()));
        } else if Table::Shadow.holds(key) {
            let address = Table::Item.key().raw(&key[1..]);
            replace(&address, view.get(&address)?, row_of(codec::decode::<Shadow>(value)?.confirmed));
        } else if Table::Log.holds(key) && KeyReader::new(key).number()? > lsn.index() {
            let Logged { entry, items_before, rows_before } = codec::decode(value)?;
            for (version, before) in entry.items.into_iter().zip(items_before) {
                replace(&items::row_key(Table::Item, &entry.key, version.id), row_of(version.item), row_of(before));
            }
            for ((key, after), before) in entry.rows.into_iter().zip(rows_before) {
                if Table::Conflict.holds(&key) {
                    replace(&key, after, before);
                }
            }
        }
        Ok(())
    }
}

/// What the node must act on.
pub enum Finding {
    Sums(Sums),
    InAudit(PartitionId, StoreError),
    InScrub(Space, StoreError),
}

enum Running {
    Audit(PartitionId, Arc<dyn View>),
    Scrub(Space),
}

pub struct Sweeper {
    audits: VecDeque<Sweep>,
    /// What this scrub has yet to read, the next last.
    unscrubbed: Vec<(Space, KeyRange)>,
    /// When the scrub began, while one is under way, or else when the next is due.
    scrub_at: Duration,
    is_scrubbing: bool,
    running: Option<Running>,
}

impl Sweeper {
    pub fn new(now: Duration) -> Sweeper {
        let (audits, unscrubbed) = Default::default();
        Sweeper { audits, unscrubbed, scrub_at: now + FIRST_SCRUB_AFTER, is_scrubbing: false, running: None }
    }

    pub fn add_audit(&mut self, audit: Sweep) {
        self.audits.retain(|other| other.sums.map(|sums| sums.partition) != audit.sums.map(|sums| sums.partition));
        if self.audits.len() < AUDITS_MAX {
            self.audits.push_back(audit);
        }
    }

    pub fn tick(&mut self, env: &mut Env) -> Result<()> {
        // Their snapshots would keep the disk from freeing what is deleted.
        if env.room_bytes == 0 {
            self.audits.clear();
        }
        if self.running.is_some() || !env.has_room_for_job() {
            return Ok(());
        }
        if self.is_scrubbing && self.unscrubbed.is_empty() {
            let rest = env.tuning.scrub_pause.max(env.since(self.scrub_at) * REST_FACTOR);
            (self.is_scrubbing, self.scrub_at) = (false, env.now + rest);
            env.event(Event::Scrubbed);
        } else if !self.is_scrubbing && env.now >= self.scrub_at {
            self.unscrubbed = spaces_in_use(&*env.disk)?.into_iter().map(|space| (space, KeyRange::ALL)).collect();
            (self.is_scrubbing, self.scrub_at) = (true, env.now);
        }
        if let Some(audit) = self.audits.pop_front() {
            self.running = audit.sums.map(|sums| Running::Audit(sums.partition, audit.view.clone()));
            env.start(Job::sweep(audit));
        } else if let Some((space, range)) = self.unscrubbed.pop() {
            self.running = Some(Running::Scrub(space));
            env.start(Job::sweep(Sweep { view: env.disk.snapshot(space), range, sums: None }));
        }
        Ok(())
    }

    pub fn finish(&mut self, swept: Result<Swept>) -> Option<Finding> {
        match (self.running.take()?, swept) {
            (Running::Audit(partition, _), Err(fault)) => return Some(Finding::InAudit(partition, fault)),
            (Running::Scrub(space), Err(fault)) => return Some(Finding::InScrub(space, fault)),
            (Running::Audit(..), Ok(Swept { remaining: None, sums })) => return sums.map(Finding::Sums),
            (Running::Audit(_, view), Ok(Swept { remaining: Some(range), sums })) => {
                self.audits.push_front(Sweep { view, range, sums });
            }
            (Running::Scrub(space), Ok(swept)) => self.unscrubbed.extend(swept.remaining.map(|range| (space, range))),
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use orrery_model::{Epk, Timestamp};
    use orrery_store::log::{self, Cause, Entry};
    use orrery_store::{Batch, Disk, MemoryDisk};

    use super::*;

    fn confirmed_digest(rows: Vec<(Bytes, Bytes)>) -> Digest {
        let (disk, mut batch) = (MemoryDisk::default(), Batch::default());
        rows.into_iter().for_each(|(key, value)| batch.put(Space::State(1), key, value));
        disk.write(batch, true).unwrap();
        let confirmed = Some((Lsn(1), Digest::default()));
        let sums = Sums { partition: PartitionId::default(), index: 1, rows: Digest::default(), confirmed };
        Sweep::audit(disk.snapshot(Space::State(1)), sums).run().unwrap().sums.unwrap().confirmed.unwrap().1
    }

    #[test]
    fn a_conflict_that_was_applied_along_with_the_audit_is_left_out_of_it() {
        let row = |table: Table, name: &str| (Bytes::from(table.key().raw(name.as_bytes())), Bytes::from("value"));
        let (early, late, other) = (row(Table::Conflict, "a"), row(Table::Conflict, "b"), row(Table::Unresolved, "c"));
        let entry = Entry {
            lsn: Lsn(2),
            confirmed: Timestamp(0),
            cause: Cause::Resolution,
            key: Epk::default(),
            items: Vec::new(),
            rows: [late.clone(), other.clone()].map(|(key, value)| (key, Some(value))).into(),
        };
        let logged = codec::encode(&Logged { entry, items_before: Vec::new(), rows_before: vec![None, None] });
        let at_the_audit = confirmed_digest(vec![early.clone()]);
        assert_ne!(at_the_audit, confirmed_digest(vec![early.clone(), late.clone()]));
        assert_eq!(at_the_audit, confirmed_digest(vec![early, late, other, (log::row_key(2).into(), logged)]));
    }
}
