//! A replica whose disk has gone back in time, and so may have forgotten votes and entries that it acknowledged.
//!
//! Raft is not safe with such a member: with one that lags, it could elect a leader that lacks a committed entry. So
//! the replica is *in doubt*, and takes no part at all, until it has asked the other voters where they stand. Whatever
//! it forgot and that mattered is on a quorum, and so on one of any two sound others of four. It adopts the highest
//! term that it hears of, with its vote spent, and the furthest log as its *floor*: until its own has come that far, it
//! votes as if it had. Then it catches up as any laggard does, and nothing of it is thrown away.
//!
//! If too few are sound, as when a whole region is restored, it waits for all of them instead. The furthest log then
//! wins, but the group as a whole may have lost entries, which only other regions can tell it. Where there are none,
//! and the cause is damage and not a person's restoring of disks, it waits for a [recovery](orrery_model::recovery).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use raft::eraftpb::{Message, MessageType};

use super::Group;
use crate::env::Env;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::message::{GroupMessage, Standing};
use crate::state::{LogPoint, Membership};
use crate::tuning::millis;

/// For sound replicas to be vetted, and for learners to answer, before the word of all the voters has to do.
const LAST_RESORT_AFTER: Duration = millis(2_000);

#[derive(Default)]
pub struct Doubt {
    /// The newest answer of each replica, with the round that it answered.
    standings: BTreeMap<ReplicaId, (u64, Standing)>,
    round: u64,
    /// The first round whose answers count, and when it began.
    unresolved: Option<(u64, Duration)>,
    /// Kept until the replica has applied that much.
    floor: Option<LogPoint>,
    /// The whole group may lack entries that it once committed. Its owner clears this.
    pub may_have_lost: bool,
    /// Since it started, it has heard from a leader and has what that one's predecessors committed. Only then does its
    /// last index prove anything: a leader that it has acknowledged more to would have told it so.
    has_caught_up: bool,
    /// A person has consented to going on from this replica's log, and no leader has been elected since.
    is_forced: bool,
}

impl Doubt {
    pub fn new(nonce: u64, is_new_replica: bool) -> Doubt {
        Doubt { round: nonce, has_caught_up: is_new_replica, ..Doubt::default() }
    }

    pub(super) fn dispel_by_force(&mut self) {
        (self.unresolved, self.floor, self.is_forced) = (None, None, true);
    }
}

impl Group {
    pub fn begin_doubt(&mut self, env: &mut Env) {
        self.step_down();
        self.withhold_messages();
        self.discard_unaccepted(env);
        self.doubt.unresolved = Some((self.ask_standings(env), env.now));
        self.doubt.has_caught_up = false;
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.doubt.unresolved.is_some()
    }

    /// Whether it may not stand for election.
    pub fn abstains(&self) -> bool {
        self.is_in_doubt() || self.doubt.floor.is_some_and(|floor| floor.rank() > self.last_point().rank())
    }

    /// Whether it has yet to get back all that it may have forgotten.
    pub fn is_catching_up(&self) -> bool {
        self.is_in_doubt() || self.doubt.floor.is_some() || self.doubt.may_have_lost
    }

    /// Whether even a barrier that has passed may have missed entries, because the whole group has forgotten them.
    pub fn may_have_lost(&self) -> bool {
        self.is_in_doubt() || self.doubt.may_have_lost
    }

    /// A replica whose own disk is sound may have lagged, and then lacks what the others have forgotten. A leader has
    /// heard this with its votes, and must not be set back by a follower that is slow to catch up.
    pub(super) fn hear_may_have_lost(&mut self) {
        self.doubt.may_have_lost |= self.raw.raft.state != raft::StateRole::Leader;
    }

    pub(super) fn vouches(&self) -> bool {
        self.doubt.has_caught_up
    }

    pub fn last_point(&self) -> LogPoint {
        let log = &self.raw.raft.raft_log;
        LogPoint { index: log.last_index(), term: log.last_term() }
    }

    /// Returns the round, for [`furthest_since`](Self::furthest_since).
    pub fn ask_standings(&mut self, env: &mut Env) -> u64 {
        self.doubt.round += 1;
        // Its own list of members may be out of date, or empty.
        let told = self.doubt.standings.values().flat_map(|(_, standing)| standing.membership.all());
        let known: BTreeSet<_> = self.membership().all().chain(self.heard.keys().copied()).chain(told).collect();
        for replica in known.into_iter().filter(|replica| *replica != self.id()) {
            self.send(env, replica, GroupMessage::AskStanding { round: self.doubt.round });
        }
        self.doubt.round
    }

    fn standings_since(&self, round: u64) -> impl Iterator<Item = (ReplicaId, &Standing)> + Clone {
        let recent = self.doubt.standings.iter().filter(move |(_, (answered, _))| *answered >= round);
        recent.map(|(replica, (_, standing))| (*replica, standing))
    }

    /// The node of a replica whose log is further than this one's, or else whether enough have answered for this log to
    /// hold every committed entry.
    pub fn furthest_since(&self, env: &Env, round: u64) -> Result<bool, NodeId> {
        let (answers, membership) = (self.standings_since(round), self.membership());
        match answers.clone().max_by_key(|(_, standing)| standing.last.rank()) {
            Some((replica, standing)) if standing.last.rank() > self.last_point().rank() => Err(replica.node()),
            _ => {
                let alike = answers.filter(|(_, standing)| standing.membership.index <= membership.index);
                let witnesses = alike.map(|(replica, _)| replica).chain([self.id()]);
                let voters = witnesses.filter(|replica| membership.voters.contains(replica));
                Ok(voters.count() >= membership.read_quorum() && !env.marks.is_rewound())
            }
        }
    }

    pub(super) fn tell_standing(&self, env: &mut Env, asker: ReplicaId, round: u64) {
        let is_sound = !env.marks.is_rewound() && (env.is_vetted || self.record.group == GroupId::Catalog);
        let standing = Standing {
            term: self.term(),
            last: self.last_point(),
            membership: self.membership().clone(),
            is_sound,
            is_settled: !self.is_in_doubt() && self.doubt.floor.is_none(),
            has_lost_log: env.marks.has_lost_log(),
            is_forced: self.doubt.is_forced,
        };
        self.send(env, asker, GroupMessage::Standing { round, standing: Box::new(standing) });
        // A node that has lost the catalog's rows knows the names of only those peers that it hears from.
        if self.record.group == GroupId::Catalog && self.is_flawed(env, asker) {
            let others = self.membership().voters.iter().filter(|voter| ![self.id(), asker].contains(voter));
            others.for_each(|voter| self.send(env, *voter, GroupMessage::Introduce(asker)));
        }
    }

    pub(super) fn hear_standing(&mut self, env: &Env, from: ReplicaId, round: u64, standing: Standing) {
        let newest = self.doubt.standings.get(&from).map_or(0, |(answered, _)| *answered);
        if (newest..=self.doubt.round).contains(&round) {
            self.doubt.standings.insert(from, (round, standing));
            self.resolve_doubt(env);
        }
    }

    pub(super) fn tick_doubt(&mut self, env: &mut Env) {
        self.resolve_doubt(env);
        if self.is_in_doubt() && env.ticks.is_multiple_of(2) {
            self.ask_standings(env);
        }
    }

    fn resolve_doubt(&mut self, env: &Env) {
        let Some((round, since)) = self.doubt.unresolved else { return };
        let answers: BTreeMap<_, _> = self.standings_since(round).collect();
        let memberships = answers.values().map(|standing| &standing.membership);
        let membership =
            memberships.fold(self.membership(), |a, b| if b.index > a.index || a.voters.is_empty() { b } else { a });
        let others: Vec<_> =
            membership.voters.iter().filter(|voter| **voter != self.id() && !env.is_fenced(voter.node())).collect();
        let sound = others.iter().filter(|voter| answers.get(voter).is_some_and(|standing| standing.is_sound));
        let has_quorum = sound.count() >= membership.read_quorum();
        let is_alone = membership.all().all(|replica| replica == self.id());
        let has_all = others.iter().all(|voter| answers.contains_key(voter))
            && (is_alone || (env.since(since) > LAST_RESORT_AFTER && !self.needs_consent(env, membership, &answers)));
        if membership.voters.is_empty() || !(has_quorum || has_all) {
            return;
        }
        let term = answers.values().map(|standing| standing.term).fold(self.term(), u64::max);
        self.doubt.floor = answers.values().map(|standing| standing.last).max_by_key(|last| last.rank());
        self.doubt.may_have_lost |= !has_quorum && self.record.group != GroupId::Catalog;
        self.doubt.unresolved = None;
        self.raw.raft.become_follower(term, raft::INVALID_ID);
        if self.raw.raft.vote == raft::INVALID_ID {
            self.raw.raft.vote = self.id().0;
        }
        if self.membership().voters == [self.id()] {
            self.campaign();
        }
    }

    /// Whether damage may have taken a committed entry from every replica that had it, with no region to get it back
    /// from.
    fn needs_consent(&self, env: &Env, membership: &Membership, answers: &BTreeMap<ReplicaId, &Standing>) -> bool {
        let is_catalog = self.record.group == GroupId::Catalog;
        let is_damage =
            env.marks.has_lost_log() || answers.values().any(|standing| standing.has_lost_log && !standing.is_settled);
        // The catalog has few voters, and a learner on every other node.
        let witnesses = answers
            .iter()
            .filter(|(replica, standing)| standing.is_settled && (is_catalog || membership.voters.contains(replica)));
        is_damage
            && witnesses.count() < membership.read_quorum()
            && (is_catalog || env.catalog.topology.regions.len() <= 1)
            && !answers.values().any(|standing| standing.is_forced)
    }

    /// Call when entries have been committed or applied.
    pub(super) fn note_catching_up(&mut self) {
        let applied = self.raw.store().applied.point;
        self.doubt.floor.take_if(|floor| floor.rank() <= applied.rank());
        self.doubt.is_forced &= self.leader().is_none();
        let is_current = || self.leader().is_some() && self.raw.raft.commit_to_current_term() && !self.abstains();
        self.doubt.has_caught_up = self.doubt.has_caught_up || is_current();
    }

    /// Keeps from Raft what would mislead it if this replica, or the sender, has forgotten something.
    pub(super) fn screen(&self, mut message: Message) -> Option<Message> {
        let last = self.last_point();
        match message.msg_type {
            _ if self.is_in_doubt() => return None,
            MessageType::MsgRequestPreVote | MessageType::MsgRequestVote
                if self.doubt.floor.is_some_and(|floor| floor.rank() > (message.log_term, message.index)) =>
            {
                return None;
            }
            // The leader takes this log to be as it once was, and Raft would commit whatever is there, or panic.
            MessageType::MsgHeartbeat if message.commit > last.index || last.term != message.term => message.commit = 0,
            MessageType::MsgAppendResponse if !message.reject && message.index > last.index => return None,
            _ => {}
        }
        Some(message)
    }

    /// On the leader, when the node has started again. It may no longer have what it acknowledged, so that is asked
    /// anew.
    pub fn forget_progress_of(&mut self, env: &Env, node: NodeId) {
        let next = self.last_point().index + 1;
        self.wake_for(env, node);
        for (_, progress) in self.raw.raft.mut_prs().iter_mut().filter(|(id, _)| ReplicaId(**id).node() == node) {
            progress.matched = 0;
            if progress.state != raft::ProgressState::Snapshot {
                progress.become_probe();
                progress.next_idx = next;
            }
        }
    }
}
