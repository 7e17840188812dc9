//! The processes of an account: a node for each pod, and a drainer beside it when a container asks for one.
//!
//! A node that is killed or told to stop stays down until it is started again, since that is how users try a failure.
//! One that crashes comes back by itself, as a pod does. So does a drainer, unless a fault has stopped it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::sys::signal::Signal;
use orrery_admin::{AdminClient, Credentials};
use orrery_command::Output;
use orrery_proxy::HANDOVER_VARIABLE;

use crate::control::{ProcessState, socket_path};
use crate::folder::Folder;
use crate::process::{self, End, KeptPort, Process};

const DRAINER_RESTART_DELAY: Duration = Duration::from_secs(1);
/// It doubles with each crash since the node was last ready.
const CRASH_DELAY: Duration = Duration::from_millis(250);
const CRASH_DELAY_MAX: Duration = Duration::from_secs(30);

pub struct Member {
    pub name: String,
    /// `None` for the witness.
    pub region: Option<String>,
    /// The files no longer name it, but the catalog may still need it.
    pub leaving: bool,
    pub peer: KeptPort,
    pub gateway: KeptPort,
    pub metrics: KeptPort,
    /// Where its node takes the connections of a region that has no other.
    pub handover: PathBuf,
    pub admin: AdminClient,
    /// Why its node last ended by itself, unless it has been ready since.
    pub last_crash: Option<String>,
    node: Option<Node>,
    crashes: u32,
    restart_at: Option<Instant>,
    drainer: Drainer,
}

struct Node {
    process: Process,
    started: Instant,
    ready: bool,
    audit_log: bool,
}

enum Drainer {
    Running(Process),
    /// It starts at that time, if it is wanted then.
    Due(Instant),
    Stopped,
}

impl Member {
    pub fn state(&self) -> ProcessState {
        match &self.node {
            None => ProcessState::Down,
            Some(node) if node.process.is_paused() => ProcessState::Paused,
            Some(node) if node.ready => ProcessState::Running,
            Some(_) => ProcessState::Starting,
        }
    }

    pub fn pid(&self) -> Option<u32> {
        self.node.as_ref().map(|node| node.process.pid())
    }

    pub fn drainer_pid(&self) -> Option<u32> {
        if let Drainer::Running(process) = &self.drainer { Some(process.pid()) } else { None }
    }

    /// The number that its name ends in.
    pub fn ordinal(&self) -> u32 {
        self.name.rsplit('-').next().and_then(|ordinal| ordinal.parse().ok()).unwrap_or(0)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.handover);
    }
}

/// A node that has not yet said that it is ready.
pub struct Starting {
    pub pid: u32,
    pub metrics: SocketAddr,
    pub since: Instant,
}

/// Which of a member's processes a fault is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Whole,
    Drainer,
}

pub struct Fleet {
    pub members: Vec<Member>,
    pub audit_log: bool,
    pub drainers_wanted: bool,
    /// Why the first node that a restart did not help has ended.
    first_failure: Option<String>,
    /// Found once: the system's answer changes when the file is replaced.
    executable: PathBuf,
    credentials: Credentials,
    folder: Rc<Folder>,
    output: Output,
}

impl Fleet {
    pub fn new(folder: Rc<Folder>, credentials: Credentials, output: Output) -> anyhow::Result<Fleet> {
        let executable = std::env::current_exe().context("cannot find the orrery binary, to start nodes with")?;
        Ok(Fleet {
            members: Vec::new(),
            audit_log: false,
            drainers_wanted: false,
            first_failure: None,
            executable,
            credentials,
            folder,
            output,
        })
    }

    /// A member with ports of its own, which is not yet part of the fleet.
    pub fn recruit(&self, name: &str, region: Option<&str>) -> anyhow::Result<Member> {
        let port = || KeptPort::new().with_context(|| format!("cannot find a port for {name}"));
        let (peer, gateway) = (port()?, port()?);
        Ok(Member {
            name: name.to_owned(),
            region: region.map(str::to_owned),
            leaving: false,
            admin: AdminClient::new(&peer.address.to_string(), &self.credentials)?,
            peer,
            handover: socket_path(gateway.address.port())?.with_extension("node.sock"),
            gateway,
            metrics: port()?,
            last_crash: None,
            node: None,
            crashes: 0,
            restart_at: None,
            drainer: Drainer::Due(Instant::now()),
        })
    }

    pub fn enlist(&mut self, recruits: Vec<Member>) {
        self.members.extend(recruits);
        self.members.sort_by_cached_key(|member| (member.region.clone(), member.ordinal()));
    }

    pub fn starting(&self) -> Vec<Starting> {
        let starting = |member: &Member| {
            let node = member.node.as_ref().filter(|_| member.state() == ProcessState::Starting)?;
            Some(Starting { pid: node.process.pid(), metrics: member.metrics.address, since: node.started })
        };
        self.members.iter().filter_map(starting).collect()
    }

    /// By process, because the one that said so may have been replaced since.
    pub fn mark_ready(&mut self, pid: u32) {
        for member in &mut self.members {
            if let Some(node) = member.node.as_mut().filter(|node| node.process.pid() == pid) {
                (node.ready, member.crashes, member.last_crash) = (true, 0, None);
            }
        }
    }

    pub fn member(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.name == name)
    }

    pub fn names(&self, wanted: impl Fn(&Member) -> bool) -> Vec<String> {
        self.members.iter().filter(|member| wanted(member)).map(|member| member.name.clone()).collect()
    }

    pub fn first_failure(&self) -> Option<String> {
        self.first_failure.clone()
    }

    /// A node that runs with other settings than it would be given now.
    pub fn outdated(&self) -> Option<&Member> {
        let differs = |member: &&Member| member.node.as_ref().is_some_and(|node| node.audit_log != self.audit_log);
        self.members.iter().filter(|member| member.region.is_some()).find(differs)
    }

    /// Starts what is down, and wakes what is paused.
    pub fn start(&mut self, names: &[String], part: Part) -> anyhow::Result<()> {
        self.poll();
        for index in 0..self.members.len() {
            if !names.contains(&self.members[index].name) {
                continue;
            }
            if part == Part::Whole {
                self.members[index].restart_at = None;
                match &self.members[index].node {
                    Some(node) => node.process.signal(Signal::SIGCONT),
                    None => self.members[index].node = Some(self.spawn_node(&self.members[index])?),
                }
            }
            match &mut self.members[index].drainer {
                Drainer::Running(process) => process.signal(Signal::SIGCONT),
                down => *down = Drainer::Due(Instant::now()),
            }
        }
        self.poll();
        Ok(())
    }

    pub fn stop(&mut self, names: &[String], part: Part) {
        let chosen = |member: &&mut Member| names.contains(&member.name);
        if part == Part::Whole {
            self.members.iter_mut().filter(chosen).for_each(|member| member.restart_at = None);
            // All are signalled before any is waited for, so that a region fails at once and not node by node.
            let nodes = self.members.iter_mut().filter(chosen).filter_map(|member| member.node.take());
            nodes.collect::<Vec<_>>().iter().for_each(|node| node.process.signal(Signal::SIGKILL));
        }
        self.members.iter_mut().filter(chosen).for_each(|member| member.drainer = Drainer::Stopped);
    }

    /// Kills a member that the catalog has let go.
    pub fn dismiss(&mut self, name: &str) {
        self.members.retain(|member| member.name != name);
    }

    /// Notes which processes have ended, paused or resumed, and starts or stops drainers.
    pub fn poll(&mut self) {
        for index in 0..self.members.len() {
            self.poll_node(index);
            self.poll_drainer(index);
        }
    }

    fn poll_node(&mut self, index: usize) {
        let member = &mut self.members[index];
        let news = match member.node.as_mut().and_then(|node| node.process.poll()) {
            Some(end @ (End::Signalled(Signal::SIGKILL) | End::Exited(0))) => {
                let name = &member.name;
                self.output
                    .say(format_args!("node {name} {end}, and stays down until `orrery fault start {name}` or `heal`"));
                self.first_failure.get_or_insert(format!("node {name} {end}"));
                member.node = None;
                return;
            }
            Some(end) => format!("{end}: {}", process::last_words(&self.log(&self.members[index], Part::Whole))),
            None if member.restart_at.take_if(|due| *due <= Instant::now()).is_none() => return,
            None => match self.spawn_node(&self.members[index]) {
                Ok(node) => return self.members[index].node = Some(node),
                Err(error) => format!("is down: {error:#}"),
            },
        };
        let member = &mut self.members[index];
        let news = format!("node {} {news}", member.name);
        let delay = CRASH_DELAY.saturating_mul(2_u32.saturating_pow(member.crashes)).min(CRASH_DELAY_MAX);
        (member.node, member.crashes, member.restart_at) = (None, member.crashes + 1, Some(Instant::now() + delay));
        self.output.say(format_args!("{news}\n  it starts again in {delay:?}"));
        member.last_crash = Some(news.clone());
        if member.crashes > 1 {
            self.first_failure.get_or_insert(news);
        }
    }

    fn poll_drainer(&mut self, index: usize) {
        let member = &mut self.members[index];
        let wanted = self.drainers_wanted && member.region.is_some() && member.node.as_ref().is_some_and(|n| n.ready);
        let later = || Drainer::Due(Instant::now() + DRAINER_RESTART_DELAY);
        match &mut member.drainer {
            Drainer::Running(_) if !wanted => member.drainer = Drainer::Due(Instant::now()),
            Drainer::Running(process) => {
                if let Some(end) = process.poll() {
                    self.output.say(format_args!("the drainer of {} {end}, and starts again", member.name));
                    member.drainer = later();
                }
            }
            Drainer::Due(due) if wanted && *due <= Instant::now() => {
                let spawned = self
                    .spawn_drainer(&self.members[index])
                    .inspect_err(|error| self.output.complain(format_args!("{error:#}")));
                self.members[index].drainer = spawned.map_or_else(|_| later(), Drainer::Running);
            }
            Drainer::Due(_) | Drainer::Stopped => {}
        }
    }

    pub fn rotate_logs(&self) {
        for member in &self.members {
            let _ = [Part::Whole, Part::Drainer].map(|part| process::rotate(&self.log(member, part)));
        }
    }

    fn log(&self, member: &Member, part: Part) -> PathBuf {
        self.folder.logs().join(format!("{}{}.log", member.name, if part == Part::Drainer { ".drainer" } else { "" }))
    }

    fn spawn_node(&self, member: &Member) -> anyhow::Result<Node> {
        let mut command = Command::new(&self.executable);
        command.args(["node", "--name", &member.name]);
        command.arg("--data").arg(self.folder.node_data(&member.name));
        command.arg("--dev-control").arg(self.folder.control_file());
        command.args(["--peer-listen", &member.peer.address.to_string()]);
        command.args(["--metrics-listen", &member.metrics.address.to_string()]);
        let has_peers = self.members.iter().any(|other| other.region == member.region && other.name != member.name);
        command.args((has_peers || member.region.is_none()).then_some("--rebuild-when-corrupt"));
        if member.region.is_some() {
            command.args(["--gateway-listen", &member.gateway.address.to_string()]);
            command.arg("--keys").arg(self.folder.keys()).env(HANDOVER_VARIABLE, &member.handover);
            command.args(self.audit_log.then_some("--audit-log"));
        }
        let process = self.spawn(command, member, Part::Whole)?;
        Ok(Node { process, started: Instant::now(), ready: false, audit_log: self.audit_log })
    }

    fn spawn_drainer(&self, member: &Member) -> anyhow::Result<Process> {
        let mut command = Command::new(&self.executable);
        command.args(["drain", "--node", &member.peer.address.to_string()]);
        self.spawn(command, member, Part::Drainer)
    }

    fn spawn(&self, mut command: Command, member: &Member, part: Part) -> anyhow::Result<Process> {
        command.arg("--tls").arg(self.folder.tls()).stdin(self.folder.share_lock()?);
        Process::spawn(command, &self.log(member, part)).with_context(|| format!("cannot start {}", member.name))
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        self.stop(&self.names(|_| true), Part::Whole);
    }
}
