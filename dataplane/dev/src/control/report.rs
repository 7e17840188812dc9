//! What `orrery status --json` prints: the catalog's view of the account, joined with what `dev` knows of its processes.

use std::path::PathBuf;

use orrery_model::account::Policy;
use orrery_model::status::RegionState;
pub use orrery_proxy::ProcessState;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub account: String,
    /// False when the catalog's leader could not be reached, so that its part of this report may be out of date.
    pub authoritative: bool,
    /// The account is as its files describe it, and every node is up and in step.
    pub settled: bool,
    pub hub: String,
    pub epoch: u32,
    #[serde(with = "PolicyNames")]
    pub policy: Policy,
    pub automatic_failover: bool,
    pub write_regions: Vec<String>,
    /// In the order of their ports.
    pub regions: Vec<RegionReport>,
    pub witness: Option<NodeReport>,
    pub containers: Vec<ContainerReport>,
    /// The cuts and delays in force. These three lists hold sentences.
    pub faults: Vec<String>,
    pub pending: Vec<String>,
    pub warnings: Vec<String>,
    /// For `check`. `status` leaves it out.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub key: String,
    pub ca_file: PathBuf,
    pub logs: PathBuf,
}

/// The names that the account resource gives these settings.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Policy")]
struct PolicyNames {
    #[serde(rename = "defaultConsistencyLevel")]
    level: orrery_model::ConsistencyLevel,
    #[serde(rename = "maxStalenessPrefix")]
    staleness_writes_max: u64,
    #[serde(rename = "maxIntervalInSeconds")]
    staleness_seconds_max: u32,
    #[serde(rename = "enableMultipleWriteLocations")]
    multi_region_writes: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RegionReport {
    pub name: String,
    pub endpoint: String,
    pub state: RegionState,
    pub serving: bool,
    pub lag_writes: u64,
    pub lag_ms: u64,
    pub unconfirmed_writes: u64,
    pub hub_round_trip_ms: Option<u32>,
    pub nodes: Vec<NodeReport>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct NodeReport {
    pub name: String,
    /// `None` while it is down.
    pub pid: Option<u32>,
    pub process: ProcessState,
    /// Its process runs, and the catalog's leader hears from it.
    pub up: bool,
    pub in_sync: bool,
    pub replicas: u32,
    pub leaders: u32,
    pub metrics: String,
    /// Its own gateway, behind the region's port. The witness has none.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub endpoint: String,
    pub drainer_pid: Option<u32>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ContainerReport {
    pub database: String,
    pub id: String,
    pub partitions: u32,
    pub serving: bool,
    pub conflict_depth: u64,
    /// For a container with `copyFrom`.
    pub copy: Option<CopyReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CopyReport {
    pub copied_until: Option<jiff::Timestamp>,
    pub problem: Option<String>,
}

/// What `orrery recover --json` prints.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RecoveryReport {
    /// `None` if there is nothing to recover.
    pub code: Option<String>,
    pub missing: Vec<String>,
    pub survivors: Vec<String>,
    /// What would be done and lost, a sentence each.
    pub report: Vec<String>,
    pub may_lose_writes: bool,
    /// It has been carried out.
    pub recovered: bool,
}
