//! Work that may take long, such as a query or a script. It runs on a snapshot, on whatever thread the driver likes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use orrery_engine::{Context, Outcome, Resolution};
use orrery_model::item::Mint;
use orrery_model::{Lsn, PartitionId, Request, Timestamp};
use orrery_store::{Result, View};

use crate::catalog::Catalog;
use crate::env::Env;
use crate::group::Group;
use crate::partition::{Case, Progress, Rules};

/// Further logical partitions are left to the next job once one has run for this long. Only scripts that are slow in
/// real time reach it, so it costs a simulation no determinism that they would leave it.
const RESOLVE_FOR: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct JobId(pub u64);

pub struct Job {
    pub(crate) id: JobId,
    partition: PartitionId,
    setting: Setting,
    task: Task,
}

enum Task {
    Request(Arc<Request>),
    Resolve(Vec<Case>),
}

/// All that the engine needs, as of one moment.
pub(crate) struct Setting {
    view: Arc<dyn View>,
    rules: Arc<Rules>,
    catalog: Arc<Catalog>,
    mint: Mint,
    now: Timestamp,
    lsn: Lsn,
    log_start: u64,
}

impl Setting {
    pub fn new(
        env: &Env,
        group: &Group,
        rules: &Arc<Rules>,
        progress: &Progress,
        mint: &Mint,
        now: Timestamp,
    ) -> Setting {
        Setting {
            view: group.snapshot(env),
            rules: rules.clone(),
            catalog: env.catalog.clone(),
            mint: mint.clone(),
            now,
            lsn: progress.lsn,
            log_start: progress.trimmed + 1,
        }
    }

    fn context(&self) -> Context<'_> {
        let Setting { rules, catalog, mint, now, lsn, log_start, .. } = self;
        let (container, derived, schema) = (&rules.control.container, &rules.derived, catalog.schema());
        Context { container, derived, schema, mint, now: *now, lsn: *lsn, log_start: *log_start }
    }
}

#[derive(Debug)]
pub struct JobResult {
    pub(crate) id: JobId,
    pub(crate) partition: PartitionId,
    pub(crate) product: Result<Product>,
}

#[derive(Debug)]
pub(crate) enum Product {
    Outcome(Box<Outcome>),
    Resolutions(Vec<Resolution>),
}

impl Job {
    pub(crate) fn run_request(partition: PartitionId, setting: Setting, request: Arc<Request>) -> Job {
        Job { id: JobId::default(), partition, setting, task: Task::Request(request) }
    }

    pub(crate) fn resolve(partition: PartitionId, setting: Setting, cases: Vec<Case>) -> Job {
        Job { id: JobId::default(), partition, setting, task: Task::Resolve(cases) }
    }

    /// What [`run`](Self::run) would give, if the job is a query that takes little work. Finding out takes no more.
    pub fn run_if_brief(&self) -> Option<JobResult> {
        let Task::Request(request) = &self.task else { return None };
        let (context, view) = (self.setting.context(), &*self.setting.view);
        let outcome = orrery_engine::run_if_brief(&context, view, &request.scope, &request.operation).transpose()?;
        let product = outcome.map(|outcome| Product::Outcome(Box::new(outcome)));
        Some(JobResult { id: self.id, partition: self.partition, product })
    }

    pub fn run(self) -> JobResult {
        let (context, view) = (self.setting.context(), &self.setting.view);
        let product = match &self.task {
            Task::Request(request) => orrery_engine::run(&context, &**view, &request.scope, &request.operation)
                .map(|outcome| Product::Outcome(Box::new(outcome))),
            Task::Resolve(cases) => resolve(&context, &**view, cases).map(Product::Resolutions),
        };
        JobResult { id: self.id, partition: self.partition, product }
    }
}

fn resolve(context: &Context<'_>, view: &dyn View, cases: &[Case]) -> Result<Vec<Resolution>> {
    let (started, mut resolutions, mut bytes) = (Instant::now(), Vec::new(), 0);
    for (key, conflicts) in cases {
        let resolution = orrery_engine::resolve(context, view, key, conflicts)?;
        bytes += resolution.changes.iter().flat_map(|change| &change.after).map(|item| item.body.len()).sum::<usize>();
        resolutions.push(resolution);
        if started.elapsed() > RESOLVE_FOR || bytes > orrery_engine::TRANSACTION_BYTES_MAX {
            break;
        }
    }
    Ok(resolutions)
}
