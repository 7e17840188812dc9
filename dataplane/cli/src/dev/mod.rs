//! `orrery dev`: runs an account on this machine, in the place of Kubernetes and the operator.
//!
//! Each node is a process of its own, exactly as in a pod. This process stands in for the kubelet ([`fleet`]), the
//! operator ([`supervisor`], [`catalog`]) and the regions' Services ([`proxy`]), and answers `status` and `fault` ([`commands`]).
//! All but the proxy run on the main thread.

mod catalog;
mod commands;
mod faults;
mod fleet;
mod folder;
mod leavers;
mod ports;
mod process;
mod recovery;
mod resources;
mod supervisor;

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use orrery_model::signing::AccountKey;
use tokio::signal::unix::{SignalKind, signal};

use self::commands::ControlSocket;
use self::folder::Folder;
use self::ports::Ports;
use self::resources::Files;
use self::supervisor::Supervisor;
use crate::control::DEFAULT_PORT;
use crate::signals::StopSignals;
use crate::{Failure, say};

/// The key that Microsoft publishes for its emulator, and which therefore protects nothing.
pub const WELL_KNOWN_KEY: &str =
    "C2y6yDjf5/R+ob0N8A7Cgv30VRDJIWEHLM+4QDU5DE2nQ9nDuVTqobD4b8mGGyPMbIZnqyMsEcaGQy67XIw/Jw==";
/// Not a flag, because other users can read a command line.
pub const KEY_VARIABLE: &str = "ORRERY_KEY";

const WAITING_REPORT_INTERVAL: Duration = Duration::from_secs(10);

const AFTER_HELP: &str = "\
The account's key is the emulator's well-known one, unless ORRERY_KEY holds another, in base64.

Examples:
  orrery dev                                       One region of one node; nothing is kept
  orrery dev -f shop.yaml --data ./shop-data       Follow edits to shop.yaml, and keep the data
  orrery dev --listen 0.0.0.0 --expose-well-known-key
                                                   In a container";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A manifest, or a folder of them, with one CosmosAccount and its Containers [default: one region of one node]
    #[arg(short, long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Keep the data in this folder [default: a temporary one]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The port of the file's first region; the others follow
    #[arg(long, env = "ORRERY_PORT", default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// Charge request units, but never answer 429 for spending too many
    #[arg(long)]
    no_throttle: bool,
    /// The address that the regions' ports listen on
    #[arg(long, value_name = "ADDRESS", default_value_t = Ipv4Addr::LOCALHOST.into())]
    listen: IpAddr,
    /// Let --listen leave loopback with the well-known key, so that anyone who can connect can read and write
    #[arg(long)]
    expose_well_known_key: bool,
    /// Another name or address for the HTTPS certificate, besides localhost
    #[arg(long = "tls-host", value_name = "HOST")]
    tls_hosts: Vec<String>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let started = Instant::now();
    let mut signals = StopSignals::new()?;
    let child_changed = signal(SignalKind::child())?;

    let key = choose_key(&args, std::env::var_os(KEY_VARIABLE).map(|key| key.to_string_lossy().into_owned()))?;
    let mut files = Files::new(args.files, args.no_throttle);
    let resources = files.load()?;
    let mut ports = Ports::new(args.listen, args.port);
    ports.assign(&resources.regions())?;
    let control = ControlSocket::bind(args.port)?;
    let folder = Folder::open(args.data.as_deref(), args.port)?;
    let hosts = [args.tls_hosts, vec![args.listen.to_string()], resources.extra_hosts()].concat();
    let holds_account = folder.is_founded();
    let supervisor = Supervisor::start(folder, ports, key, &hosts, resources)?;
    let is_recoverable = holds_account && supervisor.state().fleet.members.len() > 1;

    // Dropping the supervisor kills the nodes, which loses nothing: what they acknowledged is on disk.
    tokio::select! {
        () = signals.next() => {}
        () = supervisor.tend_processes(child_changed) => {}
        () = supervisor.watch_catalog() => {}
        () = supervisor.follow(files) => {}
        () = control.serve(&supervisor) => {}
        error = supervisor.reconcile() => return Err(error),
        error = announce(&supervisor, started, is_recoverable) => return Err(error),
    }
    Ok(ExitCode::SUCCESS)
}

/// An empty variable is one that is not set.
pub fn key_or_well_known(given: Option<&str>) -> &str {
    given.map(str::trim).filter(|key| !key.is_empty()).unwrap_or(WELL_KNOWN_KEY)
}

fn choose_key(args: &Args, given: Option<String>) -> anyhow::Result<String> {
    let key = key_or_well_known(given.as_deref());
    if AccountKey::from_base64(key).is_err() {
        bail!(Failure::Invalid(format!("{KEY_VARIABLE} is not base64: make a key with `openssl rand -base64 48`")));
    }
    ensure!(
        args.listen.to_canonical().is_loopback() || key != WELL_KNOWN_KEY || args.expose_well_known_key,
        Failure::Invalid(format!(
            "--listen {} would let anyone on the network in with the emulator's published key: set {KEY_VARIABLE} to \
             a key of your own, or add --expose-well-known-key",
            args.listen
        ))
    );
    Ok(key.to_owned())
}

/// Says when the account is ready, or what it waits for. Returns only if a node ends before then, and no other
/// node can hold data: `fault` and `recover` need a `dev` that runs.
async fn announce(supervisor: &Supervisor, started: Instant, is_recoverable: bool) -> anyhow::Error {
    let mut next_report = WAITING_REPORT_INTERVAL;
    let obstacle = || supervisor.state().obstacle();
    while let Some(obstacle) = obstacle() {
        if let Some(failure) = supervisor.state().fleet.first_failure().filter(|_| !is_recoverable) {
            return anyhow::anyhow!(failure);
        }
        if started.elapsed() > next_report {
            say(format_args!("waiting: {obstacle}"));
            if is_recoverable {
                say("  `orrery status` says more; if volumes are lost for good, `orrery recover` shows the way back");
            }
            next_report *= 2;
        }
        supervisor.change(WAITING_REPORT_INTERVAL).await;
    }
    supervisor.state().ready = true;

    let report = commands::report(supervisor);
    let width = report.regions.iter().map(|region| region.name.chars().count()).fold(4, usize::max);
    for region in &report.regions {
        let nodes = if region.nodes.len() == 1 { "1 node".into() } else { format!("{} nodes", region.nodes.len()) };
        let role = if region.name == report.hub && report.regions.len() > 1 { ", hub" } else { "" };
        say(format_args!("{:width$}  {} and https, {nodes}{role}", region.name, region.endpoint));
    }
    let key = if report.key == WELL_KNOWN_KEY { WELL_KNOWN_KEY } else { "the one in ORRERY_KEY" };
    let kept = if supervisor.folder.is_temporary() { " (removed on exit; --data keeps it)" } else { "" };
    say(format_args!("{:width$}  {key}", "Key"));
    say(format_args!("{:width$}  {}", "CA", report.ca_file.display()));
    say(format_args!("{:width$}  {}{kept}", "Data", supervisor.folder.path().display()));
    let endpoint = report.regions.first().map_or("", |region| &region.endpoint);
    let (account, seconds) = (&report.account, started.elapsed().as_secs_f32());
    say(format_args!("ready: account {account} serves at {endpoint} after {seconds:.1} s"));
    std::future::pending().await
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }

    fn key_for(flags: &str, given: Option<&str>) -> Result<String, String> {
        let args = Line::parse_from(std::iter::once("dev").chain(flags.split_whitespace())).args;
        choose_key(&args, given.map(str::to_owned)).map_err(|error| error.to_string())
    }

    #[test]
    fn the_well_known_key_leaves_loopback_only_when_told_to() {
        for allowed in ["", "--listen ::1", "--listen 127.0.0.2", "--listen 0.0.0.0 --expose-well-known-key"] {
            assert_eq!(key_for(allowed, None).as_deref(), Ok(WELL_KNOWN_KEY), "{allowed}");
        }
        for given in [None, Some(""), Some(WELL_KNOWN_KEY)] {
            for listen in ["--listen 0.0.0.0", "--listen ::"] {
                assert!(key_for(listen, given).unwrap_err().contains("--expose-well-known-key"));
            }
        }
        let own = "b3VyIG93biBrZXksIHdoaWNoIG5vYm9keSBlbHNlIGtub3dz";
        assert_eq!(key_for("--listen 0.0.0.0", Some(&format!("{own}\n"))).as_deref(), Ok(own));
    }

    #[test]
    fn a_bad_key_is_refused_without_being_shown() {
        let error = key_for("", Some("hunter2!")).unwrap_err();
        assert!(error.contains("not base64") && !error.contains("hunter2"), "{error}");
    }
}
