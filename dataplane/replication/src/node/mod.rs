//! One node: its replicas, its router, and the loop that lets them share a disk.
//!
//! **Promise.** Every call gets exactly one reply, within seconds. No vote or acknowledgement leaves the node before
//! what it rests on is synced.
//!
//! **How.** [`Node::advance`] is one *turn*:
//!
//! 1. Hand each input to the part that it is for (`messages`), and fire the timers.
//! 2. Until nothing is left to do: send the `router`'s attempts, write the committed rows, and step each replica that
//!    has been touched.
//! 3. Send what needs no sync, such as a leader's appends, so that followers write while this node does.
//! 4. Write all groups' entries and votes with one sync. Then send what was held for it. If the sync has committed
//!    something, as in a group of one, go round once more.
//!
//! A replica steps only when its applied rows are on the disk. If it stepped between learning of a commit and writing
//! it, a read would pass its barrier and then find the older row.
//!
//! The node's other files keep its `replicas` to those that the catalog lists, and see to `joining` an account, to the
//! `health` of its disk, and to its part in a `recovery`.

mod health;
mod joining;
mod messages;
mod recovery;
mod replicas;
mod router;
mod sweeper;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::account::NodeIdentity;
use orrery_model::{Error, PartitionId, Reply};
use orrery_store::{Disk, Result, codec};

pub use self::joining::Owner;
use self::router::Router;
use self::sweeper::Sweeper;
use crate::api::{Call, CallId, Clock, Input, NodeStatus, Output};
use crate::catalog::CatalogReplica;
use crate::env::Env;
use crate::group::Group;
use crate::ids::GroupId;
use crate::job::{Finished, JobResult};
use crate::message::{Ask, CatalogCall, ENVELOPE_BYTES_MAX, Message};
use crate::partition::PartitionReplica;
use crate::state::SplitPhase;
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
    /// The replicas that are on the disk, until the node has a catalog by which to place them.
    unplaced: Vec<Group>,
    router: Router,
    sweeper: Sweeper,
    notices: Vec<String>,
    /// When the catalog's leader is next told the sums of the last audits.
    sums_at: Duration,
    /// See [`Output::Fenced`].
    is_fenced: bool,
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
            unplaced: Vec::new(),
            router: Router::new(&mut env),
            sweeper: Sweeper::new(env.now),
            notices: Vec::new(),
            sums_at: env.now,
            is_fenced: false,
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
        inputs.into_iter().try_for_each(|input| if self.is_fenced { Ok(()) } else { self.take(input) })?;
        if self.is_fenced {
            self.tick_at = self.env.now + TICK;
            self.env.outputs.drain(..).for_each(output);
            return Ok(());
        }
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
                for node in self.env.mailbox.set_link(peer, up).into_iter().filter(|_| !up) {
                    self.router.lose_link(&mut self.env, node);
                    self.each_group(|group, _| group.lose_link(node));
                }
                Ok(())
            }
            Input::Room(bytes) => {
                self.env.room_bytes = bytes;
                Ok(())
            }
            Input::FullDisk(node) => {
                self.env.full_disk = node;
                Ok(())
            }
            Input::Notices(notices) => {
                self.notices = notices;
                Ok(())
            }
            Input::JobDone(JobResult { id, finished }) => {
                self.env.jobs_running -= 1;
                self.touched.append(&mut self.waiting);
                match finished {
                    Finished::ForReplica(partition, product) => {
                        self.with_replica(partition, |replica, env| replica.finish(env, id, product))
                    }
                    Finished::Sweep(swept) => self.sweeper.finish(swept).map_or(Ok(()), |finding| self.act_on(finding)),
                    Finished::Export(page) => match self.env.finish_export_page(id, page) {
                        Some((partition, fault)) => {
                            self.with_replica(partition, |replica, env| replica.note_fault(env, fault))
                        }
                        None => Ok(()),
                    },
                }
            }
        }
    }

    /// Does nothing if the node has no replica of the partition.
    fn with_replica(
        &mut self,
        partition: PartitionId,
        step: impl FnOnce(&mut PartitionReplica, &mut Env) -> Result<()>,
    ) -> Result<()> {
        let Some(replica) = self.partitions.get_mut(&partition) else { return Ok(()) };
        self.touched.insert(partition);
        replica.contain(&mut self.env, step)
    }

    fn groups(&self) -> impl Iterator<Item = &Group> {
        let of_partitions = self.partitions.values().map(|replica| &replica.group).chain(&self.unplaced);
        self.catalog.iter().map(|catalog| &catalog.group).chain(of_partitions)
    }

    fn each_group(&mut self, mut visit: impl FnMut(&mut Group, &mut Env)) {
        let of_partitions = self.partitions.values_mut().map(|replica| &mut replica.group).chain(&mut self.unplaced);
        let groups = self.catalog.iter_mut().map(|catalog| &mut catalog.group).chain(of_partitions);
        groups.for_each(|group| visit(group, &mut self.env));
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
            (Call::Survey, _) => {
                let reply =
                    self.survey().map_or_else(Reply::from, |survey| Reply::new(200, codec::encode_json(&survey)));
                self.env.outputs.push(Output::Reply(id, reply));
                return Ok(());
            }
            (Call::Recover(order), _) => {
                let reply = self.obey(order)?.map_or_else(Reply::from, |()| Reply::new(200, Bytes::new()));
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
        if codec::encoded_bytes(&ask) > ENVELOPE_BYTES_MAX / 2 {
            let error = Error::new(413, format!("The request is larger than {} MB.", ENVELOPE_BYTES_MAX >> 21));
            self.env.outputs.push(Output::Reply(id, error.into()));
        } else {
            self.router.take(&self.env, id, ask);
        }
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
        self.partitions.values_mut().try_for_each(|replica| replica.contain(env, PartitionReplica::tick))?;
        self.touched.extend(self.partitions.keys());
        self.router.tick(env, &|group| find_group(&self.catalog, &self.partitions, group));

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
            || self.env.mailbox.has_own(self.env.me)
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
            let is_done = !self.has_work() && self.router.wake_at().is_none_or(|wake_at| wake_at > self.env.now);
            if is_done || self.is_fenced {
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
            let split_phase = replica.split_phase();
            replica.contain(&mut self.env, PartitionReplica::step)?;
            replica.audit.take().into_iter().for_each(|audit| self.sweeper.add_audit(audit));
            has_changed |= replica.split_phase() != split_phase || replica.can_divide(&self.env);
            self.touched.extend(replica.group.has_work().then_some(partition));
            self.waiting.extend(replica.is_waiting().then_some(partition));
        }
        if catalog.owes_report(&self.env) {
            self.report();
        }
        if has_changed { self.follow_placements() } else { Ok(()) }
    }

    fn flush(&mut self, output: &mut dyn FnMut(Output)) {
        self.env.outputs.drain(..).for_each(&mut *output);
        self.env.mailbox.flush(self.env.registry.membership(), &self.env.marks, output);
    }

    /// Writes the Raft entries and votes of every group. Says whether that has given any of them something to do.
    fn persist(&mut self) -> Result<bool> {
        let env = &mut self.env;
        let must_sync = std::mem::take(&mut env.must_sync);
        if must_sync {
            env.marks.count_sync(&mut env.appended);
        }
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
        Ok(self.has_work() || self.env.mailbox.has_mail())
    }

    pub fn identity(&self) -> NodeIdentity {
        let registry = &self.env.registry;
        let catalog = registry.membership().map(|(catalog, _)| catalog);
        NodeIdentity { name: self.env.name.to_string(), disk: registry.disk_id(), catalog }
    }

    pub fn status(&self) -> NodeStatus {
        let env = &self.env;
        let (topology, region) = (&env.catalog.topology, env.region());
        let mut write_regions: Vec<_> = env.catalog.write_regions().collect();
        if write_regions == region.as_slice() && topology.fails_over_by_itself() && env.lease.is_long_lost(env.now) {
            let successor = env.catalog.advertised().skip(1).find(|other| !topology.is_offline(*other));
            write_regions = successor.map_or(write_regions, |successor| vec![successor]);
        }
        let replicas = || self.partitions.values().filter(|replica| replica.split_phase() == SplitPhase::Whole);
        NodeStatus {
            ready: topology.nodes.contains_key(&env.me) && replicas().all(PartitionReplica::is_ready),
            region: region.map(|region| topology.region_name(region)),
            region_state: region.and_then(|region| topology.regions.get(&region)).map(|region| region.state),
            leads_catalog: self.catalog.as_ref().is_some_and(|catalog| catalog.leader.is_some()),
            holds_lease: env.lease.is_held(env.now),
            write_regions: write_regions.into_iter().map(|region| topology.region_name(region)).collect(),
            replicas: replicas().map(|replica| replica.status(env)).collect(),
            unsound_replicas: self.groups().filter(|group| group.flaw().is_some() || group.is_catching_up()).count(),
        }
    }

    /// Where this node keeps the rows and the log of a partition's replica, or of the catalog's.
    pub fn spaces(&self, partition: Option<PartitionId>) -> Option<[orrery_store::Space; 2]> {
        Some(self.groups().find(|group| group.group_id().partition() == partition)?.spaces())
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
