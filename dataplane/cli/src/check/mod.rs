//! `orrery check`: runs a workload against an account, and holds what its clients saw against the promises.
//!
//! It is a client like any other, in a database of its own. From `dev` it learns only what the promises depend on:
//! which region was the hub, and which were offline.

mod faults;
mod scratch;
mod sessions;
mod subject;
mod timeline;
mod verdicts;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use orrery_history::{Options, Replica};
use orrery_model::ConsistencyLevel;
use orrery_model::status::RegionState;
use tokio::time::sleep;

use self::faults::Injector;
use self::scratch::{Policy, Scratch};
use self::sessions::Sessions;
use self::subject::Subject;
use self::timeline::Timeline;
use crate::Failure;
use crate::control::{ProcessState, Report, Target};
use crate::signals::StopSignals;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long the replicas of an account that says that it is quiet must differ before that is held against it.
const QUIET_MIN: Duration = Duration::from_secs(5);
/// The share of reads that try the weaker levels too.
const WEAKER_READS: f64 = 0.25;

const AFTER_HELP: &str = "\
It also tells whether a logical partition is causally consistent, sequentially consistent and strictly serializable.
A model that the level does not promise is `refuted` if a counterexample is found, which leaves the exit status 0.

It works in a database of its own, which it deletes afterwards. Ctrl-C ends the workload early and judges it.
Faults may also come from `orrery fault` meanwhile. Heal them, or lost writes and convergence cannot be judged.
With --endpoint, the account's key is read from ORRERY_KEY.

Examples:
  orrery check                                  The account's level and those below it, for 10 seconds
  orrery check --seconds 120 --faults           While nodes and regions are killed, paused and cut off
  orrery check --level Strong                   On a Session account: see what a stale read looks like
  orrery check --conflicts feed --faults cut    With multi-region writes: account for every loser
  orrery check --endpoint https://shop:8081/    Any account, while it is upgraded or resized";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// How long the workload runs
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u32).range(1..=3600))]
    seconds: u32,
    /// The level whose promises are checked [default: the account's]
    #[arg(long, ignore_case = true, value_parser = level_parser())]
    level: Option<ConsistencyLevel>,
    /// Read at this weaker level, to see which of those promises it breaks
    #[arg(long, value_name = "LEVEL", ignore_case = true, value_parser = level_parser())]
    read_at: Option<ConsistencyLevel>,
    /// Inject these faults in turn, and heal each [default: none; alone: all]
    #[arg(long, value_name = "KINDS", value_delimiter = ',', num_args = 0..)]
    faults: Option<Vec<faults::Kind>>,
    /// The longest that a fault lasts. One must last some seconds to cause a failover
    #[arg(long, value_name = "SECONDS", default_value_t = 12, value_parser = value_parser!(u32).range(1..=3600))]
    fault_seconds: u32,
    /// The conflict policy of the container, which matters with multi-region writes
    #[arg(long, value_name = "POLICY", default_value = "latest")]
    conflicts: Policy,
    /// Clients, each with its own session tokens
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u16).range(1..=64))]
    sessions: u16,
    /// The most requests a second, of all sessions together
    #[arg(long, default_value_t = 400, value_parser = value_parser!(u32).range(1..=5000))]
    rate: u32,
    /// The partitions of the container
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u32).range(1..=64))]
    partitions: u32,
    /// How long to wait afterwards for the account to heal and go quiet
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    settle_seconds: u32,
    /// Seeds the requests and the faults. Timing still differs from run to run [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Leave the database in place
    #[arg(long)]
    keep: bool,
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
    /// Check the account at this URL, and not a `dev`
    #[arg(long, value_name = "URL", conflicts_with = "faults")]
    endpoint: Option<String>,
    /// The authority that signed that account's certificate, if the system does not trust it
    #[arg(long, value_name = "FILE", requires = "endpoint")]
    ca_file: Option<PathBuf>,
    #[command(flatten)]
    dev: Target,
}

fn level_parser() -> impl TypedValueParser<Value = ConsistencyLevel> {
    PossibleValuesParser::new(ConsistencyLevel::ALL.map(ConsistencyLevel::name)).try_map(|name| {
        let named = ConsistencyLevel::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(&name));
        named.ok_or("there is no such level")
    })
}

/// Standard output holds only the verdicts.
fn progress(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

impl Args {
    fn options(&self, account: &Report) -> anyhow::Result<Options> {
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
        let is_between_regions = |kind: &faults::Kind| matches!(kind, faults::Kind::Cut | faults::Kind::Delay);
        if account.regions.len() == 1 && self.faults.iter().flatten().any(is_between_regions) {
            bail!(Failure::Invalid("--faults cut and delay need two regions: choose other kinds".into()));
        }
        let regions = account.regions.iter().map(|region| region.name.clone()).collect();
        Ok(Options {
            sessions: self.sessions.into(),
            resolution: account.policy.multi_region_writes.then(|| self.conflicts.resolution()),
            read_at: (read_at < level).then_some(read_at),
            weaker_reads: if read_at < level { 0.0 } else { WEAKER_READS },
            all_versions_feed: true,
            ..Options::new(self.seed.unwrap_or_else(|| rand::random::<u32>().into()), regions, level)
        })
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let subject = match &args.endpoint {
        Some(endpoint) => Subject::at(endpoint, args.ca_file.as_deref()).await?,
        None => Subject::dev(args.dev).await?,
    };
    let account = subject.latest();
    let options = args.options(&account)?;
    let scratch = Scratch::new(&account, &subject.credentials)?;
    let mut interrupts = StopSignals::new()?;
    let created = tokio::select! {
        created = scratch.create(args.conflicts, args.partitions) => created,
        () = interrupts.next() => Err(anyhow::anyhow!("interrupted")),
    };
    let outcome = match created {
        Ok(()) => examine(&args, &subject, options, &scratch, &mut interrupts).await,
        Err(error) => Err(error.context("cannot create the container for the workload")),
    };
    if args.keep || scratch.delete().await.is_err() {
        progress(format_args!("the database {} is left in place", scratch.database()));
    }
    outcome
}

async fn examine(
    args: &Args,
    subject: &Subject,
    options: Options,
    scratch: &Scratch<'_>,
    interrupts: &mut StopSignals,
) -> anyhow::Result<ExitCode> {
    let (started, seed, level) = (Instant::now(), options.seed, options.level);
    let needed = options.read_at.unwrap_or(level);
    let mut timeline = Timeline::new(&subject.latest());
    let mut injector = Injector::new(args.dev, args.faults.as_deref(), args.fault_seconds, seed, started);
    let sessions = Sessions::new(options, scratch, args.rate, started);
    let reading = if needed < level { format!(", reading at {needed}") } else { String::new() };
    progress(format_args!("checking {level} for {} s{reading} (seed {seed})", args.seconds));

    let work = async {
        let until_told = async {
            let outcome = tokio::select! {
                () = sleep(Duration::from_secs(args.seconds.into())) => Ok(()),
                () = interrupts.next() => Ok(()),
                error = injector.run() => Err(error),
            };
            sessions.stop();
            outcome.and(injector.heal().await)
        };
        tokio::join!(until_told, sessions.run()).0?;
        tokio::select! {
            replicas = final_state(args, subject, scratch, &sessions) => replicas,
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
    timeline.describe(&mut history, args.conflicts.resolution());
    let unsettled = replicas.map(|replicas| history.replicas = replicas).err();
    verdicts::announce(&history, &verdicts::Run { seed, failovers, unsettled }, args.json)
}

/// What every replica holds once nothing moves any more, with the change feeds read to their ends. The inner error
/// says why that time never came.
async fn final_state(
    args: &Args,
    subject: &Subject,
    scratch: &Scratch<'_>,
    sessions: &Sessions<'_>,
) -> anyhow::Result<Result<Vec<Replica>, String>> {
    let (ended, patience) = (Instant::now(), Duration::from_secs(args.settle_seconds.into()));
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
                progress(format_args!("waiting up to {} s for the account to settle: {reason}", args.settle_seconds));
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
