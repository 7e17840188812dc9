//! Lets a replica learn that it has applied everything committed before some moment.
//!
//! A committed entry is on three of four disks, so one of any two replicas has it: the replica takes the higher last
//! index of itself and one other, and waits until that is applied. That holds only under one membership, and the index
//! may belong to an entry that never commits, so a round that is in doubt or stalls falls back on Raft's ReadIndex.

use std::collections::BTreeSet;
use std::time::Duration;

use orrery_store::codec;
use raft::ReadState;

use super::Group;
use crate::env::Env;
use crate::ids::{GroupId, ReplicaId};
use crate::message::{Extent, GroupMessage};
use crate::tuning::millis;

const ASK_ALL_AFTER: Duration = millis(50);
const READ_INDEX_AFTER: Duration = millis(150);
/// Raft drops a ReadIndex while there is no leader, or the leader has not committed in its term.
const READ_INDEX_AGAIN: Duration = millis(250);

/// A round that starts after this was drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BarrierTicket(u64);

pub struct Barriers {
    /// `passed <= started`, and `wanted <= started + 1`.
    passed: u64,
    started: u64,
    wanted: u64,
    round: Option<Round>,
    requests: u64,
}

struct Round {
    started_at: Duration,
    /// `None` once the round relies on ReadIndex alone.
    poll: Option<Poll>,
    read_index: Option<u64>,
    next_read_index_at: Duration,
}

struct Poll {
    extent: Extent,
    answered: BTreeSet<ReplicaId>,
    asked_all: bool,
}

impl Barriers {
    pub fn new(nonce: u64) -> Barriers {
        Barriers { passed: nonce, started: nonce, wanted: nonce, round: None, requests: 0 }
    }
}

impl Group {
    /// A round that is already running began too early to vouch for the caller, who therefore gets the next.
    pub fn request_barrier(&mut self) -> BarrierTicket {
        self.barriers.wanted = self.barriers.started + 1;
        BarrierTicket(self.barriers.wanted)
    }

    pub fn has_passed(&self, ticket: BarrierTicket) -> bool {
        ticket.0 <= self.barriers.passed
    }

    pub fn has_open_barrier(&self) -> bool {
        self.barriers.round.is_some()
    }

    pub fn advance_barriers(&mut self, env: &mut Env) {
        loop {
            if self.barriers.round.is_none() && self.barriers.wanted > self.barriers.started {
                self.start_round(env);
            }
            if !self.advance_round(env) {
                return;
            }
            self.barriers.round = None;
            self.barriers.passed = self.barriers.started;
        }
    }

    fn extent(&self) -> Extent {
        Extent { last_index: self.raw.raft.raft_log.last_index(), membership_index: self.membership().index }
    }

    fn start_round(&mut self, env: &mut Env) {
        self.barriers.started += 1;
        // The catalog's voters are far apart, and most of its replicas do not vote.
        let is_voter = self.membership().voters.contains(&self.id());
        let polls = self.record.group != GroupId::Catalog && is_voter && self.vouches();
        let poll = polls.then(|| Poll { extent: self.extent(), answered: [self.id()].into(), asked_all: false });
        let next_read_index_at = if polls { env.now + READ_INDEX_AFTER } else { env.now };
        self.barriers.round = Some(Round { started_at: env.now, poll, read_index: None, next_read_index_at });
        if polls {
            let mut others = self.other_voters();
            let linked = |replica: &ReplicaId| env.mailbox.is_linked(replica.node());
            others.sort_by_key(|replica| std::cmp::Reverse((linked(replica), self.heard.get(replica).copied())));
            others.truncate(self.membership().read_quorum() - 1);
            self.ask_extents(env, others);
        }
    }

    fn other_voters(&self) -> Vec<ReplicaId> {
        self.membership().voters.iter().copied().filter(|voter| *voter != self.id()).collect()
    }

    fn ask_extents(&self, env: &mut Env, replicas: Vec<ReplicaId>) {
        for replica in replicas {
            self.send(env, replica, GroupMessage::AskExtent { round: self.barriers.started });
        }
    }

    /// Returns whether the round has passed.
    fn advance_round(&mut self, env: &mut Env) -> bool {
        let (applied, membership_index) = (self.applied_index(), self.membership().index);
        let (quorum, vouches) = (self.membership().read_quorum(), self.vouches());
        let Some(round) = self.barriers.round.as_mut().filter(|_| !self.record.is_void) else { return false };
        if round.poll.take_if(|poll| poll.extent.membership_index != membership_index || !vouches).is_some() {
            round.next_read_index_at = env.now;
        }
        let polled = round.poll.as_ref().filter(|poll| poll.answered.len() >= quorum);
        if polled.map(|poll| poll.extent.last_index).into_iter().chain(round.read_index).any(|index| index <= applied) {
            return true;
        }
        let asks_all = round.poll.as_mut().is_some_and(|poll| {
            poll.answered.len() < quorum
                && env.since(round.started_at) >= ASK_ALL_AFTER
                && !std::mem::replace(&mut poll.asked_all, true)
        });
        if round.read_index.is_none() && env.now >= round.next_read_index_at {
            round.next_read_index_at = env.now + READ_INDEX_AGAIN;
            // Each request is unique: Raft would count a late acknowledgement of a repeated one for later requests.
            self.barriers.requests += 1;
            self.raw.read_index(codec::encode(&(self.barriers.started, self.id(), self.barriers.requests)).into());
        }
        if asks_all {
            self.ask_extents(env, self.other_voters());
        }
        false
    }

    pub(super) fn tell_extent(&self, env: &mut Env, asker: ReplicaId, round: u64) {
        if self.vouches() {
            self.send(env, asker, GroupMessage::Extent { round, extent: self.extent() });
        }
    }

    pub(super) fn hear_extent(&mut self, from: ReplicaId, number: u64, extent: Extent) {
        let is_voter = self.membership().voters.contains(&from);
        let quorum = self.membership().read_quorum();
        let poll = self.barriers.round.as_mut().and_then(|round| round.poll.as_mut());
        if let Some(poll) = poll
            && number == self.barriers.started
            && is_voter
            && poll.answered.len() < quorum
            && extent.membership_index == poll.extent.membership_index
        {
            poll.answered.insert(from);
            poll.extent.last_index = poll.extent.last_index.max(extent.last_index);
        }
    }

    pub(super) fn hear_read_index(&mut self, state: &ReadState) {
        if let Ok((number, _, _)) = codec::decode::<(u64, ReplicaId, u64)>(&state.request_ctx)
            && let Some(round) = &mut self.barriers.round
            && number == self.barriers.started
        {
            round.read_index.get_or_insert(state.index);
        }
    }
}
