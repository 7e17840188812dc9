//! An account as its catalog's leader sees it, for `orrery status` and the operator.

use serde::{Deserialize, Serialize};

use crate::account::Policy;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AccountStatus {
    pub name: String,
    /// False when the leader could not be reached, and this is only one node's copy of the catalog.
    pub authoritative: bool,
    /// Of the desired state that the catalog holds.
    pub generation: i64,
    pub hub: String,
    pub epoch: u32,
    /// The policy in force, which follows the desired one once the regions have drained.
    pub policy: Policy,
    pub write_regions: Vec<String>,
    /// By failover priority.
    pub regions: Vec<RegionStatus>,
    pub witness: Option<NodeState>,
    pub containers: Vec<ContainerStatus>,
    /// The regions that were removed without having drained.
    pub abandoned: Vec<String>,
    /// The partitions whose replicas or regions gave different digests at their last audit.
    #[serde(default)]
    pub diverged_partitions: u32,
    /// What still separates the account from its desired state, a sentence each. Empty once it has settled.
    pub pending: Vec<String>,
    /// What the person on call should know, a sentence each.
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum RegionState {
    /// Catching up. The hub may already wait for it, but it cannot become the hub.
    Joining,
    #[default]
    Online,
    /// Its leases are running out.
    Leaving,
    /// The hub does not wait for it.
    Offline,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RegionStatus {
    pub name: String,
    pub endpoint: String,
    pub state: RegionState,
    /// Whether every partition has a leader here.
    pub serving: bool,
    /// The entries of the confirmed log that it lacks, over all partitions, and the age of the oldest.
    pub lag_writes: u64,
    pub lag_ms: u64,
    /// Its own writes that the hub has not confirmed.
    pub unconfirmed_writes: u64,
    pub hub_round_trip_ms: Option<u32>,
    pub nodes: Vec<NodeState>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeState {
    pub name: String,
    pub up: bool,
    pub replicas: u32,
    pub leaders: u32,
    /// Whether every group that it belongs to has all its replicas in step, so that it can be restarted.
    pub in_sync: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ContainerStatus {
    pub database: String,
    pub id: String,
    pub partitions: u32,
    pub serving: bool,
    pub conflict_depth: u64,
}
