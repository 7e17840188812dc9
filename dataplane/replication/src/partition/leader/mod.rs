//! The leader of a partition's replica set in one region, which gives each story its turn.
//!
//! It has one of three [`Role`]s, and within an epoch only moves on: from satellite, to taking over, to hub. A higher
//! epoch makes it a satellite again, whether the catalog tells of it or another region does.
//!
//! [`Leader::step`] first *decides*, which only stages rows in the ledger, and then *speaks*, from the applied rows
//! alone. If it shipped what it had only staged, and then lost an election, a satellite would hold an entry that the
//! hub's next leader had never heard of, and that leader would give the same LSN to another write.
//!
//! So all that it keeps in memory can be lost at any time. A new leader starts from the rows, and asks the other
//! regions where they are.

mod hub;
mod report;

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_engine::Resolution;
use orrery_model::ConsistencyLevel::{BoundedStaleness, Strong};
use orrery_model::{Lsn, RegionId};
use orrery_store::Result;

use self::hub::{Hub, follow_catalog, reissue};
use super::conflicts::Resolver;
use super::failover::{PULL_EVERY, Takeover, WARY_FOR};
use super::ledger::Ledger;
use super::local::LocalPartition;
use super::serving::{HeldAnswers, Writes};
use super::shipping::{AckSource, Contacts, Link, Outbox, Receiver, Sender, Source, trim_log};
use crate::env::Env;
use crate::group::Group;
use crate::ids::NodeId;
use crate::job::JobId;
use crate::message::{Ack, Append, Fork, Order, RegionMessage};
use crate::state::{Counts, Membership, SplitPhase, State};
use crate::tuning::millis;

/// Two ticks this far apart show that the process was stopped.
const STOPPED_AFTER: Duration = millis(1_000);

pub struct Leader {
    pub term: u64,
    pub ledger: Ledger,
    pub writes: Writes,
    pub outbox: Outbox,
    pub role: Role,
    /// To the regions that this one ships its log to, or fences, in the epoch of its own fence.
    pub links: BTreeMap<RegionId, Link>,
    contacts: Contacts,
    receiver: Receiver,
    ticked_at: Duration,
    /// Set by a tick, and cleared once the log, the outbox and the derived tables have been seen to.
    chores_due: bool,
    /// As a satellite: the hub has said what it has of this region.
    knows_standing: bool,
}

pub enum Role {
    /// `pulled_at` is when a hub that is taking over last asked for this region's log.
    Satellite {
        pulled_at: Duration,
    },
    TakingOver(Takeover),
    Hub(Hub, Box<Resolver>),
}

impl Role {
    const SATELLITE: Role = Role::Satellite { pulled_at: Duration::ZERO };
}

impl Leader {
    pub fn new(env: &Env, group: &Group, local: LocalPartition<'_>, term: u64) -> Leader {
        let LocalPartition { partition, region, state } = local;
        let mut leader = Leader {
            term,
            ledger: Ledger::new(env, group, partition, region, state.clone()),
            writes: Writes::default(),
            outbox: Outbox::default(),
            role: Role::SATELLITE,
            links: BTreeMap::new(),
            contacts: Contacts::new(partition, region, term),
            receiver: Receiver::new(Some(env.catalog.topology.hub).filter(|hub| *hub != region)),
            ticked_at: env.now,
            chores_due: true,
            knows_standing: false,
        };
        leader.take_role(env);
        leader.ledger.is_on_hold = leader.must_hold(env, group);
        leader
    }

    pub fn resign(self, env: &mut Env) {
        self.writes.abandon(env, &self.ledger);
    }

    fn raise_fence(&mut self, epoch: u32) {
        if epoch > self.ledger.progress().fence {
            self.ledger.progress_mut().fence = epoch;
            if let Role::Hub(_, resolver) = &mut self.role {
                resolver.stop(&mut self.ledger);
            }
            self.role = Role::SATELLITE;
            self.links.clear();
            self.receiver.forget();
        }
    }

    /// Within one epoch a role only moves on: from satellite to taking over to hub.
    fn take_role(&mut self, env: &Env) {
        let topology = &env.catalog.topology;
        self.raise_fence(topology.epoch);
        let is_named = topology.hub == self.ledger.region && topology.epoch == self.ledger.progress().fence;
        match self.role {
            Role::Hub(..) => {}
            _ if self.ledger.local().is_hub(env) => {
                self.role = Role::Hub(Hub::default(), Box::default());
                self.receiver.forget();
            }
            Role::Satellite { .. } if is_named => self.role = Role::TakingOver(Takeover::default()),
            _ => {}
        }
    }

    pub fn receive(
        &mut self,
        env: &mut Env,
        at: Committed<'_>,
        from: (RegionId, NodeId, u64),
        message: RegionMessage,
    ) -> Result<()> {
        let (region, node, term) = from;
        match self.contacts.hear(env, region, node, term) {
            Sender::Deposed => return Ok(()),
            Sender::Known => {}
            Sender::New => {
                self.links.get_mut(&region).into_iter().for_each(Link::greet);
                self.outbox.start_over();
            }
        }
        self.take_role(env);
        let fence = self.ledger.progress().fence;
        match message {
            RegionMessage::Order { epoch, .. } if epoch < fence => {
                self.contacts.send(env, region, RegionMessage::Superseded { epoch: fence });
            }
            RegionMessage::Order { epoch, order } => {
                self.raise_fence(epoch);
                self.obey(env, region, order)?;
            }
            RegionMessage::Superseded { epoch } => self.raise_fence(epoch),
            RegionMessage::Ack(ack) if ack.fence == fence => self.hear_ack(env, at, region, (ack, None))?,
            RegionMessage::AckIn { ack, run } if ack.fence == fence => {
                self.hear_ack(env, at, region, (ack, Some(run)))?
            }
            RegionMessage::Submit { epoch, writes } if epoch == fence => {
                if let Role::Hub(hub, _) = &mut self.role {
                    hub.inboxes.receive(env, &self.ledger, region, writes);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn obey(&mut self, env: &mut Env, from: RegionId, order: Order) -> Result<()> {
        match &mut self.role {
            Role::Satellite { pulled_at } if matches!(order, Order::Pull) => {
                *pulled_at = env.now;
                let fence = self.ledger.progress().fence;
                self.links.entry(from).or_insert_with(|| Link::new(env, from, fence));
            }
            Role::Satellite { .. } => {}
            Role::TakingOver(takeover) if takeover.pulls_from(from) => {}
            _ => return Ok(()),
        }
        self.receiver.follow(from);
        self.outbox.follow(&self.ledger);
        if let Order::Append(Append { floor, judged, .. }) | Order::Standing { floor, judged } = order {
            self.ledger.rejoin(floor, judged);
            self.knows_standing = true;
        }
        match order {
            Order::Pull | Order::Standing { .. } => {}
            Order::Fence => self.receiver.owe_ack(),
            Order::Append(append) => {
                if self.ledger.state().is_in_epoch(0) {
                    self.outbox.hear_judged(env, append.judged);
                }
                self.receiver.append(env, &mut self.ledger, append)?;
            }
            Order::Undo { epochs, forced_epoch } => {
                self.receiver
                    .undo(&mut self.ledger, &Fork { epochs, forced_epoch, stints: <_>::default(), last: Lsn(0) });
            }
            Order::Fork(fork) => self.receiver.undo(&mut self.ledger, &fork),
            Order::Seed(piece) => self.receiver.hear_piece(env, &mut self.ledger, *piece)?,
        }
        Ok(())
    }

    fn hear_ack(
        &mut self,
        env: &mut Env,
        at: Committed<'_>,
        from: RegionId,
        (mut ack, run): (Box<Ack>, Option<u64>),
    ) -> Result<()> {
        let source = source(&self.role, &self.ledger, &self.contacts, at);
        let Some(link) = self.links.get_mut(&from) else { return Ok(()) };
        let (position, requested) = (ack.position, std::mem::take(&mut ack.reissue));
        link.hear(env, ack, run);
        let Some(source) = source else { return Ok(()) };
        link.follow(env, source)?;
        if matches!(self.role, Role::Hub(..)) && link.matched().is_some() && !self.ledger.is_on_hold {
            // Until it has caught up, entries that are on their way may cover the items.
            if position >= *link.reissued.get_or_insert(self.ledger.progress().lsn) && !requested.is_empty() {
                reissue(env, &mut self.ledger, requested)?;
                link.reissued = Some(self.ledger.progress().lsn);
            }
        }
        Ok(())
    }

    pub fn finish_resolving(&mut self, env: &Env, job: JobId, resolutions: Vec<Resolution>) -> Result<()> {
        self.take_role(env);
        match &mut self.role {
            Role::Hub(_, resolver) => resolver.finish(env, &mut self.ledger, job, resolutions),
            _ => Ok(()),
        }
    }

    pub fn tick(&mut self, env: &mut Env, group: &mut Group, applied: &State) -> Result<()> {
        if env.since(std::mem::replace(&mut self.ticked_at, env.now)) > STOPPED_AFTER {
            self.links.values_mut().for_each(|link| link.excuse(env));
        }
        self.chores_due = true;
        if let Role::Hub(hub, _) = &mut self.role {
            hub.tick();
            self.links.values_mut().try_for_each(|link| link.measure(&**group.view(), applied))?;
        }
        self.outbox.measure(env, &mut self.ledger)?;
        self.tend_group(env, group);
        Ok(())
    }

    fn tend_group(&self, env: &Env, group: &mut Group) {
        let Some(set) = env.catalog.replica_set(self.ledger.partition, self.ledger.region) else { return };
        // An earlier leader has acted on a newer catalog than this node's.
        if group.membership().all().any(|replica| replica.serial() > env.catalog.topology.replicas_used) {
            return;
        }
        group.reconcile(env, &Membership::new(set.wanted.clone(), Vec::new(), 0));
        let must_go = env.retiring || !set.wanted.contains(&group.id());
        let stand_ins = set.leaving.iter().filter(|_| env.retiring);
        let successors = set.wanted.iter().chain(stand_ins).take(if must_go { usize::MAX } else { 1 });
        group.seek_successor(env, successors.copied());
    }

    /// Whether ticks would do nothing before its alarm. Links between regions need them.
    pub fn can_rest(&self, env: &Env, group: &Group) -> bool {
        let (ledger, progress) = (&self.ledger, self.ledger.progress());
        let Some(set) = env.catalog.replica_set(ledger.partition, ledger.region) else { return false };
        let is_in_place = group.membership().same_members(&Membership::new(set.wanted.clone(), Vec::new(), 0))
            && set.wanted.first().is_some_and(|first| *first == group.id() || !env.mailbox.is_present(first.node()));
        let is_pruned = ledger.state().control().is_some_and(|control| control.pruned_for == ledger.partition.range);
        let Counts { unresolved, tombstones, reissues, .. } = progress.counts;
        matches!(self.role, Role::Hub(..))
            && self.links.is_empty()
            && is_in_place
            && is_pruned
            && ledger.is_idle()
            && self.writes.is_idle()
            && !(self.chores_due || ledger.is_on_hold || ledger.has_index_backlog() || progress.has_seed_rows)
            && unresolved + tombstones + reissues == 0
    }

    pub fn alarm(&self, env: &Env, group: &Group) -> Result<Option<Duration>> {
        let audit = if let Role::Hub(hub, _) = &self.role { hub.audit_at(&self.ledger) } else { None };
        let expiry = self.ledger.rules()?.derived.next_expiry(&**group.view())?;
        Ok(audit.into_iter().chain(expiry.map(|deadline| env.now + deadline.since(env.wall))).min())
    }

    pub fn hand_on_committed(&mut self, env: &mut Env, group: &Group, held_answers: &mut HeldAnswers) {
        self.ledger.settle(env, group);
        self.writes.hand_on_committed(env, &self.ledger, held_answers);
    }

    pub fn step(
        &mut self,
        env: &mut Env,
        group: &mut Group,
        applied: &State,
        held_answers: &mut HeldAnswers,
    ) -> Result<()> {
        self.hand_on_committed(env, group, held_answers);
        self.take_role(env);
        self.follow_regions(env);
        self.ledger.is_on_hold = self.must_hold(env, group);
        if matches!(self.role, Role::Hub(..)) && applied.is_in_epoch(self.ledger.progress().fence) {
            self.note_spread(applied);
        }
        self.outbox.follow(&self.ledger);
        if !self.outbox.is_measured() {
            self.outbox.measure(env, &mut self.ledger)?;
        }
        if group.is_handing_over() {
            self.writes.turn_away(env, &mut self.ledger);
        } else {
            self.decide(env, group, applied)?;
        }
        self.speak(env, Committed { group, applied })?;
        if self.ledger.state().rules.as_ref().is_some_and(|rules| rules.level() == Strong) {
            self.ledger.save_stable();
        }
        self.ledger.propose(group);
        group.continue_handover(env, self.ledger.is_idle() && self.writes.is_idle());
        Ok(())
    }

    /// The regions that have entries which this hub has lost.
    pub fn regions_ahead(&self, env: &Env) -> impl Iterator<Item = RegionId> {
        let links = self.links.iter().filter(|_| matches!(self.role, Role::Hub(..)));
        links.filter(move |(_, link)| link.is_ahead_of(env, self.ledger.progress().lsn)).map(|(region, _)| *region)
    }

    /// See `rewind` in [`failover`](super::failover).
    fn must_hold(&self, env: &Env, group: &Group) -> bool {
        let has_heard = || match (&self.role, self.ledger.state().control()) {
            (Role::Hub(..), Some(control)) => control.members.keys().all(|member| {
                let is_heard = self.links.get(member).is_some_and(|link| link.last_ack.is_some());
                is_heard || *member == self.ledger.region || env.catalog.topology.is_offline(*member)
            }),
            _ => self.knows_standing,
        };
        let is_wary = env.since(env.started_at) < WARY_FOR && !has_heard();
        is_wary || group.doubt.may_have_lost || self.regions_ahead(env).next().is_some()
    }

    fn follow_regions(&mut self, env: &mut Env) {
        let (catalog, own, fence) = (env.catalog.clone(), self.ledger.region, self.ledger.progress().fence);
        if let Role::Satellite { pulled_at } = self.role {
            return self.links.retain(|_, _| env.since(pulled_at) < PULL_EVERY * 5);
        }
        self.links.retain(|region, _| catalog.topology.regions.contains_key(region));
        for region in catalog.topology.regions.keys().filter(|region| **region != own) {
            self.links.entry(*region).or_insert_with(|| Link::new(env, *region, fence));
        }
    }

    fn note_spread(&mut self, applied: &State) {
        let Some(control) = self.ledger.state().control() else { return };
        let position = |region: &RegionId| match self.links.get(region) {
            _ if *region == self.ledger.region => applied.progress.lsn,
            link => link.and_then(Link::matched).unwrap_or_default(),
        };
        let stable = control.members.keys().map(position).min().unwrap_or_default();
        let floor = control.terms.origins.iter().map(position).min().unwrap_or_default();
        self.ledger.note_spread(stable, floor.index());
    }

    fn decide(&mut self, env: &mut Env, group: &Group, applied: &State) -> Result<()> {
        let ledger = &mut self.ledger;
        if env.catalog.is_handed_down(ledger.partition, ledger.region) {
            ledger.progress_mut().split_phase = SplitPhase::Frozen;
            self.writes.turn_away(env, ledger);
            return Ok(());
        }
        if env.catalog.is_retired(ledger.partition) && !ledger.progress().sealed {
            ledger.progress_mut().sealed = true;
        }
        if ledger.has_room() {
            ledger.step_repair()?;
        }
        if let Role::TakingOver(takeover) = &mut self.role {
            takeover.step(env, ledger, &mut self.links, &self.contacts, group.doubt.may_have_lost)?;
            self.take_role(env);
            self.ledger.is_on_hold = self.must_hold(env, group);
        }
        let acts_as_hub = !self.ledger.is_on_hold;
        if matches!(self.role, Role::Hub(..)) && acts_as_hub {
            follow_catalog(env, &mut self.ledger, &self.links, applied)?;
        }
        // Clients come first, and then those whose writes are already waiting.
        self.writes.run(env, &mut self.ledger, &self.outbox, group)?;
        let horizon = self.horizon();
        if let Role::Hub(hub, resolver) = &mut self.role
            && acts_as_hub
        {
            hub.inboxes.judge(env, &mut self.ledger)?;
            resolver.step(env, &mut self.ledger, group)?;
            if self.ledger.has_room() {
                hub.sweep(env, &mut self.ledger, horizon)?;
            }
        }
        self.ledger.step_indexing(env, group)?;
        if self.chores_due && self.ledger.staging.has_room() && self.ledger.progress().repair.is_none() {
            self.chores_due = self.do_chores(env, group)?;
        }
        Ok(())
    }

    /// No write that is yet to be judged was made in ignorance of a delete up to here.
    fn horizon(&self) -> Lsn {
        let stable = self.ledger.progress().stable;
        let Some(terms) = self.ledger.state().control().map(|control| &control.terms).filter(|terms| terms.merges)
        else {
            return stable;
        };
        let of_region = |region: &RegionId| {
            let link = self.links.get(region).filter(|link| link.matched().is_some());
            link.and_then(|link| link.last_ack.as_ref()).map_or(Lsn(0), |ack| ack.horizon)
        };
        let others = terms.origins.iter().filter(|region| **region != self.ledger.region).map(of_region);
        others.fold(stable.min(self.outbox.horizon()), Lsn::min)
    }

    /// Says whether more is due.
    fn do_chores(&mut self, env: &Env, group: &Group) -> Result<bool> {
        let ledger = &mut self.ledger;
        ledger.save_stable();
        self.outbox.trim(ledger);
        self.receiver.clean_up(env, ledger)?;
        let needs_upkeep = ledger.step_upkeep(env, group)?;
        let needed_after = self.links.values().filter_map(|link| link.needs_log_after(env)).min();
        Ok(trim_log(env, ledger, needed_after)? || needs_upkeep)
    }

    fn speak(&mut self, env: &mut Env, at: Committed<'_>) -> Result<()> {
        if let Some(source) = source(&self.role, &self.ledger, &self.contacts, at) {
            self.links.values_mut().try_for_each(|link| link.ship(env, source))?;
        }
        let (view, applied, ledger, contacts) = (&**at.group.view(), at.applied, &self.ledger, &self.contacts);
        self.receiver.acknowledge(env, AckSource { view, applied, ledger, outbox: &self.outbox, contacts })?;
        if matches!(self.role, Role::Satellite { .. }) && self.knows_standing {
            self.outbox.submit(env, view, applied, (ledger, contacts))?;
        }
        Ok(())
    }
}

/// What the leader's own replica has applied.
#[derive(Clone, Copy)]
pub struct Committed<'a> {
    pub group: &'a Group,
    pub applied: &'a State,
}

/// The log to ship, if there is one: a hub's once its epoch is committed, and a satellite's once its fence is.
fn source<'a>(role: &Role, ledger: &Ledger, contacts: &'a Contacts, at: Committed<'a>) -> Option<Source<'a>> {
    let (Committed { group, applied }, progress) = (at, ledger.progress());
    let stands = match role {
        Role::Hub(..) => applied.is_in_epoch(progress.fence),
        Role::Satellite { .. } => applied.progress.fence == progress.fence && applied.serving().is_some(),
        Role::TakingOver(_) => false,
    };
    let hurries = applied.rules.as_ref().is_some_and(|rules| rules.level() >= BoundedStaleness);
    stands.then_some(Source { group, applied, contacts, stable: progress.stable, floor: progress.floor, hurries })
}
