//! The logical partitions in which a repair has taken writes of this region out of sight, until their verdicts.
//!
//! A new write there would be made in ignorance of them, and could lose to an older one of its own region.

use std::collections::BTreeMap;

use orrery_model::Epk;
use orrery_store::Result;

use crate::partition::ledger::{Ledger, STEP_MAX};
use crate::state::read_outbox;

#[derive(Default)]
pub struct HiddenWrites {
    /// The count of the repair that this is about.
    rollbacks: u64,
    /// How far the outbox has been read, and the last sequence number of each key up to there.
    read: u64,
    keys: BTreeMap<Epk, u64>,
}

impl HiddenWrites {
    pub fn read_on(&mut self, ledger: &mut Ledger) -> Result<()> {
        let progress = ledger.progress();
        let (judged, last) = (progress.judged(ledger.region), progress.last_hidden);
        if judged >= last || progress.repair.is_some() || progress.rollbacks != self.rollbacks {
            *self = HiddenWrites { rollbacks: progress.rollbacks, ..HiddenWrites::default() };
        }
        if progress.repair.is_none() {
            for sequence in (self.read.max(judged) + 1..=last).take(STEP_MAX) {
                self.keys.insert(read_outbox(&ledger.rows(), sequence)?.key, sequence);
                self.read = sequence;
            }
        }
        Ok(())
    }

    pub fn may_hold(&self, ledger: &Ledger, key: &Epk) -> bool {
        let progress = ledger.progress();
        progress.is_recovering(ledger.region)
            && (self.read < progress.last_hidden || self.keys.get(key) > Some(&progress.judged(ledger.region)))
    }
}
