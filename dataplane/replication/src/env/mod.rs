//! What the parts of a lane share: the time, the catalog, the lease, and the work that they leave for the driver.
//!
//! No replica sends or syncs by itself. It leaves messages in the mailbox and rows in a batch, and its lane writes
//! those for all of them together. So a hundred replica sets cost one write, and one envelope to each peer.
//!
//! Losing applied rows in a crash is harmless, since the Raft log gives them again. Losing an entry or a vote after a
//! peer was told of it is not: a leader would have counted an entry as on three disks that is on two. So such a write
//! belongs to a [`SyncRound`], and the messages that rest on it are held until that has ended.
//!
//! Each lane has an `Env` of its own. What is true of the whole node is decided in the catalog's lane, and reaches the
//! others as `facts`. The little that any lane may change is behind locks: `marks`, `budget` and `traffic`.

mod budget;
mod directory;
mod exports;
mod facts;
mod lease;
mod mailbox;
mod marks;
mod registry;
mod syncs;
mod traffic;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use orrery_model::{ContainerId, PartitionId, RegionId, Timestamp};
use orrery_store::{Batch, Disk, Result, StoreError};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::budget::Budgets;
use self::exports::Exports;
pub use self::facts::{Facts, Shared};
pub use self::lease::Lease;
use self::mailbox::Mailbox;
pub use self::marks::{Counted, Marks};
pub use self::registry::{Identity, Registry, ReplicaRecord, discard_scratch, spaces_in_use};
pub use self::syncs::SyncRound;
use self::syncs::SyncRounds;
use crate::api::{Clock, Event, Output, Task, Work};
use crate::ids::{LaneId, NodeId};
use crate::job::{Job, JobId, JobResult};
use crate::message::{Answer, Caller};
use crate::state::Catalog;
use crate::tuning::Tuning;

/// For each container, so that none can take another's room.
const JOBS_MAX: usize = 16;

pub struct Env {
    pub name: Arc<str>,
    pub lane: LaneId,
    pub tuning: Tuning,
    pub shared: Arc<Shared>,
    /// Read after the inputs arrived and after each write to the disk, so never earlier than what a step reacts to.
    pub now: Duration,
    pub wall: Timestamp,
    pub ticks: usize,
    pub started_at: Duration,
    rng: Xoshiro256PlusPlus,

    // Only the catalog's lane changes these: see `Facts`.
    /// Zero until the node has been admitted.
    pub me: NodeId,
    pub catalog: Arc<Catalog>,
    pub lease: Lease,
    pub retiring: bool,
    /// What the disk can take before it is nearly full.
    pub room_bytes: u64,
    /// A node whose disk is nearly full, this one or another.
    pub full_disk: Option<Arc<str>>,
    /// This run has heard from the catalog's leader, which would have said so if the disk had gone back in time.
    pub is_vetted: bool,
    /// See [`Output::Fenced`].
    pub is_halted: bool,

    /// In the catalog's lane: what status should say of this node, a sentence each.
    pub problems: Vec<String>,
    /// Set when the catalog's leader may be waiting for something that this node's next report would tell it.
    pub report_soon: bool,
    pub disk: Arc<dyn Disk>,
    pub registry: Registry,
    pub marks: Arc<Marks>,
    pub budgets: Arc<Budgets>,
    /// Written before any replica looks at the rows that it has applied.
    pub batch: Batch,
    pub syncs: SyncRounds,
    pub mailbox: Mailbox,
    pub exports: Exports,
    pub answers: Vec<(Caller, Answer)>,
    pub outputs: Vec<Output>,
    jobs_running: BTreeMap<Option<ContainerId>, usize>,
    jobs_started: u64,
}

impl Env {
    /// One for each lane, the catalog's first.
    pub fn open(
        name: &str,
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        seed: u64,
        mut tuning: Tuning,
    ) -> Result<Vec<Env>> {
        let (mut rng, mut batch) = (Xoshiro256PlusPlus::seed_from_u64(seed), Batch::default());
        let registry = Registry::open(&*disk, rng.random(), &mut batch)?;
        disk.write(batch)?;
        // Within 2^53, since it is stored as JSON too.
        let marks = Arc::new(Marks::open(disk.clone(), rng.random::<u64>() >> 11)?);
        tuning.lanes = tuning.lanes.clamp(1, LaneId::COUNT_MAX - 1);
        let (name, shared): (Arc<str>, _) =
            (name.into(), Arc::new(Shared::new(clock.clone(), disk.clone(), marks, tuning.lanes)));
        let (now, wall) = (clock.monotonic(), clock.wall());
        let of_lane = |lane| Env {
            name: name.clone(),
            lane,
            tuning: tuning.clone(),
            shared: shared.clone(),
            now,
            wall,
            ticks: 0,
            started_at: now,
            rng: Xoshiro256PlusPlus::seed_from_u64(rng.random()),
            me: registry.membership().map(|(_, node)| node).unwrap_or_default(),
            catalog: Arc::default(),
            lease: Lease::default(),
            retiring: false,
            room_bytes: u64::MAX,
            full_disk: None,
            is_vetted: false,
            is_halted: false,
            problems: Vec::new(),
            report_soon: false,
            disk: disk.clone(),
            registry: registry.for_lane(lane),
            marks: shared.marks.clone(),
            budgets: shared.budgets.clone(),
            batch: Batch::default(),
            syncs: SyncRounds::default(),
            mailbox: Mailbox::new(name.clone(), shared.traffic.clone()),
            exports: Exports::default(),
            answers: Vec::new(),
            outputs: Vec::new(),
            jobs_running: BTreeMap::new(),
            jobs_started: 0,
        };
        Ok((0..=tuning.lanes).map(LaneId).map(of_lane).collect())
    }

    pub fn read_clock(&mut self) {
        self.now = self.shared.clock.monotonic();
        self.wall = self.shared.clock.wall();
    }

    pub fn since(&self, moment: Duration) -> Duration {
        self.now.saturating_sub(moment)
    }

    pub fn random_below(&mut self, bound: usize) -> usize {
        self.rng.random_range(0..bound.max(1))
    }

    /// A start for a counter whose values must not meet those of an earlier run.
    pub fn nonce(&mut self) -> u64 {
        self.rng.random::<u64>() >> 2
    }

    /// One from which [`LaneId::of_number`] gives this lane.
    pub fn lane_nonce(&mut self) -> u64 {
        self.nonce() / LaneId::COUNT_MAX as u64 * LaneId::COUNT_MAX as u64 + self.lane.0 as u64
    }

    pub fn region(&self) -> Option<RegionId> {
        self.catalog.topology.nodes.get(&self.me)?.region
    }

    /// Whether a recovery has given the member up. Nothing that it says counts any more.
    pub fn is_fenced(&self, node: NodeId) -> bool {
        self.registry.fenced().contains(&node) || self.catalog.topology.fenced.contains(&node)
    }

    pub fn answer(&mut self, caller: Caller, answer: impl Into<Answer>) {
        self.answers.push((caller, answer.into()));
    }

    pub fn answer_fault(&mut self, caller: Caller, partition: PartitionId, fault: &StoreError) {
        let set = self.region().and_then(|region| self.catalog.replica_set(partition, region));
        self.answer(caller, Answer::of_fault(fault, set.is_some_and(|set| set.replicas().count() > 1)));
    }

    pub fn event(&mut self, event: Event) {
        self.outputs.push(Output::Event(event));
    }

    pub fn pass(&mut self, lane: LaneId, task: Task) {
        self.outputs.push(Output::Work(lane, Work(task)));
    }

    pub fn has_room_for_job(&self, partition: PartitionId) -> bool {
        self.jobs_running.get(&Some(partition.container)).is_none_or(|count| *count < JOBS_MAX)
    }

    pub fn end_job(&mut self, result: &JobResult) {
        self.jobs_running.entry(result.container).and_modify(|count| *count -= 1);
        self.jobs_running.retain(|_, count| *count > 0);
    }

    pub fn start(&mut self, mut job: Job) -> JobId {
        *self.jobs_running.entry(job.container()).or_default() += 1;
        self.jobs_started += 1;
        let id = JobId(self.lane, self.jobs_started);
        job.id = id;
        self.outputs.push(Output::Job(job));
        id
    }

    pub fn write(&mut self) -> Result<()> {
        if self.batch.is_empty() && !self.syncs.is_wanted() {
            return Ok(());
        }
        let number = self.disk.write(std::mem::take(&mut self.batch))?;
        if self.syncs.close(number) && self.shared.sync_wishes.add(Some(self.lane)) {
            self.outputs.push(Output::Sync);
        }
        self.read_clock();
        Ok(())
    }

    /// For the rare step that cannot go on before its rows are safe. The lane stands still meanwhile.
    pub fn write_and_sync(&mut self) -> Result<()> {
        self.disk.write_and_sync(std::mem::take(&mut self.batch))
    }

    /// Hands out all but the messages to this node itself.
    pub fn flush(&mut self, output: &mut dyn FnMut(Output)) {
        // Messages first, so that followers write while this node does.
        self.mailbox.flush(self.registry.membership(), &self.marks, output);
        self.outputs.drain(..).for_each(output);
    }
}
