//! `orrery fault`: asks a running `dev` to break something, or to mend it.

use std::process::ExitCode;

use orrery_dev::control::Fault;

use crate::target::TargetArgs;
use crate::terminal::TERMINAL;

const AFTER_HELP: &str = "\
A region goes by its name, in any case and with or without spaces. Nodes are named as `orrery status` shows them.

Examples:
  orrery fault cut \"West Europe\"
  orrery fault delay eastus2 westeurope 100
  orrery fault stop shop-west-europe-2
  orrery fault heal";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    #[command(subcommand)]
    fault: FaultArgs,
    #[command(flatten)]
    dev: TargetArgs,
}

#[derive(clap::Subcommand)]
enum FaultArgs {
    /// Cut a region off from one other, or from all others and the witness
    Cut { region: String, other: Option<String> },
    /// Add to the round-trip time between two regions
    Delay {
        region: String,
        other: String,
        /// Replaces an earlier delay between the two; 0 removes it
        #[arg(value_name = "MS", value_parser = clap::value_parser!(u32).range(..=60_000))]
        round_trip_ms: u32,
    },
    /// Kill a region's nodes, or one node, with SIGKILL
    Stop {
        #[arg(value_name = "REGION|NODE")]
        target: String,
    },
    /// Start a region's nodes, or one node, again on the same data
    Start {
        #[arg(value_name = "REGION|NODE")]
        target: String,
    },
    /// Undo every fault
    Heal,
}

impl From<FaultArgs> for Fault {
    fn from(args: FaultArgs) -> Fault {
        match args {
            FaultArgs::Cut { region, other } => Fault::Cut { region, other },
            FaultArgs::Delay { region, other, round_trip_ms } => Fault::Delay { region, other, round_trip_ms },
            FaultArgs::Stop { target } => Fault::Stop { target },
            FaultArgs::Start { target } => Fault::Start { target },
            FaultArgs::Heal => Fault::Heal,
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    TERMINAL.say(args.dev.target().inject(args.fault.into()).await?);
    Ok(ExitCode::SUCCESS)
}
