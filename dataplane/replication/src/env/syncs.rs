//! How a lane learns that what it has written is synced, without waiting for that.
//!
//! One sync runs at a time, on a thread that has no lane. It serves every lane that had asked when it began, and
//! whatever is written meanwhile makes up the next. So a lone write waits for nothing, and a busy node syncs once for
//! many.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};

use orrery_store::BatchNumber;

use crate::ids::LaneId;

/// Names one of a lane's batches that must be synced. The default has always ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SyncRound(u64);

#[derive(Default)]
pub struct SyncRounds {
    ended: u64,
    /// The batch of each later round that has been written.
    written: VecDeque<BatchNumber>,
    is_wanted: bool,
}

impl SyncRounds {
    /// For what is in the lane's batch now.
    pub fn want(&mut self) -> SyncRound {
        self.is_wanted = true;
        SyncRound(self.ended + self.written.len() as u64 + 1)
    }

    pub fn has_ended(&self, round: SyncRound) -> bool {
        round.0 <= self.ended
    }

    pub fn hear(&mut self, synced: BatchNumber) {
        while self.written.pop_front_if(|number| *number <= synced).is_some() {
            self.ended += 1;
        }
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    /// Says whether the batch that has just been written needs a sync.
    pub(super) fn close(&mut self, number: BatchNumber) -> bool {
        self.written.extend(self.is_wanted.then_some(number));
        std::mem::take(&mut self.is_wanted)
    }
}

/// A bit for each lane that waits for the next sync, and the highest for a sync that none waits for.
#[derive(Default)]
pub struct SyncWishes(AtomicU64);

impl SyncWishes {
    /// Says whether it is the first, and so the driver has yet to be told.
    pub fn add(&self, lane: Option<LaneId>) -> bool {
        self.0.fetch_or(1 << lane.map_or(63, |lane| lane.0), Ordering::AcqRel) == 0
    }

    /// `None` if no sync is wanted.
    pub fn take(&self) -> Option<Vec<LaneId>> {
        let wishes = self.0.swap(0, Ordering::AcqRel);
        (wishes != 0).then(|| (0..LaneId::COUNT_MAX).filter(|lane| wishes >> lane & 1 == 1).map(LaneId).collect())
    }
}
