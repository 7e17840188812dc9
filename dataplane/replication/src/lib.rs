//! The catalog, replica sets and regions, as state machines.

#![allow(unused)]

mod api;

use std::sync::Arc;
use std::time::Duration;

pub use api::*;
use bytes::Bytes;
use orrery_model::account::{NodeIdentity, Policy};
use orrery_model::schema::Schema;
use orrery_model::{ContainerId, Epk, EpkRange, PartitionId, RangeId};
use orrery_store::{Disk, StoreError};

/// Limits and timers. The defaults suit production.
#[derive(Clone, Debug, Default)]
pub struct Tuning {
    /// How much of a Raft log is kept for a replica that lags. Beyond it, the replica gets a snapshot.
    pub raft_log_entries_max: u64,
    /// How much of the confirmed log is kept for an offline region. Beyond it, the region is seeded again.
    pub confirmed_log_entries_max: u64,
}

pub struct Node;

impl Node {
    /// `seed` must differ from one start to the next.
    pub fn open(
        name: &str,
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        seed: u64,
        tuning: Tuning,
    ) -> Result<Node, StoreError> {
        unimplemented!()
    }

    /// Takes the inputs, fires the timers that are due, and writes to the disk with one sync for all of it.
    /// After an error the node must be dropped.
    pub fn advance(
        &mut self,
        inputs: impl IntoIterator<Item = Input>,
        output: &mut dyn FnMut(Output),
    ) -> Result<(), StoreError> {
        unimplemented!()
    }

    /// When, by the monotonic clock, to call `advance` if no input comes first. It may be in the past.
    pub fn wake_at(&self) -> Duration {
        unimplemented!()
    }

    pub fn identity(&self) -> NodeIdentity {
        unimplemented!()
    }

    pub fn status(&self) -> Result<NodeStatus, StoreError> {
        unimplemented!()
    }
}

#[derive(Clone, Debug)]
pub struct Envelope;

impl Envelope {
    pub fn encode(&self) -> Bytes {
        unimplemented!()
    }

    pub fn decode(bytes: &[u8]) -> Result<Envelope, StoreError> {
        unimplemented!()
    }
}

pub struct Job;

impl Job {
    pub fn run(self) -> JobResult {
        unimplemented!()
    }
}

#[derive(Debug)]
pub struct JobResult;

#[derive(Debug)]
pub struct Catalog;

/// A partition key range that is in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Range {
    pub id: RangeId,
    pub keys: EpkRange,
    pub parents: Vec<RangeId>,
}

impl Catalog {
    pub fn account_name(&self) -> &str {
        unimplemented!()
    }

    pub fn schema(&self) -> &Schema {
        unimplemented!()
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        unimplemented!()
    }

    pub fn hub_name(&self) -> &str {
        unimplemented!()
    }

    pub fn epoch(&self) -> u32 {
        unimplemented!()
    }

    /// The name and endpoint of each region that clients may use: the hub, then the rest by priority.
    pub fn advertised_regions(&self) -> Vec<(&str, &str)> {
        unimplemented!()
    }

    /// The name of the region of the named node. `None` for the witness.
    pub fn region_of(&self, node: &str) -> Option<&str> {
        unimplemented!()
    }

    pub fn address_of(&self, node: &str) -> Option<&str> {
        unimplemented!()
    }

    /// In the order of their keys. Empty for a container that does not exist.
    pub fn ranges(&self, container: ContainerId) -> Vec<&Range> {
        unimplemented!()
    }

    pub fn route(&self, container: ContainerId, key: &Epk) -> Option<PartitionId> {
        unimplemented!()
    }
}
