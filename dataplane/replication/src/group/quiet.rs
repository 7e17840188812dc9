//! Lets a group in which nothing happens do without heartbeats and timers.
//!
//! A leader whose members have had its whole log for a second tells them so, and all stop Raft's clock. In its place
//! they rely on the *pulses* between their nodes, one for any number of groups. A follower wakes when its leader's node
//! falls silent or starts again, and stands for election as soon as it would have otherwise. A leader wakes when a
//! member's node comes or goes. Anything that Raft has to do wakes either.
//!
//! Safety never rests on this, since no read relies on a leader's timers. If the word is lost, that follower asks for
//! pre-votes. The quiet ones ignore it as they would while they had heartbeats, and the leader wakes and answers.

use raft::StateRole;

use super::{Group, HEARTBEAT_TICKS};
use crate::env::Env;
use crate::ids::{NodeId, ReplicaId};
use crate::message::GroupMessage;

const STILL_TICKS: usize = 10;

#[derive(Default)]
pub struct Quiet {
    /// While it is quiet, the others whose nodes it relies on: a leader's followers that were present, or the leader.
    relies_on: Option<Vec<ReplicaId>>,
    /// The last index at the last tick, and for how many ticks that has been so.
    still: (u64, usize),
}

impl Quiet {
    pub fn includes(&self, replica: ReplicaId) -> bool {
        self.relies_on.as_ref().is_some_and(|others| others.contains(&replica))
    }
}

impl Group {
    pub fn is_quiet(&self) -> bool {
        self.quiet.relies_on.is_some()
    }

    /// Whether a tick would change nothing, until a peer comes or goes.
    pub fn can_rest(&self, env: &Env) -> bool {
        self.is_quiet() && self.is_calm(env)
    }

    /// The catalog never is, since reports and leases go on.
    fn is_calm(&self, env: &Env) -> bool {
        self.record.group.partition().is_some()
            && self.applied_index() == self.last_point().index
            && self.membership().learners.is_empty()
            && self.outgoing.is_empty()
            && self.incoming.is_none()
            && self.has_no_flaws(env)
            && self.vouches()
            && !(self.awaits_sync()
                || self.has_work()
                || self.is_catching_up()
                || self.is_handing_over()
                || env.retiring)
    }

    fn present_followers(&self, env: &Env) -> Vec<ReplicaId> {
        self.membership().all().filter(|member| *member != self.id() && env.mailbox.is_present(member.node())).collect()
    }

    /// Says whether Raft's clock is to stand still for this tick.
    pub(super) fn tick_quiet(&mut self, env: &mut Env) -> bool {
        let is_leader = self.raw.raft.state == StateRole::Leader;
        let Some(others) = &self.quiet.relies_on else { return is_leader && self.fall_quiet(env) };
        let is_undisturbed = match self.leader() {
            Some(_) if is_leader => *others == self.present_followers(env),
            Some(leader) => env.mailbox.is_present(leader.node),
            None => false,
        };
        if let Some(leader) = self.leader().filter(|_| !is_undisturbed && !is_leader) {
            self.lose_link(env, leader.node);
        }
        if !is_undisturbed || !self.is_calm(env) {
            self.wake(env);
        }
        self.is_quiet()
    }

    fn fall_quiet(&mut self, env: &mut Env) -> bool {
        let (term, index, (before, ticks)) = (self.term(), self.last_point().index, self.quiet.still);
        self.quiet.still = (index, if index == before { ticks + 1 } else { 0 });
        // In place of a heartbeat, when the answers to the last have come.
        let is_due = self.quiet.still.1 >= STILL_TICKS && self.raw.raft.heartbeat_elapsed() == HEARTBEAT_TICKS - 1;
        if !is_due || !self.is_calm(env) {
            return false;
        }
        let (followers, progress) = (self.present_followers(env), self.raw.raft.prs());
        let can_follow = |follower: &ReplicaId| {
            let has_all = progress.get(follower.0).is_some_and(|progress| progress.matched == index);
            has_all && self.answers(env, *follower) && !env.mailbox.is_format_1(follower.node())
        };
        if 2 * (followers.len() + 1) <= self.membership().voters.len() || !followers.iter().all(can_follow) {
            return false;
        }
        let word = GroupMessage::Quiet { term, index, unneeded: self.unneeded };
        followers.iter().for_each(|follower| self.send(env, *follower, word.clone()));
        (self.quiet.relies_on, self.raw.raft.election_elapsed) = (Some(followers), 0);
        true
    }

    pub(super) fn hear_quiet(&mut self, env: &Env, from: ReplicaId, term: u64, index: u64) {
        let follows =
            self.raw.raft.state == StateRole::Follower && (self.raw.raft.leader_id, self.term()) == (from.0, term);
        if follows && self.applied_index() == index && self.is_calm(env) {
            (self.quiet.relies_on, self.raw.raft.election_elapsed) = (Some(vec![from]), 0);
        }
    }

    /// Reads ask for extents, and need nothing more. A follower that cannot hear the leader must not wake the others,
    /// which would then miss its heartbeats too.
    pub(super) fn wake_on(&mut self, env: &Env, from: ReplicaId, message: &GroupMessage) {
        use GroupMessage::{AskExtent, Extent, Quiet};
        let is_heeded = self.raw.raft.state == StateRole::Leader || self.quiet.includes(from);
        if is_heeded && !matches!(message, AskExtent { .. } | Extent { .. } | Quiet { .. }) {
            self.wake(env);
        }
    }

    /// For a node that has started again, or whose link has broken.
    pub(super) fn wake_for(&mut self, env: &Env, node: NodeId) {
        let leads = self.raw.raft.state == StateRole::Leader;
        if self.membership().all().any(|member| member.node() == node && (leads || self.quiet.includes(member))) {
            self.wake(env);
        }
    }

    pub(super) fn wake(&mut self, env: &Env) {
        let Some(others) = self.quiet.relies_on.take() else { return };
        self.quiet.still.1 = 0;
        // Their pulses stood for them until now.
        self.heard.extend(
            others.into_iter().filter(|other| env.mailbox.is_present(other.node())).map(|other| (other, env.now)),
        );
    }
}
