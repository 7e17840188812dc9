//! One replica of one partition.
//!
//! Within a region, Raft makes the replicas equal. Between regions only the leaders talk: the hub orders the writes in
//! a *confirmed log* and ships it, and satellites commit it through their own replica sets.
//!
//! ```text
//!  satellite                                   hub
//!  writes ─► tentative ─► outbox ── submit ──► inbox ─► verdict ─┐   writes
//!                ▲                                               ▼     │
//!  reads ◄─── ledger ◄── receiver ◄── append ─── link ◄───── ledger ◄──┘
//!                ▲          │ ───── acknowledge ─►
//!             repair ◄── undo, seed
//! ```
//!
//! One Raft group across all regions would be simpler. But then every write would wait for a majority of regions
//! whatever its level, a region that is cut off could write nothing, and two regions could not survive the loss of
//! either.
//!
//! Every replica serves reads. Only the `leader` changes anything, and it does so through its `ledger`. Five folders
//! lie between those two, one for each story:
//!
//! | Folder | Story |
//! |---|---|
//! | `serving` | A client's read or write, from its arrival to its acknowledgement |
//! | `shipping` | The confirmed log on its way to the satellites, and their writes on their way to the hub |
//! | `conflicts` | The hub's verdict on a write that was made without its knowledge |
//! | `failover` | A new hub, and the repair of a region whose log the hub does not continue |
//! | `splits` | One replica becoming two |

mod conflicts;
mod failover;
mod faults;
mod leader;
mod ledger;
mod local;
mod resting;
mod serving;
mod shipping;
mod splits;

use std::sync::Arc;
use std::time::Duration;

use orrery_model::item::{IdCounters, IdGenerator};
use orrery_model::{Error, Operation, PartitionId, RegionId, Request};
use orrery_store::{Result, Table, codec};

use self::failover::RegionPoll;
use self::leader::{Committed, Leader};
use self::local::LocalPartition;
pub use self::serving::{Effort, Unserved, Window};
use self::serving::{Freshness, HeldAnswers, Publisher, Reader, Reads, Unstable, WantedExports};
use self::splits::Duplicator;
use crate::api::ReplicaStatus;
use crate::env::Env;
use crate::group::Group;
use crate::ids::NodeId;
use crate::job::{JobId, Product, Sweep};
use crate::message::{Answer, Caller, PartitionReport, RegionMessage, SPLITTING, Sums, container_gone};
use crate::state::{Progress, SplitPhase, State};

pub struct PartitionReplica {
    pub group: Group,
    partition: PartitionId,
    region: RegionId,
    /// What the applied rows say, as of the last `step`.
    applied: State,
    /// Only while Raft has this replica as the leader of `leader.term`, with every earlier entry applied.
    leader: Option<Box<Leader>>,
    has_known_leader: bool,
    /// The engine's context has one. Reads draw nothing from it.
    ids: IdGenerator,
    reads: Reads,
    publisher: Publisher,
    held_answers: HeldAnswers,
    unstable: Unstable,
    freshness: Freshness,
    duplicator: Duplicator,
    region_poll: RegionPoll,
    exports: WantedExports,
    /// For the node to run, and what the last one gave while the rows have not been replaced since.
    pub audit: Option<Sweep>,
    pub sums: Option<Sums>,
    /// The last that was met, and until when status speaks of it.
    bug: Option<(String, Duration)>,
}

impl PartitionReplica {
    pub fn new(group: Group, partition: PartitionId, region: RegionId) -> PartitionReplica {
        PartitionReplica {
            group,
            partition,
            region,
            applied: State::default(),
            leader: None,
            has_known_leader: false,
            ids: IdGenerator::new(region, partition.range, IdCounters::default()),
            reads: Reads::default(),
            publisher: Publisher::default(),
            held_answers: HeldAnswers::default(),
            unstable: Unstable::default(),
            freshness: Freshness::default(),
            duplicator: Duplicator::default(),
            region_poll: RegionPoll::default(),
            exports: WantedExports::default(),
            audit: None,
            sums: None,
            bug: None,
        }
    }

    pub fn partition(&self) -> PartitionId {
        self.partition
    }

    pub fn region(&self) -> RegionId {
        self.region
    }

    pub fn state(&self) -> &State {
        &self.applied
    }

    pub fn window(&self) -> &Arc<Window> {
        self.publisher.window()
    }

    /// Call before [`Group::collect`], and before the batch is written.
    pub fn protect_direct_reads(&mut self, env: &Env) {
        if self.group.may_change_rows() {
            self.publisher.pin(env);
        }
    }

    pub fn close(mut self, env: &mut Env) {
        self.publisher.close();
        self.leader.into_iter().for_each(|leader| leader.resign(env));
        self.reads.abandon(env);
        self.held_answers.abandon(env);
        self.exports.turn_away(env, "The replica has been removed.");
        self.group.destroy(env);
    }

    fn reader(&mut self) -> (&mut Reads, Reader<'_>) {
        let local = LocalPartition { partition: self.partition, region: self.region, state: &self.applied };
        let Self { group, freshness, unstable, held_answers, ids, reads, .. } = self;
        (reads, Reader { local, group, freshness, unstable, held_answers, ids })
    }

    /// The leader, unless Raft has just deposed it or it is handing over.
    fn acting_leader<'a>(leader: &'a mut Option<Box<Leader>>, group: &Group) -> Option<&'a mut Leader> {
        leader.as_deref_mut().filter(|leader| group.leading() == Some(leader.term) && !group.is_handing_over())
    }

    pub fn call(&mut self, env: &mut Env, caller: Caller, term: u64, request: Arc<Request>) -> Result<()> {
        let retry = |reason: &str| Answer::Retry { leader: self.group.leader(), error: Error::unavailable(reason) };
        if self.split_phase() != SplitPhase::Whole {
            env.answer(caller, Answer::retry(SPLITTING));
        } else if self.applied.progress.sealed {
            env.answer(caller, container_gone());
        } else if request.operation.is_write() {
            match Self::acting_leader(&mut self.leader, &self.group).filter(|leader| leader.term == term) {
                Some(leader) => leader.writes.take(env, caller, request),
                None => env.answer(caller, retry("The partition has no leader in this region.")),
            }
        } else if self.group.applied_index() == 0 || self.group.is_void() {
            env.answer(caller, retry("The replica is being filled."));
        } else if let Err(error) = env.budgets.admit_read(&env.catalog, &request, env.now) {
            env.answer(caller, error);
        } else if let Operation::Export { accepts_stale, .. } = request.operation {
            self.exports.take(env, &mut self.group, caller, request.scope.clone(), accepts_stale);
        } else {
            let (reads, mut reader) = self.reader();
            reads.take(env, &mut reader, caller, request);
        }
        Ok(())
    }

    pub fn receive(&mut self, env: &mut Env, from: (RegionId, NodeId, u64), message: RegionMessage) -> Result<()> {
        match message {
            _ if self.split_phase() != SplitPhase::Whole => {}
            RegionMessage::AskPosition { probe } => self.freshness.hear_question(&mut self.group, from.1, probe),
            RegionMessage::Position(position) => {
                self.freshness.hear_answer(from.0, position);
                self.region_poll.hear(from.0, position);
            }
            message => {
                if let Some(leader) = Self::acting_leader(&mut self.leader, &self.group) {
                    leader.receive(env, Committed { group: &self.group, applied: &self.applied }, from, message)?;
                }
            }
        }
        Ok(())
    }

    pub fn finish(&mut self, env: &mut Env, job: JobId, product: Result<Product>) -> Result<()> {
        match (product, &mut self.leader) {
            (Ok(Product::Outcome(outcome)), _) if self.reads.awaits(job) => {
                let (reads, mut reader) = self.reader();
                reads.finish(env, &mut reader, job, outcome.reply);
            }
            (Err(fault), _) if self.reads.awaits(job) => self.reads.fail(env, self.partition, job, fault),
            (Ok(Product::Outcome(outcome)), Some(leader)) => {
                leader.writes.finish(env, &mut leader.ledger, job, Ok(*outcome))?
            }
            (Err(fault), Some(leader)) if leader.writes.awaits(job) => {
                leader.writes.finish(env, &mut leader.ledger, job, Err(fault))?;
            }
            (Ok(Product::Resolutions(resolutions)), Some(leader)) => leader.finish_resolving(env, job, resolutions)?,
            (Ok(Product::Plans(plans, unplanned)), Some(leader)) => {
                leader.ledger.finish_indexing(job, plans, unplanned)
            }
            (product, _) => drop(product?),
        }
        Ok(())
    }

    pub fn tick(&mut self, env: &mut Env) -> Result<()> {
        self.group.tick(env);
        self.publisher.tick();
        // A replica that has the freeze in its log must never be sent a snapshot of a parent that has no rows left.
        if self.split_phase() == SplitPhase::Whole {
            self.group.cut_log(env);
        }
        match self.leader.as_mut().filter(|leader| self.group.leading() == Some(leader.term)) {
            Some(leader) => leader.tick(env, &mut self.group, &self.applied),
            None => Ok(()),
        }
    }

    /// Call once the applied rows are on the disk, and before anything else looks at the replica.
    pub fn step(&mut self, env: &mut Env) -> Result<()> {
        self.absorb(env)?;
        let local = LocalPartition { partition: self.partition, region: self.region, state: &self.applied };
        self.publisher.step(env, local, &mut self.group, &self.ids);
        self.duplicator.step(env, local, &mut self.group)?;
        let term = self.group.leading();
        if let Some(leader) = self.leader.take_if(|leader| Some(leader.term) != term) {
            leader.resign(env);
        }
        if self.split_phase() != SplitPhase::Whole {
            return self.step_frozen(env);
        }
        let local = LocalPartition { partition: self.partition, region: self.region, state: &self.applied };
        if let (Some(term), None) = (term, &self.leader) {
            self.leader = Some(Box::new(Leader::new(env, &self.group, local, term)));
            env.report_soon = true;
        }
        self.has_known_leader |= self.group.leader().is_some() && self.group.applied_index() > 0;
        self.group.step(env)?;
        self.region_poll.step(env, local, &mut self.group);
        if let Some(leader) = &mut self.leader {
            leader.step(env, &mut self.group, &self.applied, &mut self.held_answers)?;
        }
        // The leader hears what is stable one commit before its rows say so.
        self.held_answers.release(env, self.leader.as_ref().map_or(local, |leader| leader.ledger.local()));
        self.freshness.step(env, local, &self.group);
        if self.reads.is_waiting() {
            let (reads, mut reader) = self.reader();
            reads.step(env, &mut reader);
        }
        self.exports.step(env, self.partition, &mut self.group)
    }

    pub fn absorb(&mut self, env: &mut Env) -> Result<()> {
        let mut changes = self.group.take_changes();
        if changes.is_empty() {
            return Ok(());
        }
        let Progress { rollbacks, sealed, .. } = self.applied.progress;
        let (mut has_control, mut progress) = (false, None);
        for (key, value) in changes.rows() {
            has_control |= Table::Control.holds(key);
            progress = if Table::Progress.holds(key) { value } else { progress };
        }
        self.publisher.note_change();
        if changes.replaced || has_control {
            self.load_state(env)?;
            env.report_soon |= self.leader.is_some();
        } else if let Some(progress) = progress {
            self.applied.progress = codec::decode(progress)?;
            env.report_soon |= self.leader.is_some() && self.applied.progress.sealed != sealed;
        }
        let was_rolled_back = self.applied.progress.rollbacks != rollbacks;
        self.sums.take_if(|_| changes.replaced || was_rolled_back);
        self.unstable.follow(&self.applied, &changes, was_rolled_back)?;
        changes.audit.take().map_or(Ok(()), |(index, view)| self.begin_audit(index, view))
    }

    /// Whether something here depends on time passing, more finely than ticks measure it.
    pub fn is_waiting(&self) -> bool {
        self.reads.is_waiting()
            || (self.group.is_quiet() && self.group.has_open_barrier())
            || self.exports.is_waiting()
            || self.is_duplicating()
            || self.leader.as_ref().is_some_and(|leader| leader.writes.is_waiting())
    }

    /// Whether stopping the node now would fail a request or cause an election that could be avoided.
    pub fn holds_node_back(&self, env: &Env) -> bool {
        let could_hand_over = || self.group.membership().all().any(|replica| self.group.could_succeed(env, replica));
        self.reads.is_waiting()
            || self.reads.is_running()
            || self.held_answers.len() > 0
            || self.leader.as_ref().is_some_and(|leader| !leader.writes.is_idle() || could_hand_over())
    }

    pub fn is_ready(&self) -> bool {
        self.has_known_leader
    }

    fn committed(&self) -> Committed<'_> {
        Committed { group: &self.group, applied: &self.applied }
    }

    pub fn report(&self, env: &Env) -> Option<PartitionReport> {
        Some(self.leader.as_ref()?.catalog_report(env, self.committed()))
    }

    /// The regions that have entries which this replica, as the hub's leader, has lost.
    pub fn regions_ahead(&self, env: &Env) -> Vec<RegionId> {
        let leader = self.leader.as_ref().filter(|leader| leader.ledger.progress().fence == env.catalog.epoch());
        leader.into_iter().flat_map(|leader| leader.regions_ahead(env)).collect()
    }

    pub fn status(&self, env: &Env) -> ReplicaStatus {
        let leading = self.leader.as_ref().map(|leader| leader.status(env, self.committed()));
        ReplicaStatus {
            partition: self.partition,
            has_leader: self.group.leader().is_some(),
            is_quiet: self.group.is_quiet(),
            leading,
        }
    }
}
