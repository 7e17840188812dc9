//! The leader's decisions about replicas: which nodes hold each partition, and which of them leads it.

use std::collections::BTreeMap;
use std::sync::Arc;

use orrery_model::{RangeId, RegionId};

use super::draft::Draft;
use super::health::Observations;
use super::splits;
use crate::ids::{NodeId, ReplicaId};
use crate::state::{Catalog, Membership, Placement, REPLICAS, Range, ReplicaSet, Topology};

/// Moves for the sake of balance or of a node that is leaving, under way at once in one region.
const MOVES_MAX: usize = 2;

pub fn decide(draft: &mut Draft, seen: &Observations, catalog_members: &Membership) {
    follow_schema(draft, seen);
    splits::decide(draft, seen);
    let mut topology = (*draft.catalog.topology).clone();
    for region in draft.catalog.topology.clone().regions.keys() {
        place_replicas(draft, &mut topology, seen, *region);
    }
    let wanted = topology.catalog_membership(|node| draft.catalog.holds_replica(node));
    topology.nodes.retain(|node, _| {
        wanted.all().chain(catalog_members.all()).any(|replica| replica.node() == *node)
            || draft.catalog.holds_replica(*node)
    });
    draft.set_topology(topology);
}

/// Gives each new container its partitions, and retires those of a deleted one.
fn follow_schema(draft: &mut Draft, seen: &Observations) {
    let catalog = &draft.catalog;
    let (mut changed, mut gone) = (Vec::new(), Vec::new());
    for container in catalog.schema().containers().filter(|new| catalog.placements_of(new.id).next().is_none()) {
        for (number, keys) in (0..).zip(container.initial_ranges()) {
            changed.push(Placement::new(container.id, Range { id: RangeId(number), keys, parents: Vec::new() }));
        }
    }
    for placement in catalog.placements.values() {
        let is_sealed = |region: &RegionId| seen.set(placement.partition, *region).is_some_and(|set| set.sealed);
        let retired = catalog.schema().container(placement.partition.container).is_none();
        let is_listed = |region: &RegionId| catalog.topology.regions.contains_key(region);
        let is_closed = || placement.sets.keys().all(|id| is_sealed(id) || catalog.topology.is_offline(*id));
        if placement.retired && placement.children.is_empty() && is_closed() {
            gone.push(placement.partition);
        } else if retired != placement.retired || !placement.sets.keys().all(is_listed) {
            let mut placement = Placement { retired, ..Placement::clone(placement) };
            placement.sets.retain(|region, _| is_listed(region));
            changed.push(placement);
        }
    }
    changed.into_iter().for_each(|placement| draft.set_placement(placement));
    gone.into_iter().for_each(|partition| draft.remove_placement(partition));
}

#[derive(Clone, Copy, Default)]
struct Load {
    replicas: usize,
    leaders: usize,
}

/// One region's nodes, and what they carry.
struct Planner<'a> {
    loads: BTreeMap<NodeId, Load>,
    set_size: usize,
    moves: usize,
    topology: &'a mut Topology,
    seen: &'a Observations,
}

/// The two ends of a split keep the same nodes while it lasts.
fn free_to_move(catalog: &Catalog, region: RegionId) -> impl Iterator<Item = &Arc<Placement>> {
    catalog.placements.values().filter(move |placement| {
        let is_in_use = placement.is_live() || (!placement.retired && placement.sets.contains_key(&region));
        is_in_use && !catalog.awaits_ancestor(placement, region) && !catalog.is_handed_down(placement.partition, region)
    })
}

/// Whether the next decision would move a replica of the region. Between two moves, nothing else shows that.
pub fn has_moves_due(catalog: &Catalog, seen: &Observations, region: RegionId) -> bool {
    let mut topology = (*catalog.topology).clone();
    let mut planner = Planner::new(catalog, &mut topology, seen, region);
    free_to_move(catalog, region).filter_map(|placement| placement.sets.get(&region)).any(|set| {
        let next = planner.improve(set, Some(&set.wanted));
        next.is_some_and(|next| !next.is_settled(Some(&set.wanted)))
    })
}

fn place_replicas(draft: &mut Draft, topology: &mut Topology, seen: &Observations, region: RegionId) {
    let mut planner = Planner::new(&draft.catalog, topology, seen, region);
    let catalog = &draft.catalog;
    for placement in free_to_move(catalog, region).cloned().collect::<Vec<_>>() {
        let before = placement.sets.get(&region);
        let report = seen.set(placement.partition, region);
        let after = match before {
            None => planner.found_set(),
            Some(set) => report.and_then(|report| planner.improve(set, report.settled_voters.as_deref())),
        };
        if let Some(after) = after {
            before.into_iter().for_each(|set| planner.count(set, usize::wrapping_sub));
            planner.count(&after, usize::wrapping_add);
            let mut placement = Placement::clone(&placement);
            placement.sets.insert(region, after);
            draft.set_placement(placement);
        }
    }
}

impl<'a> Planner<'a> {
    fn new(catalog: &Catalog, topology: &'a mut Topology, seen: &'a Observations, region: RegionId) -> Planner<'a> {
        let (nodes, wanted) = topology.wanted_members(region);
        let loads = nodes.into_iter().map(|node| (node, Load::default())).collect();
        let mut planner = Planner { loads, set_size: wanted.min(REPLICAS), moves: 0, topology, seen };
        let in_use =
            catalog.placements.values().filter(|one| !one.retired && !catalog.is_handed_down(one.partition, region));
        for set in in_use.filter_map(|placement| placement.sets.get(&region)) {
            planner.count(set, usize::wrapping_add);
        }
        planner
    }

    fn count(&mut self, set: &ReplicaSet, change: fn(usize, usize) -> usize) {
        self.moves = change(self.moves, usize::from(!set.leaving.is_empty()));
        for (place, replica) in set.wanted.iter().enumerate() {
            if let Some(load) = self.loads.get_mut(&replica.node()) {
                load.replicas = change(load.replicas, 1);
                load.leaders = change(load.leaders, usize::from(place == 0));
            }
        }
    }

    fn load(&self, replica: ReplicaId) -> Load {
        self.loads.get(&replica.node()).copied().unwrap_or_default()
    }

    fn is_up(&self, node: NodeId) -> bool {
        self.seen.node(node).is_some()
    }

    fn found_set(&mut self) -> Option<ReplicaSet> {
        if self.loads.len() < self.set_size.max(1) {
            return None;
        }
        let mut nodes: Vec<_> = self.loads.keys().copied().collect();
        nodes.sort_by_key(|node| (!self.is_up(*node), self.loads[node].replicas));
        nodes.truncate(self.set_size);
        nodes.sort_by_key(|node| (!self.is_up(*node), self.loads[node].leaders));
        Some(ReplicaSet::found(nodes.into_iter().map(|node| self.topology.new_replica(node)).collect()))
    }

    /// The next step for a set that has a leader, if it needs one.
    fn improve(&mut self, set: &ReplicaSet, voters: Option<&[ReplicaId]>) -> Option<ReplicaSet> {
        let settled = set.is_settled(voters);
        if settled && !set.leaving.is_empty() {
            return Some(ReplicaSet { leaving: Vec::new(), ..set.clone() });
        }
        let is_free = |node: &NodeId| self.is_up(*node) && set.replicas().all(|replica| replica.node() != *node);
        let lightest = self.loads.keys().copied().filter(is_free).min_by_key(|node| self.loads[node].replicas);
        let is_lost = |replica: &ReplicaId| self.topology.nodes.get(&replica.node()).is_none_or(|node| node.lost);
        let lost = set.wanted.iter().copied().find(is_lost);
        let unwanted = set.wanted.iter().copied().rfind(|replica| !self.loads.contains_key(&replica.node()));
        let may_move = settled && self.moves < MOVES_MAX;

        let has_returned = |replica: &ReplicaId| {
            self.loads.contains_key(&replica.node()) && set.wanted.iter().all(|wanted| wanted.node() != replica.node())
        };
        // The disk that stood in for another has given way to it again.
        if let Some((stand_in, returned)) = lost.zip(set.leaving.iter().copied().find(has_returned)) {
            let mut set = self.swap(set, Some(stand_in), None);
            set.leaving.retain(|replica| *replica != returned);
            set.wanted.push(returned);
            return Some(set);
        }
        if let Some(replica) = lost.or(unwanted) {
            if set.wanted.len() > self.set_size && (settled || lost.is_some()) {
                return Some(self.swap(set, Some(replica), None));
            }
            return lightest
                .filter(|_| may_move || lost.is_some())
                .map(|node| self.swap(set, Some(replica), Some(node)));
        }
        if !settled {
            return None;
        }
        let heaviest = set.wanted.iter().copied().max_by_key(|replica| self.load(*replica).replicas)?;
        match lightest {
            Some(node) if set.wanted.len() < self.set_size => Some(self.swap(set, None, Some(node))),
            Some(node) if may_move && self.load(heaviest).replicas > self.loads[&node].replicas + 1 => {
                Some(self.swap(set, Some(heaviest), Some(node)))
            }
            _ => self.balance_leader(set),
        }
    }

    fn swap(&mut self, set: &ReplicaSet, out: Option<ReplicaId>, into: Option<NodeId>) -> ReplicaSet {
        let mut set = set.clone();
        set.wanted.retain(|replica| Some(*replica) != out);
        set.wanted.extend(into.map(|node| self.topology.new_replica(node)));
        set.leaving.extend(out);
        set
    }

    fn balance_leader(&self, set: &ReplicaSet) -> Option<ReplicaSet> {
        let leaders = |place: usize| self.load(set.wanted[place]).leaders;
        let lightest =
            (0..set.wanted.len()).filter(|place| self.is_up(set.wanted[*place].node())).min_by_key(|p| leaders(*p))?;
        (leaders(0) > leaders(lightest) + 1).then(|| {
            let mut set = set.clone();
            set.wanted.swap(0, lightest);
            set
        })
    }
}
