//! Keeps the node's replicas to those that the catalog places on it.

use std::collections::BTreeSet;
use std::sync::Arc;

use orrery_store::{Result, StoreError};

use super::catalog_lane::{CatalogLane, Stopped};
use crate::api::Event;
use crate::catalog::CatalogReplica;
use crate::env::Env;
use crate::group::Group;
use crate::ids::GroupId;
use crate::partition::PartitionReplica;
use crate::state::{Membership, Placement, SplitPhase};

impl CatalogLane {
    pub(super) fn open_replicas(&mut self) -> Result<()> {
        let env = &mut self.env;
        let (groups, loss) = Group::open_all(env)?;
        for group in groups {
            match group.group_id() {
                // The node stopped while it was dropping the empty replicas that it had held under an earlier id.
                _ if group.id().node() != env.me => group.destroy(env),
                GroupId::Catalog => self.catalog = Some(CatalogReplica::new(env, group)),
                GroupId::Partition(_) => self.unplaced.push(group),
            }
        }
        self.catalog.iter_mut().try_for_each(|catalog| catalog.absorb(env).map(drop))?;
        let has_lost_catalog = self.catalog.as_ref().is_some_and(|catalog| {
            catalog.group.is_void() && catalog.group.membership().all().all(|replica| replica.node() == env.me)
        });
        // Nothing has been written yet, so a node that no other can help leaves its disk as it found it.
        match loss {
            Some(loss) if env.catalog.topology.nodes.len() == 1 || has_lost_catalog => return Err(loss),
            None if has_lost_catalog => {
                return Err(StoreError::Corrupt("the only copy of the catalog is damaged".into()));
            }
            // Before the batch that puts the salvaged logs in place.
            Some(_) => {
                let salvage = std::mem::take(&mut env.batch);
                self.rewind(0)?;
                let later = std::mem::replace(&mut self.env.batch, salvage);
                self.env.batch.append(later);
            }
            None if env.marks.is_rewound() => env.event(Event::Rewound),
            None => {}
        }
        self.follow_placements()
    }

    pub(super) fn follow_placements(&mut self) -> Result<()> {
        if self.env.catalog.topology.regions.is_empty() {
            return Ok(());
        }
        self.stop_lanes(|own, stopped| {
            if own.place_replicas(stopped)? {
                drop_unplaced(&own.env, stopped);
                divide_parents(stopped)?;
                create_placed(&own.env, stopped)?;
            }
            let windows = stopped.replicas().map(|replica| (replica.partition(), replica.window().clone()));
            own.windows.store(Arc::new(windows.collect()));
            Ok(())
        })
    }

    /// Says whether the node may go on. It may not if it would have to drop rows of which no quorum has a copy.
    fn place_replicas(&mut self, stopped: &mut Stopped<'_>) -> Result<bool> {
        let (topology, region) = (self.env.catalog.topology.clone(), self.env.region());
        let regions = || stopped.replicas().map(PartitionReplica::region).chain(region);
        let is_orphaned =
            (region.is_none() && !self.unplaced.is_empty()) || regions().any(|one| topology.given_up.contains(&one));
        let holds_rows = || {
            stopped
                .replicas()
                .map(|replica| &replica.group)
                .chain(&self.unplaced)
                .any(|group| group.applied_index() > 0)
        };
        if topology.fenced.contains(&self.env.me) || (is_orphaned && holds_rows()) {
            self.fence("the account has gone on without its region, or without this member");
            return Ok(false);
        }
        for group in std::mem::take(&mut self.unplaced) {
            let is_newest = |partition| stopped.replica(partition).is_none_or(|other| other.group.id() < group.id());
            match group.group_id().partition().filter(|partition| is_newest(*partition)).zip(region) {
                Some((partition, region)) => adopt(stopped, PartitionReplica::new(group, partition, region))?,
                None => group.destroy(&mut self.env),
            }
        }
        // Its replicas' successors were filled in the time that the disk has lost, and the others' disks may have too.
        let has_missed_a_move = self.env.marks.is_rewound()
            && stopped.replicas().any(|replica| {
                let has_rows = replica.group.applied_index() > 0 && replica.split_phase() != SplitPhase::Divided;
                let is_wanted = self.env.catalog.schema().container(replica.partition().container).is_some();
                // One whose own log has taken its vote away has seen its successor filled.
                let is_voter = replica.group.membership().voters.contains(&replica.group.id());
                has_rows && is_wanted && is_voter && !is_placed(&self.env, replica)
            });
        if has_missed_a_move {
            self.fence("its disk has gone back to before its replicas were moved or split");
        }
        Ok(!has_missed_a_move)
    }
}

/// For a replica whose rows are on the disk.
fn adopt(stopped: &mut Stopped<'_>, replica: PartitionReplica) -> Result<()> {
    let (partition, lane) = (replica.partition(), stopped.of(replica.partition()));
    lane.add(replica);
    lane.with_replica(partition, PartitionReplica::absorb)
}

fn drop_unplaced(env: &Env, stopped: &mut Stopped<'_>) {
    let dropped = stopped.replicas().filter(|replica| !is_placed(env, replica)).map(PartitionReplica::partition);
    Vec::from_iter(dropped).into_iter().for_each(|partition| stopped.of(partition).close(partition));
}

fn divide_parents(stopped: &mut Stopped<'_>) -> Result<()> {
    let frozen = stopped.replicas().filter(|replica| replica.split_phase() == SplitPhase::Frozen);
    for parent in Vec::from_iter(frozen.map(PartitionReplica::partition)) {
        let held: BTreeSet<_> = stopped.replicas().map(PartitionReplica::partition).collect();
        let Some((parent, env)) = stopped.of(parent).touch(parent).filter(|(parent, env)| parent.can_divide(env))
        else {
            continue;
        };
        let children = parent.divide(env, |child| held.contains(&child))?;
        // A child may go to another lane, which must find its rows.
        env.write()?;
        children.into_iter().try_for_each(|child| adopt(stopped, child))?;
    }
    Ok(())
}

fn create_placed(env: &Env, stopped: &mut Stopped<'_>) -> Result<()> {
    let (catalog, Some(region)) = (&env.catalog, env.region()) else { return Ok(()) };
    // A parent comes before its children.
    for (&partition, placement) in &catalog.placements {
        let Some(set) = placement.sets.get(&region) else { continue };
        let Some(id) = set.replicas().find(|replica| replica.node() == env.me) else { continue };
        // An heir waits for its parent's rows. If they will not come, it starts empty like any new replica.
        let may_bequeath = |parent: &Arc<Placement>| {
            stopped.replica(parent.partition).is_some_and(|parent| parent.split_phase() != SplitPhase::Divided)
        };
        if stopped.replica(partition).is_some() || (set.inherits && catalog.ancestors_of(placement).any(may_bequeath)) {
            continue;
        }
        let (lane, is_founder) = (stopped.of(partition), set.founders.contains(&id) && !set.inherits);
        let founding = is_founder.then(|| (Membership::new(set.founders.clone(), Vec::new(), 0), Vec::new()));
        let mut group = Group::create(&mut lane.env, GroupId::Partition(partition), id, founding)?;
        if let Some(first) = set.founders.first().filter(|_| is_founder) {
            group.elect_first_leader(&mut lane.env, *first);
        }
        lane.add(PartitionReplica::new(group, partition, region));
    }
    Ok(())
}

fn is_placed(env: &Env, replica: &PartitionReplica) -> bool {
    let set = env.region().and_then(|region| env.catalog.replica_set(replica.partition(), region));
    set.is_some_and(|set| set.replicas().any(|placed| placed == replica.group.id()))
}
