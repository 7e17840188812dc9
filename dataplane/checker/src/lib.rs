//! The runner behind `orrery check`: it takes the workload of [`orrery_history`] to a real account, and has that crate
//! hold what the clients saw against the promises.
//!
//! It is a client like any other, in a database of its own. From `dev` it learns only what the promises depend on:
//! which region was the hub, and which were offline.

mod faults;
mod findings;
mod scratch;
mod sessions;
mod subject;
mod timeline;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use orrery_command::{Failure, Output, StopSignals};
use orrery_dev::control::{ProcessState, Report, Target};
use orrery_history::Replica;
use orrery_model::ConsistencyLevel;
use orrery_model::status::RegionState;
use tokio::time::sleep;

pub use crate::faults::FaultKind;
use crate::faults::Injector;
pub use crate::findings::Findings;
pub use crate::scratch::Policy;
use crate::scratch::Scratch;
use crate::sessions::Sessions;
use crate::subject::{POLL_INTERVAL, Subject};
use crate::timeline::Timeline;

/// How long the replicas of an account that says that it is quiet must differ before that is held against it.
const QUIET_MIN: Duration = Duration::from_secs(5);
/// The share of reads that try the weaker levels too.
const WEAKER_READS: f64 = 0.25;

pub struct Options {
    /// How long the workload runs.
    pub seconds: u32,
    /// Whose promises are checked. `None` is the account's.
    pub level: Option<ConsistencyLevel>,
    /// A weaker level to read at, to see which of those promises it breaks.
    pub read_at: Option<ConsistencyLevel>,
    /// They are injected in turn. An empty list stands for every kind.
    pub faults: Option<Vec<FaultKind>>,
    /// The longest that a fault lasts.
    pub fault_seconds: u32,
    pub conflicts: Policy,
    pub sessions: u16,
    /// The most requests a second, of all sessions together.
    pub rate: u32,
    pub partitions: u32,
    /// How long to wait afterwards for the account to heal and go quiet.
    pub settle_seconds: u32,
    /// `None` draws one.
    pub seed: Option<u64>,
    /// Leaves the database in place.
    pub keep: bool,
    /// The URL of the account to check in place of `dev`, and the authority that signed its certificate.
    pub endpoint: Option<String>,
    pub ca_file: Option<PathBuf>,
    pub dev: Target,
}

impl Options {
    fn workload(&self, account: &Report) -> anyhow::Result<orrery_history::Options> {
        let (default, level) = (account.policy.level, self.level.unwrap_or(account.policy.level));
        let read_at = self.read_at.unwrap_or(level.min(default));
        if read_at > level.min(default) {
            let limit = if default <= level { "the account's level" } else { "--level" };
            bail!(Failure::Invalid(format!("--read-at {read_at} is stronger than {limit}, {}", level.min(default))));
        }
        if level == ConsistencyLevel::Strong && account.policy.multi_region_writes {
            bail!(Failure::Invalid(
                "--level Strong has no meaning with multi-region writes: choose a weaker one".into()
            ));
        }
        let is_between_regions = |kind: &FaultKind| matches!(kind, FaultKind::Cut | FaultKind::Delay);
        if account.regions.len() == 1 && self.faults.iter().flatten().any(is_between_regions) {
            bail!(Failure::Invalid("--faults cut and delay need two regions: choose other kinds".into()));
        }
        let regions = account.regions.iter().map(|region| region.name.clone()).collect();
        Ok(orrery_history::Options {
            sessions: self.sessions.into(),
            resolution: account.policy.multi_region_writes.then(|| self.conflicts.resolution()),
            read_at: (read_at < level).then_some(read_at),
            weaker_reads: if read_at < level { 0.0 } else { WEAKER_READS },
            all_versions_feed: true,
            ..orrery_history::Options::new(self.seed.unwrap_or_else(|| rand::random::<u32>().into()), regions, level)
        })
    }
}

/// Hands the findings to `announce` before it deletes its database, which may take seconds.
pub async fn run<T>(options: Options, output: Output, announce: impl FnOnce(&Findings) -> T) -> anyhow::Result<T> {
    let subject = match &options.endpoint {
        Some(endpoint) => Subject::at(endpoint, options.ca_file.as_deref()).await?,
        None => Subject::dev(options.dev).await?,
    };
    let account = subject.latest();
    let workload = options.workload(&account)?;
    let scratch = Scratch::new(&account, &subject.credentials)?;
    let mut interrupts = StopSignals::new()?;
    let created = tokio::select! {
        created = scratch.create(options.conflicts, options.partitions) => created,
        () = interrupts.next() => Err(anyhow::anyhow!("interrupted")),
    };
    let outcome = match created {
        Ok(()) => examine(&options, &subject, workload, &scratch, &mut interrupts, output).await,
        Err(error) => Err(error.context("cannot create the container for the workload")),
    };
    let outcome = outcome.map(|findings| announce(&findings));
    if options.keep || scratch.delete().await.is_err() {
        output.progress(format_args!("the database {} is left in place", scratch.database()));
    }
    outcome
}

async fn examine(
    options: &Options,
    subject: &Subject,
    workload: orrery_history::Options,
    scratch: &Scratch<'_>,
    interrupts: &mut StopSignals,
    output: Output,
) -> anyhow::Result<Findings> {
    let (started, seed, level) = (Instant::now(), workload.seed, workload.level);
    let needed = workload.read_at.unwrap_or(level);
    let mut timeline = Timeline::new(&subject.latest());
    let mut injector =
        Injector::new(options.dev, options.faults.as_deref(), options.fault_seconds, seed, started, output);
    let sessions = Sessions::new(workload, scratch, options.rate, started);
    let reading = if needed < level { format!(", reading at {needed}") } else { String::new() };
    output.progress(format_args!("checking {level} for {} s{reading} (seed {seed})", options.seconds));

    let work = async {
        let until_told = async {
            let outcome = tokio::select! {
                () = sleep(Duration::from_secs(options.seconds.into())) => Ok(()),
                () = interrupts.next() => Ok(()),
                error = injector.run() => Err(error),
            };
            sessions.stop();
            outcome.and(injector.heal().await)
        };
        tokio::join!(until_told, sessions.run()).0?;
        tokio::select! {
            replicas = final_state(options, subject, scratch, &sessions, output) => replicas,
            () = interrupts.next() => Ok(Err("it was interrupted".to_owned())),
        }
    };
    let replicas = tokio::select! {
        replicas = work => replicas?,
        error = timeline.follow(subject, started, &sessions) => return Err(error),
    };

    ensure!(
        timeline.weakest_level() >= needed,
        "the account's level was lowered meanwhile: run again with --level {}",
        timeline.weakest_level()
    );
    let mut history = sessions.into_history();
    let failovers = timeline.failovers();
    if !subject.shows_catalog() {
        timeline.doubt_failovers();
    }
    timeline.describe(&mut history, options.conflicts.resolution());
    let unsettled = replicas.map(|replicas| history.replicas = replicas).err();
    Findings::of(&history, seed, failovers, unsettled)
}

/// What every replica holds once nothing moves any more, with the change feeds read to their ends. The inner error
/// says why that time never came.
async fn final_state(
    options: &Options,
    subject: &Subject,
    scratch: &Scratch<'_>,
    sessions: &Sessions<'_>,
    output: Output,
) -> anyhow::Result<Result<Vec<Replica>, String>> {
    let (ended, patience) = (Instant::now(), Duration::from_secs(options.settle_seconds.into()));
    let (mut quiet_since, mut announced) = (ended, false);
    loop {
        let account = subject.report().await?;
        // The lag counts other containers too, which may never rest.
        let heeds_lag = ended.elapsed() < QUIET_MIN.min(patience);
        let attempt = match unrest(&account, heeds_lag) {
            None => read_final_state(subject, scratch, sessions).await.map_err(|error| format!("{error:#}")),
            Some(reason) => Err(reason),
        };
        let is_late = ended.elapsed() >= patience;
        let reason = match (attempt, account.faults.first()) {
            (Ok(replicas), _) if agree(&replicas, &replicas) => return Ok(Ok(replicas)),
            (Ok(replicas), None) if is_late && quiet_since.elapsed() >= QUIET_MIN => return Ok(Ok(replicas)),
            (Ok(_), None) => None,
            (Ok(_), Some(fault)) => Some(format!("{fault}, which `orrery fault heal` mends")),
            (Err(reason), _) => Some(reason),
        };
        if let Some(reason) = reason {
            quiet_since = Instant::now();
            if is_late {
                return Ok(Err(reason));
            } else if !heeds_lag && !std::mem::replace(&mut announced, true) {
                output.progress(format_args!(
                    "waiting up to {} s for the account to settle: {reason}",
                    options.settle_seconds
                ));
            }
        }
        sleep(2 * POLL_INTERVAL).await;
    }
}

/// A write that timed out may still arrive, so the replicas are read before and after the change feeds.
async fn read_final_state(
    subject: &Subject,
    scratch: &Scratch<'_>,
    sessions: &Sessions<'_>,
) -> anyhow::Result<Vec<Replica>> {
    let account = &subject.latest();
    let before = scratch.read_replicas(account).await?;
    if !agree(&before, &before) {
        return Ok(before);
    }
    // A region shows its own writes before the news of their confirmation has come back and reached its change feed.
    sleep(subject.afterglow()).await;
    ensure!(sessions.drain().await, "a change feed cannot be read");
    let after = scratch.read_replicas(account).await?;
    ensure!(agree(&before, &after), "writes are still arriving");
    Ok(after)
}

fn agree(some: &[Replica], others: &[Replica]) -> bool {
    some.first().is_some_and(|first| others.iter().all(|other| first.agrees_with(other)))
}

/// Why writes may still be on their way. A node that is down holds none.
fn unrest(account: &Report, heeds_lag: bool) -> Option<String> {
    if !account.authoritative {
        return Some("the catalog has no leader, or cannot be asked".into());
    }
    account.regions.iter().find_map(|region| {
        let name = &region.name;
        let mut nodes = region.nodes.iter().filter(|node| node.process != ProcessState::Down);
        if region.state != RegionState::Online || !region.serving {
            Some(format!("{name} does not serve"))
        } else if let Some(node) = nodes.find(|node| node.process != ProcessState::Running || !node.up) {
            Some(format!("{} does not answer", node.name))
        } else {
            (heeds_lag && region.lag_writes + region.unconfirmed_writes > 0).then(|| format!("{name} is behind"))
        }
    })
}
