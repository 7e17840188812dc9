//! Copies a store into fresh files while it is in use, to be rid of a bad block.
//!
//! RocksDB can neither drop one table nor compact past a failed checksum, so a bad block stays, and blocks compaction,
//! long after its rows have been replaced. The spaces in use are therefore copied, a piece at a time, and every batch
//! that is written meanwhile goes to both stores. Once the last piece is there the two are equal, and can be exchanged.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use rocksdb::{DB, WriteBatch};

use super::database::{family, prefixed};
use super::{RocksDisk, tally};
use crate::{Disk, KeyRange, Result, Space, StoreError};

/// Writes wait while a piece is copied.
const PIECE_BYTES: usize = 256 << 10;
/// Extensions of the store's folder. No person would choose them for a copy of their own.
const COPY: &str = "rewriting";
const REPLACED: &str = "rewritten";

pub struct Rewrite {
    db: DB,
    is_whole: bool,
}

impl Rewrite {
    pub fn mirror(&self, batch: &WriteBatch) -> Result<()> {
        Ok(self.db.write_without_wal(WriteBatch::from_data(batch.data()))?)
    }
}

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
            self.writer.lock().rewrite.as_mut().map(|rewrite| rewrite.is_whole = true).ok_or_else(abandoned)
        });
        if outcome.is_err() {
            self.writer.lock().rewrite = None;
            remove(&copy)?;
        }
        outcome
    }

    fn begin_rewrite(&self, copy: &Path) -> Result<()> {
        remove(copy)?;
        let db = DB::open_cf_descriptors(&self.settings.for_writing(), copy, self.settings.families())?;
        let mut writer = self.writer.lock();
        db.write_without_wal(tally::start_at(&db, writer.batches))?;
        writer.rewrite = Some(Rewrite { db, is_whole: false });
        Ok(())
    }

    /// Returns what is left of the range.
    fn copy_piece(&self, space: Space, range: KeyRange) -> Result<Option<KeyRange>> {
        let (writer, view) = (self.writer.lock(), self.live(space));
        let copy = &writer.rewrite.as_ref().ok_or_else(abandoned)?.db;
        let (mut batch, mut remaining) = (WriteBatch::default(), None);
        for row in view.sweep(&range) {
            let (key, value) = row?;
            batch.put_cf(family(copy, space), prefixed(space, &key), value);
            if batch.size_in_bytes() >= PIECE_BYTES {
                remaining = Some(range.clone().after(&key));
                break;
            }
        }
        copy.write_without_wal(batch)?;
        parking_lot::MutexGuard::unlock_fair(writer);
        Ok(remaining)
    }

    /// Closes the store and, if a rewrite has run to its end, puts the copy in its place.
    pub fn close_and_exchange(self: Arc<Self>) -> Result<()> {
        let (store, rewrite) = (self.folder.clone(), self.writer.lock().rewrite.take());
        self.close();
        let Some(Rewrite { db, is_whole: true }) = rewrite else { return Ok(()) };
        [Space::Node, Space::Log(0)].into_iter().try_for_each(|space| db.flush_cf(family(&db, space)))?;
        drop(db);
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
