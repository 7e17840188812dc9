//! Takes a batch to the journal, and then its logs' rows to memory and its other rows to RocksDB.
//!
//! RocksDB has no write-ahead log of its own here, so after a crash it has only what it had flushed, and the journal
//! must supply the rest and no more. Threads write to it side by side, so no one number says what it has. Each write
//! therefore holds one of a few *slots*, and carries a row with its number for that slot.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard, RwLock};
use rocksdb::{ErrorKind, WriteBatch, WriteOptions};

use super::database::{Database, add_step, slot_key};
use super::logs::Logs;
use super::pace::Pace;
use super::record::Record;
use crate::disk::Step;
use crate::journal::Journal;
use crate::{Batch, BatchNumber, KeyRange, Result, Space, codec};

pub const SLOTS: u8 = 16;
/// What a row takes in a memtable beside its key and value.
pub const ROW_OVERHEAD_BYTES: u64 = 32;
const CLEARED_REMEMBERED: usize = 64;
const STALL_PAUSE_MIN: Duration = Duration::from_millis(1);
const STALL_PAUSE_MAX: Duration = Duration::from_millis(256);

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
        options.set_no_slowdown(true);
        Writer { db, journal, logs, pace, gate, slots, options, state_bytes_written, cleared }
    }

    pub fn write(&self, batch: Batch) -> Result<BatchNumber> {
        self.pace.admit(&self.db, self.journal.bytes(), self.state_bytes_written.load(Ordering::Relaxed))?;
        self.journal.check()?;
        let copy = self.gate.read();
        let slot = has_state(&batch).then(|| self.take_slot());
        let record = Record::of(&batch, slot.as_ref().map_or(0, |(slot, _)| *slot), &self.logs);
        let number = self.journal.append(&codec::encode(&record))?;
        if let Some((slot, _held)) = slot {
            // The journal has a batch that RocksDB lacks, and only opening the store again mends that.
            self.store(&batch, (slot, number), copy.as_deref()).inspect_err(|error| self.journal.fail(error))?;
        }
        Ok(BatchNumber(number))
    }

    /// For a batch that is in the journal already.
    pub fn replay(&self, batch: &Batch, slot: u8, number: u64) -> Result<()> {
        if has_state(batch) { self.store(batch, (slot, number), None) } else { Ok(()) }
    }

    fn take_slot(&self) -> (u8, MutexGuard<'_, ()>) {
        let free = (0..SLOTS).zip(&self.slots).find_map(|(slot, lock)| Some((slot, lock.try_lock()?)));
        free.unwrap_or_else(|| (0, self.slots[0].lock()))
    }

    fn store(&self, batch: &Batch, (slot, number): (u8, u64), copy: Option<&Copy>) -> Result<()> {
        let steps = || batch.steps.iter().filter(|(space, _)| !space.is_log());
        let bytes = steps().map(|(_, step)| match step {
            Step::Set(key, value) => key.len() + value.as_ref().map_or(0, |value| value.len()) + 16,
            Step::Rows(rows, _) => rows.bytes().len() / 4 * 5,
            Step::Clear(_) => 64,
        });
        let (capacity, mut written) = (bytes.sum::<usize>() + 64, 0);
        let rows = || {
            let (mut rows, mut scratch) = (WriteBatch::with_capacity_bytes(capacity), Vec::new());
            steps().for_each(|(space, step)| add_step(&mut rows, *space, step, &mut scratch));
            written = rows.size_in_bytes() as u64 + rows.len() as u64 * ROW_OVERHEAD_BYTES;
            rows.put(slot_key(slot), codec::encode(&number));
            rows
        };
        self.store_in_both(rows, copy)?;
        self.state_bytes_written.fetch_add(written, Ordering::Relaxed);
        for (space, step) in steps() {
            if matches!((space, step), (Space::State(_), Step::Clear(range)) if *range == KeyRange::ALL) {
                let mut cleared = self.cleared.lock();
                cleared.truncate(CLEARED_REMEMBERED - 1);
                cleared.insert(0, *space);
            }
        }
        Ok(())
    }

    /// Each attempt uses up a batch, so `rows` makes it anew.
    pub fn store_in_both(&self, mut rows: impl FnMut() -> WriteBatch, copy: Option<&Copy>) -> Result<()> {
        if let Some(copy) = copy
            && self.store_in(&copy.db, &mut rows).is_err()
        {
            *copy.condition.lock() = CopyCondition::Failed;
        }
        self.store_in(&self.db, &mut rows)
    }

    /// Waits here while RocksDB stalls writes, since its own wait would never end on a full disk.
    fn store_in(&self, db: &Database, rows: &mut impl FnMut() -> WriteBatch) -> Result<()> {
        let (mut stalled_at, mut pause) = (None, STALL_PAUSE_MIN);
        loop {
            match db.write_opt(rows(), &self.options) {
                Err(error) if error.kind() == ErrorKind::Incomplete => {}
                outcome => return Ok(outcome?),
            }
            db.check_stall(*stalled_at.get_or_insert_with(Instant::now))?;
            std::thread::sleep(pause);
            pause = STALL_PAUSE_MAX.min(pause * 2);
        }
    }
}

fn has_state(batch: &Batch) -> bool {
    batch.steps.iter().any(|(space, _)| !space.is_log())
}
