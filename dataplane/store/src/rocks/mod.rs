//! The disk of a real node: one RocksDB database, so that one fsync serves every replica.
//!
//! Raft logs have a column family of their own, because their rows are written once and soon cleared. Both families
//! share the write-ahead log, which is what keeps batches in order across a crash.

mod admission;
mod database;
pub mod examine;
mod merging;
mod rewrite;
mod settings;
mod tally;
#[cfg(test)]
mod tests;
mod view;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rocksdb::{DB, WriteBatch, properties};

use self::database::{Database, bounds, family, prefix, prefixed};
use self::rewrite::Rewrite;
pub use self::settings::RocksOptions;
use self::settings::Settings;
use self::tally::Seal;
use self::view::RocksView;
use crate::disk::Step;
use crate::{Batch, Disk, KeyRange, Result, Space, View};

const ROW_OVERHEAD_BYTES: usize = 16;
const CLEARED_REMEMBERED: usize = 64;

pub struct RocksDisk {
    db: Arc<Database>,
    folder: PathBuf,
    settings: Settings,
    writer: Mutex<Writer>,
    has_lost_writes: bool,
    state_bytes_written: AtomicU64,
}

#[derive(Default)]
struct Writer {
    /// See [`tally`].
    batches: u64,
    seal: Option<Seal>,
    rewrite: Option<Rewrite>,
    /// The last spaces of state that were cleared, and whose files may still hold them.
    cleared: Vec<Space>,
}

impl RocksDisk {
    fn new(db: DB, folder: &Path, settings: Settings, writer: Writer, has_lost_writes: bool) -> RocksDisk {
        let db = Arc::new(Database { db, has_bad_block: false.into() });
        let (folder, writer) = (folder.into(), Mutex::new(writer));
        RocksDisk { db, folder, settings, writer, has_lost_writes, state_bytes_written: 0.into() }
    }

    /// Returns once other threads have let go of the store and its views, and the files are closed.
    pub fn close(self: Arc<Self>) {
        // Or a compaction that somebody waits for would run to its end.
        self.db.cancel_all_background_work(false);
        while Arc::strong_count(&self) > 1 || Arc::strong_count(&self.db) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Deletions count too.
    pub fn rows_written(&self) -> u64 {
        self.db.latest_sequence_number()
    }

    /// Whether a read has met a failed checksum since the store was opened.
    pub fn has_bad_block(&self) -> bool {
        self.db.has_bad_block.load(Ordering::Relaxed)
    }

    /// The flushes and compactions that have failed since the store was opened. RocksDB tries each again.
    pub fn background_failures(&self) -> u64 {
        self.db.property_int_value(properties::BACKGROUND_ERRORS).ok().flatten().unwrap_or_default()
    }

    /// Gives back the space of deleted rows, by rewriting every file that they may be in.
    pub fn compact(&self) {
        for space in [Space::Log(0), Space::Node] {
            self.db.compact_range_cf(family(&self.db, space), None::<&[u8]>, None::<&[u8]>);
        }
    }

    pub fn has_cleared_spaces(&self) -> bool {
        !self.writer.lock().cleared.is_empty()
    }

    /// Gives back the space of the replicas and snapshots that have been cleared.
    pub fn compact_cleared_spaces(&self) {
        let cleared = std::mem::take(&mut self.writer.lock().cleared);
        for (space, (start, end)) in cleared.into_iter().map(|space| (space, bounds(space))) {
            self.db.compact_range_cf(family(&self.db, space), Some(start), Some(end));
        }
    }
}

impl Disk for RocksDisk {
    fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        let (mut bytes, mut state_bytes) = (ROW_OVERHEAD_BYTES, 0);
        for (space, step) in &batch.steps {
            let Step::Set(key, value) = step else { continue };
            let row_bytes = ROW_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len);
            bytes += row_bytes;
            state_bytes += if matches!(space, Space::Log(_)) { 0 } else { row_bytes as u64 };
        }
        self.state_bytes_written.fetch_add(state_bytes, Ordering::Relaxed);
        let mut rocks = WriteBatch::with_capacity_bytes(bytes);
        let (state, log) = (family(&self.db, Space::Node), family(&self.db, Space::Log(0)));
        let (mut full_key, writer) = (Vec::new(), &mut *self.writer.lock());
        for (space, step) in batch.steps {
            let family = if matches!(space, Space::Log(_)) { log } else { state };
            match step {
                Step::Set(key, value) => {
                    full_key.clear();
                    full_key.extend_from_slice(&prefix(space));
                    full_key.extend_from_slice(&key);
                    match value {
                        Some(value) => rocks.put_cf(family, &full_key, value),
                        None => rocks.delete_cf(family, &full_key),
                    }
                }
                Step::Clear(range) => {
                    rocks.delete_range_cf(family, prefixed(space, &range.start), prefixed(space, &range.end));
                    if range == KeyRange::ALL && matches!(space, Space::State(_)) {
                        writer.cleared.truncate(CLEARED_REMEMBERED - 1);
                        writer.cleared.insert(0, space);
                    }
                }
            }
        }
        writer.batches += 1;
        tally::count(&mut rocks, [state, log], writer.batches);
        writer.rewrite.take_if(|rewrite| rewrite.mirror(&rocks).is_err());
        self.db.write(rocks)?;
        if sync {
            self.db.flush_wal(true)?;
            writer.seal.iter().try_for_each(|seal| seal.set(writer.batches))?;
        }
        Ok(())
    }

    fn live(&self, space: Space) -> Arc<dyn View> {
        Arc::new(RocksView::live(self.db.clone(), space))
    }

    fn snapshot(&self, space: Space) -> Arc<dyn View> {
        Arc::new(RocksView::snapshot(self.db.clone(), space, self.settings.cache.clone()))
    }

    fn bytes_in(&self, space: Space) -> u64 {
        let (start, end) = bounds(space);
        self.db.get_approximate_sizes_cf(family(&self.db, space), &[rocksdb::Range::new(&start, &end)]).iter().sum()
    }

    fn has_lost_writes(&self) -> bool {
        self.has_lost_writes
    }
}
