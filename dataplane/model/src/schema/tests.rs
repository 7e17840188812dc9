use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde_json::{Value, json};

use super::state::COUNTERS_KEY;
use super::*;
use crate::{Error, Rid, Timestamp};

const NOW: Timestamp = Timestamp(7_000_000);

/// A schema with the rows that a catalog would have stored for it.
#[derive(Default)]
struct Stored {
    schema: Schema,
    rows: BTreeMap<Bytes, Bytes>,
}

impl Stored {
    fn commit(&mut self, executed: Executed) -> Value {
        for edit in executed.edits {
            self.schema.apply(&edit).unwrap();
            match edit.value {
                Some(value) => self.rows.insert(edit.key, value),
                None => self.rows.remove(&edit.key),
            };
        }
        serde_json::from_slice(&executed.reply.body).unwrap_or_default()
    }

    fn run(&mut self, command: Command) -> Result<Value, Error> {
        let command = postcard::from_bytes(&postcard::to_stdvec(&command).unwrap()).unwrap();
        let executed = self.schema.execute(&command, NOW)?;
        Ok(self.commit(executed))
    }

    fn create_with(&mut self, feed: Feed, body: Value, throughput: Option<Provision>) -> Result<Value, Error> {
        self.run(Command::Create { feed, body: body.to_string().into(), throughput })
    }

    fn create(&mut self, parent: &Value, segment: &str, body: Value) -> Result<Value, Error> {
        self.create_with(Feed::under(Some(rid(parent)), segment).unwrap(), body, None)
    }

    fn database(&mut self, name: &str) -> Value {
        self.create_with(Feed::Databases, json!({"id": name}), None).unwrap()
    }

    fn replace(&mut self, old: &Value, body: Value) -> Result<Value, Error> {
        self.run(Command::Replace { rid: rid(old), body: body.to_string().into(), if_match: None, migrate: None })
    }

    /// The number of edits.
    fn declare(&mut self, declared: &DeclaredContainer) -> Result<usize, Error> {
        let executed = self.schema.declare(declared, NOW)?;
        let count = executed.edits.len();
        self.commit(executed);
        Ok(count)
    }

    fn orders(&self) -> Arc<Container> {
        self.schema.container_named("shop", "orders").unwrap().clone()
    }

    fn offer(&self) -> Value {
        self.schema.members(Feed::Offers).last().unwrap().document().into()
    }

    fn reload(&mut self) {
        self.schema = Schema::default();
        for (key, value) in &self.rows {
            self.schema.apply(&Edit { key: key.clone(), value: Some(value.clone()) }).unwrap();
        }
    }
}

fn rid(document: &Value) -> Rid {
    Rid::parse(document["_rid"].as_str().unwrap()).unwrap()
}

fn orders(more: Value) -> Value {
    let mut body = json!({"id": "orders", "partitionKey": {"paths": ["/pk"]}});
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    body
}

fn declared(more: Value) -> DeclaredContainer {
    DeclaredContainer { database: "shop".into(), definition: orders(more), ..DeclaredContainer::default() }
}

fn script(id: &str) -> Value {
    json!({"id": id, "body": "function () {}"})
}

#[test]
fn a_container_is_returned_with_its_defaults() {
    let mut stored = Stored::default();
    let shop = stored.database("shop");
    assert_eq!(
        stored.create(&shop, "colls", orders(json!({}))).unwrap(),
        json!({
            "id": "orders",
            "indexingPolicy": {
                "indexingMode": "consistent", "automatic": true,
                "includedPaths": [{"path": "/*"}], "excludedPaths": [{"path": "/\"_etag\"/?"}],
            },
            "partitionKey": {"paths": ["/pk"], "kind": "Hash"},
            "conflictResolutionPolicy": {
                "mode": "LastWriterWins", "conflictResolutionPath": "/_ts", "conflictResolutionProcedure": "",
            },
            "geospatialConfig": {"type": "Geography"},
            "_rid": "AAAAAYAAAAI=", "_self": "dbs/AAAAAQ==/colls/AAAAAYAAAAI=/",
            "_etag": "\"00000000-0000-0000-0000-000000000002\"", "_ts": 7,
            "_docs": "docs/", "_sprocs": "sprocs/", "_triggers": "triggers/", "_udfs": "udfs/",
            "_conflicts": "conflicts/",
        })
    );
    assert_eq!(stored.orders().settings.partition_key.hash, KeyHash::V1);
    assert_eq!(stored.schema.throughput(stored.orders().id), None);
    assert_eq!(stored.create(&shop, "colls", orders(json!({}))).unwrap_err().status, 409);
}

#[test]
fn a_bad_definition_is_refused_with_its_cause() {
    let paths = |count: usize| (0..count).map(|n| format!("/p{n}")).collect::<Vec<_>>();
    let entries =
        |count: usize, end: &str| paths(count).iter().map(|p| json!({"path": p.clone() + end})).collect::<Value>();
    let cases = [
        (json!({"id": "a/b"}), "cannot end with a space or hold"),
        (json!({"id": "x".repeat(256)}), "less than '255' characters"),
        (json!({"partitionKey": null}), "partitionKey"),
        (json!({"partitionKey": {"paths": []}}), "at least one partition key path"),
        (json!({"partitionKey": {"paths": ["pk"]}}), "\"pk\" is invalid"),
        (json!({"partitionKey": {"paths": ["/_ts"]}}), "system property"),
        (json!({"partitionKey": {"paths": ["/_lsn"]}}), "system property"),
        (json!({"fullTextPolicy": (0..124).fold(json!(1), |inner, _| json!({"a": inner}))}), "levels of nesting"),
        (json!({"partitionKey": {"paths": paths(2), "kind": "Hash"}}), "Too many partition key paths"),
        (json!({"partitionKey": {"paths": paths(4), "kind": "MultiHash"}}), "Too many partition key paths"),
        (json!({"partitionKey": {"paths": paths(1), "version": 3}}), "version must be 1 or 2"),
        (json!({"defaultTtl": 0}), "defaultTtl"),
        (json!({"defaultTtl": 1u64 << 31}), "defaultTtl"),
        (json!({"uniqueKeyPolicy": {"uniqueKeys": [{"paths": paths(17)}]}}), "the limit is 16"),
        (json!({"uniqueKeyPolicy": {"uniqueKeys": vec![json!({"paths": ["/a"]}); 11]}}), "the limit is 10"),
        (json!({"indexingPolicy": {"indexingMode": "eager"}}), "one of consistent, lazy, none"),
        (json!({"indexingPolicy": {"includedPaths": entries(1, "/?")}}), "mandatory indexing path"),
        (json!({"indexingPolicy": {"excludedPaths": entries(1, "")}}), "end in /?"),
        (json!({"indexingPolicy": {"excludedPaths": entries(1501, "/?")}}), "the limit is 1500"),
        (json!({"indexingPolicy": {"compositeIndexes": [entries(9, "")]}}), "the limit is 8"),
        (json!({"conflictResolutionPolicy": {"mode": "Custom", "recordLosers": true}}), "need mode LastWriterWins"),
        (json!({"computedProperties": {"name": "a"}}), "computedProperties"),
        (json!({"analyticalStorageTtl": -1}), "does not support analyticalStorageTtl"),
    ];
    for (more, cause) in cases {
        let refusal = Stored::default().declare(&declared(more)).unwrap_err();
        assert!(refusal.status == 400 && refusal.message.contains(cause), "{cause}: {refusal}");
    }
}

#[test]
fn deleting_a_database_leaves_no_row_and_frees_no_rid() {
    let mut stored = Stored::default();
    let fill = |stored: &mut Stored| {
        let mut container = declared(json!({}));
        container.throughput = Some(DeclaredThroughput::Manual(400));
        container.stored_procedures = vec![script("p")];
        stored.declare(&container).unwrap();
        let shop: Value = stored.schema.named(Feed::Databases, "shop").unwrap().document().into();
        let user = stored.create(&shop, "users", json!({"id": "u"})).unwrap();
        let permission = json!({"id": "p", "permissionMode": "read", "resource": "dbs/shop/colls/orders"});
        stored.create(&user, "permissions", permission).unwrap();
        (rid(&shop), stored.rows.keys().filter(|key| *key != COUNTERS_KEY).cloned().collect::<Vec<_>>())
    };
    let (shop, first) = fill(&mut stored);
    assert_eq!(first.len(), 6);
    stored.run(Command::Delete { rid: shop, if_match: None }).unwrap();
    assert_eq!(stored.rows.keys().collect::<Vec<_>>(), [COUNTERS_KEY]);
    stored.reload();
    assert!(fill(&mut stored).1.iter().all(|key| !first.contains(key)));
}

#[test]
fn declaring_writes_only_what_differs() {
    let mut stored = Stored::default();
    let mut container = declared(json!({"conflictResolutionPolicy": {"deletes": "ByPath", "recordLosers": true}}));
    container.throughput = Some(DeclaredThroughput::Autoscale { max: 13_000 });
    container.database_throughput = Some(DeclaredThroughput::Manual(500));
    container.drainer = Some(Drainer::Highest { path: "/n".into() });
    container.stored_procedures = vec![script("a"), script("b")];
    stored.declare(&container).unwrap();
    stored.reload();
    assert_eq!(stored.declare(&container), Ok(0));
    let id = stored.orders().id;
    assert_eq!((stored.orders().version, stored.orders().initial_partitions), (1, 3));

    stored.create_with(Feed::Scripts(id, ScriptKind::Procedure), script("from an SDK"), None).unwrap();
    container.stored_procedures = vec![script("b")];
    container.throughput = None;
    stored.declare(&container).unwrap();
    let names: Vec<&str> = stored.schema.members(Feed::Scripts(id, ScriptKind::Procedure)).map(|s| &*s.name).collect();
    assert_eq!(names, ["b", "from an SDK"]);
    assert_eq!(stored.schema.throughput(id).map(|t| (t.shared, t.units_per_second)), Some((true, 500)));
    assert_eq!(stored.orders().version, 1);

    container.definition["defaultTtl"] = 60.into();
    stored.declare(&container).unwrap();
    assert_eq!(stored.orders().version, 2);

    for edits in [4, 0] {
        let executed = stored.schema.undeclare("shop", "orders").unwrap();
        assert_eq!(executed.edits.len(), edits);
        stored.commit(executed);
    }
}

#[test]
fn what_is_fixed_cannot_change_but_an_sdk_may_leave_it_out() {
    let fixed = json!({
        "uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/a"]}]},
        "conflictResolutionPolicy": {"mode": "LastWriterWins", "recordLosers": true},
    });
    let mut stored = Stored::default();
    stored
        .declare(&DeclaredContainer {
            drainer: Some(Drainer::Highest { path: "/n".into() }),
            ..declared(fixed.clone())
        })
        .unwrap();
    let before = stored.orders();
    let document: Value = stored.schema.resource(Rid::Container(before.id)).unwrap().document().into();

    for (field, value) in [
        ("partitionKey", json!({"paths": ["/pk"], "version": 2})),
        ("uniqueKeyPolicy", json!({"uniqueKeys": []})),
        ("conflictResolutionPolicy", json!({"mode": "LastWriterWins", "conflictResolutionPath": "/n"})),
        ("conflictResolutionPolicy", json!({"mode": "Custom"})),
    ] {
        let mut changed = fixed.clone();
        changed[field] = value;
        for refusal in [
            stored.replace(&document, orders(changed.clone())).unwrap_err(),
            stored.declare(&declared(changed)).unwrap_err(),
        ] {
            assert!(refusal.message.starts_with(&format!("The {field} of")) && refusal.message.contains("change feed"));
        }
    }
    stored.replace(&document, orders(json!({"defaultTtl": -1, "conflictResolutionPolicy": {}}))).unwrap();
    assert_eq!(stored.orders().settings, ContainerSettings { default_ttl: Some(-1), ..before.settings.clone() });
}

#[test]
fn the_first_reader_starts_retention_unless_a_policy_forbids_it() {
    let mut stored = Stored::default();
    stored.declare(&declared(json!({}))).unwrap();
    assert_eq!(stored.orders().settings.change_retention_minutes, None);
    stored.run(Command::KeepChanges(stored.orders().id)).unwrap();
    assert_eq!(stored.declare(&declared(json!({}))), Ok(0));
    assert_eq!(stored.orders().settings.change_retention_minutes, Some(60));

    stored.declare(&declared(json!({"changeFeedPolicy": {"retentionDuration": 0}}))).unwrap();
    assert_eq!(stored.orders().settings.change_retention_minutes, None);
    assert_eq!(stored.run(Command::KeepChanges(stored.orders().id)).unwrap_err().status, 400);
}

#[test]
fn an_offer_keeps_to_its_mode_and_its_floor() {
    let mut stored = Stored::default();
    stored.create_with(Feed::Databases, json!({"id": "shop"}), Some(Provision::Manual(100_000))).unwrap();
    let offer = stored.offer();
    let manual = |units: i64| json!({"content": {"offerThroughput": units}});
    for (body, cause) in [
        (manual(900), "less than required minimum throughput 1000"),
        (manual(1050), "not a multiple of 100"),
        (manual(1_000_100), "more than the maximum"),
        (json!({"content": {"offerAutopilotSettings": {"maxThroughput": 10_000}}}), "migrate-offer-to-autopilot"),
    ] {
        assert!(stored.replace(&offer, body).unwrap_err().message.contains(cause), "{cause}");
    }
    assert_eq!(stored.replace(&offer, manual(1000)).unwrap()["content"]["offerThroughput"], 1000);

    let migrate = Some(ThroughputMode::Autoscale);
    let mut offer =
        stored.run(Command::Replace { rid: rid(&offer), body: "{}".into(), if_match: None, migrate }).unwrap();
    assert_eq!(offer["content"]["offerAutopilotSettings"], json!({"maxThroughput": 10_000}));
    offer["content"]["offerThroughput"] = 5000.into();
    assert!(stored.replace(&offer, offer.clone()).unwrap_err().message.contains("migrate-offer-to-manual"));
}

#[test]
fn quotas_are_enforced() {
    let mut stored = Stored::default();
    let shop = stored.create_with(Feed::Databases, json!({"id": "shop"}), Some(Provision::Manual(400))).unwrap();
    let mut container = |n: u32| stored.create(&shop, "colls", orders(json!({"id": n.to_string()})));
    let last = (0..25).map(|n| container(n).unwrap()).last().unwrap();
    assert_eq!(container(25).unwrap_err().status, 400);

    for (segment, max) in [("sprocs", 100), ("udfs", 50)] {
        let made = (0..200).map_while(|n| stored.create(&last, segment, script(&n.to_string())).ok()).count();
        assert_eq!((made, stored.create(&last, segment, script("x")).unwrap_err().status), (max, 403));
    }
    let mut database = |n: u32| stored.create_with(Feed::Databases, json!({"id": n.to_string()}), None);
    assert_eq!((0..600).map_while(|n| database(n).ok()).count(), 500 - 26);
    assert_eq!([database(0).unwrap_err().status, database(600).unwrap_err().status], [409, 403]);
}

#[test]
fn a_permission_is_granted_anew_only_when_its_reach_changes() {
    let mut stored = Stored::default();
    let shop = stored.database("shop");
    let user = stored.create(&shop, "users", json!({"id": "u"})).unwrap();
    let body = |id: &str, mode: &str| json!({"id": id, "permissionMode": mode, "resource": "dbs/shop/colls/orders"});
    let permission = stored.create(&user, "permissions", body("p", "Read")).unwrap();
    let granted = |stored: &Stored| stored.schema.resource(rid(&permission)).unwrap().permission().unwrap().granted;
    let first = granted(&stored);

    stored.replace(&permission, body("renamed", "read")).unwrap();
    assert_eq!(granted(&stored), first);
    stored.replace(&permission, body("renamed", "All")).unwrap();
    assert!(granted(&stored) > first);

    stored.create(&user, "permissions", body("p", "Read")).unwrap();
    assert_eq!(stored.replace(&permission, body("p", "All")).unwrap_err().status, 409);
    let stale = Some(permission["_etag"].as_str().unwrap().to_owned());
    assert_eq!(stored.run(Command::Delete { rid: rid(&permission), if_match: stale }).unwrap_err().status, 412);
}
