//! The leader's decisions about splits: which partitions are too busy or too large, and when each region changes over.
//!
//! 1. A partition is marked, and its replicas make duplicates of their rows.
//! 2. Once those of every region that is not offline have, the children take its place, and are *handed down* their
//!    replica sets in those regions, on the same nodes. A region that is offline keeps the parent until it can follow.
//! 3. The parent's set in a region goes once the children's have leaders there, and the parent with its last set.

use std::sync::Arc;

use orrery_model::{ContainerId, Epk, EpkRange, PartitionId, RangeId, RegionId};

use super::draft::Draft;
use super::health::Observations;
use crate::ids::{NodeId, ReplicaId};
use crate::state::{Catalog, Placement, Range, ReplicaSet};

/// Each takes disk space and some of its nodes' time.
const UNDER_WAY_MAX: usize = 4;
const UNITS_PER_PARTITION_MAX: u32 = 10_000;

pub fn decide(draft: &mut Draft, seen: &Observations) {
    let is_involved = |placement: &&Arc<Placement>| placement.is_splitting || !placement.children.is_empty();
    for partition in draft.catalog.placements.values().filter(is_involved).map(|one| one.partition).collect::<Vec<_>>()
    {
        // Its own parent's turn may just have changed it.
        let Some(parent) = draft.catalog.placements.get(&partition).cloned() else { continue };
        if !parent.children.is_empty() {
            follow_through(draft, seen, &parent);
        } else if !parent.retired && is_ready_everywhere(&draft.catalog, seen, &parent) {
            split(draft, seen, &parent);
        }
    }
    let catalog = &draft.catalog;
    let under_way = catalog.live_placements().filter(|placement| placement.is_splitting).count();
    let due = catalog.schema().containers().flat_map(|container| due(catalog, seen, container.id));
    for placement in due.take(UNDER_WAY_MAX.saturating_sub(under_way)).cloned().collect::<Vec<_>>() {
        tracing::info!(partition = %placement.partition, "preparing to split");
        draft.set_placement(Placement { is_splitting: true, ..Placement::clone(&placement) });
    }
}

/// Whether a split of the container is due or under way, in the regions that are not offline.
pub fn is_pending(catalog: &Catalog, seen: &Observations, container: ContainerId) -> bool {
    let (topology, mut all) = (&catalog.topology, catalog.lineage_of(container));
    let at_hub = |placement: &Placement| seen.last_word(placement.partition, topology.hub);
    !due(catalog, seen, container).is_empty()
        || all.any(|placement| match placement.children.is_empty() {
            true => {
                placement.is_splitting || at_hub(placement).is_some_and(|set| set.follows.is_some() && !set.is_pruned)
            }
            false => placement.sets.keys().any(|region| !topology.is_offline(*region)),
        })
}

/// Those that are too large, and as many of the widest as the container's throughput asks for.
fn due<'a>(catalog: &'a Catalog, seen: &Observations, container: ContainerId) -> Vec<&'a Arc<Placement>> {
    let at_hub = |placement: &Placement| seen.set(placement.partition, catalog.topology.hub);
    let (marked, mut others): (Vec<_>, Vec<_>) = catalog.placements_of(container).partition(|one| one.is_splitting);
    let throughput = catalog.schema().throughput(container).filter(|throughput| !throughput.shared);
    let wanted = throughput.map_or(0, |throughput| throughput.units_per_second.div_ceil(UNITS_PER_PARTITION_MAX));
    let lacking = (wanted as usize).saturating_sub(2 * marked.len() + others.len());

    others.sort_by_key(|placement| placement.range.parents.len());
    let halvable = others.iter().filter(|placement| hash_middle(catalog, placement).is_some());
    let busy: Vec<_> = halvable.take(lacking).map(|placement| placement.partition).collect();
    others.retain(|placement| {
        at_hub(placement).is_some_and(|set| set.is_pruned && (set.is_oversized || busy.contains(&placement.partition)))
    });
    let ids_left = (RangeId::MAX.0 + 1).saturating_sub(next_id(catalog, container).0) as usize;
    others.truncate((ids_left / 2).saturating_sub(marked.len()));
    others
}

/// The newest ranges of a container are always in use.
fn next_id(catalog: &Catalog, container: ContainerId) -> RangeId {
    RangeId(catalog.placements_of(container).last().map_or(0, |newest| newest.range.id.0 + 1))
}

fn hash_middle(catalog: &Catalog, placement: &Placement) -> Option<Epk> {
    catalog.schema().container(placement.partition.container)?.settings.partition_key.middle(&placement.range.keys)
}

/// Whether the region's replicas stand still, and those that live have their duplicates.
fn is_ready(catalog: &Catalog, seen: &Observations, parent: &Placement, region: RegionId) -> bool {
    let Some((set, report)) = parent.sets.get(&region).zip(seen.set(parent.partition, region)) else { return false };
    let living = set.wanted.iter().filter_map(|replica| seen.node(replica.node()));
    set.leaving.is_empty()
        && set.is_settled(report.settled_voters.as_deref())
        && !catalog.awaits_ancestor(parent, region)
        && living.clone().count() * 2 > set.wanted.len()
        && living.into_iter().all(|node| node.duplicates.iter().any(|own| own.partition == parent.partition))
}

fn is_ready_everywhere(catalog: &Catalog, seen: &Observations, parent: &Placement) -> bool {
    let topology = &catalog.topology;
    let mut awaited = topology.regions.keys().filter(|id| **id == topology.hub || !topology.is_offline(**id));
    awaited.all(|region| is_ready(catalog, seen, parent, *region))
}

/// By size for a partition that is too large, since a hierarchical key can put all of it under one hash.
fn boundary(catalog: &Catalog, seen: &Observations, parent: &Placement) -> Option<Epk> {
    let at_hub = seen.set(parent.partition, catalog.topology.hub)?;
    let duplicate = seen.node(at_hub.leader)?.duplicates.iter().find(|own| own.partition == parent.partition);
    let keys = &parent.range.keys;
    let by_size = duplicate.and_then(|duplicate| duplicate.middle.clone());
    let by_size = by_size.filter(|middle| at_hub.is_oversized && keys.min < *middle && *middle < keys.max);
    by_size.or_else(|| hash_middle(catalog, parent))
}

fn split(draft: &mut Draft, seen: &Observations, parent: &Placement) {
    let mut parent = Placement { is_splitting: false, ..parent.clone() };
    let Some(middle) = boundary(&draft.catalog, seen, &parent) else { return draft.set_placement(parent) };
    let (container, EpkRange { min, max }) = (parent.partition.container, parent.range.keys.clone());
    let first = next_id(&draft.catalog, container).0;
    let halves = [EpkRange { min, max: middle.clone() }, EpkRange { min: middle, max }];
    for (id, keys) in (first..).map(RangeId).zip(halves) {
        let parents = [&parent.range.parents[..], &[parent.range.id]].concat();
        draft.set_placement(Placement::new(container, Range { id, keys, parents }));
        parent.children.push(id);
    }
    tracing::info!(partition = %parent.partition, children = ?parent.children, "splitting");
    draft.set_placement(parent.clone());
    follow_through(draft, seen, &parent);
}

fn follow_through(draft: &mut Draft, seen: &Observations, parent: &Placement) {
    let mut next = parent.clone();
    for (region, set) in &parent.sets {
        let catalog = &draft.catalog;
        if !catalog.is_handed_down(parent.partition, *region) {
            if !parent.retired && is_ready(catalog, seen, parent, *region) {
                hand_down(draft, seen, parent, (*region, set));
            }
            continue;
        }
        // A replica that is down may never hear of the freeze. It is refilled by the children instead.
        let is_incomplete = set.wanted.iter().any(|replica| seen.node(replica.node()).is_none());
        let has_started = |child: &Arc<Placement>| {
            seen.set(child.partition, *region).is_some_and(|report| report.all_in_step || is_incomplete)
        };
        if catalog.children_of(parent.partition).all(has_started) {
            next.sets.remove(region);
        }
    }
    let catalog = &draft.catalog;
    let is_spent = next.sets.is_empty() && catalog.ancestors_of(parent).next().is_none();
    if is_spent || (parent.retired && catalog.children_of(parent.partition).next().is_none()) {
        draft.remove_placement(parent.partition);
    } else if next != *parent {
        draft.set_placement(next);
    }
}

fn hand_down(draft: &mut Draft, seen: &Observations, parent: &Placement, (region, set): (RegionId, &ReplicaSet)) {
    let mut topology = (*draft.catalog.topology).clone();
    let mut nodes: Vec<NodeId> = set.wanted.iter().map(|replica| replica.node()).collect();
    for &range in &parent.children {
        let Some(child) = draft.catalog.placements.get(&PartitionId { range, ..parent.partition }) else { continue };
        nodes.sort_by_key(|node| seen.node(*node).is_none());
        let founders: Vec<ReplicaId> = nodes.iter().map(|node| topology.new_replica(*node)).collect();
        let mut child = Placement::clone(child);
        child.sets.insert(region, ReplicaSet { inherits: true, ..ReplicaSet::found(founders) });
        draft.set_placement(child);
        // The second child is led from another node.
        nodes.rotate_left(1);
    }
    draft.set_topology(topology);
}
