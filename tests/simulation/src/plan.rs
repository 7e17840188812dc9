//! Describes an account, as its resources would.

use orrery_model::ConsistencyLevel;
use orrery_model::account::{Desire, DesiredAccount, DesiredNode, DesiredRegion, Policy};
use orrery_model::schema::{DeclaredContainer, DeclaredThroughput};
use orrery_replication::Tuning;
use serde_json::{Value, json};

/// A node is named for its region and its ordinal: `east-2`.
pub const REGIONS: [&str; 4] = ["west", "east", "north", "south"];
pub const WITNESS: &str = "witness";
pub const DATABASE: &str = "db";
pub const CONTAINER: &str = "items";

#[derive(Clone, Debug)]
pub struct Plan {
    /// Each with its number of nodes, by failover priority.
    pub regions: Vec<(&'static str, usize)>,
    pub policy: Policy,
    pub automatic_failover: bool,
    pub force_failover_to: Option<&'static str>,
    /// Added to the container's definition.
    pub container: Value,
    pub procedures: Vec<Value>,
    /// It decides the number of partitions: one for each 6,000 at first, and later at least one for each 10,000.
    pub throughput: u32,
    pub partition_bytes_max: u64,
    pub tuning: Tuning,
}

impl Plan {
    pub fn new(regions: usize, nodes: usize, level: ConsistencyLevel) -> Plan {
        Plan {
            regions: REGIONS[..regions].iter().map(|name| (*name, nodes)).collect(),
            policy: Policy { level, staleness_writes_max: 10, staleness_seconds_max: 5, multi_region_writes: false },
            automatic_failover: true,
            force_failover_to: None,
            container: json!({}),
            procedures: Vec::new(),
            throughput: 6_000,
            partition_bytes_max: u64::MAX,
            tuning: Tuning::default(),
        }
    }

    #[must_use]
    pub fn with_multi_region_writes(mut self, conflict_policy: Value) -> Plan {
        self.policy.multi_region_writes = true;
        self.container["conflictResolutionPolicy"] = conflict_policy;
        self
    }

    /// Makes the region the preferred hub.
    pub fn put_first(&mut self, region: &str) {
        self.regions.sort_by_key(|(name, _)| *name != region);
    }

    pub(crate) fn desired(&self) -> DesiredAccount {
        let node = |name: String| DesiredNode { address: format!("{name}:7000"), name };
        let region = |&(name, nodes): &(&str, usize)| DesiredRegion {
            name: name.into(),
            endpoint: format!("https://{name}/"),
            nodes: (0..nodes).map(|ordinal| node(format!("{name}-{ordinal}"))).collect(),
        };
        DesiredAccount {
            name: "simulated".into(),
            generation: 0,
            regions: self.regions.iter().map(region).collect(),
            witness: (self.regions.len() == 2).then(|| node(WITNESS.into())),
            policy: self.policy,
            automatic_failover: self.automatic_failover,
            force_failover_to: self.force_failover_to.map(String::from),
            enforce_throughput: false,
            partition_bytes_max: self.partition_bytes_max,
        }
    }

    pub fn node_names(&self) -> Vec<String> {
        let DesiredAccount { regions, witness, .. } = self.desired();
        regions.into_iter().flat_map(|region| region.nodes).chain(witness).map(|node| node.name).collect()
    }

    pub fn declared(&self, id: &str) -> Desire {
        let mut definition = json!({ "id": id, "partitionKey": { "paths": ["/key"], "kind": "Hash", "version": 2 } });
        for (field, value) in self.container.as_object().into_iter().flatten() {
            definition[field] = value.clone();
        }
        Desire::Container(Box::new(DeclaredContainer {
            database: DATABASE.into(),
            definition,
            throughput: Some(DeclaredThroughput::Manual(self.throughput)),
            stored_procedures: self.procedures.clone(),
            ..DeclaredContainer::default()
        }))
    }
}
