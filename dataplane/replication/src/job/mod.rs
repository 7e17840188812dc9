//! Work that may take long: a query, a script, the index entries of a costly item, a page of a backup, a piece of a
//! scrub.
//!
//! A [`Job`] owns a snapshot and all else that it needs, and changes nothing. So the driver can run it on any thread,
//! and give its result back whenever it likes. The replica decides only then whether the result still counts. Time
//! limits on users' code are the one place where the crate reads a real clock.
//!
//! Running a script in place would be simpler, but one that loops would stop the node's heartbeats, and every replica
//! set on it would hold an election. The price of not doing so is that the rows may move on meanwhile. So a write's
//! logical partition is locked while its script runs, and its result is dropped if the hub has changed.

mod export;
mod sweep;

use std::sync::Arc;
use std::time::{Duration, Instant};

use orrery_engine::{Context, Outcome, Resolution};
use orrery_model::item::IdGenerator;
use orrery_model::{Conflict, ContainerId, Epk, Lsn, PartitionId, Reply, Request, Timestamp};
use orrery_store::derived::index::backlog::{Plan, Size};
use orrery_store::{Result, View};

pub use self::export::{Bookmark, Export, ExportPage};
pub use self::sweep::{Sweep, Swept};
use crate::ids::LaneId;
use crate::state::{Catalog, Rules};

/// Further conflicts or items are left to the next job once one has run for this long. Only scripts and computed
/// properties that are slow in real time reach it, so it costs a simulation no determinism that they would leave it.
const WORK_FOR: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct JobId(pub LaneId, pub u64);

pub struct Job {
    pub(crate) id: JobId,
    task: Task,
}

enum Task {
    Request(PartitionId, JobContext, Arc<Request>),
    Resolve(PartitionId, JobContext, Vec<ConflictCase>),
    Index(PartitionId, Arc<dyn View>, Arc<Rules>),
    Sweep(Sweep),
    Export(ExportPage),
}

/// All that the engine needs, as of one moment.
pub(crate) struct JobContext {
    pub view: Arc<dyn View>,
    pub rules: Arc<Rules>,
    pub catalog: Arc<Catalog>,
    pub ids: IdGenerator,
    pub now: Timestamp,
    pub lsn: Lsn,
    pub log_start: u64,
}

impl JobContext {
    fn for_engine(&self) -> Context<'_> {
        let JobContext { rules, catalog, ids, now, lsn, log_start, .. } = self;
        let (container, derived, schema) = (&rules.control.container, &rules.derived, catalog.schema());
        Context { container, derived, schema, ids, now: *now, lsn: *lsn, log_start: *log_start }
    }
}

#[derive(Debug)]
pub struct JobResult {
    pub(crate) id: JobId,
    pub(crate) container: Option<ContainerId>,
    pub(crate) finished: Finished,
}

#[derive(Debug)]
pub(crate) enum Finished {
    ForReplica(PartitionId, Result<Product>),
    Sweep(Result<Swept>),
    Export(Result<Reply>),
}

#[derive(Debug)]
pub(crate) enum Product {
    Outcome(Box<Outcome>),
    Resolutions(Vec<Resolution>),
    Plans(Vec<Plan>, Size),
}

impl From<Outcome> for Product {
    fn from(outcome: Outcome) -> Product {
        Product::Outcome(Box::new(outcome))
    }
}

impl Job {
    fn new(task: Task) -> Job {
        Job { id: JobId::default(), task }
    }

    pub(crate) fn run_request(partition: PartitionId, context: JobContext, request: Arc<Request>) -> Job {
        Job::new(Task::Request(partition, context, request))
    }

    pub(crate) fn resolve(partition: PartitionId, context: JobContext, cases: Vec<ConflictCase>) -> Job {
        Job::new(Task::Resolve(partition, context, cases))
    }

    pub(crate) fn index(partition: PartitionId, view: Arc<dyn View>, rules: Arc<Rules>) -> Job {
        Job::new(Task::Index(partition, view, rules))
    }

    pub(crate) fn sweep(sweep: Sweep) -> Job {
        Job::new(Task::Sweep(sweep))
    }

    pub(crate) fn export(page: ExportPage) -> Job {
        Job::new(Task::Export(page))
    }

    /// Whose share of the workers it is to use. `None` is the node's own upkeep.
    pub fn container(&self) -> Option<ContainerId> {
        match &self.task {
            Task::Request(partition, ..) | Task::Resolve(partition, ..) | Task::Index(partition, ..) => {
                Some(partition.container)
            }
            Task::Export(page) => Some(page.export.partition.container),
            Task::Sweep(_) => None,
        }
    }

    pub fn run(self) -> JobResult {
        let container = self.container();
        let finished = match self.task {
            Task::Request(partition, context, request) => {
                let outcome =
                    orrery_engine::run(&context.for_engine(), &*context.view, &request.scope, &request.operation);
                Finished::ForReplica(partition, outcome.map(Product::from))
            }
            Task::Resolve(partition, context, cases) => {
                let resolutions = resolve(&context.for_engine(), &*context.view, &cases);
                Finished::ForReplica(partition, resolutions.map(Product::Resolutions))
            }
            Task::Index(partition, view, rules) => {
                let plans = rules.derived.index().plan(&*view, Instant::now() + WORK_FOR);
                Finished::ForReplica(partition, plans.map(|(plans, unplanned)| Product::Plans(plans, unplanned)))
            }
            Task::Sweep(sweep) => Finished::Sweep(sweep.run()),
            Task::Export(page) => Finished::Export(page.read()),
        };
        JobResult { id: self.id, container, finished }
    }
}

fn resolve(context: &Context<'_>, view: &dyn View, cases: &[ConflictCase]) -> Result<Vec<Resolution>> {
    let (started, mut resolutions, mut bytes) = (Instant::now(), Vec::new(), 0);
    for (key, conflicts) in cases {
        let resolution = orrery_engine::resolve(context, view, key, conflicts)?;
        bytes += resolution.changes.iter().flat_map(|change| &change.after).map(|item| item.body.len()).sum::<usize>();
        resolutions.push(resolution);
        if started.elapsed() > WORK_FOR || bytes > orrery_engine::TRANSACTION_BYTES_MAX {
            break;
        }
    }
    Ok(resolutions)
}

/// The oldest conflicts of one logical partition.
pub type ConflictCase = (Epk, Vec<Conflict>);
