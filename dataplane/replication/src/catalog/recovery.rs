//! The catalog's part in a [recovery]: what it tells a survey, and giving members up.

use orrery_model::recovery::{GiveUp, Layout};
use orrery_model::status::RegionState;
use orrery_model::{ConsistencyLevel, Lsn, recovery};

use super::draft::Draft;
use crate::ids::{NodeId, ReplicaId};
use crate::state::{Catalog, Member, Placement};

/// More ids than the entries that the catalog may have lost can have given out.
const IDS_SKIPPED: u32 = 1_000;

impl Catalog {
    pub(crate) fn layout(&self) -> Layout {
        let topology = &*self.topology;
        let name = |region| topology.region_name(region).to_string();
        let member = |one: &Member| recovery::Member { name: one.name.to_string(), region: one.region.map(name) };
        let region =
            |id| recovery::Region { id, name: name(id), is_online: topology.regions[&id].state == RegionState::Online };
        let sets = self.placements.values().filter(|placement| !placement.retired).flat_map(|placement| {
            placement.sets.iter().map(|(region, set)| recovery::ReplicaSet {
                partition: placement.partition,
                container: self.link_of(placement.partition.container),
                region: name(*region),
                replicas: set.replicas().map(|replica| replica.0).collect(),
                members: set.replicas().map(|replica| replica.node().0).collect(),
                forebears: (self.ancestors_of(placement).filter(|_| set.inherits))
                    .filter_map(|ancestor| ancestor.sets.get(region))
                    .flat_map(|set| set.replicas().map(|replica| replica.0))
                    .collect(),
            })
        });
        Layout {
            version: self.version,
            members: topology.nodes.iter().map(|(id, one)| (id.0, member(one))).collect(),
            given_up: topology.fenced.iter().map(|node| node.0).collect(),
            hub: self.hub_name().into(),
            regions: topology.by_priority().chain(topology.terms.retiring.iter().copied()).map(region).collect(),
            is_strong: topology.in_force.level == ConsistencyLevel::Strong,
            sets: sets.collect(),
        }
    }
}

pub fn give_up(draft: &mut Draft, given_up: &GiveUp) {
    let mut topology = (*draft.catalog.topology).clone();
    for node in given_up.members.iter().copied().map(NodeId) {
        topology.fenced.insert(node);
        topology.nodes.entry(node).and_modify(|member| member.lost = true);
    }
    topology.given_up.extend(&given_up.regions);
    let mut needs_epoch = given_up.epoch_seen > topology.epoch;
    for lost in &given_up.sets {
        let Some((region, placement)) =
            topology.region_named(&lost.region).zip(draft.catalog.placements.get(&lost.partition))
        else {
            continue;
        };
        if placement
            .sets
            .get(&region)
            .is_some_and(|set| set.replicas().any(|ReplicaId(id)| lost.replicas.contains(&id)))
        {
            let mut placement = Placement::clone(placement);
            placement.sets.remove(&region);
            draft.set_placement(placement);
            // Its next replicas take over as a new hub would, which fills them from the other regions.
            needs_epoch |= region == topology.hub;
        }
    }
    if needs_epoch {
        topology.epoch = (topology.epoch.max(given_up.epoch_seen) + 1).min(Lsn::EPOCH_MAX);
    }
    if given_up.revision_seen > topology.terms.revision {
        topology.terms.revision = given_up.revision_seen + 1;
    }
    if topology != *draft.catalog.topology {
        topology.nodes_used += IDS_SKIPPED;
        topology.replicas_used += IDS_SKIPPED;
        draft.set_topology(topology);
    }
}
