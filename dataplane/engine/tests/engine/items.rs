//! Creating, reading, replacing, deleting and listing items, with their limits and charges.

use std::collections::BTreeMap;

use bytes::Bytes;
use orrery_engine::LOGICAL_PARTITION_BYTES_MAX;
use orrery_model::request::{ItemOperation, Page, Scope, Triggers};
use orrery_model::{Operation, Reply};
use orrery_store::derived::size;
use orrery_store::{Direction, Table, codec};
use proptest::prelude::*;
use serde_json::{Value, json};

use crate::partition::{EVERYTHING, Inspect, Partition, START_SECONDS, body, plain};

fn create_text(partition: &mut Partition, text: impl Into<Bytes>) -> Reply {
    partition.item(ItemOperation::Create { body: text.into() })
}

fn replace(partition: &mut Partition, id: &str, item: Value, if_match: Option<String>) -> Reply {
    partition.item(ItemOperation::Replace { id: id.into(), body: body(item), if_match })
}

#[test]
fn an_item_keeps_its_rid_until_it_is_deleted() {
    let mut partition = Partition::new();
    let created = partition.create(json!({"id": "x", "n": 1}));
    let first = created.json();
    assert_eq!((created.status, &first["_ts"]), (201, &json!(START_SECONDS)));
    assert_eq!(created.etag.as_deref(), first["_etag"].as_str());
    assert!(first["_self"].as_str().unwrap().ends_with(&format!("/docs/{}/", first["_rid"].as_str().unwrap())));
    assert_eq!(partition.read("x").body, created.body);
    partition.create(json!({"id": "x"})).assert_refused(409, "already exists");

    let replaced = partition.upsert(json!({"id": "x", "n": 2, "_rid": "mine", "_etag": "mine", "_ts": 1, "_lsn": 1}));
    assert_eq!((replaced.status, replaced.own()), (200, json!({"n": 2})));
    assert_eq!(replaced.json()["_rid"], first["_rid"]);
    assert!(replaced.etag != created.etag && !replaced.text().contains("mine") && !replaced.text().contains("_lsn"));

    assert_eq!(partition.delete("x").status, 204);
    for missing in [partition.read("x"), partition.delete("x"), replace(&mut partition, "x", json!({"id": "x"}), None)]
    {
        missing.assert_refused(404, "\"x\"");
    }
    assert_ne!(partition.create(json!({"id": "x"})).json()["_rid"], first["_rid"]);
}

#[test]
fn etags_guard_writes_and_spare_reads() {
    let mut partition = Partition::new();
    let stale = partition.create(json!({"id": "x"})).etag;
    let current = replace(&mut partition, "x", json!({"id": "x"}), stale.clone()).etag;

    let (id, item) = (String::from("x"), body(json!({"id": "x"})));
    let patch = json!([{"op": "set", "path": "/n", "value": 1}]).to_string().into();
    for operation in [
        ItemOperation::Replace { id: id.clone(), body: item.clone(), if_match: stale.clone() },
        ItemOperation::Upsert { body: item.clone(), if_match: stale.clone(), if_none_match: None },
        ItemOperation::Upsert { body: item, if_match: None, if_none_match: Some("*".into()) },
        ItemOperation::Patch { id: id.clone(), body: patch, if_match: stale.clone() },
        ItemOperation::Delete { id: id.clone(), if_match: stale.clone() },
    ] {
        partition.item(operation).assert_refused(412, "etag");
    }
    let unchanged = partition.item(ItemOperation::Read { id: id.clone(), if_none_match: current.clone() });
    assert_eq!((unchanged.status, &unchanged.etag, unchanged.body.len()), (304, &current, 0));
    assert_eq!(partition.item(ItemOperation::Read { id: id.clone(), if_none_match: stale }).status, 200);
    assert_eq!(partition.item(ItemOperation::Delete { id, if_match: Some("*".into()) }).status, 204);
}

#[test]
fn numbers_and_strings_come_back_as_they_were_written() {
    let mut partition = Partition::new();
    let values = r#"[9223372036854775807,-9223372036854775808,18446744073709551615,5e-324,1.7976931348623157E+308,-0.0,1.10,"\u00e9\ud83d\ude00 \" \\"]"#;
    create_text(&mut partition, format!("{{ \"id\" : \"x\",\n\"pk\":\"a\", \"v\": {} }}", values.replace(',', " ,\t")));
    assert!(partition.read("x").text().starts_with(&format!(r#"{{"id":"x","pk":"a","v":{values},"_rid""#)));
    assert!(
        partition
            .patch("x", json!([{"op": "add", "path": "/v/-", "value": 1}]))
            .text()
            .contains(&values[..values.len() - 1])
    );
}

#[test]
fn a_malformed_item_is_refused_with_the_cause() {
    let nested = |depth| format!(r#"{{"id":"x","pk":"a","v":{}{}}}"#, "[".repeat(depth), "]".repeat(depth));
    let with_id = |id: String| body(json!({"id": id}));
    let cases: [(Bytes, &str); 17] = [
        ("".into(), "not a JSON object"),
        ("[]".into(), "not a JSON object"),
        (r#"{"id":"x","pk":"a"} {}"#.into(), "not a JSON object"),
        (Bytes::from_static(b"{\"id\":\"\xFF\"}"), "not UTF-8"),
        (r#"{"pk":"a"}"#.into(), "no `id`"),
        (r#"{"id":1,"pk":"a"}"#.into(), "must be a string"),
        (with_id(String::new()), "non-empty"),
        (with_id("x".repeat(1024)), "1024 bytes"),
        (with_id("a/b".into()), "cannot contain"),
        (r#"{"id":"x","pk":"b"}"#.into(), "doesn't match"),
        (r#"{"id":"x","pk":["a"]}"#.into(), "not an array"),
        (r#"{"id":"x","pk":"a","v":1e999}"#.into(), "binary64"),
        (r#"{"id":"x","pk":"a","v":"\ud800"}"#.into(), "surrogate"),
        (r#"{"\u0024serde_json::private::RawValue":"1","id":"x","pk":"a"}"#.into(), "is reserved"),
        (r#"{"id":"x","pk":"a","v":{"$serde_json::private::RawValue":"1"}}"#.into(), "RawValue"),
        (nested(129).into(), "nests more than 128"),
        (nested(500_000).into(), "nests more than 128"),
    ];
    let mut partition = Partition::new();
    for (text, cause) in cases {
        create_text(&mut partition, text).assert_refused(400, cause);
    }
    assert_eq!(create_text(&mut partition, nested(128)).status, 201);
    assert_eq!(create_text(&mut partition, with_id("x".repeat(1023))).status, 201);
}

#[test]
fn an_item_may_have_two_megabytes() {
    let mut partition = Partition::new();
    let padded =
        |bytes: usize| json!({"id": "x", "pk": "a", "v": "x".repeat(bytes - r#"{"id":"x","pk":"a","v":""}"#.len())});
    partition.upsert(padded((2 << 20) + 1)).assert_refused(413, "limit");
    let largest = partition.upsert(padded(2 << 20));
    assert_eq!(partition.upsert(largest.json()).status, 200, "system properties do not count");
    partition.patch("x", json!([{"op": "add", "path": "/w", "value": 1}])).assert_refused(413, "limit");
}

#[test]
fn a_full_logical_partition_refuses_growth_only() {
    let mut partition = Partition::new();
    partition.create(json!({"id": "x", "v": "long enough"}));
    let blocks = codec::encode(&(LOGICAL_PARTITION_BYTES_MAX >> 16));
    partition.write(|rows| rows.put(Table::Size.key().epk(&partition.key("a")), blocks));

    let refused = partition.create(json!({"id": "y"}));
    refused.assert_refused(403, "20 GB");
    assert_eq!(refused.error.unwrap().substatus, 1014);
    assert_eq!(partition.upsert(json!({"id": "x", "v": ""})).status, 200);
    assert_eq!(partition.upsert(json!({"id": "y", "pk": "b"})).status, 201);
    assert_eq!(partition.delete("x").status, 204);
}

#[test]
fn the_size_of_a_logical_partition_is_estimated_closely() {
    let mut partition = Partition::new();
    let bytes: usize =
        (0..500).map(|n| partition.create(json!({"id": n.to_string(), "v": "x".repeat(8000)})).body.len()).sum();
    let estimate = size::estimated_bytes(&*partition.view(), &partition.key("a")).unwrap();
    assert!((0.9..1.1).contains(&(estimate as f64 / bytes as f64)), "{estimate} for {bytes}");
}

#[test]
fn a_replace_can_change_the_id() {
    let mut partition = Partition::with(json!({"uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/u"]}]}}));
    partition.create(json!({"id": "x", "u": 1}));
    partition.create(json!({"id": "y", "u": 2}));
    replace(&mut partition, "x", json!({"id": "y", "u": 1}), None).assert_refused(409, "already exists");
    assert_eq!(replace(&mut partition, "x", json!({"id": "z", "u": 1}), None).status, 200);
    assert_eq!(partition.ids(), ["y", "z"]);
}

#[test]
fn an_item_is_found_by_its_rid_only_in_its_own_key() {
    let mut partition = Partition::new();
    partition.create(json!({"id": "x"}));
    let operation = ItemOperation::Read { id: String::new(), if_none_match: None };
    let by_rid =
        Operation::ItemByRid { rid: partition.stored("x").unwrap().rid, operation, triggers: Triggers::default() };
    assert_eq!(partition.run(by_rid.clone()).json()["id"], "x");
    partition.run_in(&Scope::Key(partition.key("b")), by_rid.clone()).assert_refused(404, "rid");
    partition.run_in(&EVERYTHING, by_rid).assert_refused(400, "whole partition key");
}

#[test]
fn unique_keys_compare_values_within_a_logical_partition() {
    let keys = json!([{"paths": ["/first", "/name/last"]}, {"paths": ["/code"]}]);
    let mut partition = Partition::with(json!({"uniqueKeyPolicy": {"uniqueKeys": keys}}));
    partition.create(json!({"id": "x", "first": "Ada", "code": 1}));
    for (other, status) in [
        (json!({"first": "Ada", "code": 2}), 409),
        (json!({"first": "Ada", "name": {"last": null}, "code": 2}), 409),
        (json!({"first": "Bo", "code": 1.0}), 409),
        (json!({"first": "ada", "code": "1"}), 201),
        (json!({"first": "Ada", "name": {"last": "L"}, "code": 2}), 200),
        (json!({"first": "Ada", "code": 1, "pk": "b"}), 201),
    ] {
        let mut item = other.clone();
        item["id"] = "y".into();
        assert_eq!(partition.upsert(item).status, status, "{other}");
    }
    partition.patch("y", json!([{"op": "set", "path": "/code", "value": 1}])).assert_refused(409, "\"x\"");
    partition.delete("x");
    assert_eq!(partition.patch("y", json!([{"op": "set", "path": "/code", "value": 1}])).status, 200);
}

#[test]
fn charges_are_close_to_the_documented_ones() {
    let mut partition = Partition::with(json!({"indexingPolicy": {"indexingMode": "none", "automatic": false}}));
    let sized = |id: &str, kilobytes: usize| json!({"id": id, "v": "x".repeat(kilobytes * 1024 - 40)});
    assert_eq!(partition.create(sized("small", 1)).charge, 550);
    assert_eq!(partition.upsert(sized("small", 1)).charge, 1100);
    assert_eq!(partition.read("small").charge, 100);
    partition.create(sized("large", 100));
    assert_eq!(partition.read("large").charge, 1000);
    assert_eq!(partition.read("missing").charge, 100);
    assert!(Partition::new().create(sized("small", 1)).charge > 550, "indexing is paid for");
}

#[test]
fn a_listing_pages_in_the_order_of_creation() {
    let mut partition = Partition::new();
    for (id, key) in [("5", "a"), ("4", "b"), ("3", "a"), ("2", "b"), ("1", "a"), ("5", "a")] {
        partition.upsert(json!({"id": id, "pk": key}));
    }
    let one_key = Scope::Key(partition.key("a"));
    for (scope, expected) in [(EVERYTHING, vec!["54", "32", "1"]), (one_key, vec!["53", "1"])] {
        let (mut pages, mut page) = (Vec::new(), Page { items_max: Some(2), continuation: None });
        while pages.is_empty() || page.continuation.is_some() {
            let reply = partition.run_in(&scope, Operation::List(page.clone()));
            pages.push(reply.ids().concat());
            page.continuation = reply.continuation;
        }
        assert_eq!(pages, expected);
    }
    for token in ["zz", "10", "0200"] {
        partition
            .run(Operation::List(Page { items_max: None, continuation: Some(token.into()) }))
            .assert_refused(400, "continuation");
    }
}

#[test]
fn a_page_holds_at_most_four_megabytes() {
    let mut partition = Partition::with(json!({"indexingPolicy": {"indexingMode": "none", "automatic": false}}));
    for id in ["1", "2", "3"] {
        partition.create(json!({"id": id, "v": "x".repeat(1_500_000)}));
    }
    let page = partition.run(Operation::List(Page::default()));
    assert_eq!((page.item_count, page.continuation.is_some()), (Some(2), true));
}

#[test]
fn deleting_a_key_takes_rounds_and_leaves_no_row_of_its_items() {
    let unique = json!({"uniqueKeys": [{"paths": ["/n"]}]});
    let mut partition = Partition::with(json!({"defaultTtl": 100, "uniqueKeyPolicy": unique}));
    for n in 0..700 {
        partition.create(json!({"id": n.to_string(), "n": n}));
    }
    partition.upsert(json!({"id": "other", "pk": "b"}));
    assert!(partition.run(Operation::DeleteKey).continuation.is_some());
    assert!(partition.run(Operation::DeleteKey).continuation.is_none());
    assert_eq!(partition.ids(), ["other"]);

    partition.run_in(&Scope::Key(partition.key("b")), Operation::DeleteKey);
    for table in [Table::Item, Table::Rid, Table::KeyRid, Table::Unique, Table::Expiry, Table::Size, Table::Index] {
        assert_eq!(partition.view().scan(&table.range(), Direction::Forward).count(), 0, "{table:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, failure_persistence: None, ..ProptestConfig::default() })]

    /// The model is a map from id to unique value and deadline.
    #[test]
    fn writes_agree_with_a_plain_model(steps in prop::collection::vec((0..6_u8, 0..4_u8, 0..4_u8, 1..4_u64), 1..60)) {
        let unique = json!({"uniqueKeys": [{"paths": ["/u"]}]});
        let mut partition = Partition::with(json!({"defaultTtl": -1, "uniqueKeyPolicy": unique}));
        let (mut model, mut now) = (BTreeMap::<String, (u8, u64)>::new(), 0);
        for (verb, id, value, ttl) in steps {
            let id = id.to_string();
            let item = json!({"id": id, "u": value, "ttl": ttl});
            let exists = model.contains_key(&id);
            let is_taken = model.iter().any(|(other, (held, _))| *other != id && *held == value);
            let unless_taken = |status| if is_taken { 409 } else { status };
            let (status, expected) = match verb {
                0 => (partition.create(item).status, if exists { 409 } else { unless_taken(201) }),
                1 => (partition.upsert(item).status, unless_taken(if exists { 200 } else { 201 })),
                2 => (replace(&mut partition, &id, item, None).status, if exists { unless_taken(200) } else { 404 }),
                3 => (partition.delete(&id).status, if exists { 204 } else { 404 }),
                4 => { partition.purge(); (0, 0) }
                _ => { partition.wait(1); now += 1; (0, 0) }
            };
            prop_assert_eq!(status, expected);
            match status {
                200 | 201 => drop(model.insert(id, (value, now + ttl))),
                204 => drop(model.remove(&id)),
                _ => model.retain(|_, (_, deadline)| *deadline > now),
            }
            let mut ids = partition.ids();
            ids.sort();
            prop_assert!(ids.iter().eq(model.keys()), "{:?} and {:?}", ids, model);
        }
    }

    #[test]
    fn damaged_bodies_are_stored_as_valid_json_or_refused(cuts in prop::collection::vec((0..90_usize, r#"[\[\]{}",:\\ude0-9é-]{0,2}"#), 1..4)) {
        let damaged = |text: &str| {
            let mut bytes = text.as_bytes().to_vec();
            for (at, inserted) in &cuts {
                let at = at % bytes.len();
                bytes.splice(at..=at, inserted.bytes());
            }
            Bytes::from(bytes)
        };
        let mut partition = Partition::new();
        partition.create(json!({"id": "x", "v": [1, {"w": 2}]}));
        for operation in [
            plain(ItemOperation::Create { body: damaged(r#"{"id":"y","pk":"a","v":[1e5,{"w":"\ud83d\ude00\\"}],"ttl":12}"#) }),
            plain(ItemOperation::Patch { id: "x".into(), body: damaged(r#"[{"op":"add","path":"/v/1/w","value":{"a":[1e5]}}]"#), if_match: None }),
            Operation::Batch { body: damaged(r#"[{"operationType":"Upsert","resourceBody":{"id":"z","pk":"a","v":[1e5,"\\"]}}]"#) },
        ] {
            let reply = partition.run(operation);
            prop_assert!(reply.status == 400 || !reply.json().is_null(), "{:?}", reply);
        }
    }
}
