//! The leader's decisions about regions: which are online, which is the hub, and which policy is in force.
//!
//! ```text
//! Offline ──► Joining ──► Online ──► Leaving ──► Offline
//! ```
//!
//! An online region has every write that was acknowledged under Strong, so only such a region becomes the hub without
//! force. A region leaves in two steps, because the hub may stop waiting for it only once its leases have run out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use orrery_model::status::RegionState;
use orrery_model::status::RegionState::{Joining, Leaving, Offline, Online};
use orrery_model::{ConsistencyLevel, Lsn, RegionId};

use super::health::Observations;
use crate::api::Event;
use crate::ids::ReplicaId;
use crate::message::PartitionReport;
use crate::state::{Catalog, Placement, REPLICAS, Topology};
use crate::tuning::{LEASE_WAIT, millis};

/// How long the preferred hub must have been online before it takes over again, so that one that flaps does not.
const FAILBACK_AFTER: Duration = millis(20_000);
/// A planned failover starts only when the target is this close, so that writes pause briefly.
const HANDOVER_LAG_MAX: Duration = millis(700);
/// How long a region that is being removed may stay silent before it goes without draining.
const ABANDON_AFTER: Duration = millis(30_000);

/// What the leader remembers beside the catalog. A new leader starts with the most careful assumptions.
pub struct Regions {
    elected_at: Duration,
    /// No lease of an earlier leader was asked for after `elected_at`.
    last_grant: BTreeMap<RegionId, Duration>,
    state_since: BTreeMap<RegionId, (RegionState, Duration)>,
}

struct Round<'a> {
    memory: &'a Regions,
    seen: &'a Observations,
    catalog: &'a Catalog,
    next: Topology,
    events: Vec<Event>,
}

impl Regions {
    pub fn new(now: Duration) -> Regions {
        Regions { elected_at: now, last_grant: BTreeMap::new(), state_since: BTreeMap::new() }
    }

    /// The generation for which a node of the region may have a lease.
    pub fn grant(&mut self, topology: &Topology, id: RegionId, now: Duration) -> Option<u32> {
        let region = topology.regions.get(&id).filter(|region| matches!(region.state, Joining | Online))?;
        self.last_grant.insert(id, now);
        Some(region.generation)
    }

    pub fn decide(&mut self, catalog: &Catalog, seen: &Observations) -> (Topology, Vec<Event>) {
        let regions = &catalog.topology.regions;
        self.state_since.retain(|id, (state, _)| regions.get(id).is_some_and(|region| region.state == *state));
        for (id, region) in regions {
            self.state_since.entry(*id).or_insert((region.state, seen.now));
        }
        let mut round = Round { memory: self, seen, catalog, next: (*catalog.topology).clone(), events: Vec::new() };
        round.place_hub();
        // What the old hub reported says nothing of the new one.
        if round.next.epoch == catalog.topology.epoch {
            for id in regions.keys().filter(|id| **id != catalog.topology.hub) {
                round.judge_satellite(*id);
            }
            round.put_policy_in_force();
        }
        for (id, region) in &round.next.regions {
            if regions.get(id).is_some_and(|before| before.state != region.state) {
                tracing::info!(region = %region.name, state = ?region.state, "a region changes state");
            }
        }
        (round.next, round.events)
    }
}

impl Round<'_> {
    fn state(&self, id: RegionId) -> RegionState {
        self.next.regions[&id].state
    }

    fn set_state(&mut self, id: RegionId, state: RegionState) {
        let region = self.next.regions.get_mut(&id).expect("only listed regions are judged");
        region.generation += u32::from(region.state == Offline && state != Offline);
        region.caught_up |= state == Online;
        region.state = state;
    }

    fn time_in_state(&self, id: RegionId) -> Duration {
        self.seen.now.saturating_sub(self.memory.state_since[&id].1)
    }

    fn leases_have_run_out(&self, id: RegionId) -> bool {
        self.seen.now > self.memory.last_grant.get(&id).copied().unwrap_or(self.memory.elected_at) + LEASE_WAIT
    }

    fn is_serving(&self, id: RegionId) -> bool {
        self.seen.is_serving(self.catalog, id)
    }

    fn forced_to(&self) -> Option<RegionId> {
        let named = self.next.region_named(self.next.desired.force_failover_to.as_ref()?);
        named.filter(|_| named == self.next.preferred_hub())
    }

    fn successor(&self) -> Option<RegionId> {
        let topology = &self.next;
        let is_fit = |id: RegionId| id != topology.hub && self.is_serving(id) && topology.epoch < Lsn::EPOCH_MAX;
        // Under Strong even force does not choose a region that may lack writes; the user lowers the level first.
        let accepts_loss = topology.in_force.level != ConsistencyLevel::Strong;
        let forced = self.forced_to().filter(|id| {
            !topology.force_spent && (self.state(*id) == Online || (accepts_loss && topology.regions[id].caught_up))
        });
        let automatic =
            topology.by_priority().filter(|id| topology.fails_over_by_itself() && self.state(*id) == Online);
        // A person has given the hub up, and has been told what that loses.
        let mut heirs = Vec::from_iter(topology.by_priority().filter(|id| topology.regions[id].caught_up));
        heirs.retain(|_| topology.given_up.contains(&topology.hub));
        heirs.sort_by_key(|id| self.state(*id) != Online);
        forced.into_iter().chain(automatic).chain(heirs).find(|id| is_fit(*id))
    }

    fn place_hub(&mut self) {
        let hub = self.next.hub;
        self.next.force_spent |= self.forced_to() == Some(hub);
        let has_taken_over = self.seen.all_sets(self.catalog, hub, |set| set.lsn.epoch() == self.next.epoch);
        if has_taken_over {
            self.next.handover_from = None;
        }
        if self.is_serving(hub) {
            self.set_state(hub, Online);
            if self.hub_has_gone_back() {
                // Taking over from itself, it pulls the furthest log.
                self.next.epoch += 1;
                tracing::warn!(epoch = self.next.epoch, "the hub has lost entries that another region has");
            } else if let Some(preferred) =
                self.next.preferred_hub().filter(|id| has_taken_over && self.may_hand_over_to(*id))
            {
                self.next.handover_from = Some(hub);
                self.move_hub(preferred, true);
            }
        } else if let Some(successor) = self.successor() {
            if self.state(hub) == Leaving && self.leases_have_run_out(hub) {
                self.set_state(hub, Offline);
                self.set_state(successor, Online);
                self.next.handover_from = None;
                self.move_hub(successor, false);
            } else if self.seen.is_down(self.catalog, hub) {
                self.set_state(hub, Leaving);
            }
        } else {
            // With nowhere to go, whatever still works of the hub should have its leases.
            self.set_state(hub, Online);
        }
    }

    fn hub_has_gone_back(&self) -> bool {
        let claims =
            self.seen.health().map(|(_, health)| &health.behind).filter(|(epoch, _)| *epoch == self.next.epoch);
        self.next.epoch < Lsn::EPOCH_MAX
            && claims.flat_map(|(_, ahead)| ahead).any(|region| !self.next.is_offline(*region))
    }

    fn may_hand_over_to(&self, id: RegionId) -> bool {
        let lag_max = HANDOVER_LAG_MAX + self.seen.round_trip(self.catalog, self.next.hub, id).unwrap_or_default();
        id != self.next.hub
            && self.state(id) == Online
            && self.next.epoch < Lsn::EPOCH_MAX
            && (!self.next.awaits_failback || self.time_in_state(id) > FAILBACK_AFTER)
            && self.is_serving(id)
            // The new hub must hear from every region that is not offline, so none may be failing.
            && self.next.regions.keys().filter(|other| **other != self.next.hub && self.state(**other) != Offline).all(
                |other| self.state(*other) != Leaving && self.hub_hears(*other),
            )
            && self.seen.seen_from_hub(self.catalog, id).all(|peer| peer.is_some_and(|peer| peer.lag_age < lag_max))
    }

    fn hub_hears(&self, id: RegionId) -> bool {
        self.seen.seen_from_hub(self.catalog, id).all(|peer| peer.is_some_and(|peer| peer.answers && !peer.stalled))
    }

    fn move_hub(&mut self, to: RegionId, planned: bool) {
        self.next.hub = to;
        self.next.epoch += 1;
        self.next.awaits_failback = self.next.preferred_hub() != Some(to);
        tracing::warn!(hub = %self.next.region_name(to), epoch = self.next.epoch, planned, "failing over");
        self.events.push(Event::Failover { planned });
    }

    fn judge_satellite(&mut self, id: RegionId) {
        let (catalog, seen) = (self.catalog, self.seen);
        let terms = &catalog.topology.terms;
        let stalled = seen.seen_from_hub(catalog, id).flatten().any(|peer| peer.stalled);
        let failing = stalled || seen.is_down(catalog, id);
        let drained =
            || seen.all_sets(catalog, id, |set| set.drained && set.follows.is_some_and(|f| f.0 == terms.revision));
        let done = terms.retiring.contains(&id) && self.next.handover_from != Some(id) && drained();
        // Dropping a region helps only a hub that lives, and would leave one successor fewer for a hub that does not.
        // The hub before a planned failover may have writes that no other has: giving those up is a failover too.
        let hub_lives = self.state(self.next.hub) == Online && self.is_serving(self.next.hub);
        let may_strand = self.next.fails_over_by_itself() || self.forced_to() == Some(self.next.hub);
        let droppable = hub_lives && (self.next.handover_from != Some(id) || may_strand);
        let generation = Some(self.next.regions[&id].generation);

        match self.state(id) {
            Joining | Online if droppable && (failing || done) => self.set_state(id, Leaving),
            Joining if self.is_serving(id) && seen.all_sets(catalog, id, |set| set.member_as == generation) => {
                self.set_state(id, Online);
            }
            // The hub never stopped waiting for it, so it keeps its generation.
            Leaving if !failing && !done && self.is_serving(id) => self.set_state(id, Joining),
            Leaving if droppable && self.leases_have_run_out(id) => self.set_state(id, Offline),
            Offline if terms.retiring.contains(&id) => {
                let is_heard = |one: &Arc<Placement>| !one.children.is_empty() && seen.set(one.partition, id).is_some();
                let follows_splits = catalog.placements.values().any(is_heard);
                let abandoned = !self.is_serving(id) && !follows_splits && self.time_in_state(id) > ABANDON_AFTER;
                if done || !self.next.regions[&id].caught_up {
                    self.remove(id, done);
                } else if abandoned {
                    self.next.abandoned.insert(self.next.regions[&id].name.clone());
                    self.remove(id, false);
                }
            }
            Offline if self.has_lost_every_disk(id) || self.next.given_up.contains(&id) => self.remove(id, false),
            Offline if hub_lives && self.has_its_nodes(id) && self.is_serving(id) && self.hub_hears(id) => {
                self.set_state(id, Joining);
            }
            _ => {}
        }
    }

    fn has_its_nodes(&self, id: RegionId) -> bool {
        let (members, wanted) = self.next.wanted_members(id);
        members.len() >= wanted.min(REPLICAS)
    }

    /// Then there is nothing to keep, and no quorum to admit new replicas.
    fn has_lost_every_disk(&self, id: RegionId) -> bool {
        let sets = || self.catalog.placements.values().filter_map(|placement| placement.sets.get(&id));
        let is_lost = |replica: ReplicaId| self.next.nodes.get(&replica.node()).is_none_or(|node| node.lost);
        sets().next().is_some() && sets().all(|set| set.replicas().all(is_lost))
    }

    /// If the region is still wanted it starts again, as a new origin.
    fn remove(&mut self, id: RegionId, has_drained: bool) {
        self.next.given_up.extend((!has_drained).then_some(id));
        tracing::info!(region = %self.next.region_name(id), "removing a region");
        self.next.regions.remove(&id);
        self.next.add_regions();
    }

    /// A stronger promise is made only when every region has applied the entry from which the hub keeps it.
    fn put_policy_in_force(&mut self) {
        let topology = &self.next;
        let wanted = topology.desired.policy;
        if topology.in_force == wanted && topology.terms.merges == wanted.multi_region_writes {
            return;
        }
        let follows = |set: &PartitionReport| {
            set.follows.is_some_and(|(revision, _)| revision == topology.terms.revision)
                && (set.drained || wanted.multi_region_writes)
        };
        let mut regions = topology.regions.keys().filter(|id| !topology.is_offline(**id));
        if regions.all(|id| self.seen.all_sets(self.catalog, *id, follows)) {
            self.next.in_force = wanted;
            self.next.restate(false);
        }
    }
}
