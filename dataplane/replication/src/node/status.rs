//! What a node says of itself to its driver. Each of these waits for the turns that are under way.

use std::sync::Arc;

use orrery_model::PartitionId;
use orrery_model::account::NodeIdentity;
use orrery_store::{Space, View};

use super::Node;
use crate::api::{NodeStatus, ReplicaStatus};
use crate::partition::PartitionReplica;
use crate::state::SplitPhase;

fn is_whole(replica: &&PartitionReplica) -> bool {
    replica.split_phase() == SplitPhase::Whole
}

impl Node {
    pub fn identity(&self) -> NodeIdentity {
        let env = &self.catalog_lane.lock().env;
        let catalog = env.registry.membership().map(|(catalog, _)| catalog);
        NodeIdentity { name: env.name.to_string(), disk: env.registry.disk_id(), catalog }
    }

    /// It costs nothing for a replica that rests.
    pub fn status(&self) -> NodeStatus {
        let own = self.catalog_lane.lock();
        let env = &own.env;
        let (topology, region) = (&env.catalog.topology, env.region());
        let mut write_regions: Vec<_> = env.catalog.write_regions().collect();
        if write_regions == region.as_slice() && topology.fails_over_by_itself() && env.lease.is_long_lost(env.now) {
            let successor = env.catalog.advertised().skip(1).find(|other| !topology.is_offline(*other));
            write_regions = successor.map_or(write_regions, |successor| vec![successor]);
        }
        let mut unsound_replicas = 0;
        own.look_at_groups(|group| unsound_replicas += usize::from(group.flaw().is_some() || group.is_catching_up()));
        let are_ready = self.lanes.each().all(|lane| lane.awake().filter(is_whole).all(PartitionReplica::is_ready));
        NodeStatus {
            ready: topology.nodes.contains_key(&env.me) && are_ready,
            region: region.map(|region| topology.region_name(region)),
            region_state: region.and_then(|region| topology.regions.get(&region)).map(|region| region.state),
            leads_catalog: own.catalog.as_ref().is_some_and(|catalog| catalog.leader.is_some()),
            holds_lease: env.lease.is_held(env.now),
            write_regions: write_regions.into_iter().map(|region| topology.region_name(region)).collect(),
            unsound_replicas,
        }
    }

    /// In the order of their partitions.
    pub fn replicas(&self) -> Vec<ReplicaStatus> {
        let mut replicas = Vec::new();
        for mut lane in self.lanes.each() {
            lane.env.read_clock();
            replicas.extend(lane.replicas().values().filter(is_whole).map(|replica| replica.status(&lane.env)));
        }
        replicas.sort_by_key(|replica| replica.partition);
        replicas
    }

    /// Where this node keeps the rows, the log and the applied position of a partition's replica, or of the catalog's.
    pub fn spaces(&self, partition: Option<PartitionId>) -> Option<[Space; 3]> {
        let placed =
            partition.and_then(|partition| Some(self.lanes.of(partition).replicas().get(&partition)?.group.spaces()));
        placed.or_else(|| {
            Some(
                self.catalog_lane.lock().own_groups().find(|group| group.group_id().partition() == partition)?.spaces(),
            )
        })
    }

    /// The rows of this node's replica of a partition, for comparing replicas.
    pub fn rows(&self, partition: PartitionId) -> Option<Arc<dyn View>> {
        let lane = self.lanes.of(partition);
        Some(lane.replicas().get(&partition)?.group.snapshot(&lane.env))
    }
}
