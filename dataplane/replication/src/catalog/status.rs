//! Describes the account for people: where it stands, what it is waiting for, and what deserves attention.

use std::time::Duration;

use orrery_model::status::{AccountStatus, ContainerStatus, NodeState, RegionState, RegionStatus};
use orrery_model::{ConsistencyLevel, ContainerId, Lsn, RegionId};

use super::health::Observations;
use super::splits;
use crate::env::Env;
use crate::group::Group;
use crate::ids::{NodeId, ReplicaId};
use crate::message::PartitionReport;
use crate::state::{Catalog, Placement, REPLICAS, ReplicaSet, desired_nodes};

/// About 8,000 km, beyond which Azure refuses Strong.
const STRONG_ROUND_TRIP_MAX: Duration = Duration::from_millis(80);

/// Whether every partition follows at least this version of the container, in the hub and in every online region.
pub fn is_served(catalog: &Catalog, seen: &Observations, container: ContainerId, version: u64) -> bool {
    let online = catalog.topology.regions.iter().filter(|(_, region)| region.state == RegionState::Online);
    online.map(|(id, _)| *id).chain([catalog.topology.hub]).all(|region| {
        let follows = |placement: &Placement| seen.set(placement.partition, region).and_then(|set| set.follows);
        catalog.placements_of(container).all(|placement| follows(placement).is_some_and(|(_, have)| have >= version))
    })
}

/// What one node can say from its own copy of the catalog.
pub fn local_status(env: &Env) -> AccountStatus {
    let mut status = describe(&env.catalog, &Observations::new(env.now), &|_| false);
    status.warnings = vec![format!("{} cannot reach the catalog's leader, so this may be out of date.", env.name)];
    status.warnings.extend(full_disk(env).into_iter().chain(env.problems.iter().cloned()));
    status
}

pub fn account_status(env: &Env, group: &Group, seen: &Observations) -> AccountStatus {
    let catalog = &*env.catalog;
    let wanted = catalog.topology.catalog_membership(|node| catalog.holds_replica(node));
    let settled = wanted.same_members(group.membership());
    let voters_in_step = wanted.voters.iter().all(|voter| group.is_in_step(env, *voter));
    let in_step = |node: NodeId| {
        let replica = ReplicaId::of_catalog(node);
        group.is_in_step(env, replica) && (voters_in_step || !wanted.voters.contains(&replica))
    };
    let mut status = describe(catalog, seen, &in_step);
    status.authoritative = true;
    status.pending = pending(catalog, seen);
    status.pending.extend((!settled).then(|| "The catalog is changing its members.".into()));
    status.warnings = full_disk(env).into_iter().chain(warnings(catalog, seen)).collect();
    status.warnings.extend(seen.health().flat_map(|(_, health)| health.problems.iter().cloned()));
    for (partition, regions) in seen.audits.diverged().iter().filter(|(one, _)| catalog.range(**one).is_some()) {
        status.diverged_partitions += 1;
        let names: Vec<_> = regions.iter().map(|region| catalog.topology.region_name(*region)).collect();
        status.warnings.push(format!(
            "The copies of {} in {} differ. A replica that most of its set contradicts is refilled by itself. If this \
             stays, back each region up, then remove the one that is wrong and add it again.",
            catalog.describe(*partition),
            names.join(" and ")
        ));
    }
    let diverged = status.diverged_partitions;
    status.pending.extend((diverged > 0).then(|| format!("{diverged} partitions have copies that differ.")));
    status
}

fn full_disk(env: &Env) -> Option<String> {
    let node = env.full_disk.as_ref()?;
    Some(format!("The disk of {node} is full, so writes that need room are refused. Delete items, or enlarge it."))
}

fn describe(catalog: &Catalog, seen: &Observations, follows_catalog: &dyn Fn(NodeId) -> bool) -> AccountStatus {
    let topology = &*catalog.topology;
    let node = |name: &str| {
        let member = topology.nodes.iter().rfind(|(_, member)| *member.name == *name);
        let state = member.map(|(id, member)| node_state(catalog, seen, *id, member.region, follows_catalog(*id)));
        NodeState { name: name.into(), ..state.unwrap_or_default() }
    };
    // Those that are wanted, then those that are still members.
    let names_in = |region: Option<RegionId>| {
        let region_name = region.map(|id| topology.region_name(id));
        let wanted = desired_nodes(&topology.desired).filter(|(name, _)| *name == region_name.as_deref());
        let mut names: Vec<&str> = wanted.map(|(_, node)| &*node.name).collect();
        for member in topology.nodes.values().filter(|member| member.region == region) {
            names.extend((!names.contains(&&*member.name)).then_some(&*member.name));
        }
        names
    };
    let region = |id: RegionId| {
        let region = &topology.regions[&id];
        let lags = || seen.seen_from_hub(catalog, id).flatten();
        let sets = catalog.live_placements().filter_map(|placement| seen.last_word(placement.partition, id));
        RegionStatus {
            name: region.name.to_string(),
            endpoint: region.endpoint.clone(),
            state: region.state,
            serving: seen.is_serving(catalog, id),
            lag_writes: lags().map(|peer| peer.lag_writes).sum(),
            lag_ms: lags().map(|peer| peer.lag_age.as_millis() as u64).max().unwrap_or_default(),
            unconfirmed_writes: sets.map(|set| set.unconfirmed_writes).sum(),
            hub_round_trip_ms: seen.round_trip(catalog, topology.hub, id).map(|time| time.as_millis() as u32),
            nodes: names_in(Some(id)).into_iter().map(node).collect(),
        }
    };
    let containers = catalog.schema().containers().map(|container| {
        let at_hub = catalog.placements_of(container.id).filter_map(|one| seen.last_word(one.partition, topology.hub));
        ContainerStatus {
            database: container.database.clone(),
            id: container.name.clone(),
            partitions: catalog.placements_of(container.id).count() as u32,
            serving: is_served(catalog, seen, container.id, container.version),
            conflict_depth: at_hub.map(|set| set.conflict_depth).sum(),
        }
    });
    AccountStatus {
        name: topology.desired.name.clone(),
        generation: topology.desired.generation,
        hub: catalog.hub_name().into(),
        epoch: topology.epoch,
        policy: topology.in_force,
        write_regions: catalog.write_regions().map(|id| topology.region_name(id).to_string()).collect(),
        regions: topology.by_priority().chain(topology.terms.retiring.iter().copied()).map(region).collect(),
        witness: names_in(None).first().map(|name| node(name)),
        containers: containers.collect(),
        abandoned: topology.abandoned.iter().map(ToString::to_string).collect(),
        ..AccountStatus::default()
    }
}

fn node_state(
    catalog: &Catalog,
    seen: &Observations,
    id: NodeId,
    region: Option<RegionId>,
    follows: bool,
) -> NodeState {
    let up = seen.node(id).is_some();
    let mut state = NodeState { up, in_sync: up && follows && !seen.is_mending(id), ..NodeState::default() };
    for placement in catalog.live_placements() {
        let Some((region, set)) = region.and_then(|id| Some((id, placement.sets.get(&id)?))) else { continue };
        if set.replicas().any(|replica| replica.node() == id) {
            let report = seen.set(placement.partition, region);
            state.replicas += 1;
            state.leaders += u32::from(report.is_some_and(|report| report.leader == id));
            state.in_sync &= report.is_some_and(|report| report.all_in_step) && set.leaving.is_empty();
        }
    }
    state
}

fn pending(catalog: &Catalog, seen: &Observations) -> Vec<String> {
    let topology = &*catalog.topology;
    let mut pending = Vec::new();
    for (_, node) in desired_nodes(&topology.desired).filter(|(_, node)| topology.member_named(&node.name).is_none()) {
        pending.push(format!("{} has not joined yet.", node.name));
    }
    for (id, region) in &topology.regions {
        let (members, count) = topology.wanted_members(*id);
        let is_placed = |placement: &Placement| {
            let voters = |set: &PartitionReport| set.settled_voters.as_ref().map(Vec::len);
            placement.sets.get(id).is_some_and(|set| {
                set.leaving.is_empty()
                    && set.wanted.len() == count.min(REPLICAS)
                    && set.wanted.iter().all(|replica| members.contains(&replica.node()))
                    && seen.set(placement.partition, *id).is_none_or(|report| voters(report) == Some(set.wanted.len()))
            })
        };
        let moving = catalog.live_placements().filter(|placement| !is_placed(placement)).count();
        if topology.terms.retiring.contains(id) {
            pending.push(format!("{} is draining before it is removed.", region.name));
        } else if !region.caught_up || region.state == RegionState::Joining {
            pending.push(format!("{} is catching up.", region.name));
        } else if moving > 0 {
            pending.push(format!("{moving} replica sets in {} are changing their members.", region.name));
        } else if super::placement::has_moves_due(catalog, seen, *id) {
            pending.push(format!("The replicas in {} are being spread evenly.", region.name));
        }
    }
    for container in catalog.schema().containers().filter(|container| splits::is_pending(catalog, seen, container.id)) {
        pending.push(format!(
            "{}/{} is splitting partitions. Each of their nodes needs room for a second copy meanwhile.",
            container.database, container.name
        ));
    }
    if topology.in_force != topology.desired.policy || topology.terms.merges != topology.in_force.multi_region_writes {
        pending.push("The regions are draining before the new consistency policy comes into force.".into());
    }
    let preferred = topology.preferred_hub().filter(|preferred| *preferred != topology.hub);
    if let Some(preferred) = preferred.filter(|_| !topology.awaits_failback) {
        pending.push(format!("The hub moves to {} once that has caught up.", topology.region_name(preferred)));
    }
    if !seen.all_sets(catalog, topology.hub, |set| set.lsn.epoch() == topology.epoch && set.follows.is_some()) {
        pending.push(format!("{} does not yet lead every partition as the hub.", catalog.hub_name()));
    }
    pending
}

fn warnings(catalog: &Catalog, seen: &Observations) -> Vec<String> {
    let topology = &*catalog.topology;
    let mut warnings = Vec::new();
    for (id, region) in topology.regions.iter().filter(|(_, region)| region.caught_up) {
        let name = &region.name;
        let is_lost = |replica: &ReplicaId| topology.nodes.get(&replica.node()).is_none_or(|node| node.lost);
        let beyond_repair = catalog.live_placements().any(|placement| {
            let lost_half = |set: &ReplicaSet| set.replicas().filter(is_lost).count() * 2 >= set.wanted.len();
            seen.set(placement.partition, *id).is_none() && placement.sets.get(id).is_some_and(lost_half)
        });
        if beyond_repair {
            warnings.push(format!(
                "A replica set in {name} has lost half of its disks and cannot elect a leader. Bring their volumes \
                 back or, if they are gone for good, recover the account from the replicas that are left."
            ));
        }
        if *id == topology.hub && seen.is_down(catalog, *id) && topology.regions.len() > 1 {
            warnings.push(format!(
                "The hub, {name}, is down. To move it now and strand the writes that only it has, put another region \
                 first in priority and force a failover to it. Under Strong, that region must be online."
            ));
        } else if matches!(region.state, RegionState::Offline | RegionState::Leaving) {
            warnings.push(format!("{name} is offline: the hub does not wait for it."));
        }
        for (other, far) in topology.regions.range(*id..).skip(1) {
            let round_trip = seen.round_trip(catalog, *id, *other).filter(|time| *time > STRONG_ROUND_TRIP_MAX);
            if let Some(time) = round_trip.filter(|_| topology.desired.policy.level == ConsistencyLevel::Strong) {
                warnings.push(format!(
                    "{name} and {} are {} ms apart, more than 80 ms (about 8,000 km): a Strong write waits for the \
                     round trip to the farthest region.",
                    far.name,
                    time.as_millis()
                ));
            }
        }
    }
    if let Some(preferred) = topology.preferred_hub().filter(|_| topology.awaits_failback) {
        let name = topology.region_name(preferred);
        warnings.push(format!("The hub has failed over. It returns to {name} once that has been online for a while."));
    }
    if topology.epoch + 100 > Lsn::EPOCH_MAX {
        warnings.push(format!("The account can fail over only {} more times.", Lsn::EPOCH_MAX - topology.epoch));
    }
    warnings
}
