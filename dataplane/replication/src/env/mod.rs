//! What the parts of a node share: the time, the catalog, the lease, and the work that they leave for the driver.
//!
//! No replica sends or syncs by itself. It leaves messages in the mailbox and rows in two batches, and the node writes
//! those for all of them together. So a hundred replica sets cost one sync, and one envelope to each peer.
//!
//! The batches differ in what may depend on them. Losing the `applied` one in a crash is harmless, since the Raft log
//! gives its rows again. Losing the `appended` one after a peer was told of it is not: a leader would have counted an
//! entry as on three disks that is on two. So messages that rest on it are held until its sync.

mod budget;
mod exports;
mod lease;
mod mailbox;
mod marks;
mod registry;

use std::sync::Arc;
use std::time::Duration;

use orrery_model::{PartitionId, RegionId, Timestamp};
use orrery_store::{Batch, Disk, StoreError};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::budget::Budgets;
use self::exports::Exports;
pub use self::lease::Lease;
use self::mailbox::Mailbox;
pub use self::marks::Marks;
pub use self::registry::{Registry, ReplicaRecord, discard_scratch, spaces_in_use};
use crate::api::{Clock, Event, Output};
use crate::ids::NodeId;
use crate::job::{Job, JobId};
use crate::message::{Answer, Caller};
use crate::state::Catalog;
use crate::tuning::Tuning;

const JOBS_MAX: usize = 32;

pub struct Env {
    pub name: Arc<str>,
    /// Zero until the node has been admitted.
    pub me: NodeId,
    pub tuning: Tuning,
    clock: Arc<dyn Clock>,
    /// Read after the inputs arrived and after each write to the disk, so never earlier than what a step reacts to.
    pub now: Duration,
    pub wall: Timestamp,
    pub ticks: usize,
    pub started_at: Duration,
    rng: Xoshiro256PlusPlus,

    pub catalog: Arc<Catalog>,
    pub lease: Lease,
    pub budgets: Budgets,
    pub retiring: bool,
    /// What the disk can take before it is nearly full.
    pub room_bytes: u64,
    /// A node whose disk is nearly full, this one or another.
    pub full_disk: Option<Arc<str>>,
    /// What status should say of this node, a sentence each.
    pub problems: Vec<String>,
    /// This run has heard from the catalog's leader, which would have said so if the disk had gone back in time.
    pub is_vetted: bool,
    /// Set when the catalog's leader may be waiting for something that this node's next report would tell it.
    pub report_soon: bool,

    pub disk: Arc<dyn Disk>,
    pub registry: Registry,
    pub marks: Marks,
    /// Committed rows and other changes that need no sync. Written before any replica looks at them.
    pub applied: Batch,
    /// Raft's entries and votes. Synced once for all groups, before the messages that depend on them are sent.
    pub appended: Batch,
    pub must_sync: bool,

    pub mailbox: Mailbox,
    pub exports: Exports,
    pub answers: Vec<(Caller, Answer)>,
    pub outputs: Vec<Output>,
    pub jobs_running: usize,
    jobs_started: u64,
}

impl Env {
    pub fn new(
        name: &str,
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        seed: u64,
        tuning: Tuning,
    ) -> orrery_store::Result<Env> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let name: Arc<str> = name.into();
        let mut batch = Batch::default();
        let registry = Registry::open(&*disk, rng.random(), &mut batch)?;
        // Within 2^53, since it is stored as JSON too.
        let marks = Marks::open(&*disk, rng.random::<u64>() >> 11, &mut batch)?;
        disk.write(batch, true)?;
        Ok(Env {
            me: registry.membership().map(|(_, node)| node).unwrap_or_default(),
            tuning,
            now: clock.monotonic(),
            ticks: 0,
            started_at: clock.monotonic(),
            wall: clock.wall(),
            clock,
            catalog: Arc::default(),
            lease: Lease::default(),
            budgets: Budgets::default(),
            retiring: false,
            room_bytes: u64::MAX,
            full_disk: None,
            problems: Vec::new(),
            is_vetted: false,
            report_soon: false,
            disk,
            registry,
            applied: Batch::default(),
            appended: Batch::default(),
            must_sync: false,
            marks,
            mailbox: Mailbox::new(name.clone()),
            exports: Exports::default(),
            answers: Vec::new(),
            outputs: Vec::new(),
            jobs_running: 0,
            jobs_started: 0,
            name,
            rng,
        })
    }

    pub fn read_clock(&mut self) {
        self.now = self.clock.monotonic();
        self.wall = self.clock.wall();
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

    pub fn has_room_for_job(&self) -> bool {
        self.jobs_running < JOBS_MAX
    }

    pub fn start(&mut self, mut job: Job) -> JobId {
        (self.jobs_running, self.jobs_started) = (self.jobs_running + 1, self.jobs_started + 1);
        job.id = JobId(self.jobs_started);
        self.outputs.push(Output::Job(job));
        JobId(self.jobs_started)
    }
}
