//! Fills a replica's duplicate while the parent still serves, and looks for the key at which to split it.

use std::time::Duration;

use orrery_model::{Epk, Item};
use orrery_store::{Result, Row, Table, codec, items};

use crate::env::Env;
use crate::group::Group;
use crate::partition::local::LocalPartition;
use crate::state::SplitPhase;
use crate::tuning::millis;

/// Between two pieces of a duplicate, while clients are being served.
const COPY_PAUSE: Duration = millis(8);

#[derive(Default)]
pub struct Duplicator {
    next_at: Duration,
    bytes: u64,
    last: Option<Epk>,
    /// The key that halves by size the items which have passed into the duplicate.
    middle: Option<Epk>,
}

impl Duplicator {
    pub fn step(&mut self, env: &mut Env, local: LocalPartition<'_>, group: &mut Group) -> Result<()> {
        let (split_phase, item_bytes) = (local.state.progress.split_phase, local.state.progress.counts.item_bytes);
        let is_wanted = match split_phase {
            SplitPhase::Whole => env.catalog.is_splitting(local.partition) && group.applied_index() > 0,
            SplitPhase::Frozen => true,
            SplitPhase::Divided => false,
        };
        if !is_wanted {
            group.discard_duplicate(env);
        }
        if !group.has_begun_duplicate() {
            *self = Duplicator::default();
        }
        let has_room = group.has_begun_duplicate() || item_bytes < env.room_bytes;
        let is_due = split_phase == SplitPhase::Frozen || (has_room && env.now >= self.next_at);
        if is_wanted && is_due && !group.has_whole_duplicate() && group.flaw().is_none() {
            self.next_at = env.now + COPY_PAUSE;
            let rows = group.extend_duplicate(env, env.tuning.chunk_bytes.div_ceil(2));
            let rows = group.absorb_damage(env, rows)?.unwrap_or_default();
            self.note(&rows, item_bytes)?;
            env.report_soon |= group.has_whole_duplicate();
        }
        Ok(())
    }

    pub fn middle(&self) -> Option<Epk> {
        self.middle.clone()
    }

    fn note(&mut self, rows: &[Row], total_bytes: u64) -> Result<()> {
        for (row_key, value) in rows.iter().filter(|(row_key, _)| Table::Item.holds(row_key)) {
            let (key, _) = items::locate(row_key)?;
            let is_next = self.last.replace(key.clone()).is_some_and(|last| last != key);
            if is_next && (self.middle.is_none() || self.bytes <= total_bytes / 2) {
                self.middle = Some(key);
            }
            self.bytes += codec::decode::<Item>(value)?.body.len() as u64;
        }
        Ok(())
    }
}
