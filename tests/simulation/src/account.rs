//! Describes an account, and plays the operator's part for it: founding it and handing it the desired state.

use orrery_model::account::{CatalogId, Desire, DesiredAccount, DesiredNode, DesiredRegion, Founding, Policy};
use orrery_model::schema::{DeclaredContainer, DeclaredThroughput};
use orrery_model::status::{AccountStatus, RegionState};
use orrery_model::{ConsistencyLevel, Reply};
use orrery_replication::{Call, Tuning};
use serde_json::{Value, json};

use crate::{World, millis, seconds};

/// A node is named for its region and its ordinal: `east-2`.
pub const REGIONS: [&str; 4] = ["west", "east", "north", "south"];
pub const WITNESS: &str = "witness";
pub const DATABASE: &str = "db";
pub const CONTAINER: &str = "items";

/// Generous: nothing is measured against it.
const PATIENCE: std::time::Duration = seconds(120);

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

    fn desired(&self) -> DesiredAccount {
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

impl World {
    /// A world in which the account and its container serve.
    pub fn serving(seed: u64, plan: Plan) -> World {
        let mut world = World::new(seed, plan);
        world.found();
        world
    }

    pub fn founding(&self) -> Founding {
        let disk = |name: String| self.node(&name).map(|node| (name, node.identity().disk));
        let disks = self.plan.node_names().into_iter().filter_map(disk).collect();
        Founding { catalog: CatalogId(self.seed), account: self.plan.desired(), disks }
    }

    pub fn found(&mut self) {
        let founding = self.founding();
        for name in self.plan.node_names() {
            self.send(&name, Call::Found(Box::new(founding.clone())));
        }
        self.insist(self.plan.declared(CONTAINER));
        self.wait_for("the container to serve", |status| status.containers.iter().all(|container| container.serving));
    }

    /// Starts the nodes that the plan has gained, and hands it to the catalog without waiting for the answer.
    pub fn propose_plan(&mut self) {
        self.add_planned_machines();
        if let Some(node) = self.any_running() {
            self.send(&node, Call::Desire(Desire::Account(self.plan.desired())));
        }
    }

    /// Raises the container's throughput, without waiting for the answer.
    pub fn propose_throughput(&mut self, throughput: u32) {
        self.plan.throughput = throughput;
        if let Some(node) = self.any_running() {
            self.send(&node, Call::Desire(self.plan.declared(CONTAINER)));
        }
    }

    /// Changes the plan, and returns once the catalog holds it.
    pub fn edit(&mut self, change: impl FnOnce(&mut Plan)) {
        change(&mut self.plan);
        self.add_planned_machines();
        self.insist(Desire::Account(self.plan.desired()));
    }

    pub fn insist(&mut self, desire: Desire) {
        let deadline = self.now() + PATIENCE;
        loop {
            let node = self.any_running().expect("some node runs");
            match self.ask(&node, Call::Desire(desire.clone())) {
                Some(Reply { status: 200..300, .. }) => return,
                Some(Reply { error: Some(error), .. }) if !matches!(error.status, 408 | 503) => {
                    panic!("refused: {error}")
                }
                other => assert!(self.now() < deadline, "the catalog took no change for {PATIENCE:?}: {other:?}"),
            }
            self.run_for(millis(100));
        }
    }

    /// As the catalog's leader has it, if a node drawn at random can reach that.
    pub fn status(&mut self) -> Option<AccountStatus> {
        let node = self.any_running()?;
        let status: AccountStatus = serde_json::from_slice(&self.ask(&node, Call::Status)?.body).ok()?;
        status.authoritative.then_some(status)
    }

    #[track_caller]
    pub fn wait_for(&mut self, what: &str, holds: impl Fn(&AccountStatus) -> bool) -> AccountStatus {
        let (deadline, mut last) = (self.now() + PATIENCE, None);
        loop {
            match self.status() {
                Some(status) if holds(&status) => return status,
                other => last = other.or(last),
            }
            assert!(self.now() < deadline, "waited {PATIENCE:?} for {what}: {last:#?}");
            self.run_for(millis(200));
        }
    }

    #[track_caller]
    pub fn wait_for_state(&mut self, region: &str, state: RegionState) {
        let is_so = |status: &AccountStatus| status.regions.iter().any(|own| own.name == region && own.state == state);
        self.wait_for(&format!("{region} to be {state:?}"), is_so);
    }

    #[track_caller]
    pub fn wait_for_hub(&mut self, region: &str) {
        self.wait_for(&format!("{region} to be the hub"), |status| {
            status.hub == region && !status.pending.iter().any(|pending| pending.contains("as the hub"))
        });
    }

    /// Waits until the account is as planned, and every region is online with every write.
    #[track_caller]
    pub fn settle(&mut self) -> AccountStatus {
        let is_settled = |status: &AccountStatus| {
            status.pending.is_empty()
                && status.containers.iter().all(|container| container.serving)
                && status.regions.iter().all(|region| {
                    (region.state, region.lag_writes, region.unconfirmed_writes) == (RegionState::Online, 0, 0)
                        && region.nodes.iter().all(|node| node.in_sync)
                })
        };
        // What was reported before the call says nothing of the writes just before it.
        self.run_for(millis(600));
        let status = self.wait_for("the account to settle", is_settled);
        assert!(!status.warnings.iter().any(|warning| warning.contains("a bug")), "{:?}", status.warnings);
        status
    }
}
