//! The `orrery` binary. It parses arguments and prints, and other crates do the work.
//!
//! Each subcommand is a module with `Args` and `run`; this file only dispatches.

mod backup;
mod check;
mod dev;
mod drain;
mod fault;
mod logging;
mod node;
mod recover;
mod restore;
mod status;
mod target;
mod terminal;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use orrery_command::Failure;

use crate::terminal::TERMINAL;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const AFTER_HELP: &str = "\
Examples:
  orrery dev                          One region on localhost:8081, with the emulator's key
  orrery dev -f shop.yaml             The account and containers that the file describes
  orrery fault cut \"West Europe\"      Cut a region off
  orrery status                       See how far behind it is
  orrery fault heal                   Let it catch up

Exit status:
  0  Success
  1  The command failed, or `check` found a broken promise
  2  The command line or a manifest is invalid
  3  No `orrery dev` runs on that port";

/// A multi-region document database for the Azure Cosmos DB SDKs
#[derive(Parser)]
#[command(name = "orrery", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run an account on this machine
    Dev(dev::Args),
    /// Show the regions, hub, nodes, lag and conflicts of a running `dev`
    Status(status::Args),
    /// Cut, delay, stop or heal the regions and nodes of a running `dev`
    Fault(fault::Args),
    /// Have a running `dev` go on without nodes that are lost for good, after reporting what that costs
    Recover(recover::Args),
    /// Run a workload against a running `dev` or another account, and check its history against the promises
    Check(check::Args),
    /// Save an account to a folder or an S3-compatible store
    Backup(backup::Args),
    /// Put a backup into an account
    Restore(restore::Args),
    /// Run one node of an account, as its pod does
    Node(Box<node::Args>),
    /// Empty conflicts feeds and copy containers, as the sidecar of a node does
    Drain(drain::Args),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  orrery completions bash > ~/.local/share/bash-completion/completions/orrery")]
    Completions { shell: clap_complete::Shell },
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    orrery_dev::die_with_supervisor();
    let outcome = match command {
        Command::Dev(args) => block_on(dev::run(args)),
        Command::Status(args) => block_on(status::run(args)),
        Command::Fault(args) => block_on(fault::run(args)),
        Command::Recover(args) => block_on(recover::run(args)),
        Command::Check(args) => block_on(check::run(args)),
        Command::Backup(args) => block_on(backup::run(args)),
        Command::Restore(args) => block_on(restore::run(args)),
        Command::Node(args) => node::run(*args),
        Command::Drain(args) => block_on(drain::run(args)),
        Command::Completions { shell } => completions(shell),
    };
    outcome.unwrap_or_else(|error| {
        TERMINAL.complain(format_args!("{error:#}"));
        match error.downcast_ref() {
            Some(Failure::Invalid(_)) => ExitCode::from(2),
            Some(Failure::NotRunning(_)) => ExitCode::from(3),
            None => ExitCode::FAILURE,
        }
    })
}

/// Runs an asynchronous subcommand on the main thread, with a worker for each core.
fn block_on(command: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    tokio::runtime::Runtime::new()?.block_on(command)
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "orrery", &mut script);
    TERMINAL.say(String::from_utf8(script)?.trim_end());
    Ok(ExitCode::SUCCESS)
}
