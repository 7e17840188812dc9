//! Replaces the rows of a replica whose log is sound.
//!
//! A replica is *damaged* once a checksum of its rows has failed. It goes on serving what it can read. It is *void*
//! when its rows are known to be wrong, or were given up to make room, and then serves nothing. Either way it goes on
//! voting and storing entries, so that two flawed replicas of four do not cost the quorum that their repair needs.
//!
//! It asks any sound replica for a [snapshot](super::snapshot), which Raft never hears of. The snapshot is of some
//! earlier index, so the replica replays its own log onto it, and exchanges the two once they are level.

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_store::{KeyRange, Result, Space, StoreError};
use raft::StateRole;

use super::staging::Assembly;
use super::{Changes, Group};
use crate::api::Event;
use crate::env::{Env, discard_scratch};
use crate::ids::ReplicaId;
use crate::message::GroupMessage;
use crate::tuning::millis;

const ANNOUNCE_TICKS: usize = 3;
const WORD_FRESH: Duration = millis(1_500);
const ASK_AGAIN_AFTER: Duration = millis(3_000);

#[derive(Default)]
pub struct Refill {
    /// What was found, for status.
    damage: Option<String>,
    /// The transfer that was last asked for, and when.
    asked: Option<(u64, Duration)>,
    /// Whether each other replica last said that it is sound, and when.
    words: BTreeMap<ReplicaId, (bool, Duration)>,
    replay: Option<Replay>,
    /// The transfers that others have asked for, and that have not begun.
    pub(super) wanted: BTreeMap<ReplicaId, u64>,
}

/// A whole snapshot in a scratch space, with the entries up to `index` applied.
struct Replay {
    space: u32,
    index: u64,
    assembly: Assembly,
}

impl Group {
    pub fn is_void(&self) -> bool {
        self.record.is_void
    }

    /// Why its rows need replacing.
    pub fn flaw(&self) -> Option<&str> {
        self.refill.damage.as_deref().or(self.is_void().then_some("it has no rows that can be trusted"))
    }

    pub(super) fn is_flawed(&self, env: &Env, replica: ReplicaId) -> bool {
        if replica == self.id() { self.flaw().is_some() } else { self.word_of(env, replica) == Some(false) }
    }

    fn word_of(&self, env: &Env, replica: ReplicaId) -> Option<bool> {
        self.refill.words.get(&replica).filter(|(_, at)| env.since(*at) < WORD_FRESH).map(|(is_sound, _)| *is_sound)
    }

    pub fn note_damage(&mut self, env: &mut Env, cause: &impl ToString) {
        if self.flaw().is_none() {
            let cause = cause.to_string();
            tracing::error!(group = %self.record.group, cause, "a replica is damaged, and asks its peers for their rows");
            env.event(Event::Damaged { partition: self.record.group.partition() });
            (self.refill.damage, env.report_soon) = (Some(cause), true);
        }
    }

    /// A bad block is this replica's business. Any other fault is passed on.
    pub fn absorb_damage<T>(&mut self, env: &mut Env, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(fault @ StoreError::Corrupt(_)) => {
                self.note_damage(env, &fault);
                Ok(None)
            }
            outcome => outcome.map(Some),
        }
    }

    /// Stops trusting the rows. They stay on the disk until others have taken their place.
    pub fn make_void(&mut self, env: &mut Env) {
        self.record.make_void(&mut env.batch);
        self.discard_duplicate(env);
        self.step_down();
        self.changes = Changes::replacement();
    }

    /// Gives up the rows to make room for their replacement, if a quorum without this replica has them. A leader sends
    /// a snapshot only of entries that such a quorum has committed, but sound rows take the others' word.
    pub(super) fn give_up_rows(&mut self, env: &mut Env, is_refill: bool) {
        let voters = &self.membership().voters;
        let sound = voters.iter().filter(|voter| self.word_of(env, **voter) == Some(true)).count();
        if (is_refill && sound * 2 <= voters.len()) || self.view.first(&KeyRange::ALL) == Ok(None) {
            return;
        }
        tracing::warn!(group = %self.record.group, "dropping a replica's outdated rows, since two copies do not fit");
        self.make_void(env);
        let outdated = env.registry.vacate(&mut env.batch, &mut self.record);
        discard_scratch(&mut env.batch, outdated);
        self.view = env.disk.live(Space::State(self.record.state));
    }

    pub(super) fn tick_refill(&mut self, env: &mut Env) {
        if self.flaw().is_none() {
            return;
        }
        let others: Vec<_> = self.membership().all().filter(|replica| *replica != self.id()).collect();
        if env.ticks.is_multiple_of(ANNOUNCE_TICKS) {
            others.iter().for_each(|replica| self.send(env, *replica, GroupMessage::Flawed));
        }
        if self.raw.raft.state == StateRole::Leader {
            self.seek_successor(env, others);
            // Otherwise its owner does this, once it has answered what it took on.
            if self.is_void() {
                self.continue_handover(env, true);
            }
        }
    }

    pub(super) fn hear_flawed(&mut self, env: &mut Env, from: ReplicaId) {
        self.refill.words.insert(from, (false, env.now));
        if self.flaw().is_none() && self.applied_index() > 0 {
            self.send(env, from, GroupMessage::Sound { applied: self.applied_index() });
        }
    }

    pub(super) fn hear_sound(&mut self, env: &mut Env, from: ReplicaId, applied: u64) {
        self.refill.words.insert(from, (true, env.now));
        let is_busy = self.incoming.is_some() || self.refill.replay.is_some();
        let is_due = self.refill.asked.is_none_or(|(_, at)| env.since(at) > ASK_AGAIN_AFTER);
        // A replica that has applied nothing has no log to replay, and its leader sends it a snapshot anyway.
        let can_replay = self.applied_index() > 0 && applied >= self.raw.store().cut_index();
        if self.flaw().is_some() && !is_busy && is_due && can_replay {
            let transfer = env.nonce();
            self.refill.asked = Some((transfer, env.now));
            self.send(env, from, GroupMessage::AskRefill { transfer });
        }
    }

    pub(super) fn has_asked_for(&self, transfer: u64) -> bool {
        self.refill.replay.is_none() && self.refill.asked.is_some_and(|(asked, _)| asked == transfer)
    }

    /// Whether the log may be needed from where it now begins.
    pub(super) fn is_refilling(&self) -> bool {
        self.refill.asked.is_some()
    }

    pub(super) fn begin_replay(&mut self, space: u32, index: u64) {
        self.refill.replay = Some(Replay { space, index, assembly: Assembly::default() });
    }

    pub(super) fn can_replay(&self) -> bool {
        self.refill.replay.as_ref().is_some_and(|replay| replay.index <= self.applied_index())
    }

    /// Replays a chunk of the log, and makes the snapshot the replica's rows if that was the last.
    pub(super) fn replay(&mut self, env: &mut Env) -> Result<()> {
        let (log, applied) = (self.raw.store(), self.applied_index());
        let Some(replay) = self.refill.replay.as_mut().filter(|replay| replay.index <= applied) else { return Ok(()) };
        if replay.index < log.cut_index() {
            self.discard_replay(env);
            return Ok(());
        }
        let space = replay.space;
        if replay.index < applied {
            for entry in log.read_some(replay.index + 1, applied, env.tuning.chunk_bytes)? {
                replay.index = entry.index;
                replay.assembly.add(entry)?.into_iter().for_each(|rows| env.batch.set_all(space, rows, None));
            }
        }
        if replay.index == applied {
            // A leader's staged rows lie over the old ones.
            self.step_down();
            self.refill.replay = None;
            self.adopt_rows(env, space);
        }
        Ok(())
    }

    pub(super) fn discard_replay(&mut self, env: &mut Env) {
        self.refill.replay.take().into_iter().for_each(|replay| discard_scratch(&mut env.batch, replay.space));
    }

    /// Whether no replica of the group is known to need rows.
    pub(super) fn has_no_flaws(&self, env: &Env) -> bool {
        self.refill.wanted.is_empty() && self.membership().all().all(|replica| !self.is_flawed(env, replica))
    }

    /// For when the rows have been replaced.
    pub(super) fn end_refill(&mut self, env: &mut Env) {
        self.discard_replay(env);
        env.report_soon |= self.refill.damage.is_some();
        (self.refill.damage, self.refill.asked) = (None, None);
    }
}
