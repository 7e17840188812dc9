//! Takes a call to a replica that can answer it, on this node or another, and sees that it gets exactly one reply.
//!
//! A read can be tried any number of times. A write is tried again only on a replica's word that it did nothing, and
//! each attempt names the Raft term in which alone it may run. So a write is never applied twice, and one that ends
//! in a 503 was never applied at all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use orrery_engine::is_slow;
use orrery_model::{ConsistencyLevel, Error, PartitionId, RegionId, Reply, SessionToken};
use orrery_store::codec;

use crate::api::{CallId, Output};
use crate::catalog::local_status;
use crate::env::Env;
use crate::group::Group;
use crate::ids::{GroupId, LaneId, NodeId};
use crate::job::Bookmark;
use crate::message::{Answer, Ask, CatalogCall, ENVELOPE_BYTES_MAX, LeaderHint, Message, container_gone, range_gone};
use crate::tuning::millis;

/// How long new attempts are made.
const WRITE_TRIED_FOR: Duration = millis(4_000);
const READ_TRIED_FOR: Duration = millis(5_000);
const STATUS_TRIED_FOR: Duration = millis(1_000);
/// How long one attempt may take. Replicas give up sooner, so these pass only when a message or a node is lost.
const WRITE_ATTEMPT: Duration = millis(11_000);
const SLOW_READ_ATTEMPT: Duration = millis(8_000);
const READ_ATTEMPT: Duration = millis(1_600);
/// How long a leader that has been replaced gets to say what became of a write.
const DEPOSED_ATTEMPT: Duration = millis(1_000);
const HINT_FRESH: Duration = millis(1_000);
const REFERRALS_MAX: u32 = 7;

/// This lane's replica of a group, if it has one.
pub type Local<'a> = &'a dyn Fn(GroupId) -> Option<&'a Group>;

pub struct Router {
    attempts: u64,
    flying: BTreeMap<u64, (Route, Flight)>,
    /// With the time of their next attempt.
    resting: Vec<(Route, Duration)>,
    /// Leaders that other nodes have named, and when they last answered.
    hints: BTreeMap<(GroupId, Option<RegionId>), (LeaderHint, Duration)>,
}

struct Route {
    call: CallId,
    ask: Ask,
    /// As the caller named it. The request names the partition that holds its keys where it is being tried.
    partition: Option<PartitionId>,
    started: Duration,
    /// `None` is this node's own.
    region: Option<RegionId>,
    /// Where the next attempt goes, if an answer has named a node.
    node: Option<NodeId>,
    retries: u32,
    referrals: u32,
    /// The reply if time runs out.
    error: Option<Error>,
}

struct Flight {
    node: NodeId,
    /// Zero for an attempt that can change nothing.
    term: u64,
    ends_at: Duration,
}

impl Route {
    fn group(&self) -> GroupId {
        match &self.ask {
            Ask::Item(request) => GroupId::Partition(request.partition),
            Ask::Catalog(_) => GroupId::Catalog,
        }
    }

    /// The node that keeps the export which this call continues.
    fn exporter(&self) -> Option<NodeId> {
        let Ask::Item(request) = &self.ask else { return None };
        Some(Bookmark::of(request)?.ok()?.node)
    }

    fn is_status(&self) -> bool {
        matches!(&self.ask, Ask::Catalog(call) if matches!(**call, CatalogCall::Status))
    }

    fn needs_leader(&self) -> bool {
        !matches!(&self.ask, Ask::Item(request) if !request.operation.is_write())
    }

    fn is_write(&self) -> bool {
        self.needs_leader() && !self.is_status()
    }

    fn may_have_run(&self, flight: &Flight) -> bool {
        self.is_write() && flight.term != 0
    }

    fn is_out_of_time(&self, env: &Env) -> bool {
        let limit = match () {
            () if self.is_status() => STATUS_TRIED_FOR,
            () if self.is_write() => WRITE_TRIED_FOR,
            () => READ_TRIED_FOR,
        };
        env.since(self.started) > limit || self.referrals > REFERRALS_MAX
    }

    /// The nodes that hold a replica and can be reached. Those that are about to stop are a last resort.
    fn candidates(&self, env: &Env) -> Vec<NodeId> {
        let mut nodes = match self.group() {
            GroupId::Catalog => env.catalog.topology.catalog_voters(),
            GroupId::Partition(partition) => {
                let set = self.region.or(env.region()).and_then(|region| env.catalog.replica_set(partition, region));
                set.into_iter().flat_map(|set| set.replicas()).map(|replica| replica.node()).collect()
            }
        };
        nodes.retain(|node| env.mailbox.is_linked(*node));
        if nodes.iter().any(|node| env.mailbox.is_available(*node, env.now)) {
            nodes.retain(|node| env.mailbox.is_available(*node, env.now));
        }
        nodes
    }

    /// Another region may have what the one that was named cannot be asked for.
    fn try_next_region(&mut self, env: &Env) {
        self.referrals += 1;
        let others: Vec<_> = env.catalog.advertised().filter(|region| Some(*region) != self.region).collect();
        let turn = (self.referrals as usize / 2).checked_rem(others.len()).filter(|_| !self.needs_leader());
        self.region = turn.map(|turn| others[turn]);
    }

    fn bind(&mut self, at_least: SessionToken) {
        if let Ask::Item(request) = &mut self.ask {
            let request = Arc::make_mut(request);
            let own = request.session.take().filter(|_| request.level >= ConsistencyLevel::Session);
            request.level = request.level.max(ConsistencyLevel::Session);
            request.session = Some(own.into_iter().fold(at_least, |mut merged, own| {
                merged.merge(&own);
                merged
            }));
        }
    }
}

impl Router {
    pub fn new(env: &mut Env) -> Router {
        Router { attempts: env.lane_nonce(), flying: BTreeMap::new(), resting: Vec::new(), hints: BTreeMap::new() }
    }

    pub fn take(&mut self, env: &mut Env, call: CallId, ask: Ask) {
        if env.catalog.topology.regions.is_empty() {
            return reply(env, call, not_joined(env).into());
        }
        if codec::encoded_bytes(&ask) > ENVELOPE_BYTES_MAX / 2 {
            let error = Error::new(413, format!("The request is larger than {} MB.", ENVELOPE_BYTES_MAX >> 21));
            return reply(env, call, error.into());
        }
        let partition = if let Ask::Item(request) = &ask { Some(request.partition) } else { None };
        let (started, region, node) = (env.now, None, None);
        let route = Route { call, ask, partition, started, region, node, retries: 0, referrals: 0, error: None };
        self.resting.push((route, env.now));
    }

    pub fn needs_ticks(&self) -> bool {
        !self.flying.is_empty() || !self.hints.is_empty()
    }

    pub fn is_due(&self, env: &Env) -> bool {
        self.resting.iter().any(|(_, until)| *until <= env.now)
    }

    pub fn wake_at(&self) -> Option<Duration> {
        self.resting.iter().map(|(_, until)| *until).min()
    }

    pub fn dispatch(&mut self, env: &mut Env, local: Local<'_>) {
        for (route, until) in std::mem::take(&mut self.resting) {
            if until <= env.now { self.attempt(env, local, route) } else { self.resting.push((route, until)) }
        }
    }

    fn attempt(&mut self, env: &mut Env, local: Local<'_>, mut route: Route) {
        if route.is_out_of_time(env) {
            return give_up(env, route);
        }
        let exporter = route.exporter();
        if let (Ask::Item(request), Some(partition), None) = (&mut route.ask, route.partition, exporter) {
            // After a split a partition holds its sibling's keys for a while, and no request may see those.
            let Some(scope) = env.catalog.range(partition).and_then(|range| request.scope.within(&range.keys)) else {
                let has_split = env.catalog.placements_of(partition.container).next().is_some();
                return reply(env, route.call, if has_split { range_gone() } else { container_gone() }.into());
            };
            let holder =
                route.region.or(env.region()).map_or(partition, |region| env.catalog.holder(partition, region));
            if (request.partition, &request.scope) != (holder, &scope) {
                let request = Arc::make_mut(request);
                (request.partition, request.scope) = (holder, scope);
            }
            // The account's level has been lowered since the gateway looked.
            let level = env.catalog.policy().level.max(ConsistencyLevel::Session);
            if request.level > level {
                Arc::make_mut(request).level = level;
            }
        }
        route.region = route.region.filter(|region| Some(*region) != env.region());
        let named = exporter.or(route.node.take()).map(|node| env.mailbox.is_linked(node).then_some((node, 0)));
        let Some((node, term)) = named.unwrap_or_else(|| self.choose(env, local, &route)) else {
            route.error.get_or_insert_with(|| Error::unavailable("No replica can be reached."));
            if route.region.is_some() {
                route.try_next_region(env);
            }
            return self.rest(env, route);
        };
        let patience = match &route.ask {
            _ if route.is_write() && term != 0 => WRITE_ATTEMPT,
            Ask::Item(request) if !route.is_write() && is_slow(&request.operation) => SLOW_READ_ATTEMPT,
            _ => READ_ATTEMPT,
        };
        self.attempts += LaneId::COUNT_MAX as u64;
        env.mailbox.send(node, Message::Forward { attempt: self.attempts, term, ask: route.ask.clone() });
        self.flying.insert(self.attempts, (route, Flight { node, term, ends_at: env.now + patience }));
    }

    fn leader(&self, env: &Env, local: Local<'_>, route: &Route) -> Option<LeaderHint> {
        let own = local(route.group()).filter(|_| route.region.is_none()).and_then(Group::leader);
        let named = self.hints.get(&(route.group(), route.region)).filter(|(_, at)| env.since(*at) < HINT_FRESH);
        own.into_iter().chain(named.map(|(hint, _)| *hint)).max_by_key(|hint| hint.term)
    }

    /// Without a leader to ask, any replica will say who leads.
    fn choose(&self, env: &mut Env, local: Local<'_>, route: &Route) -> Option<(NodeId, u64)> {
        let is_first_here = route.retries == 0 && route.region.is_none() && !env.retiring;
        if !route.needs_leader() && is_first_here && local(route.group()).is_some() {
            return Some((env.me, 0));
        }
        let leader = self.leader(env, local, route).filter(|leader| env.mailbox.is_linked(leader.node));
        match leader {
            // Only the run that a write was sent to can say that it did nothing, so that run must be known first.
            Some(leader) if route.needs_leader() => {
                let is_known = leader.node == env.me || env.mailbox.knows_run_of(leader.node);
                Some((leader.node, if is_known { leader.term } else { 0 }))
            }
            Some(leader) if route.retries % 2 == 1 && leader.node != env.me => Some((leader.node, 0)),
            _ => {
                let candidates = route.candidates(env);
                Some((*candidates.get(env.random_below(candidates.len()))?, 0))
            }
        }
    }

    fn rest(&mut self, env: &Env, mut route: Route) {
        // The first retry and the first referral are immediate.
        let pause = millis((1 << route.retries.min(6)) - 1) + millis(15) * ((1 << route.referrals.clamp(1, 6)) / 2 - 1);
        route.retries += 1;
        self.resting.push((route, env.now + pause));
    }

    pub fn hear(&mut self, env: &mut Env, attempt: u64, answer: Answer) {
        let Some((mut route, flight)) = self.flying.remove(&attempt) else { return };
        let place = (route.group(), route.region);
        match answer {
            Answer::Done(done) => {
                if let Some((_, at)) = self.hints.get_mut(&place).filter(|(hint, _)| hint.node == flight.node) {
                    *at = env.now;
                }
                return reply(env, route.call, done);
            }
            Answer::Waived(done) => return reply(env, route.call, Reply { is_token_waived: true, ..done }),
            Answer::Refer(node) => route.node = Some(node),
            Answer::Retry { leader, error } => {
                match leader {
                    Some(leader) => drop(self.hints.insert(place, (leader, env.now))),
                    None => drop(self.hints.remove(&place)),
                }
                // What sent the call to another region says more than that region's excuse.
                if route.region.is_none() || route.needs_leader() {
                    route.error = Some(error);
                } else {
                    route.region = None;
                }
            }
            Answer::Elsewhere { region, at_least, error } => {
                at_least.into_iter().for_each(|token| route.bind(token));
                (route.region, route.error) = (Some(region), Some(error));
                (route.retries, route.referrals) = (0, route.referrals + 1);
            }
        }
        self.rest(env, route);
    }

    pub fn lose_link(&mut self, env: &mut Env, node: NodeId) {
        self.end_flights(env, |flight| flight.node == node);
    }

    pub fn tick(&mut self, env: &mut Env, local: Local<'_>) {
        let now = env.now;
        let is_deposed = |(route, flight): &(Route, Flight)| {
            flight.node != env.me
                && flight.term != 0
                && self.leader(env, local, route).is_some_and(|leader| leader.term > flight.term)
        };
        let deposed: Vec<u64> =
            self.flying.iter().filter(|(_, flying)| is_deposed(flying)).map(|(id, _)| *id).collect();
        for attempt in deposed {
            self.flying
                .entry(attempt)
                .and_modify(|(_, flight)| flight.ends_at = flight.ends_at.min(now + DEPOSED_ATTEMPT));
        }
        self.end_flights(env, |flight| flight.ends_at <= now);
        self.hints.retain(|_, (_, at)| env.since(*at) < HINT_FRESH);
    }

    fn end_flights(&mut self, env: &mut Env, has_ended: impl Fn(&Flight) -> bool) {
        let ended: Vec<_> = self.flying.extract_if(.., |_, (_, flight)| has_ended(flight)).collect();
        for (_, (mut route, flight)) in ended {
            if route.may_have_run(&flight) {
                let message = "The leader was lost while it had the write, which may or may not have been applied.";
                reply(env, route.call, Error::unknown_outcome(message).into());
                continue;
            }
            route.error.get_or_insert_with(|| Error::unavailable("No replica answered in time."));
            if route.region.is_some() {
                route.try_next_region(env);
            }
            self.rest(env, route);
        }
    }
}

pub fn not_joined(env: &Env) -> Error {
    Error::unavailable(format!("{} has not joined an account yet.", env.name))
}

fn give_up(env: &mut Env, route: Route) {
    let last = if route.is_status() {
        Reply::new(200, codec::encode_json(&local_status(env)))
    } else {
        route.error.unwrap_or_else(|| Error::unavailable("The node was too busy to start on the request.")).into()
    };
    reply(env, route.call, last);
}

pub fn reply(env: &mut Env, call: CallId, reply: Reply) {
    env.outputs.push(Output::Reply(call, reply));
}
