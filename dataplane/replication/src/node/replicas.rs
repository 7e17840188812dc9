//! Keeps the node's replicas to those that the catalog places on it.

use std::collections::BTreeSet;
use std::sync::Arc;

use orrery_store::{Result, StoreError};

use super::Node;
use crate::api::Event;
use crate::catalog::CatalogReplica;
use crate::env::Env;
use crate::group::Group;
use crate::ids::GroupId;
use crate::partition::PartitionReplica;
use crate::state::{Membership, Placement, SplitPhase};

impl Node {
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
            Some(_) => self.rewind(0)?,
            None if env.marks.is_rewound() => env.event(Event::Rewound),
            None => {}
        }
        self.follow_placements()
    }

    /// Says whether the node may go on. It may not if it would have to drop rows of which no quorum has a copy.
    fn place_replicas(&mut self) -> Result<bool> {
        let (topology, region) = (self.env.catalog.topology.clone(), self.env.region());
        let regions = || self.partitions.values().map(PartitionReplica::region).chain(region);
        let is_orphaned =
            (region.is_none() && !self.unplaced.is_empty()) || regions().any(|one| topology.given_up.contains(&one));
        if topology.fenced.contains(&self.env.me) || (is_orphaned && self.holds_rows()) {
            self.fence("the account has gone on without its region, or without this member");
            return Ok(false);
        }
        for group in std::mem::take(&mut self.unplaced) {
            let is_newest =
                |partition| self.partitions.get(&partition).is_none_or(|other| other.group.id() < group.id());
            match group.group_id().partition().filter(|partition| is_newest(*partition)).zip(region) {
                Some((partition, region)) => {
                    let mut replica = PartitionReplica::new(group, partition, region);
                    replica.contain(&mut self.env, PartitionReplica::absorb)?;
                    self.partitions.insert(partition, replica).into_iter().for_each(|older| older.close(&mut self.env));
                }
                None => group.destroy(&mut self.env),
            }
        }
        // Its replicas' successors were filled in the time that the disk has lost, and the others' disks may have too.
        let has_missed_a_move = self.env.marks.is_rewound()
            && self.partitions.values().any(|replica| {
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

    pub(super) fn follow_placements(&mut self) -> Result<()> {
        if self.env.catalog.topology.regions.is_empty() || !self.place_replicas()? {
            return Ok(());
        }
        let env = &mut self.env;
        let (catalog, me, region) = (env.catalog.clone(), env.me, env.region());
        let set_of = |partition| catalog.replica_set(partition, region?);
        let dropped: Vec<_> = self.partitions.extract_if(.., |_, replica| !is_placed(env, replica)).collect();
        dropped.into_iter().for_each(|(_, replica)| replica.close(env));

        let held: BTreeSet<_> = self.partitions.keys().copied().collect();
        let mut children = Vec::new();
        for parent in self.partitions.values_mut() {
            if parent.can_divide(env) {
                children.extend(parent.divide(env, |child| held.contains(&child))?);
            }
        }
        self.partitions.extend(children.into_iter().map(|child| (child.partition(), child)));

        // A parent comes before its children.
        for (&partition, placement) in &catalog.placements {
            let Some((set, region)) = set_of(partition).zip(region) else { continue };
            let Some(id) = set.replicas().find(|replica| replica.node() == me) else { continue };
            // An heir waits for its parent's rows. If they will not come, it starts empty like any new replica.
            let may_bequeath = |parent: &Arc<Placement>| {
                self.partitions.get(&parent.partition).is_some_and(|parent| parent.split_phase() != SplitPhase::Divided)
            };
            let awaits_rows = set.inherits && catalog.ancestors_of(placement).any(may_bequeath);
            if awaits_rows || self.partitions.contains_key(&partition) {
                continue;
            }
            let is_founder = set.founders.contains(&id) && !set.inherits;
            let founding = is_founder.then(|| (Membership::new(set.founders.clone(), Vec::new(), 0), Vec::new()));
            let mut group = Group::create(env, GroupId::Partition(partition), id, founding)?;
            if let Some(first) = set.founders.first().filter(|_| is_founder) {
                group.elect_first_leader(env, *first);
            }
            self.partitions.insert(partition, PartitionReplica::new(group, partition, region));
        }
        self.touched.extend(self.partitions.keys());
        Ok(())
    }
}

fn is_placed(env: &Env, replica: &PartitionReplica) -> bool {
    let set = env.region().and_then(|region| env.catalog.replica_set(replica.partition(), region));
    set.is_some_and(|set| set.replicas().any(|placed| placed == replica.group.id()))
}
