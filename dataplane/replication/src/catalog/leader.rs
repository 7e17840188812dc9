//! The catalog's leader: runs calls, grants leases, admits nodes, and makes the decisions.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::account::{Desire, DiskId};
use orrery_model::error::substatus;
use orrery_model::schema::Executed;
use orrery_model::{ContainerId, Error, Reply};
use orrery_store::{Result, codec};

use super::draft::Draft;
use super::health::Observations;
use super::regions::Regions;
use super::{placement, recovery, status};
use crate::env::Env;
use crate::group::{BarrierTicket, Group, Staging, Ticket};
use crate::ids::NodeId;
use crate::message::{Answer, Caller, CatalogCall, Grant, Health, Message, Report, Resting, Sums};
use crate::state::{Catalog, desired_nodes};
use crate::tuning::{LEASE, TICK, millis};

const WAITING_MAX: usize = 256;
/// How long an answer waits for its partitions. It is longer than it takes to drop a region that is down.
const ANSWER_WITHIN: Duration = millis(8_000);
/// How long it waits for a node that was answering a moment ago.
const SPREAD_WITHIN: Duration = millis(1_000);
/// Between two decisions while nothing is heard that is new, since each looks at every partition.
const IDLE_DECISION_PAUSE: Duration = millis(10_000);
const HELLO_EVERY: Duration = millis(300);

pub struct Leader {
    pub term: u64,
    draft: Draft,
    seen: Observations,
    regions: Regions,
    decide_at: Duration,
    /// When it last decided, and on which version of the catalog.
    decided: (Duration, u64),
    waiting: Vec<Waiting>,
    /// Reports that get a lease once the barrier shows that this node still led after they arrived.
    applicants: VecDeque<(BarrierTicket, Duration, NodeId, u64)>,
    hello_round: u64,
    hello_at: Duration,
    /// For each name, the round of the newest answer. An older one may come from a disk that is gone.
    answered_round: BTreeMap<Arc<str>, u64>,
    first_round: u64,
}

struct Waiting {
    caller: Caller,
    reply: Reply,
    ticket: Ticket,
    /// For a call that changed nothing, in place of a commit.
    barrier: Option<BarrierTicket>,
    /// The containers whose partitions must serve this version, or be gone.
    awaited: Vec<(ContainerId, Option<u64>)>,
    arrived: Duration,
    /// The index that includes the change, and when it was applied here.
    applied: Option<(u64, Duration)>,
}

impl Leader {
    pub fn new(env: &mut Env, group: &Group, term: u64) -> Leader {
        let first_round = env.nonce();
        let mut seen = Observations::new(env.now);
        seen.follow(&env.catalog);
        Leader {
            term,
            draft: Draft { catalog: (*env.catalog).clone(), staging: Staging::new(group, env.tuning.chunk_bytes) },
            seen,
            regions: Regions::new(env.now),
            decide_at: env.now,
            decided: (env.now, 0),
            waiting: Vec::new(),
            applicants: VecDeque::new(),
            hello_round: first_round,
            hello_at: env.now + HELLO_EVERY,
            answered_round: BTreeMap::new(),
            first_round,
        }
    }

    pub fn resign(self, env: &mut Env) {
        for waiting in self.waiting {
            let answer = if waiting.applied.is_some() {
                Answer::Done(waiting.reply)
            } else if waiting.barrier.is_some() || !self.draft.staging.is_proposed(waiting.ticket) {
                Answer::retry("The catalog is changing its leader.")
            } else {
                Error::unknown_outcome("The catalog lost its leader; the change may or may not have been made.").into()
            };
            env.answer(waiting.caller, answer);
        }
    }

    pub fn call(&mut self, env: &mut Env, group: &mut Group, caller: Caller, call: &CatalogCall) -> Result<()> {
        self.seen.set_time(env.now);
        let executed = match call {
            CatalogCall::Status => {
                let status = status::account_status(env, group, &self.seen);
                env.answer(caller, Answer::Done(Reply::new(200, codec::encode_json(&status))));
                return Ok(());
            }
            _ if group.is_handing_over() => {
                env.answer(caller, Answer::retry("The catalog is changing its leader."));
                return Ok(());
            }
            _ if self.waiting.len() >= WAITING_MAX => {
                env.answer(caller, Error::throttled(substatus::OVERLOADED, 500, "Too many metadata changes at once."));
                return Ok(());
            }
            CatalogCall::Schema(command) => self.draft.catalog.schema().execute(command, env.wall),
            CatalogCall::Desire(json) => self.desire(env, json),
        };
        let topology_changed = self.draft.catalog.topology != env.catalog.topology;
        let executed =
            executed.unwrap_or_else(|error| Executed { edits: Vec::new(), reply: error.into(), container: None });
        let changes = !executed.edits.is_empty() || (topology_changed && matches!(call, CatalogCall::Desire(_)));
        let before = self.draft.catalog.schema().clone();
        self.draft.edit_schema(executed.edits)?;

        let schema = self.draft.catalog.schema();
        let deleted = before.containers().filter(|old| schema.container(old.id).is_none()).map(|old| (old.id, None));
        let served = executed.container.and_then(|id| Some((id, Some(schema.container(id)?.version))));
        let awaited = deleted.chain(served).collect();
        if changes {
            // In the same proposal, so that no container is ever without its partitions.
            self.decide(env, group);
        }
        let (ticket, barrier) = (self.draft.staging.ticket(), (!changes).then(|| group.request_barrier()));
        let reply = executed.reply;
        self.waiting.push(Waiting { caller, reply, ticket, barrier, awaited, arrived: env.now, applied: None });
        Ok(())
    }

    fn desire(&mut self, env: &Env, json: &[u8]) -> std::result::Result<Executed, Error> {
        let desire = serde_json::from_slice(json)
            .map_err(|error| Error::bad_request(format!("The desired state cannot be read: {error}.")))?;
        match desire {
            Desire::Account(account) => {
                let mut topology = (*self.draft.catalog.topology).clone();
                topology.desire(account)?;
                self.draft.set_topology(topology);
                Ok(Executed { edits: Vec::new(), reply: Reply::new(200, Bytes::new()), container: None })
            }
            Desire::Container(container) => self.draft.catalog.schema().declare(&container, env.wall),
            Desire::DeleteContainer { database, container } => {
                self.draft.catalog.schema().undeclare(&database, &container)
            }
            Desire::GiveUp(given_up) => {
                recovery::give_up(&mut self.draft, &given_up);
                Ok(Executed { edits: Vec::new(), reply: Reply::new(200, Bytes::new()), container: None })
            }
        }
    }

    pub fn hear_report(&mut self, env: &Env, group: &mut Group, from: NodeId, report: Report) {
        let Some(member) = self.draft.catalog.topology.nodes.get(&from).filter(|member| !member.lost) else { return };
        if member.region.is_some() {
            while self.applicants.pop_front_if(|(_, at, ..)| env.since(*at) > LEASE).is_some() {}
            self.applicants.push_back((group.request_barrier(), env.now, from, report.serial));
        }
        self.seen.set_time(env.now);
        self.seen.record(from, member.region, report);
        if self.waiting.iter().any(|waiting| waiting.awaited.iter().any(|(_, version)| version.is_none())) {
            self.decide_at = env.now;
        }
    }

    pub fn hear_resting(&mut self, env: &mut Env, from: NodeId, resting: Resting) {
        let Some(region) = self.draft.catalog.topology.nodes.get(&from).and_then(|member| member.region) else {
            return;
        };
        let (version, has_reports) = (resting.version, resting.reports.is_some());
        self.seen.set_time(env.now);
        let known = self.seen.record_resting(from, region, resting);
        if has_reports || known != version {
            env.mailbox.send(from, Message::RestingKnown(known));
        }
    }

    pub fn hear_health(&mut self, from: NodeId, health: Health) {
        self.seen.record_health(from, health);
    }

    /// A name's disk is welcomed as the member that it is, or else admitted as a new one.
    pub fn hear_identity(&mut self, env: &mut Env, name: Arc<str>, round: u64, disk: DiskId, node: Option<NodeId>) {
        let newest = self.answered_round.get(&name).copied().unwrap_or(self.first_round);
        if !(newest + 1..=self.hello_round).contains(&round) {
            return;
        }
        self.answered_round.insert(name.clone(), round);
        let member = |catalog: &Catalog| {
            catalog.topology.member_named(&name).filter(|(_, member)| member.disk == disk).map(|(id, _)| id)
        };
        match (member(&self.draft.catalog), member(&env.catalog), env.registry.membership()) {
            (None, ..) => {
                let mut topology = (*self.draft.catalog.topology).clone();
                if let Some(id) = topology.admit(&name, disk, node) {
                    tracing::info!(node = %name, id = id.0, "admitting a node");
                }
                self.draft.set_topology(topology);
            }
            // Only a committed id is handed out: another leader could give an uncommitted one to another disk.
            (_, Some(id), Some((catalog, _))) if node != Some(id) => {
                env.mailbox.send_by_name(name, catalog, Message::Welcome { disk, node: id });
            }
            _ => {}
        }
    }

    pub fn step(&mut self, env: &mut Env, group: &mut Group) {
        self.draft.staging.settle(group);
        self.seen.set_time(env.now);
        while let Some((_, _, node, serial)) = self.applicants.pop_front_if(|(barrier, ..)| group.has_passed(*barrier))
        {
            let topology = &self.draft.catalog.topology;
            let region = topology.nodes.get(&node).and_then(|member| member.region);
            // Under both, so that no lease is given for a generation that another leader might never make.
            let committed = region.and_then(|id| env.catalog.topology.regions.get(&id)).map(|region| region.generation);
            let generation = region.and_then(|region| self.regions.grant(topology, region, env.now));
            if let Some(generation) = generation.filter(|_| generation == committed) {
                env.mailbox.send(node, Message::Grant(Grant { serial, generation }));
            }
        }
        if env.now >= self.decide_at {
            self.decide_at = env.now + TICK * 2;
            if self.draft.staging.is_idle() && !group.is_handing_over() && self.has_reason_to_decide(env) {
                self.decided = (env.now, env.catalog.version());
                self.decide(env, group);
                for (node, Sums { partition, index, .. }) in self.seen.audits.compare(&env.catalog) {
                    env.mailbox.send(node, Message::Outvoted { partition, index });
                }
            }
            self.greet_silent_nodes(env);
            self.tend_group(env, group);
        }
        self.answer_waiting(env, group);
        self.draft.staging.propose(group);
        group.continue_handover(env, self.draft.staging.is_idle() && self.waiting.is_empty());
    }

    /// Between regions, time alone can call for a decision.
    fn has_reason_to_decide(&mut self, env: &Env) -> bool {
        let (at, version) = self.decided;
        self.seen.take_news()
            || env.catalog.topology.regions.len() > 1
            || version != env.catalog.version()
            || env.since(at) > IDLE_DECISION_PAUSE
    }

    fn decide(&mut self, env: &mut Env, group: &Group) {
        self.seen.follow(&self.draft.catalog);
        placement::decide(&mut self.draft, &self.seen, group.membership());
        self.seen.follow(&self.draft.catalog);
        // Leases must be waited out from a state that is committed, not from one that is only drafted.
        if self.draft.catalog.topology.regions == env.catalog.topology.regions {
            let (topology, events) = self.regions.decide(&self.draft.catalog, &self.seen);
            self.draft.set_topology(topology);
            events.into_iter().for_each(|event| env.event(event));
        }
    }

    fn greet_silent_nodes(&mut self, env: &mut Env) {
        let Some((catalog, _)) = env.registry.membership().filter(|_| env.now >= self.hello_at) else { return };
        self.hello_at = env.now + HELLO_EVERY;
        self.hello_round += 1;
        let topology = &self.draft.catalog.topology;
        for (_, node) in desired_nodes(&topology.desired) {
            if topology.member_named(&node.name).is_none_or(|(id, _)| self.seen.node(id).is_none()) {
                env.mailbox.send_by_name(
                    node.name.as_str().into(),
                    catalog,
                    Message::Hello { round: self.hello_round },
                );
            }
        }
    }

    /// The catalog is led from the hub where it can be, so that a cut between two regions costs the other one.
    fn tend_group(&mut self, env: &Env, group: &mut Group) {
        let topology = &env.catalog.topology;
        let wanted = topology.catalog_membership(|node| env.catalog.holds_replica(node));
        if wanted.voters.is_empty() {
            return;
        }
        group.reconcile(env, &wanted);
        let in_hub = |node: NodeId| topology.nodes.get(&node).is_some_and(|member| member.region == Some(topology.hub));
        let must_go = env.retiring || !wanted.voters.contains(&group.id());
        let hub_is_well = || {
            self.seen.is_serving(&env.catalog, topology.hub)
                && topology.regions.values().all(|region| region.state != orrery_model::status::RegionState::Leaving)
        };
        if must_go || (!in_hub(env.me) && hub_is_well() && self.waiting.is_empty()) {
            let (near, far): (Vec<_>, Vec<_>) = wanted.voters.iter().partition(|voter| in_hub(voter.node()));
            group.seek_successor(env, near.into_iter().chain(far.into_iter().filter(|_| must_go)));
        }
    }

    fn answer_waiting(&mut self, env: &mut Env, group: &Group) {
        for mut waiting in std::mem::take(&mut self.waiting) {
            let confirmed = waiting.barrier.is_none_or(|barrier| group.has_passed(barrier));
            if waiting.applied.is_none() && confirmed && self.draft.staging.is_applied(waiting.ticket) {
                waiting.applied = Some((group.applied_index(), env.now));
            }
            let overdue = env.since(waiting.arrived) > ANSWER_WITHIN;
            if waiting.applied.is_some() && (overdue || self.has_taken_effect(env, &waiting)) {
                env.answer(waiting.caller, Answer::Done(waiting.reply));
            } else if overdue {
                env.answer(
                    waiting.caller,
                    Error::unknown_outcome("The catalog has no quorum; the change may yet be made."),
                );
            } else {
                self.waiting.push(waiting);
            }
        }
    }

    /// Whether every node that lives has the change, so that none need ask before answering from its own copy, and
    /// the partitions concerned have followed it in every online region.
    fn has_taken_effect(&self, env: &Env, waiting: &Waiting) -> bool {
        let Some((index, applied_at)) = waiting.applied else { return false };
        let catalog = &*env.catalog;
        let has_applied = |node: &NodeId| {
            !env.mailbox.is_linked(*node) || self.seen.node(*node).is_none_or(|report| report.catalog_applied >= index)
        };
        let has_spread = waiting.barrier.is_some()
            || env.since(applied_at) > SPREAD_WITHIN
            || catalog.topology.nodes.keys().all(has_applied);
        has_spread
            && waiting.awaited.iter().all(|(container, version)| match version {
                Some(version) => status::is_served(catalog, &self.seen, *container, *version),
                None => !catalog.placements.keys().any(|partition| partition.container == *container),
            })
    }
}
