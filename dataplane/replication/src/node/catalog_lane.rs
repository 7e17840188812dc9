//! The lane that has the catalog's replica, and does whatever concerns the whole node.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::{Error, PartitionId, Reply};
use orrery_store::{Result, codec};
use parking_lot::MutexGuard;

use super::direct::Windows;
use super::lane::{Lane, Lanes};
use super::post;
use super::pulse::Pulse;
use super::router::{Router, not_joined, reply};
use super::sweeper::Sweeper;
use crate::api::{Call, CallId, Input, Output, Task};
use crate::catalog::CatalogReplica;
use crate::env::Env;
use crate::group::Group;
use crate::ids::{GroupId, LaneId};
use crate::job::Finished;
use crate::message::{Ask, CatalogCall, Message};
use crate::partition::PartitionReplica;
use crate::tuning::{millis, next_tick};

/// Long enough for the other nodes to have heard, and for what they sent before that to have arrived.
const RETIRE_AFTER: Duration = millis(300);
const RETIRE_WITHIN: Duration = millis(8_000);

pub struct CatalogLane {
    pub env: Env,
    /// `None` while the node is empty.
    pub catalog: Option<CatalogReplica>,
    /// The replicas that are on the disk, until the node has a catalog by which to place them.
    pub unplaced: Vec<Group>,
    pub lanes: Lanes,
    pub windows: Windows,
    pub router: Router,
    pub sweeper: Sweeper,
    pub notices: Vec<String>,
    /// When the catalog's leader is next told the sums of the last audits.
    pub sums_at: Duration,
    /// Where the versions of this run's resting reports begin.
    pub first_version: u64,
    pulse: Pulse,
    must_place: bool,
    tick_at: Duration,
    retirements: Vec<(CallId, Duration)>,
}

/// The other lanes, while none takes a turn.
pub struct Stopped<'a>(Vec<MutexGuard<'a, Lane>>);

impl Stopped<'_> {
    pub fn of(&mut self, partition: PartitionId) -> &mut Lane {
        let lane = LaneId::of_partition(partition, self.0.len());
        &mut self.0[lane.0 - 1]
    }

    pub fn replica(&self, partition: PartitionId) -> Option<&PartitionReplica> {
        self.0[LaneId::of_partition(partition, self.0.len()).0 - 1].replicas().get(&partition)
    }

    pub fn replicas(&self) -> impl Iterator<Item = &PartitionReplica> {
        self.0.iter().flat_map(|lane| lane.replicas().values())
    }

    pub fn each(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.0.iter_mut().map(|lane| &mut **lane)
    }
}

impl CatalogLane {
    pub fn open(mut env: Env, lanes: Lanes, windows: Windows) -> Result<CatalogLane> {
        let mut lane = CatalogLane {
            catalog: None,
            unplaced: Vec::new(),
            lanes,
            windows,
            router: Router::new(&mut env),
            sweeper: Sweeper::new(env.now),
            notices: Vec::new(),
            sums_at: env.now,
            first_version: env.nonce(),
            pulse: Pulse::default(),
            must_place: false,
            tick_at: env.now,
            retirements: Vec::new(),
            env,
        };
        lane.open_replicas()?;
        lane.publish();
        Ok(lane)
    }

    pub fn turn(&mut self, mut tasks: impl Iterator<Item = Task>, output: &mut dyn FnMut(Output)) -> Result<Duration> {
        self.env.read_clock();
        tasks.try_for_each(|task| if self.env.is_halted { Ok(()) } else { self.take(task) })?;
        if self.env.now >= self.tick_at && !self.env.is_halted {
            self.tick()?;
        }
        self.settle()?;
        self.publish();
        if self.env.is_halted {
            self.env.outputs.drain(..).for_each(output);
            return Ok(Duration::MAX);
        }
        self.env.flush(output);
        Ok(self.router.wake_at().into_iter().fold(self.tick_at, Duration::min))
    }

    fn publish(&mut self) {
        if self.env.publish_facts() {
            (1..=self.env.shared.lanes).for_each(|lane| self.env.pass(LaneId(lane), Task::Look));
        }
    }

    /// Makes a change that no lane may see half of. Each then has a turn, in which it looks at all its replicas.
    pub fn stop_lanes<T>(&mut self, change: impl FnOnce(&mut CatalogLane, &mut Stopped<'_>) -> Result<T>) -> Result<T> {
        let lanes = self.lanes.clone();
        let mut stopped = Stopped(lanes.each().collect());
        // What the lanes write may rest on what this one has yet to.
        self.env.write()?;
        self.env.publish_facts();
        stopped.each().for_each(Lane::refresh);
        let outcome = change(self, &mut stopped)?;
        self.env.publish_facts();
        for lane in stopped.each() {
            lane.is_stirred = true;
            self.env.pass(lane.env.lane, Task::Look);
        }
        Ok(outcome)
    }

    /// Does nothing if the node has no replica of the partition.
    pub fn with_replica(
        &mut self,
        partition: PartitionId,
        step: impl FnOnce(&mut PartitionReplica, &mut Env) -> Result<()>,
    ) -> Result<()> {
        let mut lane = self.lanes.of(partition);
        self.env.pass(lane.env.lane, Task::Look);
        lane.refresh();
        lane.with_replica(partition, step)
    }

    /// The catalog's, and those that have no lane yet.
    pub fn own_groups(&self) -> impl Iterator<Item = &Group> {
        self.catalog.iter().map(|catalog| &catalog.group).chain(&self.unplaced)
    }

    pub fn each_group(&mut self, stopped: &mut Stopped<'_>, mut visit: impl FnMut(&mut Group, &mut Env)) {
        let own = self.catalog.iter_mut().map(|catalog| &mut catalog.group).chain(&mut self.unplaced);
        own.for_each(|group| visit(group, &mut self.env));
        stopped.each().for_each(|lane| lane.each_group(&mut visit));
    }

    /// Of all groups but those that rest.
    pub fn look_at_groups(&self, mut look: impl FnMut(&Group)) {
        self.own_groups().for_each(&mut look);
        self.lanes.each().for_each(|lane| lane.awake().for_each(|replica| look(&replica.group)));
    }

    fn take(&mut self, task: Task) -> Result<()> {
        match task {
            Task::Input(Input::Peer(envelope)) => self.open_envelope(envelope)?,
            Task::Input(Input::Call(id, call)) => self.call(id, call)?,
            Task::Input(Input::Link { peer, up }) => self.follow_link(peer, up)?,
            Task::Input(Input::Room(bytes)) => self.env.room_bytes = bytes,
            Task::Input(Input::FullDisk(node)) => self.env.full_disk = node,
            Task::Input(Input::Notices(notices)) => self.notices = notices,
            Task::Input(Input::JobDone(result)) => {
                self.env.end_job(&result);
                if let Finished::Sweep(swept) = result.finished {
                    self.sweeper.finish(swept).map_or(Ok(()), |finding| self.act_on(finding))?;
                }
            }
            Task::Messages { from, boot, messages } if post::still_counts(&self.env, from, boot) => {
                self.deliver(from, messages)?
            }
            Task::Synced(batch) => {
                self.env.syncs.hear(batch);
                self.catalog.iter_mut().for_each(|catalog| catalog.group.follow_syncs(&mut self.env));
            }
            Task::Report => self.env.report_soon = true,
            Task::Place => self.must_place = true,
            Task::Audit(audit) => self.sweeper.add_audit(audit),
            Task::Messages { .. } | Task::Barrier(_) | Task::Look => {}
        }
        Ok(())
    }

    fn call(&mut self, id: CallId, call: Call) -> Result<()> {
        let done = |outcome: std::result::Result<(), Error>| {
            outcome.map_or_else(Reply::from, |()| Reply::new(200, Bytes::new()))
        };
        let of_catalog = |call| Err(Ask::Catalog(Arc::new(call)));
        let answered = match call {
            Call::Found(founding) => Ok(done(self.found(&founding)?)),
            Call::Survey => {
                Ok(self.survey().map_or_else(Reply::from, |survey| Reply::new(200, codec::encode_json(&survey))))
            }
            Call::Recover(order) => Ok(done(self.obey(order)?)),
            Call::Retire => {
                self.env.retiring = true;
                self.retirements.push((id, self.env.now));
                return Ok(());
            }
            Call::SyncCatalog => match &mut self.catalog {
                Some(catalog) => {
                    catalog.sync(&self.env, id);
                    return Ok(());
                }
                None => Ok(not_joined(&self.env).into()),
            },
            Call::Item(request) => Err(Ask::Item(Arc::new(request))),
            Call::Schema(command) => of_catalog(CatalogCall::Schema(command)),
            Call::Desire(desire) => of_catalog(CatalogCall::Desire(codec::encode_json(&desire))),
            Call::Status => of_catalog(CatalogCall::Status),
        };
        match answered {
            Ok(answer) => reply(&mut self.env, id, answer),
            Err(ask) => self.router.take(&mut self.env, id, ask),
        }
        Ok(())
    }

    /// However long the node has slept, Raft's clock moves by one: its peers were not at fault.
    fn tick(&mut self) -> Result<()> {
        let env = &mut self.env;
        (self.tick_at, env.ticks) = (next_tick(env.now), env.ticks + 1);
        if let Some(catalog) = &mut self.catalog {
            catalog.group.tick(env);
            catalog.group.cut_log(env);
            catalog.ping_regions(env);
        }
        self.pulse.tick(env);
        self.router.tick(env, &|group| find_group(&self.catalog, group));

        let (spent, topology) = (env.budgets.take_untold(env.now), env.catalog.topology.clone());
        let (me, region) = (env.me, env.region());
        for (node, member) in topology.nodes.iter().filter(|(node, member)| **node != me && !member.lost) {
            if !spent.is_empty() && member.region == region {
                env.mailbox.send(*node, Message::Spent(spent.clone()));
            }
            if env.retiring {
                env.mailbox.send(*node, Message::Retiring);
            }
        }
        self.answer_retirements();
        self.tend_health()
    }

    fn answer_retirements(&mut self) {
        if self.retirements.is_empty() {
            return;
        }
        let env = &self.env;
        let could_hand_over = |group: &Group| group.membership().all().any(|replica| group.could_succeed(env, replica));
        let is_needed = self.catalog.as_ref().is_some_and(|catalog| could_hand_over(&catalog.group))
            || self.lanes.each().any(|lane| lane.replicas().values().any(|replica| replica.holds_node_back(env)));
        let patience = match (is_needed, env.catalog.topology.nodes.len()) {
            (true, _) => RETIRE_WITHIN,
            (false, 2..) => RETIRE_AFTER,
            (false, _) => Duration::ZERO,
        };
        let now = env.now;
        for (call, _) in self.retirements.extract_if(.., |(_, since)| now >= *since + patience) {
            reply(&mut self.env, call, Reply::new(200, Bytes::new()));
        }
    }

    /// As in the other [lanes](super::lane).
    fn settle(&mut self) -> Result<()> {
        while !self.env.is_halted {
            self.router.dispatch(&mut self.env, &|group| find_group(&self.catalog, group));
            let own = post::take_own(&mut self.env);
            self.deliver(self.env.me, own)?;
            self.catalog.iter_mut().try_for_each(|catalog| catalog.group.collect(&mut self.env))?;
            self.env.write()?;
            self.step()?;
            post::route_answers(&mut self.env, &mut self.router);
            let has_work = self.catalog.as_ref().is_some_and(|catalog| catalog.group.has_work());
            if !has_work && !post::is_pending(&self.env, &self.router) {
                break;
            }
        }
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        let Some(catalog) = &mut self.catalog else { return Ok(()) };
        self.must_place |= catalog.absorb(&mut self.env)?;
        catalog.step(&mut self.env)?;
        if catalog.owes_report(&self.env) {
            self.report();
        }
        if std::mem::take(&mut self.must_place) { self.follow_placements() } else { Ok(()) }
    }
}

fn find_group(catalog: &Option<CatalogReplica>, group: GroupId) -> Option<&Group> {
    catalog.as_ref().filter(|_| group == GroupId::Catalog).map(|catalog| &catalog.group)
}
