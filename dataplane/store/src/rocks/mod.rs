//! The disk of a real node: one journal, so that one sync serves every replica, and one RocksDB database.
//!
//! ```text
//!                ┌─▶ journal ─────────────── sync ─▶ segments ─┐ freed by
//! batch ─▶ writer┼─▶ logs, in memory ─────┐                    │ each checkpoint
//!                └─▶ RocksDB's memtable ◀─┴─ flush ─▶ tables  ◀┘
//! ```
//!
//! An item reaches the device twice: in a Raft entry in the journal, and later in a table. Applying the entry journals
//! only a reference to it.

mod admission;
mod checkpoint;
mod database;
pub mod examine;
mod logs;
mod merging;
mod migration;
mod pace;
mod record;
mod rewrite;
mod settings;
#[cfg(test)]
mod tests;
mod view;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use self::database::{Database, bounds};
use self::logs::LiveLog;
pub use self::settings::RocksOptions;
use self::settings::Settings;
use self::view::RocksView;
use self::writer::Writer;
use crate::{Batch, BatchNumber, Disk, Result, Space, View};

pub struct RocksDisk {
    db: Arc<Database>,
    folder: PathBuf,
    settings: Settings,
    writer: Arc<Writer>,
    checkpoints: Option<JoinHandle<()>>,
    has_lost_writes: bool,
}

impl RocksDisk {
    /// `is_unflushed` says that a checkpoint has been begun.
    fn start(writer: Writer, folder: &Path, settings: Settings, is_unflushed: bool) -> Result<RocksDisk> {
        let (db, writer) = (writer.db.clone(), Arc::new(writer));
        let (thread, own) = (std::thread::Builder::new().name("checkpoint".into()), writer.clone());
        let checkpoints = Some(thread.spawn(move || checkpoint::run(&own, is_unflushed))?);
        Ok(RocksDisk { db, folder: folder.into(), settings, writer, checkpoints, has_lost_writes: false })
    }

    fn end_checkpoints(&mut self) {
        self.writer.pace.close();
        // Or a flush that somebody waits for would run to its end.
        self.db.cancel_all_background_work(false);
        self.checkpoints.take().map(JoinHandle::join);
    }

    /// Returns once other threads have let go of the store and its views, and the files are closed.
    pub fn close(self: Arc<Self>) {
        drop(self.into_sole());
    }

    fn into_sole(mut self: Arc<Self>) -> RocksDisk {
        self.writer.pace.close();
        self.db.cancel_all_background_work(false);
        let pause = || std::thread::sleep(Duration::from_millis(1));
        let mut disk = loop {
            match Arc::try_unwrap(self) {
                Ok(disk) => break disk,
                Err(shared) => self = shared,
            }
            pause();
        };
        disk.end_checkpoints();
        // Its own and the writer's.
        while Arc::strong_count(&disk.db) > 2 {
            pause();
        }
        disk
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
        self.db.background_failures()
    }

    /// Gives back the space of deleted rows, by rewriting every file that they may be in.
    pub fn compact(&self) {
        self.db.compact_range(None::<&[u8]>, None::<&[u8]>);
    }

    /// Whether a write may have to wait, for a checkpoint that is behind.
    pub fn is_congested(&self) -> bool {
        self.writer.pace.is_behind()
    }

    pub fn has_cleared_spaces(&self) -> bool {
        !self.writer.cleared.lock().is_empty()
    }

    /// Gives back the space of the replicas and snapshots that have been cleared.
    pub fn compact_cleared_spaces(&self) {
        let cleared = std::mem::take(&mut *self.writer.cleared.lock());
        cleared.into_iter().map(bounds).for_each(|(start, end)| self.db.compact_range(Some(start), Some(end)));
    }
}

impl Drop for RocksDisk {
    fn drop(&mut self) {
        self.end_checkpoints();
    }
}

impl Disk for RocksDisk {
    fn write(&self, batch: Batch) -> Result<BatchNumber> {
        self.writer.write(batch)
    }

    fn sync(&self, through: BatchNumber) -> Result<()> {
        self.writer.journal.sync(through.0)
    }

    fn live(&self, space: Space) -> Arc<dyn View> {
        let base = Arc::new(RocksView::live(self.db.clone(), space));
        match space {
            Space::Log(log) => Arc::new(LiveLog { logs: self.writer.logs.clone(), log, base }),
            _ => base,
        }
    }

    fn snapshot(&self, space: Space) -> Arc<dyn View> {
        let base =
            || -> Arc<dyn View> { Arc::new(RocksView::snapshot(self.db.clone(), space, self.settings.cache.clone())) };
        match space {
            Space::Log(log) => Arc::new(self.writer.logs.snapshot(log, base)),
            _ => base(),
        }
    }

    fn bytes_in(&self, space: Space) -> u64 {
        let (start, end) = bounds(space);
        self.db.get_approximate_sizes(&[rocksdb::Range::new(&start, &end)]).iter().sum()
    }

    fn has_lost_writes(&self) -> bool {
        self.has_lost_writes
    }
}
