//! Takes what Raft has ready to the disk, and holds back what may be said only once it is synced.
//!
//! Nothing waits for the sync. The group goes on taking messages and proposals, and each `Ready` joins a queue that
//! empties as syncs end. A leader's appends leave at once, since it counts its own copy only when that is synced.

use std::collections::VecDeque;
use std::time::Duration;

use orrery_store::Result;
use raft::eraftpb::Message;

use super::Group;
use crate::env::{Env, SyncRound};
use crate::tuning::millis;

/// A leader whose disk is this slow commits nothing, yet its heartbeats would keep any other from taking over.
const STALLED_AFTER: Duration = millis(2_000);

#[derive(Default)]
pub struct Unsynced(VecDeque<Written>);

struct Written {
    ready: u64,
    round: SyncRound,
    at: Duration,
    has_vote: bool,
    held: Vec<Message>,
}

impl Group {
    /// Takes what Raft has ready: sends what may leave now, and leaves entries and committed rows in the batch.
    pub fn collect(&mut self, env: &mut Env) -> Result<()> {
        self.raw.store().check()?;
        self.replay(env)?;
        self.note_role(env);
        if !self.raw.has_ready() {
            return Ok(());
        }
        self.wake(env);
        let mut ready = self.raw.ready();
        if !ready.snapshot().is_empty() {
            self.install_snapshot(env);
        }
        let (entries, committed) = (ready.take_entries(), ready.take_committed_entries());
        let (messages, read_states) = (ready.take_messages(), ready.take_read_states());
        let log = self.raw.mut_store();
        log.append(&mut env.batch, entries);
        let has_vote = ready.hs().is_some_and(|state| log.set_hard_state(state));
        // The commit index rides along with entries. That is enough for a restarted replica to know of every change
        // of members but the last in its log, which is what Raft needs.
        let round = if ready.must_sync() {
            log.save_hard_state(&mut env.batch);
            env.syncs.want()
        } else {
            SyncRound::default()
        };
        let mut written =
            Written { ready: ready.number(), round, at: env.now, has_vote, held: ready.take_persisted_messages() };
        self.raw.advance_append_async(ready);
        // A lone voter leads before its new term is on the disk, and must not tell its learners until it is.
        if has_vote || self.unsynced.0.iter().any(|earlier| earlier.has_vote) {
            written.held.extend(messages);
        } else {
            self.dispatch(env, messages);
        }
        self.unsynced.push(written);
        read_states.iter().for_each(|state| self.hear_read_index(state));
        self.apply(env, committed)?;
        self.follow_syncs(env);
        self.note_catching_up();
        Ok(())
    }

    /// Call when a sync has ended.
    pub fn follow_syncs(&mut self, env: &mut Env) {
        while let Some(written) = self.unsynced.0.pop_front_if(|written| env.syncs.has_ended(written.round)) {
            self.raw.on_persist_ready(written.ready);
            // Raft counts a snapshot as applied only when it is told, and only once that is on the disk.
            let log = &self.raw.raft.raft_log;
            if (log.applied + 1..=log.persisted).contains(&self.applied_index()) {
                self.raw.advance_apply_to(self.applied_index());
            }
            self.dispatch(env, written.held);
        }
    }

    pub fn awaits_sync(&self) -> bool {
        !self.unsynced.0.is_empty()
    }

    pub(super) fn is_stalled(&self, env: &Env) -> bool {
        self.membership().voters.len() > 1
            && self.unsynced.0.front().is_some_and(|oldest| env.since(oldest.at) > STALLED_AFTER)
    }

    /// For a replica that has just learnt that it should not have said them.
    pub(super) fn withhold_messages(&mut self) {
        self.raw.raft.msgs.clear();
        self.unsynced.0.iter_mut().for_each(|written| written.held.clear());
    }
}

/// A disk that hangs must not make the queue grow with every heartbeat. Raft repeats what matters.
const HELD_MAX: usize = 256;

impl Unsynced {
    /// One that needs no sync of its own joins the one before it.
    fn push(&mut self, mut written: Written) {
        match self.0.back_mut().filter(|last| written.round <= last.round) {
            Some(last) => {
                (last.ready, last.has_vote) = (written.ready, last.has_vote || written.has_vote);
                last.held.append(&mut written.held);
                last.held.drain(..last.held.len().saturating_sub(HELD_MAX));
            }
            None => self.0.push_back(written),
        }
    }
}
