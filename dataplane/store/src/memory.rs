//! A disk in memory that fails as real ones do: it loses what was not synced when the power fails, its blocks go bad,
//! it fills up, and it can be put back to an earlier state.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::disk::Step;
use crate::{Batch, BatchNumber, Direction, Disk, KeyRange, Result, Rows, Space, StoreError, View};

type Map = BTreeMap<Bytes, Bytes>;

/// Clones share one disk.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<Contents>>);

#[derive(Clone, Default)]
struct Contents {
    spaces: BTreeMap<Space, Arc<Map>>,
    /// For each batch since the last that was synced, the values that it overwrote.
    unsynced: VecDeque<Vec<(Space, Bytes, Option<Bytes>)>>,
    written: u64,
    fail_next_sync: bool,
    /// The rows whose checksums fail. As in a log-structured store, a row that is written again is sound.
    bad_rows: BTreeMap<Space, Arc<BTreeSet<Bytes>>>,
    bytes: u64,
    capacity_bytes: Option<u64>,
    has_lost_writes: bool,
}

impl Contents {
    fn set(&mut self, space: Space, key: Bytes, value: Option<Bytes>) -> Option<Bytes> {
        if let Some(bad) = self.bad_rows.get_mut(&space).filter(|bad| bad.contains(&key)) {
            Arc::make_mut(bad).remove(&key);
        }
        let (rows, key_bytes) = (Arc::make_mut(self.spaces.entry(space).or_default()), key.len());
        let size = |value: &Option<Bytes>| value.as_ref().map_or(0, |value| (key_bytes + value.len()) as u64);
        self.bytes += size(&value);
        let replaced = match value {
            Some(value) => rows.insert(key, value),
            None => rows.remove(&key),
        };
        self.bytes -= size(&replaced);
        replaced
    }

    fn undo(&mut self, batch: Vec<(Space, Bytes, Option<Bytes>)>) {
        batch.into_iter().rev().for_each(|(space, key, value)| drop(self.set(space, key, value)));
    }
}

impl MemoryDisk {
    pub fn unsynced_batches(&self) -> usize {
        self.0.lock().unsynced.len()
    }

    /// Makes the next sync fail, as if the process died waiting for it.
    pub fn fail_next_sync(&self) {
        self.0.lock().fail_next_sync = true;
    }

    /// Of the unsynced batches, the logs keep the first `logs_kept`, and the other spaces at least as many.
    pub fn crash(&self, logs_kept: usize, others_kept: usize) {
        let mut contents = self.0.lock();
        contents.fail_next_sync = false;
        for (place, mut batch) in std::mem::take(&mut contents.unsynced).into_iter().enumerate().skip(logs_kept).rev() {
            batch.retain(|(space, ..)| space.is_log() || place >= others_kept);
            contents.undo(batch);
        }
    }

    /// Puts the logs back to those of an earlier copy, as when the journal has lost its end and the tables have not.
    pub fn lose_logs_since(&self, copy: &MemoryDisk) {
        let earlier: Vec<_> = copy.0.lock().spaces.clone().into_iter().filter(|(space, _)| space.is_log()).collect();
        let mut contents = self.0.lock();
        contents.unsynced.clear();
        for (space, rows) in contents.spaces.clone().into_iter().filter(|(space, _)| space.is_log()) {
            rows.keys().for_each(|key| drop(contents.set(space, key.clone(), None)));
        }
        for (space, rows) in earlier {
            rows.iter().for_each(|(key, value)| drop(contents.set(space, key.clone(), Some(value.clone()))));
        }
        contents.has_lost_writes = true;
    }

    /// Another disk, with what this one holds now.
    #[must_use]
    pub fn copy(&self) -> MemoryDisk {
        MemoryDisk(Arc::new(Mutex::new(Contents {
            unsynced: VecDeque::new(),
            fail_next_sync: false,
            ..self.0.lock().clone()
        })))
    }

    /// Has the disk admit, until its next sync, that it once held more. For a copy that stands for a log cut short.
    pub fn admit_lost_writes(&self) {
        self.0.lock().has_lost_writes = true;
    }

    /// Has every read of the row fail its checksum.
    pub fn spoil(&self, space: Space, key: Bytes) {
        Arc::make_mut(self.0.lock().bad_rows.entry(space).or_default()).insert(key);
    }

    pub fn has_bad_rows(&self, space: Space) -> bool {
        self.0.lock().bad_rows.get(&space).is_some_and(|bad| !bad.is_empty())
    }

    /// A batch that would grow the rows beyond this is refused whole.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.0.lock().capacity_bytes = bytes;
    }

    pub fn used_bytes(&self) -> u64 {
        self.0.lock().bytes
    }

    pub fn available_bytes(&self) -> Option<u64> {
        let contents = self.0.lock();
        contents.capacity_bytes.map(|capacity| capacity.saturating_sub(contents.bytes))
    }

    /// Good and bad alike.
    pub fn keys(&self, space: Space) -> Vec<Bytes> {
        self.frozen(space).rows.keys().cloned().collect()
    }

    /// The spaces that hold any row.
    pub fn spaces(&self) -> Vec<Space> {
        self.0.lock().spaces.iter().filter(|(_, rows)| !rows.is_empty()).map(|(space, _)| *space).collect()
    }

    fn frozen(&self, space: Space) -> Frozen {
        let contents = self.0.lock();
        Frozen {
            rows: contents.spaces.get(&space).cloned().unwrap_or_default(),
            bad: contents.bad_rows.get(&space).cloned(),
        }
    }
}

impl Disk for MemoryDisk {
    fn write(&self, batch: Batch) -> Result<BatchNumber> {
        let mut contents = self.0.lock();
        let (mut overwritten, bytes_before) = (Vec::with_capacity(batch.steps.len()), contents.bytes);
        for (space, step) in batch.steps {
            match step {
                Step::Set(key, value) => overwritten.push((space, key.clone(), contents.set(space, key, value))),
                Step::Rows(rows, _) => {
                    overwritten
                        .extend(rows.rows().map(|(key, value)| (space, key.clone(), contents.set(space, key, value))));
                }
                Step::Clear(range) => {
                    let rows = contents.spaces.get(&space).into_iter().flat_map(|rows| rows.range(range.bounds()));
                    for key in Vec::from_iter(rows.map(|(key, _)| key.clone())) {
                        overwritten.push((space, key.clone(), contents.set(space, key, None)));
                    }
                }
            }
        }
        if contents.capacity_bytes.is_some_and(|capacity| contents.bytes > capacity.max(bytes_before)) {
            contents.undo(overwritten);
            return Err(StoreError::Full("the batch does not fit".into()));
        }
        contents.unsynced.push_back(overwritten);
        contents.written += 1;
        Ok(BatchNumber(contents.written))
    }

    fn sync(&self, through: BatchNumber) -> Result<()> {
        let mut contents = self.0.lock();
        if contents.fail_next_sync {
            return Err(StoreError::Io("the power failed".into()));
        }
        let synced = contents.unsynced.len().saturating_sub((contents.written - through.0) as usize);
        contents.unsynced.drain(..synced);
        contents.has_lost_writes = false;
        Ok(())
    }

    fn live(&self, space: Space) -> Arc<dyn View> {
        Arc::new(Live(self.clone(), space))
    }

    fn snapshot(&self, space: Space) -> Arc<dyn View> {
        Arc::new(self.frozen(space))
    }

    fn bytes_in(&self, space: Space) -> u64 {
        self.frozen(space).rows.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum()
    }

    fn has_lost_writes(&self) -> bool {
        self.0.lock().has_lost_writes
    }
}

struct Live(MemoryDisk, Space);

impl View for Live {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.0.frozen(self.1).get(key)
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        self.0.frozen(self.1).into_rows(range, direction)
    }
}

#[derive(Clone)]
struct Frozen {
    rows: Arc<Map>,
    bad: Option<Arc<BTreeSet<Bytes>>>,
}

impl Frozen {
    fn check(&self, key: &[u8]) -> Result<()> {
        let is_bad = self.bad.as_ref().is_some_and(|bad| bad.contains(key));
        if is_bad { Err(StoreError::Corrupt("a block's checksum does not match".into())) } else { Ok(()) }
    }

    fn into_rows(self, range: &KeyRange, direction: Direction) -> Rows<'static> {
        let mut left = range.bounds();
        Box::new(std::iter::from_fn(move || {
            let mut remaining = self.rows.range(left.clone());
            let (key, value) = if direction == Direction::Forward { remaining.next() } else { remaining.next_back() }?;
            let passed = if direction == Direction::Forward { &mut left.0 } else { &mut left.1 };
            *passed = std::ops::Bound::Excluded(key.clone());
            Some(self.check(key).map(|()| (key.clone(), value.clone())))
        }))
    }
}

impl View for Frozen {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.check(key).map(|()| self.rows.get(key).cloned())
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        self.clone().into_rows(range, direction)
    }
}
