//! The account's regions, nodes and replica sets, as the catalog stores them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use orrery_model::account::{DesiredAccount, DesiredNode, DiskId, Founding, Policy};
use orrery_model::status::RegionState;
use orrery_model::{ConsistencyLevel, Error, RegionId};
use serde::{Deserialize, Serialize};

use super::group::Membership;
use crate::ids::{NodeId, ReplicaId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    pub desired: DesiredAccount,
    pub regions: BTreeMap<RegionId, Region>,
    pub nodes: BTreeMap<NodeId, Member>,

    pub hub: RegionId,
    /// Rises whenever `hub` changes, so one epoch never has two hubs.
    pub epoch: u32,
    /// The hub before a planned failover, until every partition has taken over its log.
    pub handover_from: Option<RegionId>,
    /// The hub left its preferred region because of a fault, so it returns only once that has been well for a while.
    pub awaits_failback: bool,
    /// A request to force a failover acts once.
    pub force_spent: bool,
    /// The regions that were removed without having drained. Their disks may hold the only copy of some writes.
    pub abandoned: BTreeSet<Arc<str>>,
    /// Every region that has gone, or is to go, without draining. A node keeps what it holds of one.
    #[serde(default)]
    pub given_up: BTreeSet<RegionId>,
    /// The members that a recovery has given up. They never count again.
    #[serde(default)]
    pub fenced: BTreeSet<NodeId>,

    /// What the partitions are to follow, and what clients are promised. The promise is never the stronger.
    pub terms: Terms,
    pub in_force: Policy,

    /// The last ids that were given out. None is given twice, since old disks and messages may still bear it.
    pub regions_used: u16,
    pub nodes_used: u32,
    pub replicas_used: u32,
}

/// The account's settings as each partition's log carries them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// Rises with every change below. It is the version of session tokens.
    pub revision: u64,
    pub policy: Policy,
    /// Whether tentative writes may still arrive. It outlasts multi-region writes until they have drained.
    pub merges: bool,
    pub origins: BTreeSet<RegionId>,
    /// Regions on their way out, which take no more writes.
    pub retiring: BTreeSet<RegionId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Region {
    pub name: Arc<str>,
    pub endpoint: String,
    pub state: RegionState,
    /// Rises each time that it comes back from being offline. A lease, and membership of a partition, are for one.
    pub generation: u32,
    /// Whether it has ever been online.
    pub caught_up: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: Arc<str>,
    pub address: String,
    pub disk: DiskId,
    /// `None` for the witness.
    pub region: Option<RegionId>,
    /// Another disk now answers to its name, or a recovery has given it up. It stays listed until no group counts on
    /// it.
    pub lost: bool,
}

impl Topology {
    pub fn found(founding: &Founding) -> Result<Topology, Error> {
        let mut topology = Topology::default();
        topology.desire(founding.account.clone())?;
        for region in topology.regions.values_mut() {
            (region.state, region.caught_up) = (RegionState::Online, true);
        }
        topology.hub = topology.preferred_hub().unwrap_or_default();
        topology.in_force = topology.desired.policy;
        for (_, node) in desired_nodes(&founding.account) {
            let disk = founding.disks.iter().find(|(name, _)| *name == node.name);
            let missing = || Error::bad_request(format!("The founding record has no disk for {}.", node.name));
            topology.admit(&node.name, disk.ok_or_else(missing)?.1, None);
        }
        Ok(topology)
    }

    /// Takes in a new desired state. What needs no draining happens here; the leader's decisions do the rest.
    pub fn desire(&mut self, desired: DesiredAccount) -> Result<(), Error> {
        validate(&desired)?;
        let new_regions = desired.regions.iter().filter(|region| self.region_named(&region.name).is_none()).count();
        if usize::from(self.regions_used) + new_regions > usize::from(RegionId::MAX.0) {
            return Err(Error::bad_request("The account has used up its region ids, and cannot add a region."));
        }
        let first = |account: &DesiredAccount| account.regions.first().map(|region| region.name.clone());
        self.awaits_failback &= first(&desired) == first(&self.desired);
        self.force_spent &= desired.force_failover_to == self.desired.force_failover_to;
        if desired.policy != self.desired.policy {
            self.in_force = weaker(self.in_force, desired.policy);
        }
        self.desired = desired;
        for (_, node) in desired_nodes(&self.desired) {
            for member in self.nodes.values_mut().filter(|member| *member.name == node.name) {
                member.address.clone_from(&node.address);
            }
        }
        self.add_regions();
        Ok(())
    }

    pub fn add_regions(&mut self) {
        for desired in &self.desired.regions {
            if let Some(region) = self.regions.values_mut().find(|region| *region.name == desired.name) {
                region.endpoint.clone_from(&desired.endpoint);
            } else if self.regions_used < RegionId::MAX.0 {
                self.regions_used += 1;
                self.abandoned.remove(&*desired.name);
                let (name, endpoint) = (desired.name.as_str().into(), desired.endpoint.clone());
                let region = Region { name, endpoint, state: RegionState::Offline, generation: 1, caught_up: false };
                self.regions.insert(RegionId(self.regions_used), region);
            }
        }
        self.restate(self.terms.merges);
    }

    /// Brings the terms up to date, under a new revision if they change.
    pub fn restate(&mut self, still_merges: bool) {
        let is_retiring = |id: &RegionId| !self.by_priority().any(|desired| desired == *id);
        let terms = Terms {
            revision: self.terms.revision,
            policy: self.desired.policy,
            merges: still_merges || self.desired.policy.multi_region_writes,
            origins: self.regions.keys().copied().collect(),
            retiring: self.regions.keys().copied().filter(is_retiring).collect(),
        };
        if terms != self.terms {
            self.terms = Terms { revision: terms.revision + 1, ..terms };
        }
    }

    /// Makes the disk the member of that name, in place of any that had the name. A disk that is still listed as the
    /// member that it `claims` to be has come back, and is that member again.
    pub fn admit(&mut self, name: &str, disk: DiskId, claims: Option<NodeId>) -> Option<NodeId> {
        let (region, node) = desired_nodes(&self.desired).find(|(_, node)| node.name == name)?;
        let region = region.and_then(|name| self.region_named(name));
        let member = Member { name: name.into(), address: node.address.clone(), disk, region, lost: false };
        let is_back = |id: &NodeId| {
            self.nodes.get(id).is_some_and(|known| (&*known.name, known.disk, known.region) == (name, disk, region))
        };
        let returned = claims.filter(|id| is_back(id) && !self.fenced.contains(id));
        // A new id would make it drop its replica of the catalog, whose vote may still be needed for a quorum.
        if returned.is_none() && claims.is_some_and(|id| self.nodes.get(&id).is_some_and(|known| known.disk == disk)) {
            return None;
        }
        for previous in self.nodes.values_mut().filter(|previous| *previous.name == *name) {
            previous.lost = true;
        }
        self.nodes_used += u32::from(returned.is_none());
        let id = returned.unwrap_or(NodeId(self.nodes_used));
        self.nodes.insert(id, member);
        Some(id)
    }

    pub fn new_replica(&mut self, node: NodeId) -> ReplicaId {
        self.replicas_used += 1;
        ReplicaId::new(node, self.replicas_used)
    }

    pub fn region_named(&self, name: &str) -> Option<RegionId> {
        self.regions.iter().find(|(_, region)| *region.name == *name).map(|(id, _)| *id)
    }

    pub fn region_name(&self, region: RegionId) -> Arc<str> {
        self.regions.get(&region).map_or_else(|| "a removed region".into(), |region| region.name.clone())
    }

    pub fn by_priority(&self) -> impl Iterator<Item = RegionId> {
        self.desired.regions.iter().filter_map(|region| self.region_named(&region.name))
    }

    pub fn preferred_hub(&self) -> Option<RegionId> {
        self.by_priority().next()
    }

    /// With multi-region writes a failover strands nothing, so it needs nobody's consent.
    pub fn fails_over_by_itself(&self) -> bool {
        self.desired.automatic_failover || self.in_force.multi_region_writes
    }

    /// A region that has been removed counts as offline.
    pub fn is_offline(&self, region: RegionId) -> bool {
        self.regions.get(&region).is_none_or(|region| region.state == RegionState::Offline)
    }

    /// The member that answers to a name, unless its region has been removed.
    pub fn member_named(&self, name: &str) -> Option<(NodeId, &Member)> {
        let current = |member: &Member| !member.lost && member.region.is_none_or(|id| self.regions.contains_key(&id));
        let found = self.nodes.iter().find(|(_, member)| *member.name == *name && current(member));
        found.map(|(id, member)| (*id, member))
    }

    pub fn members_of(&self, region: RegionId) -> impl Iterator<Item = NodeId> {
        self.nodes.iter().filter(move |(_, member)| member.region == Some(region) && !member.lost).map(|(id, _)| *id)
    }

    /// The members that the region should keep, in the order of their names' ordinals, and how many it should have.
    pub fn wanted_members(&self, region: RegionId) -> (Vec<NodeId>, usize) {
        let name = self.region_name(region);
        let Some(desired) = self.desired.regions.iter().find(|desired| desired.name == *name) else {
            let members: Vec<_> = self.members_of(region).collect();
            let count = members.len();
            return (members, count);
        };
        let members = desired.nodes.iter().filter_map(|node| self.member_named(&node.name));
        (members.map(|(id, _)| id).collect(), desired.nodes.len())
    }

    pub fn witness(&self) -> Option<NodeId> {
        Some(self.member_named(&self.desired.witness.as_ref()?.name)?.0)
    }

    /// Spread so that a majority outlives any one region. Two regions need the witness for that.
    pub fn catalog_voters(&self) -> Vec<NodeId> {
        let regions = self.by_priority().map(|region| self.wanted_members(region));
        let mut places: Vec<_> = regions.filter(|(members, wanted)| members.len() >= (*wanted).min(3)).collect();
        let witness = self.witness().filter(|_| places.len() == 2);
        if places.len() < 2 || (places.len() == 2 && witness.is_none()) {
            places = vec![self.wanted_members(self.hub)];
        }
        let each = match places.len() {
            1 if places[0].0.len() < 3 => 1,
            1 | 3 => 3,
            _ => 2,
        };
        places.into_iter().flat_map(|(members, _)| members.into_iter().take(each)).chain(witness).collect()
    }

    /// Every member that is wanted, or still holds a replica, follows the catalog.
    pub fn catalog_membership(&self, holds_replica: impl Fn(NodeId) -> bool) -> Membership {
        let voters = self.catalog_voters();
        let wanted: BTreeSet<_> =
            self.regions.keys().flat_map(|region| self.wanted_members(*region).0).chain(self.witness()).collect();
        let learners = (self.nodes.iter())
            .filter(|(id, member)| !voters.contains(id) && !member.lost && (wanted.contains(id) || holds_replica(**id)))
            .map(|(id, _)| ReplicaId::of_catalog(*id))
            .collect();
        Membership::new(voters.into_iter().map(ReplicaId::of_catalog).collect(), learners, 0)
    }
}

/// Each node with the name of its region.
pub fn desired_nodes(account: &DesiredAccount) -> impl Iterator<Item = (Option<&str>, &DesiredNode)> {
    let regional =
        account.regions.iter().flat_map(|region| region.nodes.iter().map(|node| (Some(&*region.name), node)));
    regional.chain(account.witness.iter().map(|node| (None, node)))
}

fn validate(account: &DesiredAccount) -> Result<(), Error> {
    let regions: BTreeSet<_> = account.regions.iter().map(|region| &region.name).collect();
    let nodes: BTreeSet<_> = desired_nodes(account).map(|(_, node)| &node.name).collect();
    let policy = account.policy;
    let fault = if regions.is_empty() || account.regions.iter().any(|region| region.nodes.is_empty()) {
        "An account needs a region, and each region a node."
    } else if regions.len() != account.regions.len() || nodes.len() != desired_nodes(account).count() {
        "Regions and nodes need distinct names."
    } else if policy.level == ConsistencyLevel::Strong && policy.multi_region_writes {
        "Strong cannot be combined with multi-region writes: a write acknowledged in one region is not yet in the others."
    } else if policy.level == ConsistencyLevel::BoundedStaleness
        && (policy.staleness_writes_max == 0 || policy.staleness_seconds_max == 0)
    {
        "BoundedStaleness needs a K and a T of at least 1."
    } else {
        return Ok(());
    };
    Err(Error::bad_request(fault))
}

/// What can be promised while the partitions move from one policy to the other.
fn weaker(old: Policy, new: Policy) -> Policy {
    let bounded = [old, new].into_iter().filter(|policy| policy.level == ConsistencyLevel::BoundedStaleness);
    Policy {
        level: old.level.min(new.level),
        staleness_writes_max: bounded.clone().map(|policy| policy.staleness_writes_max).max().unwrap_or_default(),
        staleness_seconds_max: bounded.map(|policy| policy.staleness_seconds_max).max().unwrap_or_default(),
        multi_region_writes: old.multi_region_writes && new.multi_region_writes,
    }
}
