//! A node's copy of the catalog, and its side of the conversation with the leader.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::{Error, RegionId, Reply};
use orrery_store::{Result, Table, codec};

use super::leader::Leader;
use crate::api::{CallId, Output};
use crate::env::Env;
use crate::group::{BarrierTicket, Group};
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::message::{
    Answer, Caller, CatalogCall, DuplicateReport, Grant, Health, LeaderHint, Message, PartitionReport, Report, Resting,
};
use crate::state::{Catalog, Topology};
use crate::tuning::{HEARTBEAT, LEASE, millis};

const SYNC_WITHIN: Duration = millis(4_000);
const PING_EVERY: Duration = millis(1_000);
const ROUND_TRIPS_KEPT: usize = 3;

pub struct CatalogReplica {
    pub group: Group,
    pub leader: Option<Leader>,
    syncs: VecDeque<(CallId, BarrierTicket, Duration)>,
    report_serial: u64,
    report_at: Duration,
    reported_to: Option<LeaderHint>,
    /// When each recent report was sent, which is when a lease that answers it begins.
    reported: VecDeque<(u64, Duration)>,
    /// The version of the resting partitions' reports that the leader has said that it has.
    pub resting_known: Option<u64>,
    ping_at: Duration,
    round_trips: BTreeMap<RegionId, VecDeque<Duration>>,
}

impl CatalogReplica {
    pub fn new(env: &mut Env, group: Group) -> CatalogReplica {
        CatalogReplica {
            group,
            leader: None,
            syncs: VecDeque::new(),
            report_serial: env.nonce(),
            report_at: env.now,
            reported_to: None,
            reported: VecDeque::new(),
            resting_known: None,
            ping_at: env.now,
            round_trips: BTreeMap::new(),
        }
    }

    /// Starts the catalog from the rows that every founder computes alike.
    pub fn found(env: &mut Env, topology: &Topology) -> Result<CatalogReplica> {
        let membership = topology.catalog_membership(|_| false);
        let first = topology.catalog_voters().first().map(|node| ReplicaId::of_catalog(*node));
        let rows = vec![(Bytes::from(Table::Topology.key()), Some(codec::encode_json(topology)))];
        let mut group = Group::create(env, GroupId::Catalog, ReplicaId::of_catalog(env.me), Some((membership, rows)))?;
        first.into_iter().for_each(|first| group.elect_first_leader(env, first));
        topology.nodes.iter().for_each(|(id, member)| env.mailbox.learn(*id, &member.name));
        Ok(CatalogReplica::new(env, group))
    }

    pub fn close(mut self, env: &mut Env) {
        self.leader.take().into_iter().for_each(|leader| leader.resign(env));
        for (call, ..) in self.syncs {
            env.outputs.push(Output::Reply(call, Error::unavailable("This node is joining the account again.").into()));
        }
        self.group.destroy(env);
    }

    pub fn sync(&mut self, env: &Env, call: CallId) {
        self.syncs.push_back((call, self.group.request_barrier(), env.now));
    }

    pub fn call(&mut self, env: &mut Env, caller: Caller, term: u64, call: &CatalogCall) -> Result<()> {
        match &mut self.leader {
            Some(leader) if leader.term == term && self.group.leading() == Some(term) => {
                leader.call(env, &mut self.group, caller, call)
            }
            _ => {
                let error = Error::unavailable("The catalog has no leader.");
                env.answer(caller, Answer::Retry { leader: self.group.leader(), error });
                Ok(())
            }
        }
    }

    /// Brings `env.catalog` up to date with the applied rows, and says whether it changed.
    pub fn absorb(&mut self, env: &mut Env) -> Result<bool> {
        let changes = self.group.take_changes();
        if changes.is_empty() || self.group.is_void() {
            return Ok(false);
        }
        let loaded = if changes.replaced { Catalog::load(&**self.group.view()) } else { Ok((*env.catalog).clone()) };
        let Some(mut catalog) = self.group.absorb_damage(env, loaded)? else {
            self.group.make_void(env);
            return Ok(false);
        };
        for (key, value) in changes.rows().filter(|_| !changes.replaced) {
            catalog.apply(&Bytes::copy_from_slice(key), value.map(Bytes::copy_from_slice))?;
        }
        if catalog.topology.regions.is_empty() {
            return Ok(false);
        }
        catalog.topology.nodes.iter().for_each(|(id, member)| env.mailbox.learn(*id, &member.name));
        env.marks.retain(|node| catalog.topology.nodes.contains_key(&node) || node.0 > catalog.topology.nodes_used);
        catalog.version = self.group.applied_index();
        env.catalog = Arc::new(catalog);
        env.outputs.push(Output::Catalog(env.catalog.clone()));
        env.report_soon = true;
        Ok(true)
    }

    pub fn step(&mut self, env: &mut Env) -> Result<()> {
        let term = self.group.leading();
        if let Some(leader) = self.leader.take_if(|leader| Some(leader.term) != term) {
            leader.resign(env);
        }
        if let (Some(term), None) = (term, &self.leader) {
            self.leader = Some(Leader::new(env, &self.group, term));
            env.report_soon = true;
        }
        self.group.step(env)?;
        if let Some(leader) = &mut self.leader {
            leader.step(env, &mut self.group);
        }
        while let Some(&(call, barrier, since)) = self.syncs.front() {
            let reply = if self.group.has_passed(barrier) {
                Reply::new(200, Bytes::new())
            } else if env.since(since) > SYNC_WITHIN {
                Error::unavailable("The catalog cannot be reached, so this node cannot tell what exists.").into()
            } else {
                break;
            };
            self.syncs.pop_front();
            env.outputs.push(Output::Reply(call, reply));
        }
        Ok(())
    }

    pub fn owes_report(&self, env: &Env) -> bool {
        let leader = self.group.leader();
        leader.is_some() && (env.report_soon || env.now >= self.report_at || leader != self.reported_to)
    }

    pub fn has_new_leader(&self) -> bool {
        self.group.leader() != self.reported_to
    }

    /// `resting` is the version of the reports of the resting partitions, with those reports if they are wanted.
    pub fn report(
        &mut self,
        env: &mut Env,
        mut partitions: Vec<PartitionReport>,
        (version, mut resting): (u64, Option<Vec<PartitionReport>>),
        duplicates: Vec<DuplicateReport>,
        health: Health,
    ) {
        let Some(leader) = self.group.leader() else { return };
        self.report_serial += 1;
        self.resting_known.take_if(|_| self.reported_to != Some(leader));
        (self.report_at, self.reported_to, env.report_soon) = (env.now + HEARTBEAT, Some(leader), false);
        while self.reported.pop_front_if(|(_, sent)| *sent + LEASE <= env.now).is_some() {}
        self.reported.push_back((self.report_serial, env.now));
        partitions.extend(resting.take_if(|_| env.mailbox.is_format_1(leader.node)).into_iter().flatten());
        env.mailbox.send(leader.node, Message::Health(Box::new(health)));
        let resting = Resting { serial: self.report_serial, version, reports: resting };
        env.mailbox.send(leader.node, Message::Resting(Box::new(resting)));
        let shortest = |(region, times): (&RegionId, &VecDeque<Duration>)| Some((*region, *times.iter().min()?));
        let report = Report {
            serial: self.report_serial,
            catalog_applied: self.group.applied_index(),
            round_trips: self.round_trips.iter().filter_map(shortest).collect(),
            partitions,
            duplicates,
        };
        env.mailbox.send(leader.node, Message::Report(Box::new(report)));
    }

    pub fn hear_grant(&self, env: &mut Env, grant: Grant) {
        if let Some((_, sent)) = self.reported.iter().find(|(serial, _)| *serial == grant.serial) {
            env.lease.accept(grant, *sent);
        }
    }

    /// The leader hears from every node, so its marks are the newest. Whoever leads next must have them too.
    pub fn share_marks(&self, env: &mut Env) {
        let Some(marks) = self.leader.as_ref().and_then(|_| env.marks.take_untold()) else { return };
        for voter in self.group.membership().voters.iter().filter(|voter| **voter != self.group.id()) {
            env.mailbox.send(voter.node(), Message::Marks(marks.clone()));
        }
    }

    /// Measures the distance to each other region, which status reports.
    pub fn ping_regions(&mut self, env: &mut Env) {
        let Some(own) = env.region().filter(|_| env.now >= self.ping_at) else { return };
        self.ping_at = env.now + PING_EVERY;
        let topology = env.catalog.topology.clone();
        self.round_trips.retain(|region, _| topology.regions.contains_key(region));
        for region in topology.regions.keys().filter(|region| **region != own) {
            let nodes: Vec<_> = topology.members_of(*region).collect();
            if let Some(node) = nodes.get(env.random_below(nodes.len())) {
                env.mailbox.send(*node, Message::Ping { sent: env.now });
            }
        }
    }

    pub fn hear_pong(&mut self, env: &Env, from: NodeId, sent: Duration) {
        if let Some(region) = env.catalog.topology.nodes.get(&from).and_then(|member| member.region) {
            let times = self.round_trips.entry(region).or_default();
            times.truncate(ROUND_TRIPS_KEPT - 1);
            times.push_front(env.since(sent));
        }
    }
}
