//! Copies a store into fresh files while it is in use, to be rid of a bad block.
//!
//! RocksDB can neither drop one table nor compact past a failed checksum, so a bad block stays, and blocks compaction,
//! long after its rows have been replaced. The spaces in use are therefore copied, a piece at a time, and every batch
//! that is written meanwhile goes to both stores. Once the last piece is there the two are equal, and can be exchanged.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use rocksdb::{DB, WriteBatch};

use super::database::{Database, prefixed};
use super::writer::{Copy, CopyCondition};
use super::{RocksDisk, checkpoint};
use crate::journal::Journal;
use crate::{Disk, KeyRange, Result, Space, StoreError};

/// Writes wait while a piece is copied.
const PIECE_BYTES: usize = 256 << 10;
/// Extensions of the store's folder. No person would choose them for a copy of their own.
const COPY: &str = "rewriting";
const REPLACED: &str = "rewritten";

impl RocksDisk {
    /// `spaces` lists those in use, and is called once writes go to both stores. `goes_on` is asked between pieces.
    /// After a failure nothing of the copy is left.
    pub fn rewrite(&self, spaces: impl FnOnce() -> Result<Vec<Space>>, goes_on: impl Fn() -> bool) -> Result<()> {
        let copy = self.folder.with_added_extension(COPY);
        let outcome = self.begin_rewrite(&copy).and_then(|()| {
            for space in spaces()? {
                let mut remaining = Some(KeyRange::ALL);
                while let Some(range) = remaining {
                    remaining = if goes_on() { self.copy_piece(space, range)? } else { return Err(abandoned()) };
                }
            }
            let copy = self.writer.gate.read().clone().ok_or_else(abandoned)?;
            let mut condition = copy.condition.lock();
            *condition =
                Some(CopyCondition::Whole).filter(|_| *condition == CopyCondition::Partial).ok_or_else(abandoned)?;
            Ok(())
        });
        if outcome.is_err() {
            *self.writer.gate.write() = None;
            remove(&copy)?;
        }
        outcome
    }

    fn begin_rewrite(&self, copy: &Path) -> Result<()> {
        *self.writer.gate.write() = None;
        remove(copy)?;
        let db =
            Database::new(DB::open_cf_descriptors(&self.settings.for_writing(), copy, self.settings.families(false))?);
        *self.writer.gate.write() = Some(Arc::new(Copy { db, condition: CopyCondition::Partial.into() }));
        Ok(())
    }

    /// Returns what is left of the range.
    fn copy_piece(&self, space: Space, range: KeyRange) -> Result<Option<KeyRange>> {
        let (between_batches, view) = (self.writer.gate.write(), self.live(space));
        let copy = &between_batches.as_ref().ok_or_else(abandoned)?.db;
        let (mut batch, mut remaining) = (WriteBatch::default(), None);
        for row in view.sweep(&range) {
            let (key, value) = row?;
            batch.put(prefixed(space, &key), value);
            if batch.size_in_bytes() >= PIECE_BYTES {
                remaining = Some(range.clone().after(&key));
                break;
            }
        }
        copy.write_without_wal(batch)?;
        parking_lot::RwLockWriteGuard::unlock_fair(between_batches);
        Ok(remaining)
    }

    /// Closes the store and, if a rewrite has run to its end, puts the copy in its place.
    pub fn close_and_exchange(self: Arc<Self>) -> Result<()> {
        let disk = self.into_sole();
        let (store, copy) = (disk.folder.clone(), disk.writer.gate.write().take());
        let is_whole =
            |copy: &Arc<Copy>| *copy.condition.lock() == CopyCondition::Whole && disk.writer.journal.check().is_ok();
        let Some(copy) = copy.filter(is_whole) else { return Ok(()) };
        // The copy has no journal, so it gets a checkpoint of everything.
        let last = disk.writer.journal.last();
        copy.db.write_without_wal(checkpoint::rows_of(&disk.writer.logs.freeze(), last, |_, _| true))?;
        copy.db.flush_or_fail(|| true)?;
        drop((copy, disk));
        Journal::create_empty(&store.with_added_extension(COPY), last)?;
        fs::rename(&store, store.with_added_extension(REPLACED))?;
        finish_exchange(&store)
    }
}

/// Clears up after a rewrite, wherever it was cut short. The old files are moved only once the new ones are whole.
pub fn finish_exchange(store: &Path) -> Result<()> {
    let (new, old) = (store.with_added_extension(COPY), store.with_added_extension(REPLACED));
    if !store.exists() && old.exists() && new.exists() {
        fs::rename(&new, store)?;
        File::open(store.parent().unwrap_or(store))?.sync_all()?;
    }
    if store.exists() { remove(&new).and(remove(&old)) } else { Ok(()) }
}

fn remove(folder: &Path) -> Result<()> {
    if folder.exists() { Ok(fs::remove_dir_all(folder)?) } else { Ok(()) }
}

fn abandoned() -> StoreError {
    StoreError::Io("the copy of the store was abandoned".into())
}
