//! `orrery check`: runs a workload against an account, and holds what its clients saw against the promises.

mod verdicts;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ValueEnum, value_parser};
use orrery_checker::{FaultKind, Findings, Options, Policy};
use orrery_model::ConsistencyLevel;

use crate::target::TargetArgs;
use crate::terminal::TERMINAL;

const AFTER_HELP: &str = "\
It also tells whether a logical partition is causally consistent, sequentially consistent and strictly serializable.
A model that the level does not promise is `refuted` if a counterexample is found, which leaves the exit status 0.

It works in a database of its own, which it deletes afterwards. Ctrl-C ends the workload early and judges it.
Faults may also come from `orrery fault` meanwhile. Heal them, or lost writes and convergence cannot be judged.
With --endpoint, the account's key is read from ORRERY_KEY.

Examples:
  orrery check                                  The account's level and those below it, for 10 seconds
  orrery check --seconds 120 --faults           While nodes and regions are killed, paused and cut off
  orrery check --level Strong                   On a Session account with a delay: see a stale read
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
    faults: Option<Vec<FaultArg>>,
    /// The longest that a fault lasts. One must last some seconds to cause a failover
    #[arg(long, value_name = "SECONDS", default_value_t = 12, value_parser = value_parser!(u32).range(1..=3600))]
    fault_seconds: u32,
    /// The conflict policy of the container, which matters with multi-region writes
    #[arg(long, value_name = "POLICY", default_value = "latest")]
    conflicts: PolicyArg,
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
    dev: TargetArgs,
}

fn level_parser() -> impl TypedValueParser<Value = ConsistencyLevel> {
    PossibleValuesParser::new(ConsistencyLevel::ALL.map(ConsistencyLevel::name)).try_map(|name| {
        let named = ConsistencyLevel::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(&name));
        named.ok_or("there is no such level")
    })
}

#[derive(Clone, Copy, ValueEnum)]
enum FaultArg {
    /// SIGKILL a node
    Kill,
    /// SIGSTOP a node
    Pause,
    /// Cut a region off from one other, or from all
    Cut,
    /// SIGKILL every node of a region
    KillRegion,
    /// Lengthen the way between two regions
    Delay,
}

impl From<FaultArg> for FaultKind {
    fn from(arg: FaultArg) -> FaultKind {
        match arg {
            FaultArg::Kill => FaultKind::Kill,
            FaultArg::Pause => FaultKind::Pause,
            FaultArg::Cut => FaultKind::Cut,
            FaultArg::KillRegion => FaultKind::KillRegion,
            FaultArg::Delay => FaultKind::Delay,
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum PolicyArg {
    /// Last-writer-wins on /_ts
    Latest,
    /// Last-writer-wins on a number, with recordLosers
    Highest,
    /// A procedure that picks a side at random
    Procedure,
    /// Every conflict goes to the feed
    Feed,
}

impl From<PolicyArg> for Policy {
    fn from(arg: PolicyArg) -> Policy {
        match arg {
            PolicyArg::Latest => Policy::Latest,
            PolicyArg::Highest => Policy::Highest,
            PolicyArg::Procedure => Policy::Procedure,
            PolicyArg::Feed => Policy::Feed,
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let options = Options {
        seconds: args.seconds,
        level: args.level,
        read_at: args.read_at,
        faults: args.faults.map(|kinds| kinds.into_iter().map(FaultKind::from).collect()),
        fault_seconds: args.fault_seconds,
        conflicts: args.conflicts.into(),
        sessions: args.sessions,
        rate: args.rate,
        partitions: args.partitions,
        settle_seconds: args.settle_seconds,
        seed: args.seed,
        keep: args.keep,
        endpoint: args.endpoint,
        ca_file: args.ca_file,
        dev: args.dev.target(),
    };
    let announce = |findings: &Findings| {
        verdicts::print(findings, args.json);
        if findings.report.passed() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    };
    orrery_checker::run(options, TERMINAL, announce).await
}
