//! `orrery fault`: asks a running `dev` to break something, or to mend it.

use std::process::ExitCode;

use crate::control::{Fault, Target};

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
    fault: Fault,
    #[command(flatten)]
    dev: Target,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    crate::say(args.dev.inject(args.fault).await?);
    Ok(ExitCode::SUCCESS)
}
