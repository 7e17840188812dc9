//! How old a replica's view of the write regions is, which bounded staleness must know.
//!
//! No clocks are compared. A replica asks how far a write region has come, and once it has applied that much, it has
//! everything from before the moment of asking. Satellites ask the hub, and the hub asks the other write regions and
//! adds their age to its answer. So two satellites need not reach each other.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use orrery_model::{ConsistencyLevel, RegionId};

use crate::env::Env;
use crate::group::{BarrierTicket, Group};
use crate::ids::NodeId;
use crate::message::{Position, RegionMessage};
use crate::partition::local::LocalPartition;
use crate::partition::shipping::{ask_position, send_as_replica};
use crate::tuning::{HEARTBEAT, millis};

const ASK_EVERY_MAX: Duration = millis(30_000);
const PROBES_MAX: usize = 32;
const ASKERS_MAX: usize = 64;
/// Covers clocks whose rates are 5% off in either direction.
const DRIFT_MARGIN: f64 = 1.12;

#[derive(Default)]
pub struct Freshness {
    /// The epoch and count of rollbacks for which `sources` holds.
    era: (u32, u64),
    sources: BTreeMap<RegionId, Source>,
    askers: VecDeque<(NodeId, u64, BarrierTicket)>,
}

#[derive(Default)]
struct Source {
    probes: VecDeque<Probe>,
    asked_at: Option<Duration>,
    /// When the newest probe that has been caught up with was sent, and how old its answer already was.
    fresh: Option<(Duration, Duration)>,
}

struct Probe {
    id: u64,
    sent_at: Duration,
    answer: Option<Position>,
}

impl Source {
    fn age(&self, env: &Env) -> Option<Duration> {
        self.fresh.map(|(sent_at, age)| env.since(sent_at).saturating_add(age))
    }
}

fn bound(local: LocalPartition<'_>) -> Option<Duration> {
    let policy = local.state.control()?.terms.policy;
    (policy.level == ConsistencyLevel::BoundedStaleness)
        .then(|| Duration::from_secs(policy.staleness_seconds_max.into()))
}

impl Freshness {
    /// `None` while some write region has not been heard from.
    fn age(&self, env: &Env) -> Option<Duration> {
        self.sources.values().try_fold(Duration::ZERO, |oldest, source| Some(oldest.max(source.age(env)?)))
    }

    pub fn is_within_bound(&self, env: &Env, local: LocalPartition<'_>) -> bool {
        bound(local).is_none_or(|bound| self.age(env).is_some_and(|age| age < bound.div_f64(DRIFT_MARGIN)))
    }

    pub fn is_idle(&self) -> bool {
        self.sources.is_empty() && self.askers.is_empty()
    }

    pub fn hear_question(&mut self, group: &mut Group, from: NodeId, probe: u64) {
        self.askers.drain(..self.askers.len().saturating_sub(ASKERS_MAX));
        self.askers.push_back((from, probe, group.request_barrier()));
    }

    pub fn hear_answer(&mut self, from: RegionId, position: Position) {
        let mut probes = self.sources.get_mut(&from).into_iter().flat_map(|source| &mut source.probes);
        if let Some(probe) = probes.find(|probe| probe.id == position.probe) {
            probe.answer = Some(position);
        }
    }

    /// Call whenever the applied state has changed, before any read looks at it.
    pub fn step(&mut self, env: &mut Env, local: LocalPartition<'_>, group: &Group) {
        self.choose_sources(local);
        if let Some(bound) = bound(local) {
            for (region, source) in &mut self.sources {
                catch_up(local, *region, source);
                ask(env, local, *region, source, bound);
            }
        }
        while let Some((node, probe, _)) = self.askers.pop_front_if(|(.., barrier)| group.has_passed(*barrier)) {
            let is_sure = local.is_hub(env) && local.holds_lease(env) && bound(local).is_some();
            let (lsn, written) = (local.state.progress.lsn, local.state.progress.written);
            let position = Position { probe, lsn, written, hub_age: self.age(env).filter(|_| is_sure) };
            send_as_replica(env, local, node, RegionMessage::Position(position));
        }
    }

    fn choose_sources(&mut self, local: LocalPartition<'_>) {
        let Some(control) = local.state.control().filter(|_| bound(local).is_some()) else {
            return self.sources.clear();
        };
        let era = (control.epochs.last(), local.state.progress.rollbacks);
        if std::mem::replace(&mut self.era, era) != era {
            self.sources.clear();
        }
        let is_source = |region: &RegionId| {
            *region != local.region
                && (*region == control.hub || (control.hub == local.region && control.terms.merges))
                && control.members.contains_key(region)
        };
        self.sources.retain(|region, _| is_source(region));
        for region in control.members.keys().copied().filter(is_source) {
            self.sources.entry(region).or_default();
        }
    }
}

fn catch_up(local: LocalPartition<'_>, region: RegionId, source: &mut Source) {
    let progress = &local.state.progress;
    let asks_hub = local.state.control().is_some_and(|control| control.hub == region);
    let age_once_reached = |answer: Position| {
        if asks_hub {
            answer.hub_age.filter(|_| progress.lsn >= answer.lsn)
        } else {
            (progress.judged(region) >= answer.written).then_some(Duration::ZERO)
        }
    };
    let mut probes = source.probes.iter().enumerate().rev();
    if let Some((at, fresh)) =
        probes.find_map(|(at, probe)| Some((at, (probe.sent_at, age_once_reached(probe.answer?)?))))
    {
        source.fresh = Some(fresh);
        source.probes.drain(..=at);
    }
}

fn ask(env: &mut Env, local: LocalPartition<'_>, region: RegionId, source: &mut Source, bound: Duration) {
    let is_at_ease = source.probes.is_empty() && source.age(env).is_some_and(|age| age < bound / 2);
    let pause = if is_at_ease { (bound / 6).min(ASK_EVERY_MAX) } else { HEARTBEAT.min(bound / 6) };
    if source.asked_at.is_some_and(|asked_at| env.since(asked_at) < pause) {
        return;
    }
    source.asked_at = Some(env.now);
    let id = env.nonce();
    if ask_position(env, local, region, id) {
        source.probes.drain(..source.probes.len().saturating_sub(PROBES_MAX));
        source.probes.push_back(Probe { id, sent_at: env.now, answer: None });
    }
}
