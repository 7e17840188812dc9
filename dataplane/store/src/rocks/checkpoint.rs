//! Frees the journal's segments, by having RocksDB put all that they hold into tables.
//!
//! A thread of its own does that each time a segment is full: it begins the next, moves the logs' rows that are still
//! alive to RocksDB, and flushes. Writes go on meanwhile, and wait only if a second segment fills up twice over.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rocksdb::WriteBatch;

use super::database::{CHECKPOINT, add_step};
use super::logs::Generation;
use super::view::RocksView;
use super::writer::Writer;
use crate::disk::Step;
use crate::{KeyRange, Result, Space, View, codec};

/// The thread's work, until the pace is closed. `is_unflushed` says that a checkpoint has been begun.
pub fn run(writer: &Arc<Writer>, mut is_unflushed: bool) {
    let pace = &writer.pace;
    loop {
        if !is_unflushed {
            pace.wait_until_due();
        }
        if !pace.goes_on() {
            return;
        }
        let outcome = if is_unflushed { finish(writer) } else { begin(writer) };
        match outcome {
            Ok(()) => is_unflushed = !is_unflushed,
            Err(error) => pace.pause_after(error),
        }
    }
}

fn begin(writer: &Writer) -> Result<()> {
    writer.journal.check()?;
    let next = writer.journal.prepare()?;
    let between_batches = writer.gate.write();
    let (last, logs) = (writer.journal.rotate(next), writer.logs.freeze());
    writer.pace.begin_segment(writer.state_bytes_written.load(Ordering::Relaxed));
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
    writer.journal.release(writer.pace.spare_bytes_max())
}
