//! One partition's export, read a page at a time as `orrery backup` would.

use std::collections::BTreeMap;

use orrery_model::request::{Moment, Scope};
use orrery_model::{ConsistencyLevel, EpkRange, Operation, PartitionId, Reply, Request};
use orrery_replication::Call;
use serde_json::Value;

use crate::World;

pub struct Backup {
    pub partition: PartitionId,
    accepts_stale: bool,
    continuation: Option<String>,
    pub moment: Option<Moment>,
    /// By partition key and id.
    pub items: BTreeMap<(String, String), Value>,
}

impl Backup {
    pub fn new(partition: PartitionId, accepts_stale: bool) -> Backup {
        Backup { partition, accepts_stale, continuation: None, moment: None, items: BTreeMap::new() }
    }

    pub fn next_call(&self) -> Call {
        let operation =
            Operation::Export { continuation: self.continuation.clone(), accepts_stale: self.accepts_stale };
        let (scope, level) = (Scope::Range(EpkRange::ALL), ConsistencyLevel::Eventual);
        Call::Item(Request {
            partition: self.partition,
            scope,
            level,
            session: None,
            allow_tentative: false,
            operation,
        })
    }

    /// Says whether the page was the last, or gives the status of a refusal.
    pub fn take(&mut self, reply: Reply) -> Result<bool, u16> {
        if reply.status != 200 {
            return Err(reply.status);
        }
        let page: Value = serde_json::from_slice(&reply.body).expect("a page is JSON");
        let moment: Moment = serde_json::from_value(page["moment"].clone()).expect("a page has a moment");
        assert_eq!(*self.moment.get_or_insert(moment), moment, "the pages of one export show two moments");
        for item in page["Documents"].as_array().into_iter().flatten().map(|row| &row["item"]) {
            let name = |property: &str| item[property].as_str().unwrap_or_default().to_owned();
            assert!(self.items.insert((name("key"), name("id")), item.clone()).is_none(), "an export has {item} twice");
        }
        self.continuation = reply.continuation;
        Ok(self.continuation.is_none())
    }

    /// Reads one more page through that node.
    pub fn step(&mut self, world: &mut World, node: &str) -> Result<bool, u16> {
        self.take(world.ask(node, self.next_call()).ok_or(0_u16)?)
    }

    pub fn finish(mut self, world: &mut World, node: &str) -> Result<Backup, u16> {
        while !self.step(world, node)? {}
        Ok(self)
    }
}
