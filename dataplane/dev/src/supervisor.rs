//! Keeps the processes, ports and routes in line with the user's files and with the faults in force.
//!
//! Its loops all run on the main thread and share one [`State`], which none of them borrows across an `await`.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::future::join_all;
use orrery_admin::desired::{declared_container, desired_account};
use orrery_admin::{Credentials, DevControl};
use orrery_command::Output;
use orrery_model::account::DesiredAccount;
use orrery_model::status::{AccountStatus, NodeState, RegionState};
use orrery_proxy::{Proxy, Route, Routes};
use tokio::signal::unix::Signal;
use tokio::sync::{Mutex, Notify, watch};

use crate::control::ProcessState;
use crate::faults::LinkFaults;
use crate::fleet::{Fleet, Member, Part};
use crate::folder::{Folder, Saved};
use crate::ports::Ports;
use crate::process::says_ready;
use crate::resources::{Files, Resources, account_name};

const PROBE_INTERVAL_MIN: Duration = Duration::from_millis(10);
const TEND_INTERVAL: Duration = Duration::from_millis(250);
const ROTATE_INTERVAL: Duration = Duration::from_secs(10);

pub struct Supervisor {
    state: RefCell<State>,
    pub folder: Rc<Folder>,
    pub credentials: Credentials,
    pub key: String,
    pub output: Output,
    /// Held while `orrery recover` is answered.
    pub recovering: Mutex<()>,
    /// Wakes whoever waits for [`Supervisor::change`].
    changed: Notify,
}

pub struct State {
    pub fleet: Fleet,
    pub ports: Ports,
    pub faults: LinkFaults,
    pub resources: Resources,
    pub saved: Saved,
    /// The last generation that the catalog has answered for in full.
    pub applied: i64,
    /// Why the next one has not got that far.
    pub held_up: Option<String>,
    /// What the catalog refused of it.
    pub refusals: Vec<String>,
    /// Why the files as they now are were refused.
    pub bad_edit: Option<String>,
    /// The latest word from the catalog, and the node that passed it on.
    pub status: AccountStatus,
    pub informant: String,
    /// What the nodes said by themselves, when none of them reached the catalog's leader.
    pub node_warnings: Vec<String>,
    pub former_hubs: BTreeSet<String>,
    /// The `ready` line has been printed.
    pub ready: bool,
    pub folder: Rc<Folder>,
    pub output: Output,
    proxy: Arc<Proxy>,
    routes: watch::Sender<Routes>,
}

impl Supervisor {
    pub fn start(
        folder: Folder,
        ports: Ports,
        key: String,
        hosts: &[String],
        resources: Resources,
        output: Output,
    ) -> anyhow::Result<Supervisor> {
        let saved = folder.saved()?;
        // Until the catalog is founded, the data is nobody's.
        let saved = if folder.is_founded() { saved } else { Saved::default() };
        resources.check_against(saved.account.as_ref(), &saved.containers)?;
        let credentials = folder.issue_certificate(account_name(&resources.account), hosts)?;
        folder.write_keys(&key)?;

        let folder = Rc::new(folder);
        let (routes, routes_seen) = watch::channel(Routes::new());
        let tls =
            orrery_node::tls_for_clients(&credentials.certificate, &credentials.key).map_err(anyhow::Error::msg)?;
        let mut state = State {
            fleet: Fleet::new(folder.clone(), credentials.clone(), output)?,
            ports,
            faults: LinkFaults::default(),
            resources: resources.clone(),
            saved,
            applied: 0,
            held_up: None,
            refusals: Vec::new(),
            bad_edit: None,
            status: AccountStatus::default(),
            informant: String::new(),
            node_warnings: Vec::new(),
            former_hubs: BTreeSet::new(),
            ready: false,
            proxy: Proxy::new(routes_seen, tls, credentials.ca.clone()),
            output,
            routes,
            folder: folder.clone(),
        };
        state.adopt(resources)?;
        Ok(Supervisor {
            state: RefCell::new(state),
            folder,
            credentials,
            key,
            output,
            recovering: Mutex::new(()),
            changed: Notify::new(),
        })
    }

    pub fn state(&self) -> RefMut<'_, State> {
        self.state.borrow_mut()
    }

    /// Changes the state, and has the proxy and the other loops follow.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let outcome = change(&mut state);
        state.publish_routes();
        self.changed.notify_waiters();
        outcome
    }

    /// Resolves at the next [`Supervisor::update`], or after `patience`.
    pub async fn change(&self, patience: Duration) {
        let _ = tokio::time::timeout(patience, self.changed.notified()).await;
    }

    /// Notices processes that end, pause or become ready.
    pub async fn tend_processes(&self, mut child_changed: Signal) {
        let mut rotated = Instant::now();
        loop {
            let starting = self.update(|state| {
                state.fleet.poll();
                state.fleet.starting()
            });
            let answers = join_all(starting.iter().map(|node| says_ready(node.metrics))).await;
            for (node, _) in starting.iter().zip(answers).filter(|(_, ready)| *ready) {
                self.update(|state| state.fleet.mark_ready(node.pid));
            }
            if rotated.elapsed() > ROTATE_INTERVAL {
                rotated = Instant::now();
                self.state().fleet.rotate_logs();
            }
            let pause = starting.iter().map(|node| node.since.elapsed() / 20).fold(TEND_INTERVAL, Duration::min);
            tokio::select! {
                _ = child_changed.recv() => {}
                () = tokio::time::sleep(pause.max(PROBE_INTERVAL_MIN)) => {}
            }
        }
    }

    /// Takes in each edit to the files. A bad one is reported, and changes nothing.
    pub async fn follow(&self, mut files: Files) {
        loop {
            files.changed().await;
            self.update(|state| {
                let outcome = files.load().map_err(anyhow::Error::from).and_then(|resources| state.edit(resources));
                state.bad_edit = outcome.err().map(|error| format!("{error:#}"));
                if let Some(problem) = &state.bad_edit {
                    self.output.complain(format_args!("{problem}\n  the account runs on as it was"));
                }
            });
        }
    }
}

impl State {
    fn edit(&mut self, resources: Resources) -> anyhow::Result<()> {
        if resources == self.resources && self.refusals.is_empty() {
            self.output.say("applied: nothing has changed");
            return Ok(());
        }
        resources.check_against(self.saved.account.as_ref(), &self.saved.containers)?;
        if resources.extra_hosts() != self.resources.extra_hosts() {
            self.output.say("the certificate follows tls.extraHosts when `orrery dev` next starts");
        }
        self.adopt(resources)
    }

    /// Makes these resources the next generation, and starts the nodes that it lacks. Nodes that it no longer names
    /// run on until the catalog has let them go.
    fn adopt(&mut self, resources: Resources) -> anyhow::Result<()> {
        let wanted = resources.nodes();
        let mut saved = self.saved.clone();
        saved.generation += 1;
        saved.account = Some(resources.account.clone());
        saved.nodes.extend(wanted.clone());
        let mut containers = resources.containers.iter().map(declared_container);
        saved.drainers |= containers.any(|container| container.drainer.is_some() || container.copy_from.is_some());

        let mut regions = resources.regions();
        let leaving: BTreeSet<_> = saved.nodes.values().flatten().filter(|region| !regions.contains(region)).collect();
        regions.extend(leaving.into_iter().cloned());
        let missing = saved.nodes.iter().filter(|(name, _)| self.fleet.member(name).is_none());
        let recruits = missing.map(|(name, region)| self.fleet.recruit(name, region.as_deref()));
        let recruits = recruits.collect::<anyhow::Result<Vec<_>>>()?;
        self.ports.assign(&regions)?;
        self.folder.save(&saved)?;

        let new: Vec<_> = recruits.iter().map(|member| member.name.clone()).collect();
        self.fleet.enlist(recruits);
        self.fleet.members.iter_mut().for_each(|member| member.leaving = !wanted.contains_key(&member.name));
        self.fleet.audit_log = resources.account.spec.audit_log;
        self.fleet.drainers_wanted = saved.drainers;
        (self.saved, self.resources) = (saved, resources);
        self.write_control()?;
        self.fleet.start(&new, Part::Whole)?;
        self.publish_routes();
        self.ports.serve(&self.proxy);
        Ok(())
    }

    pub fn desired(&self) -> DesiredAccount {
        let endpoint = |region: &str| self.ports.port_of(region).map(|port| self.ports.endpoint(port));
        let address = |node: &str| self.fleet.member(node).map(|member| member.peer.address.to_string());
        let desired = desired_account(
            &self.resources.account,
            |location| endpoint(&location.location_name).unwrap_or_default(),
            |node| address(node).unwrap_or_default(),
        );
        DesiredAccount { generation: self.saved.generation, ..desired }
    }

    /// Tells the nodes where each other are, and which links are cut or slow.
    pub fn write_control(&self) -> anyhow::Result<()> {
        let addresses = self.fleet.members.iter().map(|member| (member.name.clone(), member.peer.address.to_string()));
        let mut control = DevControl { addresses: addresses.collect(), ..DevControl::default() };
        self.faults.impose(&self.saved.nodes, &mut control);
        let file = self.folder.control_file();
        control.write(&file).with_context(|| format!("cannot write {}", file.display()))
    }

    fn publish_routes(&self) {
        let route = |region: &str| {
            let nodes = self.fleet.members.iter().filter(|member| member.region.as_deref() == Some(region));
            // A node that is leaving a region which stays takes no new requests, so that none dies with it.
            let staying = nodes.clone().any(|member| !member.leaving);
            let nodes = nodes.filter(|member| !(staying && member.leaving));
            let runs_alone = |member: &&Member| nodes.clone().count() == 1 && member.state() == ProcessState::Running;
            Route {
                region: region.to_owned(),
                handover: nodes.clone().find(runs_alone).map(|member| member.handover.clone()),
                nodes: nodes.map(|member| (member.gateway.address, member.state())).collect(),
                is_hub: self.status.hub == region,
                is_former_hub: self.status.hub != region && self.former_hubs.contains(region),
            }
        };
        let routes: BTreeMap<_, _> = self.ports.regions().map(|(port, region)| (port, route(region))).collect();
        if *self.routes.borrow() != routes {
            self.routes.send_replace(routes);
        }
    }

    /// As the catalog's leader sees it.
    pub fn node_state(&self, name: &str) -> Option<&NodeState> {
        let nodes = self.status.regions.iter().flat_map(|region| &region.nodes);
        nodes.chain(&self.status.witness).find(|node| node.name == name)
    }

    /// The first thing that keeps some region or container from serving as the files describe it.
    pub fn obstacle(&self) -> Option<String> {
        let (status, members) = (&self.status, &self.fleet.members);
        if self.applied != self.saved.generation {
            return Some(self.held_up.clone().unwrap_or_else(|| "the catalog has not taken in the files yet".into()));
        }
        if !status.authoritative || status.generation != self.applied {
            return Some("the catalog's leader has not answered".into());
        }
        let is_up = |name: &str| self.node_state(name).is_some_and(|node| node.up);
        let node = members.iter().filter(|member| !member.leaving).find_map(|member| {
            (member.state() != ProcessState::Running || !is_up(&member.name)).then(|| format!("node {}", member.name))
        });
        let region = status.regions.iter().find(|region| !region.serving || region.state != RegionState::Online);
        let container = status.containers.iter().find(|container| !container.serving);
        let idle = node
            .or(region.map(|region| format!("region {}", region.name)))
            .or(container.map(|container| format!("container {}/{}", container.database, container.id)));
        status.pending.first().cloned().or(idle.map(|what| format!("{what} does not serve yet")))
    }

    /// The catalog is as the files describe it, and every node is up and in step.
    pub fn is_settled(&self) -> bool {
        let in_step = |name: &str| self.node_state(name).is_some_and(|node| node.in_sync);
        self.obstacle().is_none() && self.fleet.members.iter().all(|member| !member.leaving && in_step(&member.name))
    }
}
