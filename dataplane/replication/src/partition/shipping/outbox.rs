//! Follows this region's own writes on their way: submitted to the hub, *judged* there, and *settled* once every member
//! has the verdict. Only then can no failover ask for them again.

use std::collections::VecDeque;
use std::time::Duration;

use orrery_model::{Lsn, Timestamp};
use orrery_store::{Result, View, codec, log};

use super::contacts::Contacts;
use crate::env::Env;
use crate::message::RegionMessage;
use crate::partition::ledger::{Ledger, STEP_MAX};
use crate::state::{State, outbox_key, read_outbox};
use crate::tuning::millis;

const WINDOW_CHUNKS: usize = 4;
const RESUBMIT_AFTER: Duration = millis(1_000);
const MARKS_MAX: usize = 1024;
/// Of ticks: longer than the least T that Azure allows.
const MADE_BY_MAX: usize = 4_096;
/// Added to the age of a write that an earlier leader timed, by another wall clock.
const CLOCKS_APART_MAX: Duration = millis(2_000);

#[derive(Default)]
pub struct Outbox {
    /// All that follows holds for one epoch and one count of rollbacks.
    era: (u32, u64),

    /// Sequence numbers of this region: `judged <= submitted`.
    submitted: u64,
    /// As the hub has said, which may be long before its log gets here.
    judged: u64,
    window: VecDeque<(u64, usize)>,
    advanced_at: Duration,

    /// Every member has the verdicts up to here. It may lag the truth, and must never lead it.
    settled: u64,
    /// Positions of the log, each with the last of this region's writes that was judged by then.
    marks: VecDeque<(Lsn, u64)>,
    /// No write that may yet be judged was made in ignorance of a delete up to here, so those tombstones can go.
    horizon: Lsn,
    /// A position, and the last write that was made before it was seen.
    next_horizon: Option<(Lsn, u64)>,

    oldest_unjudged: Option<Timestamp>,
    oldest_unsettled: Option<Timestamp>,
    /// The last write that this leader found there. `None` until it has measured.
    inherited: Option<u64>,
    /// Unsettled writes of this leader, each with a monotonic time by which it had been made. Wall clocks can jump.
    made_by: VecDeque<(u64, Duration)>,
}

impl Outbox {
    pub fn horizon(&self) -> Lsn {
        self.horizon
    }

    pub fn unjudged_age(&self, env: &Env) -> Duration {
        self.oldest_unjudged.map(|written| env.wall.since(written)).unwrap_or_default()
    }

    pub fn unsettled_age(&self, env: &Env) -> Duration {
        self.oldest_unsettled.map(|written| env.wall.since(written)).unwrap_or_default()
    }

    /// No less than the true age, to within a tick, since T rests on it.
    pub fn unsettled_age_at_most(&self, env: &Env) -> Duration {
        let is_inherited = self.inherited.is_none_or(|last| self.settled < last);
        let by_wall = self.unsettled_age(env) + if is_inherited { CLOCKS_APART_MAX } else { Duration::ZERO };
        let oldest = self.made_by.iter().find(|(last, _)| *last > self.settled);
        oldest.map_or(by_wall, |(_, made_by)| by_wall.max(env.since(*made_by)))
    }

    pub fn is_measured(&self) -> bool {
        self.inherited.is_some()
    }

    pub fn unsettled(&self, ledger: &Ledger) -> u64 {
        ledger.progress().written.saturating_sub(self.settled)
    }

    pub fn hear_judged(&mut self, env: &Env, judged: u64) {
        if judged > self.judged {
            (self.judged, self.advanced_at) = (judged, env.now);
        }
        self.submitted = self.submitted.max(judged);
        while self.window.pop_front_if(|(last, _)| *last <= judged).is_some() {}
    }

    pub fn start_over(&mut self) {
        self.submitted = self.judged;
        self.window.clear();
    }

    /// Takes note of what has become stable.
    pub fn follow(&mut self, ledger: &Ledger) {
        let progress = ledger.progress();
        let (era, judged) = ((progress.fence, progress.rollbacks), progress.judged(ledger.region));
        if era != self.era || progress.repair.is_some() {
            *self = Outbox { era, ..Outbox::default() };
        }
        if progress.repair.is_some() {
            return;
        }
        // Each entry holds one verdict at most.
        let unstable = progress.lsn.index() - progress.stable.index();
        self.settled = self.settled.max(judged.saturating_sub(unstable));
        while let Some((_, judged)) = self.marks.pop_front_if(|(lsn, _)| *lsn <= progress.stable) {
            self.settled = self.settled.max(judged);
        }
        if judged > self.marks.back().map_or(self.settled, |(_, judged)| *judged) && self.marks.len() < MARKS_MAX {
            self.marks.push_back((progress.lsn, judged));
        }
        // A later write can miss an earlier delete only by building on a tentative version that hides it.
        let has_passed = |(_, written): &mut (Lsn, u64)| *written <= self.settled && progress.counts.clashes == 0;
        if let Some((lsn, _)) = self.next_horizon.take_if(has_passed) {
            self.horizon = lsn;
        }
        self.next_horizon.get_or_insert((progress.stable, progress.written));
    }

    /// Only a region whose log has come to the hub's epoch knows which of its writes that hub lacks.
    pub fn submit(&mut self, env: &mut Env, view: &dyn View, applied: &State, to: (&Ledger, &Contacts)) -> Result<()> {
        let (ledger, contacts) = to;
        let epoch = ledger.progress().fence;
        let Some(hub) = applied.control().filter(|_| applied.is_in_epoch(epoch)).map(|control| control.hub) else {
            return Ok(());
        };
        // The applied rows may have writes that are just being renumbered.
        if ledger.progress().repair.is_some() || ledger.progress().last_hidden != applied.progress.last_hidden {
            return Ok(());
        }
        self.hear_judged(env, applied.progress.judged(ledger.region));
        if self.window.is_empty() || env.since(self.advanced_at) > RESUBMIT_AFTER {
            self.start_over();
            self.advanced_at = env.now;
        }
        let (written, chunk_bytes) = (applied.progress.written, env.tuning.chunk_bytes);
        while self.submitted < written
            && contacts.knows_leader(env, hub)
            && self.window.iter().map(|(_, bytes)| bytes).sum::<usize>() < WINDOW_CHUNKS * chunk_bytes
        {
            let (mut writes, mut bytes) = (Vec::new(), 0);
            while self.submitted < written && bytes < chunk_bytes {
                self.submitted += 1;
                let write = read_outbox(view, self.submitted)?;
                bytes += codec::encoded_bytes(&write);
                writes.push(write);
            }
            self.window.push_back((self.submitted, bytes));
            contacts.send(env, hub, RegionMessage::Submit { epoch, writes });
        }
        Ok(())
    }

    /// Deletes some of the settled writes.
    pub fn trim(&self, ledger: &mut Ledger) {
        let progress = ledger.progress();
        for sequence in (progress.outbox_after + 1..=self.settled.min(progress.outbox_last)).take(8 * STEP_MAX) {
            ledger.rows().delete(outbox_key(sequence));
            ledger.progress_mut().outbox_after = sequence;
        }
    }

    /// Finds out how old the backlog is. It reads rows, so it is done once a tick.
    pub fn measure(&mut self, env: &Env, ledger: &mut Ledger) -> Result<()> {
        let progress = ledger.progress();
        let (written, judged, stable) = (progress.written, progress.judged(ledger.region), progress.stable);
        let is_stable = stable == progress.lsn;
        self.inherited.get_or_insert(written);
        while self.made_by.pop_front_if(|(last, _)| *last <= self.settled).is_some() {}
        // When there are too many, later writes count as made with the last that is listed, which errs towards older.
        let is_full = self.made_by.len() >= MADE_BY_MAX;
        match self.made_by.back_mut() {
            Some((last, _)) if is_full || *last == written => *last = written,
            _ => self.made_by.extend((written > self.settled).then_some((written, env.now))),
        }
        let rows = ledger.rows();
        let written_after = |sequence: u64| -> Result<Option<Timestamp>> {
            let write = (sequence < written).then(|| read_outbox(&rows, sequence + 1)).transpose()?;
            Ok(write.filter(|write| !write.changes.is_empty()).map(|write| write.written))
        };
        self.oldest_unjudged = written_after(judged)?;
        self.oldest_unsettled = written_after(self.settled)?;
        // A hub's own writes are in its log alone.
        if self.oldest_unsettled.is_none() && self.settled < written && !is_stable {
            self.oldest_unsettled = log::get(&rows, stable.index() + 1)?.map(|logged| logged.entry.confirmed);
        }
        Ok(())
    }
}
