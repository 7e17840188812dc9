//! Requests as the gateway would make them, for scripted tests.

use std::collections::BTreeMap;

use bytes::Bytes;
use orrery_model::request::{ItemOperation, Page, Scope, Triggers};
use orrery_model::schema::Container;
use orrery_model::{ConsistencyLevel, Epk, EpkRange, Operation, PartitionId, Reply, Request, SessionToken};
use orrery_replication::{Call, CallId, Node};
use serde_json::{Value, json};

use crate::{CONTAINER, DATABASE, World};

/// The logical partition that a [`Session`] works in, unless it is given another.
const KEY: &str = "k0";

/// An item of that logical partition.
pub fn body(id: &str, fields: Value) -> Value {
    let mut item = fields;
    (item["id"], item["key"]) = (id.into(), KEY.into());
    item
}

impl World {
    pub fn container(&self) -> &Container {
        self.catalog().schema().container_named(DATABASE, CONTAINER).expect("the container exists")
    }

    pub fn partitions(&self) -> Vec<PartitionId> {
        let container = self.container().id;
        self.catalog().ranges(container).into_iter().map(|range| PartitionId { container, range: range.id }).collect()
    }

    pub fn epk(&self, key: &str) -> Epk {
        self.container().settings.partition_key.epk_of(&json!({ "key": key })).expect("text is a valid key")
    }

    /// Routed as the gateway of that node would, whose catalog may not have heard of a split.
    pub fn request(
        &self,
        node: &str,
        key: &str,
        level: ConsistencyLevel,
        session: Option<SessionToken>,
        operation: Operation,
    ) -> Request {
        let (container, key) = (self.container().id, self.epk(key));
        let mut catalogs = self.catalog_of(node).into_iter().chain([self.catalog()]);
        let partition = catalogs.find_map(|catalog| catalog.route(container, &key)).expect("every key has a partition");
        Request { partition, scope: Scope::Key(key), level, session, allow_tentative: true, operation }
    }

    /// The node that leads the first partition in a region.
    pub fn leader_in(&self, region: &str) -> String {
        let leads = |name: &String| {
            let replicas = self.node(name).map(Node::replicas);
            replicas.is_some_and(|replicas| replicas.first().is_some_and(|replica| replica.leading.is_some()))
        };
        self.names(region).into_iter().find(leads).unwrap_or_else(|| panic!("{region} has no leader"))
    }

    pub fn followers_in(&self, region: &str) -> Vec<String> {
        let leader = self.leader_in(region);
        self.names(region).into_iter().filter(|name| *name != leader).collect()
    }

    /// The entries of the conflicts feed, as a node or a region reads them.
    pub fn conflicts(&mut self, at: &str) -> Vec<Value> {
        let mut entries = Vec::new();
        for partition in self.partitions() {
            let operation = Operation::ListConflicts(Page { items_max: Some(10_000), continuation: None });
            let node = self.running_in(at).expect("a node runs there");
            let request = self.request(&node, KEY, ConsistencyLevel::Eventual, None, operation);
            let scope = Scope::Range(EpkRange::ALL);
            let reply = self.ask(&node, Call::Item(Request { partition, scope, ..request }));
            entries.extend(rows(&reply.expect("the node lives")));
        }
        entries
    }
}

#[track_caller]
fn rows(reply: &Reply) -> Vec<Value> {
    assert_eq!(reply.status, 200, "{reply:?}");
    serde_json::from_slice(&reply.body).expect("a page is an array")
}

/// A client. `at` selects the node that it asks.
#[derive(Clone, Debug)]
pub struct Session {
    pub level: ConsistencyLevel,
    pub token: Option<SessionToken>,
    key: String,
}

impl Session {
    pub fn at_level(level: ConsistencyLevel) -> Session {
        Session { level, token: None, key: KEY.into() }
    }

    /// The same session, token and all, working in another logical partition.
    #[must_use]
    pub fn in_key(&self, key: &str) -> Session {
        Session { key: key.into(), ..self.clone() }
    }

    pub fn send(&self, world: &mut World, at: &str, operation: Operation) -> CallId {
        let token = self.token.clone().filter(|_| self.level == ConsistencyLevel::Session);
        let node = world.running_in(at).unwrap_or_else(|| panic!("no node of {at} runs"));
        let request = world.request(&node, &self.key, self.level, token, operation);
        world.send(&node, Call::Item(request))
    }

    #[track_caller]
    pub fn receive(&mut self, world: &mut World, call: CallId) -> Reply {
        let reply = world.answer(call).expect("the node that was asked lives");
        reply.session.iter().for_each(|token| self.token.get_or_insert_default().merge(token));
        reply
    }

    #[track_caller]
    pub fn ask(&mut self, world: &mut World, at: &str, operation: Operation) -> Reply {
        let call = self.send(world, at, operation);
        self.receive(world, call)
    }

    pub fn item(operation: ItemOperation) -> Operation {
        Operation::Item { operation, triggers: Triggers::default() }
    }

    pub fn upsert(id: &str, fields: Value) -> Operation {
        let body = Bytes::from(body(id, fields).to_string());
        Session::item(ItemOperation::Upsert { body, if_match: None, if_none_match: None })
    }

    pub fn create(id: &str, fields: Value) -> Operation {
        Session::item(ItemOperation::Create { body: body(id, fields).to_string().into() })
    }

    pub fn delete(id: &str) -> Operation {
        Session::item(ItemOperation::Delete { id: id.into(), if_match: None })
    }

    pub fn read(id: &str) -> Operation {
        Session::item(ItemOperation::Read { id: id.into(), if_none_match: None })
    }

    /// Upserts the items in one transaction.
    pub fn batch(items: &[(&str, Value)]) -> Operation {
        let step = |(id, fields): &(&str, Value)| json!({ "operationType": "Upsert", "resourceBody": body(id, fields.clone()) });
        Operation::Batch { body: items.iter().map(step).collect::<Value>().to_string().into() }
    }

    /// Runs a write that must succeed.
    #[track_caller]
    pub fn must(&mut self, world: &mut World, at: &str, operation: Operation) -> Reply {
        let reply = self.ask(world, at, operation);
        assert!(matches!(reply.status, 200..=204), "{reply:?}");
        reply
    }

    #[track_caller]
    pub fn put(&mut self, world: &mut World, at: &str, id: &str, value: i64) -> Reply {
        self.must(world, at, self.putting(id, value))
    }

    pub fn putting(&self, id: &str, value: i64) -> Operation {
        let body = json!({ "value": value, "id": id, "key": self.key }).to_string().into();
        Session::item(ItemOperation::Upsert { body, if_match: None, if_none_match: None })
    }

    /// The item's `value`, or the status of a read that did not find one.
    #[track_caller]
    pub fn get(&mut self, world: &mut World, at: &str, id: &str) -> Result<i64, u16> {
        let reply = self.ask(world, at, Session::read(id));
        let item: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        item["value"].as_i64().ok_or(reply.status)
    }

    /// One snapshot of the logical partition, by id.
    #[track_caller]
    pub fn items(&mut self, world: &mut World, at: &str) -> Result<BTreeMap<String, Value>, u16> {
        let reply = self.ask(world, at, Operation::List(Page { items_max: Some(10_000), continuation: None }));
        if reply.status != 200 {
            return Err(reply.status);
        }
        Ok(rows(&reply).into_iter().map(|item| (item["id"].as_str().unwrap_or_default().to_owned(), item)).collect())
    }
}
