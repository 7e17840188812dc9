//! `orrery drain`: the sidecar that empties conflicts feeds, and copies containers that ask for it.

use std::path::PathBuf;
use std::process::ExitCode;

use orrery_command::StopSignals;
use orrery_drainer::{Options, Sidecar};

use crate::logging;

#[derive(clap::Args)]
pub struct Args {
    /// The peer address of the node beside which it runs
    #[arg(long, value_name = "HOST:PORT")]
    node: String,
    /// The folder that holds ca.crt, tls.crt and tls.key; it is read again when they change
    #[arg(long, value_name = "DIR")]
    tls: PathBuf,
    /// How to write the log, which goes to standard error
    #[arg(long, value_enum, default_value = "text")]
    log_format: logging::Format,
}

pub async fn run(Args { node, tls, log_format }: Args) -> anyhow::Result<ExitCode> {
    logging::init(log_format);
    let mut sidecar = Sidecar::new(Options { node, tls })?;
    let mut signals = StopSignals::new()?;
    tokio::select! {
        () = sidecar.run() => {}
        () = signals.next() => {}
    }
    Ok(ExitCode::SUCCESS)
}
