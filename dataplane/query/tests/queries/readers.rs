//! What is let in as an item, every reader takes, and takes for the same.

use orrery_model::key::PartitionKeyDefinition;
use orrery_model::request::ItemOperation;
use orrery_model::{Operation, Reply, document, json as text, patch};
use serde_json::{Value, json};

use crate::container::{Container, Options};
use crate::generate::{Random, for_each_seed};
use crate::hostile::{self, Sample, Validity};

const REWRITE: &str = "function () {
  __.readDocument(`${__.getAltLink()}/docs/x`, (_, item) => __.upsertDocument(__.getSelfLink(), item));
}";

fn key() -> Value {
    json!({"pk": "a"})
}

fn item(id: &str, value: &str) -> String {
    format!(r#"{{"id":"{id}","pk":"a","v":"overridden","\u0076": {value}}}"#)
}

fn put(container: &Container, key: &Value, body: String) -> Reply {
    container.change(key, ItemOperation::Upsert { body: body.into(), if_match: None, if_none_match: None })
}

fn read(container: &Container, id: &str) -> Reply {
    container.change(&key(), ItemOperation::Read { id: id.into(), if_none_match: None })
}

fn patch(container: &Container, id: &str, operations: &str) -> Reply {
    container.change(&key(), ItemOperation::Patch { id: id.into(), body: operations.to_owned().into(), if_match: None })
}

fn container(fields: Value) -> Container {
    let mut container = Container::new(1, fields);
    container.add_script(true, "same", "function (value) { return value; }");
    container.add_script(false, "rewrite", REWRITE);
    container
}

fn rewrite(container: &Container) -> Reply {
    container.run_at_key(&key(), Operation::Procedure { id: "rewrite".into(), arguments: "".into(), log: false })
}

/// Numbers count as doubles, which is all that scripts and ranks have.
fn are_alike(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(a), Value::Number(b)) => a.as_f64() == b.as_f64(),
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| are_alike(a, b)),
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| are_alike(a, b)))
        }
        _ => a == b,
    }
}

impl Sample {
    #[track_caller]
    fn assert_is(&self, reader: &str, value: &Value) {
        assert!(are_alike(value, &self.meaning), "{reader} reads {:.900} as {value}, not {}", self.text, self.meaning);
    }

    #[track_caller]
    fn assert_is_in(&self, reader: &str, item: &[u8]) {
        let value = text::lookup(&text::stored_members(item), "/v");
        let value = value.unwrap_or_else(|| panic!("{reader} has lost {:.900}", self.text));
        self.assert_is(reader, &text::parse(value.as_bytes()).unwrap());
    }

    /// Says whether it was taken.
    #[track_caller]
    fn assert_judged(&self, reply: &Reply) -> bool {
        match &reply.error {
            None => assert!(self.validity != Validity::Invalid, "{:.900} was let in", self.text),
            Some(error) => {
                assert!(self.validity != Validity::Valid && error.status == 400, "{:.900}: {error:?}", self.text);
            }
        }
        reply.error.is_none()
    }
}

fn check_queries(container: &Container, sample: &Sample) {
    let rows = |query: &str| {
        let body = json!({"query": query, "parameters": [{"name": "@v", "value": sample.meaning}]});
        container.rows(&body, &Options::default()).unwrap_or_else(|error| panic!("{query}: {error}"))
    };
    for query in [
        "SELECT VALUE c.v FROM c",
        "SELECT VALUE udf.same(c.v) FROM c",
        "SELECT VALUE c.v FROM c WHERE c.v = @v",
        "SELECT VALUE c.v FROM c WHERE c.id = 'x' ORDER BY c.id, c.v",
        "SELECT VALUE d.v FROM (SELECT TOP 1 * FROM c) AS d",
    ] {
        let found = rows(query);
        assert_eq!(found.len(), 1, "{query} of {:.900}", sample.text);
        sample.assert_is(query, &found[0]);
    }
    if sample.meaning.is_number() {
        assert_eq!(
            rows(&format!("SELECT VALUE c.id FROM c WHERE c.v = {}", sample.text)),
            ["x"],
            "{:.900}",
            sample.text
        );
    }
}

/// As batches, the drainer, copies and backups take an item apart, and find its key and its rank.
fn check_text(container: &Container, sample: &Sample) {
    let batch = Operation::Batch { body: r#"[{"operationType":"Read","id":"x"}]"#.into() };
    let reply = container.run_at_key(&key(), batch);
    let results = text::elements(str::from_utf8(&reply.body).unwrap()).unwrap();
    let stored = text::find(&text::members(results[0]).unwrap(), &["resourceBody"]).unwrap().as_bytes();
    sample.assert_is_in("a batch", stored);
    assert_eq!(Some(text::rank(stored, "/v")), sample.meaning.as_f64().or(Some(0.0)), "{:.900}", sample.text);
    assert!(document::Document::parse(stored).is_ok(), "a copy of {:.900} is refused", sample.text);

    if !sample.meaning.is_array() && !sample.meaning.is_object() {
        let by_value = PartitionKeyDefinition { paths: vec!["/v".into()], ..<_>::default() };
        let own = by_value.epk(&by_value.values_in(&text::stored_members(stored)).unwrap());
        for named in [&sample.text, &sample.meaning.to_string()] {
            assert_eq!(by_value.epk_from_header(&format!("[{named}]")), own, "{named:.900}");
        }
    }
}

/// The same value, put into another item by a patch, and from there into a third by a merge.
fn check_patch(sample: &Sample, is_taken: bool) {
    let container = Container::new(1, json!({}));
    let before = container.put(&json!({"id": "x", "pk": "a"})).body;
    // The second operation makes the patch take the value apart.
    let deeper = if sample.meaning.is_object() {
        r#",{"op":"set","path":"/v/z","value":1},{"op":"remove","path":"/v/z"}"#
    } else {
        ""
    };
    let patched = patch(&container, "x", &format!(r#"[{{"op":"set","path":"/v","value":{}}}{deeper}]"#, sample.text));
    assert_eq!(sample.assert_judged(&patched), is_taken, "a patch and a create differ on {:.900}", sample.text);
    if is_taken {
        sample.assert_is_in("a patch", &patched.body);
        let merged = patch::merge(&before, &patched.body, &patch::patched_paths(&before, vec![vec!["v".into()]]));
        sample.assert_is_in("a merge", &put(&container, &key(), merged.unwrap()).body);
    }
    if sample.text.starts_with(|first: char| first == '-' || first.is_ascii_digit()) {
        container.put(&json!({"id": "x", "pk": "a", "v": 0}));
        let increment = format!(r#"[{{"op":"incr","path":"/v","value":{}}}]"#, sample.text);
        if sample.assert_judged(&patch(&container, "x", &increment)) {
            sample.assert_is_in("an increment", &read(&container, "x").body);
            let fits = (sample.meaning.as_f64().unwrap() * 2.0).is_finite();
            assert_eq!(patch(&container, "x", &increment).status, if fits { 200 } else { 400 });
        }
    }
}

#[test]
fn every_reader_agrees_on_whatever_is_let_in() {
    let composite = json!({"compositeIndexes": [[{"path": "/id"}, {"path": "/v"}]]});
    let fields = json!({"indexingPolicy": composite, "uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/v"]}]}});
    for_each_seed(600, |random| {
        let (sample, container) = (hostile::property(random), container(fields.clone()));
        let is_taken = sample.assert_judged(&put(&container, &key(), item("x", &sample.text)));
        check_patch(&sample, is_taken);
        if !is_taken {
            return;
        }
        check_text(&container, &sample);
        check_queries(&container, &sample);
        let same = put(&container, &key(), item("y", &sample.meaning.to_string()));
        assert_eq!(same.status, 409, "a unique key tells {:.900} from {}", sample.text, sample.meaning);

        assert_eq!(rewrite(&container).error, None, "{:.900}", sample.text);
        sample.assert_is_in("a script", &read(&container, "x").body);
        assert_eq!(container.delete(&json!({"id": "x", "pk": "a"})).status, 204);
        assert!(container.index_rows().is_empty(), "{:.900} leaves entries behind", sample.text);
    });
}

#[test]
fn a_patch_cannot_nest_an_item_deeper_than_a_create_could() {
    let container = Container::new(1, json!({}));
    put(&container, &key(), item("x", &format!("{}{}", "[".repeat(128), "]".repeat(128))));
    let wrap = r#"[{"op":"set","path":"/w","value":{}},{"op":"move","from":"/v","path":"/w/v"}]"#;
    assert!(patch(&container, "x", wrap).error.unwrap().message.contains("nests more than 128"));
}

/// The item's text, with other values for some of its names ahead of those that count.
fn with_repeats(random: &mut Random, item: &Value) -> String {
    let decoy = random.item(1);
    let members = |object: &Value| -> Vec<String> {
        let own = object.as_object().unwrap().iter().filter(|(name, _)| item.get(name).is_some());
        own.map(|(name, value)| format!("{name:?}:{value}")).collect()
    };
    let mut all = members(&decoy);
    all.retain(|_| random.one_in(2));
    all.extend(members(item));
    all.join(",").replace(r#""o":{"x":"#, r#""o":{"x":-7,"x":"#)
}

#[test]
fn of_the_values_of_a_repeated_name_only_the_last_shows_in_any_query() {
    for_each_seed(12, |random| {
        let policy = random.policy();
        let plain = Container::new(1, json!({"indexingPolicy": {"indexingMode": "none"}}));
        let repeating = Container::new(1, json!({"indexingPolicy": policy}));
        for _ in 0..40 {
            let mut item = random.item(30);
            if random.one_in(4) {
                item["o"] = json!({});
            }
            plain.put(&item);
            assert_eq!(put(&repeating, &item, format!("{{{}}}", with_repeats(random, &item))).error, None);
        }
        let fixed = ["SELECT VALUE MIN(c.o.x) FROM c WHERE c.o.x < 9", "SELECT VALUE c.id FROM c ORDER BY c.o.x"];
        for query in (0..40).map(|_| random.query()).chain(fixed.map(String::from)) {
            assert_eq!(repeating.query(&query), plain.query(&query), "{query}\n{policy}");
        }
    });
}

#[test]
fn a_stored_number_beyond_the_range_of_doubles_is_null_to_queries_under_any_policy() {
    let overflow = format!("0.{}1e700010", "0".repeat(70_000));
    let mut container = container(json!({"indexingPolicy": {"indexingMode": "none"}}));
    container.put(&json!({"id": "sound", "pk": "a", "v": 1, "w": 1}));
    container.plant(&json!({"id": "x", "pk": "a", "v": "?", "w": 2, "text": "\" 1e999"}), &overflow);
    let composite = json!({"compositeIndexes": [[{"path": "/w"}, {"path": "/v"}]]});
    let without = json!({"includedPaths": [{"path": "/*"}], "excludedPaths": [{"path": "/v/?"}]});
    for policy in [json!({"indexingMode": "none"}), json!({}), without, composite] {
        container.redefine("indexingPolicy", policy);
        while container.upkeep() {}
        for (query, rows) in [
            ("SELECT VALUE c.id FROM c WHERE c.v = 1", json!(["sound"])),
            ("SELECT VALUE c.text FROM c WHERE IS_NULL(c.v)", json!(["\" 1e999"])),
            ("SELECT VALUE c.v FROM c WHERE c.w > 0 ORDER BY c.w, c.v", json!([1, null])),
            ("SELECT VALUE d.v FROM (SELECT TOP 5 * FROM c ORDER BY c.v) AS d", json!([null, 1])),
        ] {
            assert_eq!(Value::from(container.query(query).unwrap()), rows, "{query}");
        }
    }
    let whole = container.page(&json!({"query": "SELECT * FROM c WHERE c.w = 2"}), &Options::default(), None).unwrap();
    assert_eq!(whole.rows, [read(&container, "x").body]);
    assert!(rewrite(&container).error.unwrap().message.contains("binary64"), "a script must not lose the number");
    for id in ["x", "sound"] {
        assert_eq!(container.delete(&json!({"id": id, "pk": "a"})).status, 204);
    }
    assert!(container.index_rows().is_empty());
}
