//! Where the writers and the thread of [checkpoints](super::checkpoint) meet.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::database::Database;
use crate::{Result, StoreError};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// Writes wait once a segment has this many times its size.
const STRETCH: u64 = 2;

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

    pub fn note(&self, failure: Option<StoreError>) {
        let mut state = self.state.lock();
        (state.is_due, state.outcomes, state.failure) = (false, state.outcomes + 1, failure);
        self.changed.notify_all();
    }

    pub fn goes_on(&self) -> bool {
        !self.state.lock().is_closing
    }

    pub fn wait_until_due(&self) {
        self.changed.wait_while(&mut self.state.lock(), |state| !(state.is_due || state.is_closing));
    }

    pub fn pause_after(&self, failure: StoreError) {
        self.note(Some(failure));
        self.changed.wait_while_for(&mut self.state.lock(), |state| !state.is_closing, RETRY_PAUSE);
    }

    pub fn begin_segment(&self, state_bytes: u64) {
        self.state_bytes_before.store(state_bytes, Ordering::Relaxed);
    }

    /// A file that has grown beyond this is not used again.
    pub fn spare_bytes_max(&self) -> u64 {
        (STRETCH + 1) * self.segment_bytes
    }
}
