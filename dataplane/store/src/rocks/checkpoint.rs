//! Frees the journal's segments, by having RocksDB put all that they hold into tables.
//!
//! A thread of its own does that each time a segment is full: it begins the next, moves the logs' rows that are still
//! alive to RocksDB, and flushes. Writes go on meanwhile, and wait only if a second segment fills up twice over.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rocksdb::WriteBatch;

use super::database::{CHECKPOINT, Database, add_step};
use super::logs::Generation;
use super::view::RocksView;
use super::writer::Writer;
use crate::disk::Step;
use crate::{KeyRange, Result, Space, StoreError, View, codec};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Writes wait once a segment has this many times its size.
const STRETCH: u64 = 2;

/// Where the writers and the thread meet.
pub struct Pace {
    segment_bytes: u64,
    /// The bytes of state that had been written when the present segment began.
    state_bytes_before: AtomicU64,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    is_due: bool,
    is_closing: bool,
    /// How many segments have been begun, or attempts have failed, and why the last did.
    outcomes: u64,
    failure: Option<StoreError>,
}

impl Pace {
    pub fn new(segment_bytes: u64) -> Pace {
        Pace { segment_bytes, state_bytes_before: 0.into(), state: Mutex::default(), changed: Condvar::new() }
    }

    /// Rows that the journal only refers to count too, so that a segment's worth fits a memtable.
    pub fn admit(&self, db: &Database, journal_bytes: u64, state_bytes: u64) -> Result<()> {
        let bytes = journal_bytes.max(state_bytes.saturating_sub(self.state_bytes_before.load(Ordering::Relaxed)));
        if bytes < self.segment_bytes {
            return Ok(());
        }
        let mut state = self.state.lock();
        if !std::mem::replace(&mut state.is_due, true) {
            self.changed.notify_all();
        }
        if bytes < STRETCH * self.segment_bytes {
            return Ok(());
        }
        let (outcomes, stalled_at) = (state.outcomes, Instant::now());
        let is_stalled = |state: &mut State| state.outcomes == outcomes && !state.is_closing;
        while self.changed.wait_while_for(&mut state, is_stalled, RETRY_PAUSE).timed_out() {
            db.check_stall(stalled_at)?;
        }
        state.failure.clone().map_or(Ok(()), Err)
    }

    pub fn is_behind(&self) -> bool {
        self.state.lock().is_due
    }

    pub fn close(&self) {
        self.state.lock().is_closing = true;
        self.changed.notify_all();
    }

    fn note(&self, failure: Option<StoreError>) {
        let mut state = self.state.lock();
        (state.is_due, state.outcomes, state.failure) = (false, state.outcomes + 1, failure);
        self.changed.notify_all();
    }

    fn goes_on(&self) -> bool {
        !self.state.lock().is_closing
    }
}

/// The thread's work, until the pace is closed. `is_unflushed` says that a checkpoint has been begun.
pub fn run(writer: &Arc<Writer>, mut is_unflushed: bool) {
    let pace = &writer.pace;
    loop {
        pace.changed.wait_while(&mut pace.state.lock(), |state| !(state.is_due || is_unflushed || state.is_closing));
        if !pace.goes_on() {
            return;
        }
        let outcome = if is_unflushed { finish(writer) } else { begin(writer) };
        match outcome {
            Ok(()) => is_unflushed = !is_unflushed,
            Err(error) => {
                pace.note(Some(error));
                pace.changed.wait_while_for(&mut pace.state.lock(), |state| !state.is_closing, RETRY_PAUSE);
            }
        }
    }
}

fn begin(writer: &Writer) -> Result<()> {
    writer.journal.check()?;
    let next = writer.journal.prepare()?;
    let between_batches = writer.gate.write();
    let (last, logs) = (writer.journal.rotate(next), writer.logs.freeze());
    writer.pace.state_bytes_before.store(writer.state_bytes_written.load(Ordering::Relaxed), Ordering::Relaxed);
    drop(between_batches);
    writer.pace.note(None);
    // The frozen rows must not be frozen over.
    let outcome = writer.journal.finish_rotation().and_then(|()| store_logs(writer, &logs, last));
    outcome.inspect_err(|error| writer.journal.fail(error))
}

pub fn store_logs(writer: &Writer, logs: &Generation, last: u64) -> Result<()> {
    let copy = writer.gate.read();
    // As a rule there is nothing to clear, and a range that is deleted slows every read of its table.
    let holds_rows =
        |space, range: &KeyRange| copy.is_some() || RocksView::live(writer.db.clone(), space).first(range) != Ok(None);
    writer.store_in_both(|| rows_of(logs, last, holds_rows), copy.as_deref())?;
    writer.logs.thaw();
    Ok(())
}

/// The row that says how far the tables go is written after all that it vouches for, so no flush has it without that.
pub fn rows_of(logs: &Generation, last: u64, holds_rows: impl Fn(Space, &KeyRange) -> bool) -> WriteBatch {
    let (mut rows, mut scratch) = (WriteBatch::default(), Vec::new());
    for (space, overlay) in logs.iter().map(|(log, overlay)| (Space::Log(*log), overlay)) {
        let is_needed = |step: &Step| !matches!(step, Step::Clear(range) if !holds_rows(space, range));
        overlay.steps().filter(is_needed).for_each(|step| add_step(&mut rows, space, &step, &mut scratch));
    }
    rows.put(CHECKPOINT, codec::encode(&last));
    rows
}

pub fn finish(writer: &Writer) -> Result<()> {
    writer.db.flush_or_fail(|| writer.pace.goes_on())?;
    writer.journal.release((STRETCH + 1) * writer.pace.segment_bytes)
}
