//! Plays the operator's part for an account: founding it and handing it the desired state.

use orrery_model::Reply;
use orrery_model::account::{CatalogId, Desire, Founding};
use orrery_model::status::{AccountStatus, RegionState};
use orrery_replication::Call;

use crate::{CONTAINER, Plan, World, millis, seconds};

/// Generous: nothing is measured against it.
const PATIENCE: std::time::Duration = seconds(120);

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
