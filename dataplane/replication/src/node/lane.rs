//! A lane of partitions: some of the node's replicas, a router for the calls to them, and the loop that is their turn.
//!
//! 1. Hand each piece of work to the part that it is for, and fire the timers.
//! 2. Until nothing is left to do: send the router's attempts, write what Raft has ready, and step each replica that
//!    has been touched.
//! 3. Send all that needs no sync.
//!
//! A replica steps only when its applied rows are on the disk. If it stepped between learning of a commit and writing
//! it, a read would pass its barrier and then find the older row.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use orrery_model::PartitionId;
use orrery_store::Result;
use parking_lot::{Mutex, MutexGuard};

use super::post;
use super::resting::Roster;
use super::router::Router;
use crate::api::{Call, Input, Output, Task};
use crate::env::{Env, Facts};
use crate::group::Group;
use crate::ids::{GroupId, LaneId, NodeId};
use crate::job::{Bookmark, Finished, JobResult};
use crate::message::{Answer, Ask, Caller, Message};
use crate::partition::PartitionReplica;
use crate::tuning::{millis, next_tick};

/// How often requests that wait are looked at, apart from whenever their replica changes.
const POLL: Duration = millis(10);

/// All of a node's but the catalog's. Their locks are taken in order.
#[derive(Clone)]
pub struct Lanes(Arc<[Mutex<Lane>]>);

impl Lanes {
    pub fn new(lanes: impl Iterator<Item = Lane>) -> Lanes {
        Lanes(lanes.map(Mutex::new).collect())
    }

    pub fn lock(&self, lane: LaneId) -> MutexGuard<'_, Lane> {
        self.0[lane.0 - 1].lock()
    }

    pub fn of(&self, partition: PartitionId) -> MutexGuard<'_, Lane> {
        self.lock(LaneId::of_partition(partition, self.0.len()))
    }

    /// Each is locked as it is reached.
    pub fn each(&self) -> impl Iterator<Item = MutexGuard<'_, Lane>> {
        self.0.iter().map(Mutex::lock)
    }
}

pub struct Lane {
    pub env: Env,
    pub router: Router,
    facts: Arc<Facts>,
    replicas: BTreeMap<PartitionId, PartitionReplica>,
    pub roster: Roster,
    /// The replicas to step in this turn, those of them that have had a tick, those that wait for a sync, and those to
    /// poll.
    touched: BTreeSet<PartitionId>,
    ticked: BTreeSet<PartitionId>,
    unsynced: BTreeSet<PartitionId>,
    waiting: BTreeSet<PartitionId>,
    /// Every replica must be looked at.
    pub is_stirred: bool,
    tick_at: Duration,
    poll_at: Duration,
}

impl Lane {
    pub fn new(mut env: Env) -> Lane {
        let (facts, replicas, roster, touched, ticked, unsynced, waiting) = Default::default();
        let (router, tick_at, poll_at) = (Router::new(&mut env), env.now, env.now);
        Lane {
            env,
            router,
            facts,
            replicas,
            roster,
            touched,
            ticked,
            unsynced,
            waiting,
            is_stirred: true,
            tick_at,
            poll_at,
        }
    }

    pub fn replicas(&self) -> &BTreeMap<PartitionId, PartitionReplica> {
        &self.replicas
    }

    /// A replica that rests is sound, ready and idle.
    pub fn awake(&self) -> impl Iterator<Item = &PartitionReplica> {
        self.roster.awake().iter().filter_map(|partition| self.replicas.get(partition))
    }

    /// Closes the one that it takes the place of.
    pub fn add(&mut self, replica: PartitionReplica) {
        self.close(replica.partition());
        self.roster.wake(replica.partition());
        self.replicas.insert(replica.partition(), replica);
    }

    pub fn close(&mut self, partition: PartitionId) {
        self.roster.remove(partition);
        self.unsynced.remove(&partition);
        self.replicas.remove(&partition).into_iter().for_each(|replica| replica.close(&mut self.env));
    }

    /// The replica is stepped afterwards. `None` if the lane has none of the partition.
    pub fn touch(&mut self, partition: PartitionId) -> Option<(&mut PartitionReplica, &mut Env)> {
        let replica = self.replicas.get_mut(&partition)?;
        self.touched.insert(partition);
        Some((replica, &mut self.env))
    }

    pub fn with_replica(
        &mut self,
        partition: PartitionId,
        step: impl FnOnce(&mut PartitionReplica, &mut Env) -> Result<()>,
    ) -> Result<()> {
        self.touch(partition).map_or(Ok(()), |(replica, env)| replica.contain(env, step))
    }

    pub fn each_group(&mut self, mut visit: impl FnMut(&mut Group, &mut Env)) {
        self.replicas.values_mut().for_each(|replica| visit(&mut replica.group, &mut self.env));
        self.is_stirred = true;
    }

    /// Takes the time and the node's facts as they are now.
    pub fn refresh(&mut self) {
        self.env.read_clock();
        let facts = self.env.shared.facts.load();
        if !Arc::ptr_eq(&facts, &self.facts) {
            self.env.follow_facts(&facts);
            self.is_stirred |= facts.stirs != self.facts.stirs;
            self.facts = Arc::clone(&facts);
        }
    }

    pub fn turn(&mut self, mut tasks: impl Iterator<Item = Task>, output: &mut dyn FnMut(Output)) -> Result<Duration> {
        self.refresh();
        if self.env.is_halted {
            return Ok(Duration::MAX);
        }
        tasks.try_for_each(|task| self.take(task))?;
        self.fire_timers()?;
        self.settle()?;
        if std::mem::take(&mut self.env.report_soon) {
            self.env.pass(LaneId::CATALOG, Task::Report);
        }
        self.env.flush(output);
        Ok(self.wake_at())
    }

    fn wake_at(&self) -> Duration {
        let needs_ticks = !self.roster.awake().is_empty() || self.router.needs_ticks() || !self.env.exports.is_empty();
        let tick_at =
            if needs_ticks { Some(self.tick_at) } else { self.roster.next_alarm().map(|at| at.max(self.tick_at)) };
        let poll_at = (!self.waiting.is_empty()).then_some(self.poll_at);
        [tick_at, poll_at, self.router.wake_at()].into_iter().flatten().min().unwrap_or(Duration::MAX)
    }

    fn take(&mut self, task: Task) -> Result<()> {
        match task {
            Task::Messages { from, boot, messages } if post::still_counts(&self.env, from, boot) => {
                messages.into_iter().try_for_each(|message| self.deliver(from, message))?;
            }
            Task::Input(Input::Call(id, Call::Item(request))) => {
                self.router.take(&mut self.env, id, Ask::Item(Arc::new(request)))
            }
            Task::Input(Input::JobDone(result)) => self.finish_job(result)?,
            Task::Synced(batch) => {
                self.env.syncs.hear(batch);
                // They stay listed, since this turn may hear of the next sync too.
                for partition in self.unsynced.clone() {
                    self.touch(partition).into_iter().for_each(|(replica, env)| replica.group.follow_syncs(env));
                }
            }
            Task::Barrier(partition) => drop(self.touch(partition)),
            _ => {}
        }
        Ok(())
    }

    fn finish_job(&mut self, result: JobResult) -> Result<()> {
        self.env.end_job(&result);
        let JobResult { id, finished, .. } = result;
        self.touched.append(&mut self.waiting);
        match finished {
            Finished::ForReplica(partition, product) => {
                self.with_replica(partition, |replica, env| replica.finish(env, id, product))
            }
            Finished::Export(page) => match self.env.finish_export_page(id, page) {
                Some((partition, fault)) => self.with_replica(partition, |replica, env| replica.note_fault(env, fault)),
                None => Ok(()),
            },
            Finished::Sweep(_) => Ok(()),
        }
    }

    fn deliver(&mut self, from: NodeId, message: Message) -> Result<()> {
        match message {
            Message::Group { group: GroupId::Partition(partition), from: sender, to, body } => {
                let is_addressed =
                    |(replica, _): &(&mut PartitionReplica, _)| replica.group.id() == to && sender.node() == from;
                self.touch(partition)
                    .filter(is_addressed)
                    .map_or(Ok(()), |(replica, env)| replica.group.receive(env, sender, body))
            }
            Message::Region { partition, from: region, term, body }
                if self.env.catalog.topology.regions.contains_key(&region) =>
            {
                self.with_replica(partition, |replica, env| replica.receive(env, (region, from, term), body))
            }
            Message::Forward { attempt, term, ask: Ask::Item(request) } => {
                let (caller, env) = (Caller { node: from, attempt }, &mut self.env);
                match Bookmark::of(&request) {
                    Some(Ok(bookmark)) => env.continue_export(caller, request.partition, bookmark),
                    Some(Err(error)) => env.answer(caller, error),
                    None if self.replicas.contains_key(&request.partition) => {
                        self.with_replica(request.partition, |replica, env| replica.call(env, caller, term, request))?;
                    }
                    None => env.answer(caller, Answer::retry("The partition's replicas are not in place yet.")),
                }
                Ok(())
            }
            Message::Answer { attempt, answer } => {
                self.router.hear(&mut self.env, attempt, *answer);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// However long the lane has slept, Raft's clock moves by one: its peers were not at fault.
    fn fire_timers(&mut self) -> Result<()> {
        let (env, mut due) = (&mut self.env, BTreeSet::new());
        if std::mem::take(&mut self.is_stirred) {
            due.extend(self.roster.resting());
            self.touched.extend(self.roster.awake());
        }
        if env.now >= self.tick_at {
            (self.tick_at, env.ticks) = (next_tick(env.now), env.ticks + 1);
            due.extend(self.roster.awake().iter().copied().chain(self.roster.due(env.now)));
            self.router.tick(env, &|group| find_group(&self.replicas, group));
            env.expire_exports();
        }
        if env.now >= self.poll_at {
            self.poll_at = env.now + POLL;
            self.touched.append(&mut self.waiting);
        }
        due.iter().try_for_each(|partition| self.with_replica(*partition, PartitionReplica::tick))?;
        self.ticked = due;
        Ok(())
    }

    /// Requests run only between rounds of this loop, when the rows on the disk are exactly those that each replica
    /// knows of.
    fn settle(&mut self) -> Result<()> {
        loop {
            self.router.dispatch(&mut self.env, &|group| find_group(&self.replicas, group));
            let me = self.env.me;
            post::take_own(&mut self.env).into_iter().try_for_each(|message| self.deliver(me, message))?;
            self.apply()?;
            self.step()?;
            post::route_answers(&mut self.env, &mut self.router);
            if self.touched.is_empty() && !post::is_pending(&self.env, &self.router) {
                return Ok(());
            }
        }
    }

    fn apply(&mut self) -> Result<()> {
        let env = &mut self.env;
        // For all of them first, since one's audit writes the whole batch.
        for partition in &self.touched {
            self.replicas.get_mut(partition).into_iter().for_each(|replica| replica.protect_direct_reads(env));
        }
        for partition in &self.touched {
            let Some(replica) = self.replicas.get_mut(partition) else { continue };
            replica.group.collect(env)?;
            if replica.group.awaits_sync() {
                self.unsynced.insert(*partition);
            } else {
                self.unsynced.remove(partition);
            }
        }
        env.write()
    }

    fn step(&mut self) -> Result<()> {
        let (env, mut has_split) = (&mut self.env, false);
        for partition in std::mem::take(&mut self.touched) {
            let Some(replica) = self.replicas.get_mut(&partition) else { continue };
            let split_phase = replica.split_phase();
            replica.contain(env, PartitionReplica::step)?;
            replica.audit.take().into_iter().for_each(|audit| env.pass(LaneId::CATALOG, Task::Audit(audit)));
            has_split |= replica.split_phase() != split_phase || replica.can_divide(env);
            self.touched.extend(replica.group.has_work().then_some(partition));
            self.waiting.extend(replica.is_waiting().then_some(partition));
            // Only after a tick, so that reads of a replica that rests do not change what the node reports.
            if !replica.can_rest(env) {
                self.roster.wake(partition);
            } else if self.ticked.remove(&partition) {
                self.roster.rest(partition, next_tick(replica.alarm(env)), replica.report(env));
            }
        }
        if has_split {
            env.pass(LaneId::CATALOG, Task::Place);
        }
        Ok(())
    }
}

fn find_group(replicas: &BTreeMap<PartitionId, PartitionReplica>, group: GroupId) -> Option<&Group> {
    replicas.get(&group.partition()?).map(|replica| &replica.group)
}
