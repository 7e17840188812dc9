//! One moment of the catalog, and what can be looked up in it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use orrery_model::account::Policy;
use orrery_model::schema::{Edit, Schema};
use orrery_model::status::RegionState;
use orrery_model::{ContainerId, Epk, EpkRange, PartitionId, RangeId, RegionId};
use orrery_store::{Direction, KeyRange, KeyReader, Result, RowKey, StoreError, Table, View, codec};

use super::placement::{Placement, Range, ReplicaSet};
use super::topology::{Topology, desired_nodes};
use crate::ids::NodeId;

/// One moment of the catalog.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    pub(crate) topology: Arc<Topology>,
    pub(crate) placements: BTreeMap<PartitionId, Arc<Placement>>,
    schema: Schema,
    pub(crate) version: u64,
}

impl Catalog {
    pub fn account_name(&self) -> &str {
        &self.topology.desired.name
    }

    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        self.topology.in_force
    }

    pub fn hub_name(&self) -> &str {
        self.topology.regions.get(&self.topology.hub).map_or("", |hub| &hub.name)
    }

    /// Rises with every change, so it tells which of two copies is the newer.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn region_state(&self, name: &str) -> Option<RegionState> {
        Some(self.topology.regions.get(&self.topology.region_named(name)?)?.state)
    }

    pub fn epoch(&self) -> u32 {
        self.topology.epoch
    }

    /// The name and endpoint of each region that clients may use: the hub, then the rest by priority. A region that
    /// is offline stays listed, because it may well be serving the clients near it.
    pub fn advertised_regions(&self) -> Vec<(&str, &str)> {
        let regions = self.advertised().filter_map(|id| self.topology.regions.get(&id));
        regions.map(|region| (&*region.name, &*region.endpoint)).collect()
    }

    pub(crate) fn advertised(&self) -> impl Iterator<Item = RegionId> {
        let topology = &*self.topology;
        let others = topology.by_priority().filter(|id| *id != topology.hub && topology.regions[id].caught_up);
        topology.regions.contains_key(&topology.hub).then_some(topology.hub).into_iter().chain(others)
    }

    pub(crate) fn write_regions(&self) -> impl Iterator<Item = RegionId> {
        self.advertised().take(if self.policy().multi_region_writes { usize::MAX } else { 1 })
    }

    /// The name of the region of the named node. `None` for the witness.
    pub fn region_of(&self, node: &str) -> Option<&str> {
        Some(&self.topology.regions.get(&self.topology.member_named(node)?.1.region?)?.name)
    }

    /// Of every member, the witness too.
    pub fn node_names(&self) -> impl Iterator<Item = &str> {
        self.topology.nodes.values().filter(|member| !member.lost).map(|member| &*member.name)
    }

    pub fn address_of(&self, node: &str) -> Option<&str> {
        let desired = desired_nodes(&self.topology.desired).find(|(_, desired)| desired.name == node);
        let member = || self.topology.nodes.values().rfind(|member| *member.name == *node);
        desired.map(|(_, desired)| &*desired.address).or_else(|| Some(&member()?.address))
    }

    /// In the order of their keys. Empty for a container that does not exist.
    pub fn ranges(&self, container: ContainerId) -> Vec<&Range> {
        let mut ranges: Vec<_> = self.placements_of(container).map(|placement| &placement.range).collect();
        ranges.sort_by_key(|range| &range.keys.min);
        ranges
    }

    pub fn range(&self, partition: PartitionId) -> Option<&Range> {
        self.placements.get(&partition).filter(|placement| placement.is_live()).map(|placement| &placement.range)
    }

    pub fn route(&self, container: ContainerId, key: &Epk) -> Option<PartitionId> {
        self.placements_of(container).find(|placement| placement.range.keys.contains(key)).map(|found| found.partition)
    }

    /// The highest id that this copy knows among a container's ranges.
    pub fn newest_range(&self, container: ContainerId) -> Option<RangeId> {
        self.lineage_of(container).next_back().map(|placement| placement.range.id)
    }

    pub(crate) fn placements_of(&self, container: ContainerId) -> impl Iterator<Item = &Arc<Placement>> {
        self.lineage_of(container).filter(|placement| placement.is_live())
    }

    /// With those that have split and are still listed.
    pub(crate) fn lineage_of(&self, container: ContainerId) -> impl DoubleEndedIterator<Item = &Arc<Placement>> {
        let bound = |range| PartitionId { container, range: RangeId(range) };
        self.placements.range(bound(0)..=bound(u32::MAX)).map(|(_, placement)| placement)
    }

    fn relatives<'a>(
        &'a self,
        of: PartitionId,
        ranges: &'a [RangeId],
    ) -> impl DoubleEndedIterator<Item = &'a Arc<Placement>> {
        ranges.iter().filter_map(move |&range| self.placements.get(&PartitionId { range, ..of }))
    }

    /// Those that are still listed, the oldest first.
    pub(crate) fn ancestors_of<'a>(&'a self, of: &'a Placement) -> impl DoubleEndedIterator<Item = &'a Arc<Placement>> {
        self.relatives(of.partition, &of.range.parents)
    }

    pub(crate) fn children_of(&self, parent: PartitionId) -> impl Iterator<Item = &Arc<Placement>> {
        self.relatives(parent, self.placements.get(&parent).map_or(&[], |parent| &parent.children))
    }

    /// Whether the region is still in the middle of a split that made this partition.
    pub(crate) fn awaits_ancestor(&self, placement: &Placement, region: RegionId) -> bool {
        self.ancestors_of(placement).any(|ancestor| ancestor.sets.contains_key(&region))
    }

    /// Whether the partition's children have their replica sets in the region.
    pub(crate) fn is_handed_down(&self, parent: PartitionId, region: RegionId) -> bool {
        self.children_of(parent).any(|child| child.sets.contains_key(&region))
    }

    pub(crate) fn is_splitting(&self, partition: PartitionId) -> bool {
        self.placements.get(&partition).is_some_and(|one| one.is_splitting || !one.children.is_empty())
    }

    pub(crate) fn is_retired(&self, partition: PartitionId) -> bool {
        self.placements.get(&partition).is_none_or(|placement| placement.retired)
    }

    pub(crate) fn keys_of(&self, partition: PartitionId) -> EpkRange {
        self.placements.get(&partition).map_or(EpkRange::ALL, |placement| placement.range.keys.clone())
    }

    /// The partition itself or, in a region that has not followed its split, the ancestor that has its keys there.
    pub(crate) fn holder(&self, partition: PartitionId, region: RegionId) -> PartitionId {
        let own = self.placements.get(&partition);
        let mut line = own.into_iter().chain(own.into_iter().flat_map(|own| self.ancestors_of(own).rev()));
        line.find(|placement| placement.sets.contains_key(&region)).map_or(partition, |holder| holder.partition)
    }

    pub(crate) fn live_placements(&self) -> impl Iterator<Item = &Arc<Placement>> {
        self.placements.values().filter(|placement| placement.is_live())
    }

    pub(crate) fn replica_set(&self, partition: PartitionId, region: RegionId) -> Option<&ReplicaSet> {
        self.placements.get(&partition)?.sets.get(&region)
    }

    /// For people: `partition 3 of shop/orders`.
    pub(crate) fn describe(&self, partition: PartitionId) -> String {
        format!("partition {} of {}", partition.range.0, self.link_of(partition.container))
    }

    pub(crate) fn link_of(&self, container: ContainerId) -> String {
        self.schema
            .container(container)
            .map_or("a deleted container".into(), |one| format!("{}/{}", one.database, one.name))
    }

    pub(crate) fn holds_replica(&self, node: NodeId) -> bool {
        let mut sets = self.placements.values().flat_map(|placement| placement.sets.values());
        sets.any(|set| set.replicas().any(|replica| replica.node() == node))
    }

    pub(crate) fn load(view: &dyn View) -> Result<Catalog> {
        let mut catalog = Catalog::default();
        for row in view.scan(&KeyRange::ALL, Direction::Forward) {
            let (key, value) = row?;
            catalog.apply(&key, Some(value))?;
        }
        Ok(catalog)
    }

    pub(crate) fn apply(&mut self, key: &Bytes, value: Option<Bytes>) -> Result<()> {
        if Table::Schema.holds(key) {
            let applied = self.schema.apply(&Edit { key: key.slice(1..), value });
            return applied.map_err(|error| StoreError::Bug(format!("a row of the schema is unusable: {error}")));
        }
        match value {
            Some(value) if Table::Topology.holds(key) => self.topology = codec::decode_json(&value)?,
            Some(value) if Table::Placement.holds(key) => {
                let placement: Arc<Placement> = codec::decode_json(&value)?;
                self.placements.insert(placement.partition, placement);
            }
            None if Table::Placement.holds(key) => {
                let mut reader = KeyReader::new(key);
                let (container, range) = (ContainerId(reader.number()?), RangeId(reader.number()? as u32));
                self.placements.remove(&PartitionId { container, range });
            }
            _ => return Err(StoreError::Bug("the catalog has a row of an unknown kind".into())),
        }
        Ok(())
    }
}

pub fn placement_key(partition: PartitionId) -> RowKey {
    Table::Placement.key().number(partition.container.0).number(partition.range.0.into())
}
