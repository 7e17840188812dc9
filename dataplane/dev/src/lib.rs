//! The local account behind `orrery dev`. It runs on this machine, in the place of Kubernetes and the operator.
//!
//! Each node is a process of its own, exactly as in a pod. This process stands in for the kubelet (`fleet`), the
//! operator (`supervisor`, `catalog`) and the regions' Services ([`orrery_proxy`]), and answers the other subcommands
//! ([`control`], `commands`). All but the proxy run on the main thread.

mod catalog;
mod commands;
pub mod control;
mod decommission;
mod faults;
mod fleet;
mod folder;
mod ports;
mod process;
mod recovery;
mod resources;
mod supervised;
mod supervisor;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use orrery_command::credentials::{KEY_VARIABLE, WELL_KNOWN_KEY, key_or_well_known};
use orrery_command::{Failure, Output, StopSignals};
use orrery_model::signing::AccountKey;
use tokio::signal::unix::{SignalKind, signal};

use crate::commands::ControlSocket;
use crate::folder::Folder;
use crate::ports::Ports;
use crate::resources::Files;
pub use crate::supervised::die_with_supervisor;
use crate::supervisor::Supervisor;

const WAITING_REPORT_INTERVAL: Duration = Duration::from_secs(10);

pub struct Options {
    /// Manifests, or folders of them. Without any, the account is one region of one node.
    pub files: Vec<PathBuf>,
    /// `None` is a temporary folder.
    pub data: Option<PathBuf>,
    /// That of the first region. The others follow.
    pub port: u16,
    /// Request units are charged, but spending too many is never answered with 429.
    pub no_throttle: bool,
    pub listen: IpAddr,
    /// Lets `listen` leave loopback with the well-known key.
    pub expose_well_known_key: bool,
    /// Names and addresses for the HTTPS certificate, besides localhost.
    pub tls_hosts: Vec<String>,
}

/// Runs until SIGINT or SIGTERM. It must be polled on the main thread, whose end kills the nodes.
pub async fn run(options: Options, output: Output) -> anyhow::Result<()> {
    let started = Instant::now();
    let mut signals = StopSignals::new()?;
    let child_changed = signal(SignalKind::child())?;

    let key = choose_key(&options, std::env::var_os(KEY_VARIABLE).map(|key| key.to_string_lossy().into_owned()))?;
    let mut files = Files::new(options.files, options.no_throttle, output);
    let resources = files.load()?;
    let mut ports = Ports::new(options.listen, options.port);
    ports.assign(&resources.regions())?;
    let control = ControlSocket::bind(options.port)?;
    let folder = Folder::open(options.data.as_deref(), options.port)?;
    let hosts = [options.tls_hosts, vec![options.listen.to_string()], resources.extra_hosts()].concat();
    let holds_account = folder.is_founded();
    let supervisor = Supervisor::start(folder, ports, key, &hosts, resources, output)?;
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
    Ok(())
}

fn choose_key(options: &Options, given: Option<String>) -> anyhow::Result<String> {
    let key = key_or_well_known(given.as_deref());
    if AccountKey::from_base64(key).is_err() {
        bail!(Failure::Invalid(format!("{KEY_VARIABLE} is not base64: make a key with `openssl rand -base64 48`")));
    }
    ensure!(
        options.listen.to_canonical().is_loopback() || key != WELL_KNOWN_KEY || options.expose_well_known_key,
        Failure::Invalid(format!(
            "--listen {} would let anyone on the network in with the emulator's published key: set {KEY_VARIABLE} to \
             a key of your own, or add --expose-well-known-key",
            options.listen
        ))
    );
    Ok(key.to_owned())
}

/// Says when the account is ready, or what it waits for. Returns only if a node ends before then, and no other
/// node can hold data: `fault` and `recover` need a `dev` that runs.
async fn announce(supervisor: &Supervisor, started: Instant, is_recoverable: bool) -> anyhow::Error {
    let (output, mut next_report) = (supervisor.output, WAITING_REPORT_INTERVAL);
    let obstacle = || supervisor.state().obstacle();
    while let Some(obstacle) = obstacle() {
        if let Some(failure) = supervisor.state().fleet.first_failure().filter(|_| !is_recoverable) {
            return anyhow::anyhow!(failure);
        }
        if started.elapsed() > next_report {
            output.say(format_args!("waiting: {obstacle}"));
            if is_recoverable {
                output.say(
                    "  `orrery status` says more; if volumes are lost for good, `orrery recover` shows the way back",
                );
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
        output.say(format_args!("{:width$}  {} and https, {nodes}{role}", region.name, region.endpoint));
    }
    let key = if report.key == WELL_KNOWN_KEY { WELL_KNOWN_KEY } else { "the one in ORRERY_KEY" };
    let kept = if supervisor.folder.is_temporary() { " (removed on exit; --data keeps it)" } else { "" };
    output.say(format_args!("{:width$}  {key}", "Key"));
    output.say(format_args!("{:width$}  {}", "CA", report.ca_file.display()));
    output.say(format_args!("{:width$}  {}{kept}", "Data", supervisor.folder.path().display()));
    let endpoint = report.regions.first().map_or("", |region| &region.endpoint);
    let (account, seconds) = (&report.account, started.elapsed().as_secs_f32());
    output.say(format_args!("ready: account {account} serves at {endpoint} after {seconds:.1} s"));
    std::future::pending().await
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key_for(listen: &str, expose_well_known_key: bool, given: Option<&str>) -> Result<String, String> {
        let options = Options {
            files: Vec::new(),
            data: None,
            port: control::DEFAULT_PORT,
            no_throttle: false,
            listen: listen.parse().unwrap(),
            expose_well_known_key,
            tls_hosts: Vec::new(),
        };
        choose_key(&options, given.map(str::to_owned)).map_err(|error| error.to_string())
    }

    #[test]
    fn the_well_known_key_leaves_loopback_only_when_told_to() {
        for (listen, expose) in [("127.0.0.1", false), ("::1", false), ("127.0.0.2", false), ("0.0.0.0", true)] {
            assert_eq!(key_for(listen, expose, None).as_deref(), Ok(WELL_KNOWN_KEY), "{listen}");
        }
        for given in [None, Some(""), Some(WELL_KNOWN_KEY)] {
            for listen in ["0.0.0.0", "::"] {
                assert!(key_for(listen, false, given).unwrap_err().contains("--expose-well-known-key"));
            }
        }
        let own = "b3VyIG93biBrZXksIHdoaWNoIG5vYm9keSBlbHNlIGtub3dz";
        assert_eq!(key_for("0.0.0.0", false, Some(&format!("{own}\n"))).as_deref(), Ok(own));
    }

    #[test]
    fn a_bad_key_is_refused_without_being_shown() {
        let error = key_for("127.0.0.1", false, Some("hunter2!")).unwrap_err();
        assert!(error.contains("not base64") && !error.contains("hunter2"), "{error}");
    }
}
