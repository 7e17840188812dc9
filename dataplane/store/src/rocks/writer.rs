//! Takes a batch to the journal, and then its logs' rows to memory and its other rows to RocksDB.
//!
//! RocksDB has no write-ahead log of its own here, so after a crash it has only what it had flushed, and the journal
//! must supply the rest and no more. Threads write to it side by side, so no one number says what it has. Each write
//! therefore holds one of a few *slots*, and carries a row with its number for that slot.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, MutexGuard, RwLock};
use rocksdb::{WriteBatch, WriteOptions};

use super::checkpoint::Pace;
use super::database::{Database, add_step, slot_key};
use super::logs::Logs;
use super::record::Record;
use crate::disk::Step;
use crate::journal::Journal;
use crate::{Batch, BatchNumber, KeyRange, Result, Space, codec};

pub const SLOTS: u8 = 16;
/// What a row takes in a memtable beside its key and value.
pub const ROW_OVERHEAD_BYTES: u64 = 32;
const CLEARED_REMEMBERED: usize = 64;

pub struct Writer {
    pub db: Arc<Database>,
    pub journal: Journal,
    pub logs: Arc<Logs>,
    pub pace: Pace,
    /// Shared for the whole of a write, so whoever holds it alone is between batches. It has the copy of a
    /// [rewrite](super::rewrite), which gets every write too.
    pub gate: RwLock<Option<Arc<Copy>>>,
    slots: [Mutex<()>; SLOTS as usize],
    options: WriteOptions,
    /// Since the store was opened, and without logs.
    pub state_bytes_written: AtomicU64,
    /// The last spaces of state that were cleared, and whose files may still hold them.
    pub cleared: Mutex<Vec<Space>>,
}

pub struct Copy {
    pub db: Database,
    pub condition: Mutex<CopyCondition>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CopyCondition {
    Partial,
    Whole,
    Failed,
}

impl Writer {
    pub fn new(db: Arc<Database>, journal: Journal, logs: Arc<Logs>, pace: Pace) -> Writer {
        let (gate, slots, state_bytes_written, cleared) = Default::default();
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        Writer { db, journal, logs, pace, gate, slots, options, state_bytes_written, cleared }
    }

    pub fn write(&self, batch: Batch) -> Result<BatchNumber> {
        self.pace.admit(self.journal.bytes(), self.state_bytes_written.load(Ordering::Relaxed))?;
        self.journal.check()?;
        let (rows, copy) = (self.rows_of(&batch), self.gate.read());
        let slot = rows.as_ref().map(|_| self.take_slot());
        let record = Record::of(&batch, slot.as_ref().map_or(0, |(slot, _)| *slot), &self.logs);
        let number = self.journal.append(&codec::encode(&record))?;
        if let Some((rows, (slot, _held))) = rows.zip(slot) {
            // The journal has a batch that RocksDB lacks, and only opening the store again mends that.
            self.store(rows, (slot, number), copy.as_deref()).inspect_err(|error| self.journal.fail(error))?;
        }
        Ok(BatchNumber(number))
    }

    /// For a batch that is in the journal already.
    pub fn replay(&self, batch: &Batch, slot: u8, number: u64) -> Result<()> {
        self.rows_of(batch).map_or(Ok(()), |rows| self.store(rows, (slot, number), None))
    }

    fn take_slot(&self) -> (u8, MutexGuard<'_, ()>) {
        let free = (0..SLOTS).zip(&self.slots).find_map(|(slot, lock)| Some((slot, lock.try_lock()?)));
        free.unwrap_or_else(|| (0, self.slots[0].lock()))
    }

    /// `None` for a batch that changes only logs.
    fn rows_of(&self, batch: &Batch) -> Option<WriteBatch> {
        let steps = || batch.steps.iter().filter(|(space, _)| !space.is_log());
        steps().next()?;
        let bytes = steps().map(|(_, step)| match step {
            Step::Set(key, value) => key.len() + value.as_ref().map_or(0, |value| value.len()) + 16,
            Step::Rows(rows, _) => rows.bytes().len() / 4 * 5,
            Step::Clear(_) => 64,
        });
        let (mut rows, mut scratch) = (WriteBatch::with_capacity_bytes(bytes.sum::<usize>() + 64), Vec::new());
        for (space, step) in steps() {
            add_step(&mut rows, *space, step, &mut scratch);
            if matches!((space, step), (Space::State(_), Step::Clear(range)) if *range == KeyRange::ALL) {
                let mut cleared = self.cleared.lock();
                cleared.truncate(CLEARED_REMEMBERED - 1);
                cleared.insert(0, *space);
            }
        }
        Some(rows)
    }

    fn store(&self, mut rows: WriteBatch, (slot, number): (u8, u64), copy: Option<&Copy>) -> Result<()> {
        let bytes = rows.size_in_bytes() as u64 + rows.len() as u64 * ROW_OVERHEAD_BYTES;
        self.state_bytes_written.fetch_add(bytes, Ordering::Relaxed);
        rows.put(slot_key(slot), codec::encode(&number));
        self.store_in_both(rows, copy)
    }

    pub fn store_in_both(&self, rows: WriteBatch, copy: Option<&Copy>) -> Result<()> {
        if let Some(copy) = copy
            && copy.db.write_opt(WriteBatch::from_data(rows.data()), &self.options).is_err()
        {
            *copy.condition.lock() = CopyCondition::Failed;
        }
        Ok(self.db.write_opt(rows, &self.options)?)
    }
}
