//! Turns a replica into the replicas of its two children.
//!
//! **Promise.** No write is lost, repeated or left in doubt by a split, and session tokens, continuations and positions
//! in the change feed hold across it.
//!
//! **How.** Each replica makes a duplicate of its rows while the parent still serves (`duplicator`). Once the
//! [catalog](crate::catalog) has listed the children, the leader *freezes* the parent with a last proposal, and each
//! replica that applies it *divides*: one child gets the rows, and the other the duplicate. The parent's group lives
//! on, empty, to tell the replicas that lag. Each child's hub then deletes its sibling's keys (`prune`).
//!
//! **Why a child starts with all of its parent.** Giving each child only its half would save the pruning, but every
//! region would then have to split at one LSN. Say that the hub splits and is lost before the others have that entry:
//! the new hub goes on with a parent that the old one no longer has, and cannot undo. A child that is an exact copy
//! (items, log, outbox and counters) looks to the other regions like no more than a new leader. So regions split when
//! they can, and a failover in between is an ordinary one.
//!
//! `tests/simulation/tests/golden/split.txt` shows the messages, and the scripted cases `splits` the executions.

mod duplicator;
pub mod prune;

use orrery_store::{Result, Table, codec};

pub use self::duplicator::Duplicator;
use super::PartitionReplica;
use super::local::LocalPartition;
use crate::env::Env;
use crate::group::Group;
use crate::ids::GroupId;
use crate::message::{DuplicateReport, SPLITTING};
use crate::state::{Membership, Progress, SplitPhase};

impl PartitionReplica {
    pub fn split_phase(&self) -> SplitPhase {
        self.applied.progress.split_phase
    }

    pub(super) fn is_duplicating(&self) -> bool {
        self.group.has_begun_duplicate() && !self.group.has_whole_duplicate()
    }

    pub fn duplicate_report(&self) -> Option<DuplicateReport> {
        let report = || DuplicateReport { partition: self.partition, middle: self.duplicator.middle() };
        self.group.has_whole_duplicate().then(report)
    }

    /// A frozen replica has no leader and serves nothing: the children may have taken writes that it would not show.
    pub(super) fn step_frozen(&mut self, env: &mut Env) -> Result<()> {
        if let Some(mut leader) = self.leader.take() {
            leader.hand_on_committed(env, &self.group, &mut self.held_answers);
            leader.resign(env);
        }
        self.reads.turn_away(env, SPLITTING);
        self.exports.turn_away(env, SPLITTING);
        self.group.step(env)?;
        self.held_answers
            .release(env, LocalPartition { partition: self.partition, region: self.region, state: &self.applied });
        Ok(())
    }

    pub fn can_divide(&self, env: &Env) -> bool {
        self.split_phase() == SplitPhase::Frozen
            && self.group.has_whole_duplicate()
            && env.catalog.is_handed_down(self.partition, self.region)
    }

    /// Returns the children's replicas on this node, but for those that `exists` knows.
    pub fn divide(
        &mut self,
        env: &mut Env,
        exists: impl Fn(orrery_model::PartitionId) -> bool,
    ) -> Result<Vec<PartitionReplica>> {
        self.publisher.close();
        let remains = Progress { split_phase: SplitPhase::Divided, ..Progress::default() };
        let copies = self.group.divide(env, (Table::Progress.key().into(), codec::encode(&remains)));
        let revived =
            Progress { split_phase: SplitPhase::Whole, ..std::mem::replace(&mut self.applied.progress, remains) };
        let (catalog, mut replicas) = (env.catalog.clone(), Vec::new());
        for (child, rows) in catalog.children_of(self.partition).zip(copies.into_iter().flatten()) {
            let set = child.sets.get(&self.region).filter(|_| !exists(child.partition));
            let own = set.and_then(|set| set.founders.iter().find(|founder| founder.node() == env.me));
            let Some((set, &id)) = set.zip(own) else {
                rows.discard(env);
                continue;
            };
            let membership = Membership::new(set.founders.clone(), Vec::new(), 0);
            let progress = (Table::Progress.key().into(), Some(codec::encode(&revived)));
            let mut group = Group::inherit(env, (GroupId::Partition(child.partition), id), membership, rows, progress)?;
            group.elect_first_leader(env, set.founders[0]);
            let mut replica = PartitionReplica::new(group, child.partition, self.region);
            // It is the parent going on, so the node stays ready, and a Strong write waits here for what it waited
            // there.
            replica.has_known_leader = self.has_known_leader;
            replica.group.doubt.may_have_lost = self.group.doubt.may_have_lost;
            replica.held_answers = self.held_answers.take_writes_to(&child.range.keys);
            replicas.push(replica);
        }
        Ok(replicas)
    }
}
