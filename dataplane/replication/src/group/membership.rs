//! Moves a group towards the members and the leader that the catalog wants, one safe step at a time.

use std::time::Duration;

use orrery_store::{Result, StoreError, codec};
use raft::eraftpb::{ConfChange, ConfChangeType, Entry};
use serde::{Deserialize, Serialize};

use super::Group;
use crate::env::Env;
use crate::ids::ReplicaId;
use crate::state::Membership;
use crate::tuning::millis;

/// A replica this close to the commit index counts as in step.
const LAG_ENTRIES_MAX: u64 = 64;
const HEARD_WITHIN: Duration = millis(700);
/// Raft refuses proposals during a handover, so one that does not finish at once is given up.
const HANDOVER_PATIENCE: Duration = millis(600);
const HANDOVER_PAUSE: Duration = millis(2_000);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Change {
    Learner(ReplicaId),
    Voter(ReplicaId),
    Remove(ReplicaId),
    /// These vote, and all others go. No quorum agrees to it: see [`Group::force`].
    Only(Vec<ReplicaId>),
}

impl Change {
    /// Raft changes one member at a time.
    fn steps(&self, present: &Membership) -> Vec<ConfChange> {
        let step =
            |change_type, replica: ReplicaId| ConfChange { change_type, node_id: replica.0, ..ConfChange::default() };
        match self {
            Change::Learner(replica) => vec![step(ConfChangeType::AddLearnerNode, *replica)],
            Change::Voter(replica) => vec![step(ConfChangeType::AddNode, *replica)],
            Change::Remove(replica) => vec![step(ConfChangeType::RemoveNode, *replica)],
            Change::Only(voters) => {
                let others = present.all().filter(|replica| !voters.contains(replica));
                let added = voters.iter().map(|voter| step(ConfChangeType::AddNode, *voter));
                added.chain(others.map(|other| step(ConfChangeType::RemoveNode, other))).collect()
            }
        }
    }
}

#[derive(Default)]
pub struct Handover {
    /// The successor, and when it was chosen. The leader takes no new work meanwhile.
    underway: Option<(ReplicaId, Duration)>,
    not_before: Duration,
}

impl Group {
    /// On the leader: whether the replica answers, has nearly all of the log, and has sound rows.
    pub fn is_in_step(&self, env: &Env, replica: ReplicaId) -> bool {
        let raft = &self.raw.raft;
        let matched = raft.prs().get(replica.0).map_or(0, |progress| progress.matched);
        let follows = self.answers(env, replica) && matched > 0 && matched + LAG_ENTRIES_MAX >= raft.raft_log.committed;
        (replica == self.id() || follows) && !self.is_flawed(env, replica)
    }

    pub(super) fn answers(&self, env: &Env, replica: ReplicaId) -> bool {
        self.quiet.includes(replica) || self.heard.get(&replica).is_some_and(|heard| env.since(*heard) < HEARD_WITHIN)
    }

    /// Proposes the next change. A voter leaves only after every wanted one has joined, so that a write is never on
    /// fewer disks than usual.
    pub fn reconcile(&mut self, env: &Env, wanted: &Membership) {
        if !self.accepts_proposals() || self.raw.raft.has_pending_conf() {
            return;
        }
        let present = self.membership();
        let missing = || wanted.all().find(|replica| !present.all().any(|member| member == *replica));
        let unwanted_learner = || present.learners.iter().copied().find(|learner| !wanted.all().any(|w| w == *learner));
        let promotable = || {
            let mut learners = wanted.voters.iter().copied().filter(|voter| present.learners.contains(voter));
            learners.find(|learner| self.is_in_step(env, *learner))
        };
        let unwanted_voter = || {
            let complete = wanted.voters.iter().all(|voter| present.voters.contains(voter));
            let mut others = present.voters.iter().copied().filter(|voter| *voter != self.id());
            // Those that are gone leave first, so that the living keep their majority.
            let unwanted = |voter: &ReplicaId| complete && !wanted.voters.contains(voter);
            others.clone().filter(unwanted).find(|voter| !self.answers(env, *voter)).or_else(|| others.find(unwanted))
        };
        let change = (missing().map(Change::Learner))
            .or_else(|| unwanted_learner().map(Change::Remove))
            .or_else(|| promotable().map(Change::Voter))
            .or_else(|| unwanted_voter().map(Change::Learner));
        if let Some(change) = change {
            tracing::info!(group = %self.record.group, ?change, "changing the members of a group");
            // A refusal means that the leadership is ending; the next leader starts over.
            let step = change.steps(self.membership()).remove(0);
            let _ = self.raw.propose_conf_change(codec::encode(&change).into(), step);
        }
    }

    pub(super) fn apply_membership(&mut self, entry: &Entry) -> Result<()> {
        let change: Change = codec::decode(&entry.context)?;
        let mut state = self.membership().to_conf_state();
        for step in change.steps(self.membership()) {
            state = self.raw.apply_conf_change(&step).map_err(|error| {
                StoreError::Bug(format!("the committed change of members {change:?} does not apply: {error}"))
            })?;
        }
        let replicas = |ids: Vec<u64>| ids.into_iter().map(ReplicaId).collect();
        let membership = Membership::new(replicas(state.voters), replicas(state.learners), entry.index);
        self.heard.retain(|replica, _| membership.all().any(|member| member == *replica));
        self.raw.mut_store().applied.membership = membership;
        Ok(())
    }

    /// Starts a handover to the first of `successors` that is fit for it.
    pub fn seek_successor(&mut self, env: &Env, successors: impl IntoIterator<Item = ReplicaId>) {
        if self.handover.underway.is_some() || (env.now < self.handover.not_before && !env.retiring) {
            return;
        }
        let successor = successors.into_iter().find(|replica| self.could_succeed(env, *replica));
        self.handover.underway = successor.map(|replica| (replica, env.now));
    }

    pub fn could_succeed(&self, env: &Env, replica: ReplicaId) -> bool {
        replica != self.id()
            && self.membership().voters.contains(&replica)
            && self.is_in_step(env, replica)
            && env.mailbox.is_available(replica.node(), env.now)
    }

    pub fn is_handing_over(&self) -> bool {
        self.handover.underway.is_some()
    }

    /// Hands over once the leader has answered all that it took on, so that no write is left in doubt.
    pub fn continue_handover(&mut self, env: &Env, idle: bool) {
        let Some((successor, since)) = self.handover.underway else { return };
        if env.since(since) > HANDOVER_PATIENCE {
            self.raw.raft.abort_leader_transfer();
            self.pause_handovers(env);
        } else if idle && self.raw.raft.lead_transferee.is_none() {
            self.raw.transfer_leader(successor.0);
        }
    }

    pub(super) fn pause_handovers(&mut self, env: &Env) {
        self.handover = Handover { underway: None, not_before: env.now + HANDOVER_PAUSE };
    }
}
