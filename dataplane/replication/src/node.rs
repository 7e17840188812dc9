//! One node: its replicas, its router, and the loop that lets them share a disk.

mod joining;
mod messages;
mod replicas;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::account::NodeIdentity;
use orrery_model::{Error, PartitionId, Reply};
use orrery_store::{Disk, Result, codec};

use crate::api::{Call, CallId, Clock, Input, NodeStatus, Output};
use crate::catalog::{CatalogCall, CatalogReplica};
use crate::env::Env;
use crate::group::Group;
use crate::ids::GroupId;
use crate::message::{Ask, Message};
use crate::partition::{Life, PartitionReplica};
use crate::router::Router;
use crate::tuning::{TICK, Tuning, millis};

/// How often requests that wait are looked at, apart from whenever their replica changes.
const POLL: Duration = millis(10);
/// A group of one commits with each sync, and would otherwise keep `advance` from returning.
const SYNCS_MAX: usize = 2;
/// Long enough for the other nodes to have heard, and for what they sent before that to have arrived.
const RETIRE_AFTER: Duration = millis(300);
const RETIRE_WITHIN: Duration = millis(8_000);

pub struct Node {
    env: Env,
    /// `None` while the node is empty.
    catalog: Option<CatalogReplica>,
    partitions: BTreeMap<PartitionId, PartitionReplica>,
    router: Router,
    /// The replicas to look at before the next sync, those that wait for it, and those to poll.
    touched: BTreeSet<PartitionId>,
    unsynced: BTreeSet<PartitionId>,
    waiting: BTreeSet<PartitionId>,
    tick_at: Duration,
    poll_at: Duration,
    retirements: Vec<(CallId, Duration)>,
}

impl Node {
    /// `seed` must differ from one start to the next.
    pub fn open(name: &str, disk: Arc<dyn Disk>, clock: Arc<dyn Clock>, seed: u64, tuning: Tuning) -> Result<Node> {
        let mut env = Env::new(name, disk, clock, seed, tuning)?;
        let mut node = Node {
            catalog: None,
            partitions: BTreeMap::new(),
            router: Router::new(&mut env),
            touched: BTreeSet::new(),
            unsynced: BTreeSet::new(),
            waiting: BTreeSet::new(),
            tick_at: env.now,
            poll_at: env.now,
            retirements: Vec::new(),
            env,
        };
        node.open_replicas()?;
        Ok(node)
    }

    /// Takes the inputs, fires the timers that are due, and writes to the disk with one sync for all of it.
    /// After an error the node must be dropped.
    pub fn advance(&mut self, inputs: impl IntoIterator<Item = Input>, output: &mut dyn FnMut(Output)) -> Result<()> {
        self.env.read_clock();
        inputs.into_iter().try_for_each(|input| self.take(input))?;
        if self.env.now >= self.tick_at {
            self.tick()?;
        }
        if self.env.now >= self.poll_at {
            self.poll_at = self.env.now + POLL;
            self.touched.append(&mut self.waiting);
        }
        for _ in 0..SYNCS_MAX {
            self.settle()?;
            // Before the sync, so that followers write while this node does.
            self.flush(output);
            if !self.persist()? {
                return Ok(());
            }
        }
        self.flush(output);
        Ok(())
    }

    /// When, by the monotonic clock, to call `advance` if no input comes first. It may be in the past.
    pub fn wake_at(&self) -> Duration {
        if self.has_work() {
            return self.env.now;
        }
        let poll_at = (!self.waiting.is_empty()).then_some(self.poll_at);
        poll_at.into_iter().chain(self.router.wake_at()).fold(self.tick_at, Duration::min)
    }

    fn take(&mut self, input: Input) -> Result<()> {
        match input {
            Input::Peer(envelope) => self.open_envelope(envelope),
            Input::Call(id, call) => self.call(id, call),
            Input::Link { peer, up } => {
                for node in self.env.post.set_link(peer, up).into_iter().filter(|_| !up) {
                    self.router.lose_link(&mut self.env, node);
                    self.catalog.iter_mut().for_each(|catalog| catalog.group.lose_link(node));
                    self.partitions.values_mut().for_each(|replica| replica.group.lose_link(node));
                }
                Ok(())
            }
            Input::Room(bytes) => {
                self.env.room_bytes = bytes;
                Ok(())
            }
            Input::JobDone(result) => {
                self.env.jobs_running -= 1;
                let product = result.product?;
                self.touched.append(&mut self.waiting);
                let Some(replica) = self.partitions.get_mut(&result.partition) else { return Ok(()) };
                self.touched.insert(result.partition);
                replica.finish(&mut self.env, result.id, product)
            }
        }
    }

    fn call(&mut self, id: CallId, call: Call) -> Result<()> {
        let has_catalog = !self.env.catalog.topology.regions.is_empty();
        let of_catalog = |call| Ask::Catalog(Arc::new(call));
        let ask = match (call, &mut self.catalog) {
            (Call::Found(founding), _) => {
                let reply = self.found(&founding)?.map_or_else(Reply::from, |()| Reply::new(200, Bytes::new()));
                self.env.outputs.push(Output::Reply(id, reply));
                return Ok(());
            }
            (Call::Retire, _) => {
                self.env.retiring = true;
                self.retirements.push((id, self.env.now));
                return Ok(());
            }
            (Call::SyncCatalog, Some(catalog)) => {
                catalog.sync(&self.env, id);
                return Ok(());
            }
            (Call::Item(request), _) if has_catalog => Ask::Item(Arc::new(request)),
            (Call::Schema(command), _) if has_catalog => of_catalog(CatalogCall::Schema(command)),
            (Call::Desire(desire), _) if has_catalog => of_catalog(CatalogCall::Desire(codec::encode_json(&desire))),
            (Call::Status, _) if has_catalog => of_catalog(CatalogCall::Status),
            _ => {
                let error = Error::unavailable(format!("{} has not joined an account yet.", self.env.name));
                self.env.outputs.push(Output::Reply(id, error.into()));
                return Ok(());
            }
        };
        self.router.take(&self.env, id, ask);
        Ok(())
    }

    /// However long the node has slept, Raft's clock moves by one: its peers were not at fault.
    fn tick(&mut self) -> Result<()> {
        let env = &mut self.env;
        self.tick_at = env.now + TICK;
        env.ticks += 1;
        if let Some(catalog) = &mut self.catalog {
            catalog.group.tick(env);
            catalog.group.cut_log(env);
            catalog.ping_regions(env);
        }
        self.partitions.values_mut().try_for_each(|replica| replica.tick(env))?;
        self.touched.extend(self.partitions.keys());
        self.router.tick(env, &|group| find_group(&self.catalog, &self.partitions, group));

        let (spent, topology) = (env.budgets.take_untold(env.now), env.catalog.topology.clone());
        let (me, region) = (env.me, env.region());
        for (node, member) in topology.nodes.iter().filter(|(node, member)| **node != me && !member.lost) {
            if !spent.is_empty() && member.region == region {
                env.post.send(*node, Message::Spent(spent.clone()));
            }
            if env.retiring {
                env.post.send(*node, Message::Retiring);
            }
        }
        self.answer_retirements();
        Ok(())
    }

    fn answer_retirements(&mut self) {
        if self.retirements.is_empty() {
            return;
        }
        let env = &self.env;
        let could_hand_over = |group: &Group| group.membership().all().any(|replica| group.could_succeed(env, replica));
        let is_needed = self.catalog.as_ref().is_some_and(|catalog| could_hand_over(&catalog.group))
            || self.partitions.values().any(|replica| replica.holds_node_back(env));
        let patience = match (is_needed, env.catalog.topology.nodes.len()) {
            (true, _) => RETIRE_WITHIN,
            (false, 2..) => RETIRE_AFTER,
            (false, _) => Duration::ZERO,
        };
        let now = env.now;
        for (call, _) in self.retirements.extract_if(.., |(_, since)| now >= *since + patience) {
            self.env.outputs.push(Output::Reply(call, Reply::new(200, Bytes::new())));
        }
    }

    fn has_work(&self) -> bool {
        !self.touched.is_empty()
            || !self.env.answers.is_empty()
            || self.env.post.has_own(self.env.me)
            || self.catalog.as_ref().is_some_and(|catalog| catalog.group.has_work())
    }

    /// Does all that can be done without a sync. Requests run only between turns of this loop, when the rows on the
    /// disk are exactly those that each replica knows of.
    fn settle(&mut self) -> Result<()> {
        loop {
            self.router.dispatch(&mut self.env, &|group| find_group(&self.catalog, &self.partitions, group));
            self.deliver_own()?;
            self.apply()?;
            self.step()?;
            self.route_answers();
            if !self.has_work() && self.router.wake_at().is_none_or(|wake_at| wake_at > self.env.now) {
                return Ok(());
            }
        }
    }

    fn apply(&mut self) -> Result<()> {
        let env = &mut self.env;
        self.catalog.iter_mut().try_for_each(|catalog| catalog.group.collect(env))?;
        for partition in &self.touched {
            self.partitions.get_mut(partition).into_iter().try_for_each(|replica| replica.group.collect(env))?;
        }
        self.unsynced.extend(&self.touched);
        if !env.applied.is_empty() {
            env.disk.write(std::mem::take(&mut env.applied), false)?;
            env.read_clock();
        }
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        let Some(catalog) = &mut self.catalog else { return Ok(()) };
        let mut has_changed = catalog.absorb(&mut self.env)?;
        catalog.step(&mut self.env)?;
        for partition in std::mem::take(&mut self.touched) {
            let Some(replica) = self.partitions.get_mut(&partition) else { continue };
            let life = replica.life();
            replica.step(&mut self.env)?;
            has_changed |= replica.life() != life || replica.can_divide(&self.env);
            self.touched.extend(replica.group.has_work().then_some(partition));
            self.waiting.extend(replica.is_waiting().then_some(partition));
        }
        if catalog.owes_report(&self.env) {
            let reports = self.partitions.values().filter_map(|replica| replica.report(&self.env)).collect();
            let duplicates = self.partitions.values().filter_map(PartitionReplica::duplicate_report).collect();
            catalog.report(&mut self.env, reports, duplicates);
        }
        if has_changed { self.follow_placements() } else { Ok(()) }
    }

    fn flush(&mut self, output: &mut dyn FnMut(Output)) {
        self.env.outputs.drain(..).for_each(&mut *output);
        self.env.post.flush(self.env.registry.membership(), output);
    }

    /// Writes the Raft entries and votes of every group. Says whether that has given any of them something to do.
    fn persist(&mut self) -> Result<bool> {
        let env = &mut self.env;
        let must_sync = std::mem::take(&mut env.must_sync);
        for (batch, sync) in [(&mut env.applied, false), (&mut env.appended, must_sync)] {
            if sync || !batch.is_empty() {
                env.disk.write(std::mem::take(batch), sync)?;
            }
        }
        env.read_clock();
        self.catalog.iter_mut().for_each(|catalog| catalog.group.persisted(env));
        for partition in std::mem::take(&mut self.unsynced) {
            if let Some(replica) = self.partitions.get_mut(&partition) {
                replica.group.persisted(env);
                self.touched.extend(replica.group.has_work().then_some(partition));
            }
        }
        Ok(self.has_work() || self.env.post.has_mail())
    }

    pub fn identity(&self) -> NodeIdentity {
        let registry = &self.env.registry;
        let catalog = registry.membership().map(|(catalog, _)| catalog);
        NodeIdentity { name: self.env.name.to_string(), disk: registry.disk_id(), catalog }
    }

    pub fn status(&self) -> Result<NodeStatus> {
        let env = &self.env;
        let (topology, region) = (&env.catalog.topology, env.region());
        let mut write_regions: Vec<_> = env.catalog.write_regions().collect();
        if write_regions == region.as_slice() && topology.fails_over_by_itself() && env.lease.is_long_lost(env.now) {
            let successor = env.catalog.advertised().skip(1).find(|other| !topology.is_offline(*other));
            write_regions = successor.map_or(write_regions, |successor| vec![successor]);
        }
        let replicas = || self.partitions.values().filter(|replica| replica.life() == Life::Whole);
        Ok(NodeStatus {
            ready: topology.nodes.contains_key(&env.me) && replicas().all(PartitionReplica::is_ready),
            region: region.map(|region| topology.region_name(region)),
            region_state: region.and_then(|region| topology.regions.get(&region)).map(|region| region.state),
            leads_catalog: self.catalog.as_ref().is_some_and(|catalog| catalog.leader.is_some()),
            holds_lease: env.lease.is_held(env.now),
            write_regions: write_regions.into_iter().map(|region| topology.region_name(region)).collect(),
            replicas: replicas().map(|replica| replica.status(env)).collect::<Result<_>>()?,
        })
    }

    /// The rows of this node's replica of a partition, for comparing replicas.
    pub fn rows(&self, partition: PartitionId) -> Option<Arc<dyn orrery_store::View>> {
        Some(self.partitions.get(&partition)?.group.snapshot(&self.env))
    }
}

fn find_group<'a>(
    catalog: &'a Option<CatalogReplica>,
    partitions: &'a BTreeMap<PartitionId, PartitionReplica>,
    group: GroupId,
) -> Option<&'a Group> {
    match group {
        GroupId::Catalog => catalog.as_ref().map(|catalog| &catalog.group),
        GroupId::Partition(partition) => partitions.get(&partition).map(|replica| &replica.group),
    }
}
