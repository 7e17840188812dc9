//! Answers `orrery status`, `fault`, `recover` and `check` on the socket that [`crate::control`] describes.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use futures::future::join_all;
use futures::stream::{self, FuturesUnordered, StreamExt};
use orrery_admin::{AdminClient, CopyState};
use orrery_model::status::{RegionState, RegionStatus};
use tokio::net::{UnixListener, UnixStream};

use crate::control::{
    self, Answer, ContainerReport, CopyReport, Fault, NodeReport, ProcessState, RegionReport, Report, Request,
    socket_path,
};
use crate::faults::{LinkFaults, find_region};
use crate::fleet::{Member, Part};
use crate::resources::account_name;
use crate::supervisor::{State, Supervisor};

const CLIENTS_MAX: usize = 64;
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const COPIES_TIMEOUT: Duration = Duration::from_secs(1);
const RELOAD_TIMEOUT: Duration = Duration::from_secs(5);

pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl ControlSocket {
    pub fn bind(port: u16) -> anyhow::Result<ControlSocket> {
        let path = socket_path(port)?;
        ensure!(
            std::os::unix::net::UnixStream::connect(&path).is_err(),
            "another `orrery dev` was started on port {port}: stop that one, or choose another --port"
        );
        let _ = std::fs::remove_file(&path);
        let listener = UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok(ControlSocket { listener, path })
    }

    pub async fn serve(&self, supervisor: &Supervisor) {
        let clients = stream::repeat(()).then(|()| self.listener.accept());
        let serve = async |client: std::io::Result<(UnixStream, _)>| match client {
            Ok((stream, _)) => drop(converse(stream, supervisor).await),
            Err(_) => tokio::time::sleep(ACCEPT_BACKOFF).await,
        };
        clients.for_each_concurrent(CLIENTS_MAX, serve).await;
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

async fn converse(mut stream: UnixStream, supervisor: &Supervisor) -> anyhow::Result<()> {
    let request: Request = tokio::time::timeout(control::REQUEST_TIMEOUT, control::receive(&mut stream)).await??;
    tokio::time::timeout(request.timeout(), answer(request, stream, supervisor)).await?
}

async fn answer(request: Request, mut stream: UnixStream, supervisor: &Supervisor) -> anyhow::Result<()> {
    match request {
        Request::Recover { confirm } => control::send(&mut stream, &supervisor.recover(confirm.as_deref()).await).await,
        Request::Report => {
            supervisor.update(|state| state.fleet.poll());
            supervisor.refresh_status().await;
            let mut report = report(supervisor);
            add_copies(supervisor, &mut report).await;
            control::send(&mut stream, &Answer::Ok(report)).await
        }
        Request::Inject(fault) => {
            let changes_links = !matches!(fault, Fault::Stop { .. } | Fault::Start { .. });
            let answer = supervisor.update(|state| inject(state, fault)).map_err(|error| format!("{error:#}"));
            if let Ok(done) = &answer {
                supervisor.output.say(format_args!("fault: {done}"));
                if changes_links {
                    // A node that does not answer is down, or reads the file by itself when it runs again.
                    let nodes = supervisor.state().informants();
                    let reload = async |(_, node): (_, AdminClient)| node.with_timeout(RELOAD_TIMEOUT).reload().await;
                    join_all(nodes.into_iter().map(reload)).await;
                }
            }
            control::send(&mut stream, &answer).await
        }
    }
}

/// Any node knows how far each `copyFrom` has come.
async fn add_copies(supervisor: &Supervisor, report: &mut Report) {
    let nodes = supervisor.state().informants();
    let ask = async |(_, node): (_, AdminClient)| node.with_timeout(COPIES_TIMEOUT).copies().await;
    let mut answers: FuturesUnordered<_> = nodes.into_iter().map(ask).collect();
    while let Some(answer) = answers.next().await {
        let Ok(copies) = answer else { continue };
        for container in &mut report.containers {
            let is_own =
                |copy: &&CopyState| copy.target.database == container.database && copy.target.name == container.id;
            container.copy = copies.iter().find(is_own).map(|copy| CopyReport {
                copied_until: copy.copied_until().and_then(|at| jiff::Timestamp::from_second(at.seconds() as i64).ok()),
                problem: copy.problem(),
            });
        }
        return;
    }
}

fn inject(state: &mut State, fault: Fault) -> anyhow::Result<String> {
    let regions: Vec<_> = state.ports.regions().map(|(_, region)| region.to_owned()).collect();
    let region = |typed: &str| {
        let unknown = || anyhow!("there is no region {typed:?}: the regions are {}", regions.join(", "));
        find_region(typed, &regions).ok_or_else(unknown)
    };
    let two_regions = |one: &str, other: &str| {
        let (one, other) = (region(one)?, region(other)?);
        ensure!(one != other, "name two different regions, not {one} twice");
        Ok((one, other))
    };
    let done = match fault {
        Fault::Cut { region: one, other: None } => {
            let one = region(&one)?;
            state.faults.isolate(one);
            format!("{one} is cut off")
        }
        Fault::Cut { region: one, other: Some(other) } => {
            let (one, other) = two_regions(&one, &other)?;
            state.faults.cut(one, other);
            format!("{one} and {other} are cut apart")
        }
        Fault::Delay { region: one, other, round_trip_ms } => {
            let (one, other) = two_regions(&one, &other)?;
            state.faults.delay(one, other, round_trip_ms);
            format!("{one} and {other} are {round_trip_ms} ms apart, there and back")
        }
        Fault::Stop { target } => {
            let (title, names, part) = find_processes(state, &regions, &target)?;
            state.fleet.stop(&names, part);
            format!("{title} is stopped")
        }
        Fault::Start { target } => {
            let (title, names, part) = find_processes(state, &regions, &target)?;
            state.fleet.start(&names, part)?;
            format!("{title} is started")
        }
        Fault::Heal => {
            state.faults = LinkFaults::default();
            // Before any node starts, so that none begins with the faults.
            state.write_control()?;
            state.fleet.start(&state.fleet.names(|_| true), Part::Whole)?;
            "every link is mended, and every node started".to_owned()
        }
    };
    state.write_control()?;
    Ok(done)
}

/// Reads `REGION`, `NODE` or `witness`, each with `/drainer` or without, and gives its proper name and its nodes.
fn find_processes(state: &State, regions: &[String], typed: &str) -> anyhow::Result<(String, Vec<String>, Part)> {
    let (name, part) = typed.strip_suffix("/drainer").map_or((typed, Part::Whole), |name| (name, Part::Drainer));
    let witness = || state.fleet.members.iter().find(|member| name == "witness" && member.region.is_none());
    let (title, names) = match (find_region(name, regions), state.fleet.member(name).or_else(witness)) {
        (Some(region), _) => (region.clone(), state.fleet.names(|member| member.region.as_ref() == Some(region))),
        (None, Some(member)) => (member.name.clone(), vec![member.name.clone()]),
        (None, None) => {
            let (regions, nodes) = (regions.join(", "), state.fleet.names(|_| true).join(", "));
            return Err(anyhow!("there is no region or node {name:?}: the regions are {regions}; the nodes, {nodes}"));
        }
    };
    Ok((if part == Part::Drainer { format!("{title}/drainer") } else { title }, names, part))
}

/// Joins the latest word from the catalog with what `dev` knows itself.
pub fn report(supervisor: &Supervisor) -> Report {
    let state = &*supervisor.state();
    let (status, members) = (&state.status, &state.fleet.members);
    let region = |(port, name): (u16, &str)| {
        let nodes = members.iter().filter(|member| member.region.as_deref() == Some(name));
        let nodes: Vec<_> = nodes.map(|member| node_report(state, member)).collect();
        let joining = || RegionStatus { state: RegionState::Joining, ..RegionStatus::default() };
        let known = status.regions.iter().find(|region| region.name == name).cloned().unwrap_or_else(joining);
        RegionReport {
            name: name.to_owned(),
            endpoint: state.ports.endpoint(port),
            state: known.state,
            serving: known.serving && nodes.iter().any(|node| node.up),
            lag_writes: known.lag_writes,
            lag_ms: known.lag_ms,
            unconfirmed_writes: known.unconfirmed_writes,
            hub_round_trip_ms: known.hub_round_trip_ms,
            nodes,
        }
    };
    let containers = status.containers.iter().map(|container| ContainerReport {
        database: container.database.clone(),
        id: container.id.clone(),
        partitions: container.partitions,
        serving: container.serving,
        conflict_depth: container.conflict_depth,
        copy: None,
    });
    let unapplied = (state.applied != state.saved.generation).then(|| state.obstacle()).flatten();
    let out_of_date = "The catalog's leader cannot be reached, so this may be out of date.".to_owned();
    let warnings = match status.authoritative {
        true => status.warnings.clone(),
        false => std::iter::once(out_of_date).chain(state.node_warnings.iter().cloned()).collect(),
    };
    let crashes = members.iter().filter_map(|member| member.last_crash.clone());
    let held = members.iter().filter(|member| member.leaving && status.pending.is_empty() && state.is_listed(member));
    let held = held.map(|member| format!("{} and its data stay until the catalog has let it go.", member.name));
    let refused = state.bad_edit.iter().chain(&state.refusals).map(|problem| format!("An edit was refused: {problem}"));
    Report {
        account: account_name(&state.resources.account).to_owned(),
        authoritative: status.authoritative,
        settled: state.is_settled() && state.fleet.outdated().is_none(),
        hub: status.hub.clone(),
        epoch: status.epoch,
        policy: status.policy,
        automatic_failover: state.resources.account.spec.enable_automatic_failover,
        write_regions: status.write_regions.clone(),
        regions: state.ports.regions().map(region).collect(),
        witness: members.iter().find(|member| member.region.is_none()).map(|member| node_report(state, member)),
        containers: containers.collect(),
        faults: state.faults.describe(),
        pending: unapplied.into_iter().chain(status.pending.iter().cloned()).chain(held).collect(),
        warnings: warnings.into_iter().chain(crashes).chain(refused).collect(),
        key: supervisor.key.clone(),
        ca_file: supervisor.folder.ca_file(),
        logs: supervisor.folder.logs(),
    }
}

fn node_report(state: &State, member: &Member) -> NodeReport {
    let seen = state.node_state(&member.name).cloned().unwrap_or_default();
    let up = seen.up && state.status.authoritative && member.state() == ProcessState::Running;
    NodeReport {
        name: member.name.clone(),
        pid: member.pid(),
        process: member.state(),
        up,
        in_sync: up && seen.in_sync,
        replicas: seen.replicas,
        leaders: seen.leaders,
        metrics: format!("http://{}/metrics", member.metrics.address),
        endpoint: member.region.as_ref().map(|_| format!("http://{}/", member.gateway.address)).unwrap_or_default(),
        drainer_pid: member.drainer_pid(),
    }
}
