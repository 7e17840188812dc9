//! A disk in memory that can lose what was not synced, as a real one does when the power fails.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::disk::Step;
use crate::{Batch, Direction, Disk, KeyRange, Result, Rows, Space, StoreError, View};

type Map = BTreeMap<Bytes, Bytes>;

/// Clones share one disk.
#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    spaces: BTreeMap<Space, Arc<Map>>,
    /// For each batch since the last sync, the values that it overwrote.
    unsynced: Vec<Vec<(Space, Bytes, Option<Bytes>)>>,
    fail_next_sync: bool,
}

impl Contents {
    fn set(&mut self, space: Space, key: Bytes, value: Option<Bytes>) -> Option<Bytes> {
        let rows = Arc::make_mut(self.spaces.entry(space).or_default());
        match value {
            Some(value) => rows.insert(key, value),
            None => rows.remove(&key),
        }
    }
}

impl MemoryDisk {
    pub fn unsynced_batches(&self) -> usize {
        self.0.lock().unsynced.len()
    }

    /// Makes the next synced write fail after it has reached the cache, as if the process died waiting for it.
    pub fn fail_next_sync(&self) {
        self.0.lock().fail_next_sync = true;
    }

    /// Loses all but the first `kept` of the unsynced batches.
    pub fn crash(&self, kept: usize) {
        let mut contents = self.0.lock();
        contents.fail_next_sync = false;
        let unsynced = std::mem::take(&mut contents.unsynced);
        for (space, key, value) in unsynced.into_iter().skip(kept).flatten().rev() {
            contents.set(space, key, value);
        }
    }

    /// The spaces that hold any row.
    pub fn spaces(&self) -> Vec<Space> {
        self.0.lock().spaces.iter().filter(|(_, rows)| !rows.is_empty()).map(|(space, _)| *space).collect()
    }

    fn rows(&self, space: Space) -> Arc<Map> {
        self.0.lock().spaces.get(&space).cloned().unwrap_or_default()
    }
}

impl Disk for MemoryDisk {
    fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        let mut contents = self.0.lock();
        let mut overwritten = Vec::with_capacity(batch.steps.len());
        for (space, step) in batch.steps {
            match step {
                Step::Set(key, value) => overwritten.push((space, key.clone(), contents.set(space, key, value))),
                Step::Clear(range) => {
                    let rows = Arc::make_mut(contents.spaces.entry(space).or_default());
                    let cleared = rows.extract_if(range.bounds(), |_, _| true);
                    overwritten.extend(cleared.map(|(key, value)| (space, key, Some(value))));
                }
            }
        }
        contents.unsynced.push(overwritten);
        if sync && contents.fail_next_sync {
            return Err(StoreError::Io("the power failed".into()));
        }
        if sync {
            contents.unsynced.clear();
        }
        Ok(())
    }

    fn live(&self, space: Space) -> Arc<dyn View> {
        Arc::new(Live(self.clone(), space))
    }

    fn snapshot(&self, space: Space) -> Arc<dyn View> {
        Arc::new(Frozen(self.rows(space)))
    }
}

struct Live(MemoryDisk, Space);

impl View for Live {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.0.rows(self.1).get(key).cloned())
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        scan(self.0.rows(self.1), range.clone(), direction)
    }
}

struct Frozen(Arc<Map>);

impl View for Frozen {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.0.get(key).cloned())
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        scan(self.0.clone(), range.clone(), direction)
    }
}

fn scan(rows: Arc<Map>, range: KeyRange, direction: Direction) -> Rows<'static> {
    let mut left = range.bounds();
    Box::new(std::iter::from_fn(move || {
        let mut remaining = rows.range(left.clone());
        let (key, value) = if direction == Direction::Forward { remaining.next() } else { remaining.next_back() }?;
        let passed = if direction == Direction::Forward { &mut left.0 } else { &mut left.1 };
        *passed = std::ops::Bound::Excluded(key.clone());
        Some(Ok((key.clone(), value.clone())))
    }))
}
