//! Turns a replica into the replicas of its two children.
//!
//! A child starts as an exact copy of its parent in that region: the items, the log, the outbox and every counter. So
//! to each child a split looks like no more than a change of leader. Regions need not split at the same LSN, or at the
//! same time, and a failover in between is an ordinary one. The child's hub later [prunes](super::prune) the keys of
//! its sibling.
//!
//! Each replica makes a duplicate of its rows while the parent still serves. The leader then *freezes* the parent with
//! a last proposal, and each replica that applies it *divides*: one child gets the rows, and the other the duplicate.
//! The parent's group lives on, empty, to tell the replicas that lag.

use std::time::Duration;

use orrery_model::{Epk, Item};
use orrery_store::{Result, Row, Table, codec, items};

use super::PartitionReplica;
use super::state::{Progress, SplitPhase};
use crate::catalog::DuplicateReport;
use crate::env::Env;
use crate::group::{Group, Membership};
use crate::ids::GroupId;
use crate::tuning::millis;

/// Between two pieces of a duplicate, while clients are being served.
const COPY_PAUSE: Duration = millis(8);

/// Looks for the key that halves the items by size, as they pass into the duplicate.
#[derive(Default)]
pub struct Duplicator {
    next_at: Duration,
    bytes: u64,
    last: Option<Epk>,
    middle: Option<Epk>,
}

impl Duplicator {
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

impl PartitionReplica {
    pub fn split_phase(&self) -> SplitPhase {
        self.applied.progress.split_phase
    }

    pub(super) fn is_duplicating(&self) -> bool {
        self.group.has_begun_duplicate() && !self.group.has_whole_duplicate()
    }

    pub(super) fn tend_duplicate(&mut self, env: &mut Env) -> Result<()> {
        let (split_phase, item_bytes) = (self.split_phase(), self.applied.progress.counts.item_bytes);
        let is_wanted = match split_phase {
            SplitPhase::Whole => env.catalog.is_splitting(self.partition) && self.group.applied_index() > 0,
            SplitPhase::Frozen => true,
            SplitPhase::Divided => false,
        };
        if !is_wanted {
            self.group.discard_duplicate(env);
        }
        if !self.group.has_begun_duplicate() {
            self.duplicator = Duplicator::default();
        }
        let has_room = self.group.has_begun_duplicate() || item_bytes < env.room_bytes;
        let is_due = split_phase == SplitPhase::Frozen || (has_room && env.now >= self.duplicator.next_at);
        if is_wanted && is_due && !self.group.has_whole_duplicate() && self.group.flaw().is_none() {
            self.duplicator.next_at = env.now + COPY_PAUSE;
            let rows = self.group.extend_duplicate(env, env.tuning.chunk_bytes.div_ceil(2));
            let rows = self.group.absorb_damage(env, rows)?.unwrap_or_default();
            self.duplicator.note(&rows, item_bytes)?;
            env.report_soon |= self.group.has_whole_duplicate();
        }
        Ok(())
    }

    pub fn duplicate_report(&self) -> Option<DuplicateReport> {
        let report = || DuplicateReport { partition: self.partition, middle: self.duplicator.middle.clone() };
        self.group.has_whole_duplicate().then(report)
    }

    /// A frozen replica has no leader and serves nothing: the children may have taken writes that it would not show.
    pub(super) fn step_frozen(&mut self, env: &mut Env) -> Result<()> {
        if let Some(mut leader) = self.leader.take() {
            leader.hand_on_committed(env, &self.group, &mut self.held_answers);
            leader.resign(env);
        }
        self.reads.turn_away(env, SPLITTING);
        self.exports.drain(..).for_each(|wanted| wanted.turn_away(env, SPLITTING));
        self.group.step(env)?;
        self.held_answers.release(
            env,
            super::LocalPartition { partition: self.partition, region: self.region, state: &self.applied },
        );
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
            // It is the parent going on, so the node stays ready, and a Strong write waits here for what it waited there.
            replica.has_known_leader = self.has_known_leader;
            replica.group.doubt.may_have_lost = self.group.doubt.may_have_lost;
            replica.held_answers = self.held_answers.take_writes_to(&child.range.keys);
            replicas.push(replica);
        }
        Ok(replicas)
    }
}

pub const SPLITTING: &str = "The partition is splitting.";
