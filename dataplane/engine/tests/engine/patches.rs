//! The six operations of PATCH, and the merging of concurrent patches.

use orrery_model::ItemChange;
use orrery_model::request::{ItemOperation, Scope};
use serde_json::{Value, json};

use crate::partition::{Inspect, Partition, plain};

fn partition() -> Partition {
    let mut partition = Partition::new();
    partition.create(json!({"id": "x", "n": 1, "o": {"p": 1}, "a": [1, 2]}));
    partition
}

fn operation(name: &str, path: &str, value: Value) -> Value {
    json!({"op": name, "path": path, if name == "move" { "from" } else { "value" }: value})
}

#[test]
fn each_operation_does_what_is_documented() {
    for (name, path, value, expected) in [
        ("add", "/o/q", json!(2), json!({"n": 1, "o": {"p": 1, "q": 2}, "a": [1, 2]})),
        ("add", "/n", json!(null), json!({"n": null, "o": {"p": 1}, "a": [1, 2]})),
        ("add", "/a/0", json!(0), json!({"n": 1, "o": {"p": 1}, "a": [0, 1, 2]})),
        ("add", "/a/2", json!(3), json!({"n": 1, "o": {"p": 1}, "a": [1, 2, 3]})),
        ("add", "/a/-", json!(3), json!({"n": 1, "o": {"p": 1}, "a": [1, 2, 3]})),
        ("set", "/a/0", json!(0), json!({"n": 1, "o": {"p": 1}, "a": [0, 2]})),
        ("set", "/o/~0~1\"", json!(0), json!({"n": 1, "o": {"p": 1, "~/\"": 0}, "a": [1, 2]})),
        ("replace", "/o", json!([]), json!({"n": 1, "o": [], "a": [1, 2]})),
        ("remove", "/o/p", json!(null), json!({"n": 1, "o": {}, "a": [1, 2]})),
        ("remove", "/a/0", json!(null), json!({"n": 1, "o": {"p": 1}, "a": [2]})),
        ("incr", "/n", json!(-2.5), json!({"n": -1.5, "o": {"p": 1}, "a": [1, 2]})),
        ("incr", "/n", json!(i64::MAX - 1), json!({"n": i64::MAX, "o": {"p": 1}, "a": [1, 2]})),
        ("incr", "/o/q", json!(5), json!({"n": 1, "o": {"p": 1, "q": 5}, "a": [1, 2]})),
        ("move", "/o/q", json!("/a"), json!({"n": 1, "o": {"p": 1, "q": [1, 2]}})),
        ("move", "/a/1", json!("/n"), json!({"o": {"p": 1}, "a": [1, 1, 2]})),
    ] {
        let patch = json!({"operations": [operation(name, path, value)]});
        assert_eq!(partition().patch("x", patch.clone()).own(), expected, "{patch}");
    }
}

#[test]
fn a_patch_reaches_deep_into_the_item_and_into_its_own_values() {
    let nest = |inner: Value| (0..59).fold(inner, |inner, _| json!({"x": "}", "d": [0, inner]}));
    let (mut partition, deep) = (Partition::new(), format!("/n{}", "/d/1".repeat(59)));
    partition.create(json!({"id": "x", "n": nest(json!({}))}));
    let spaced = format!(
        r#"[{{"op":"set","path":"{deep}/v","value":{{ "a" : [ 1 , {{ }} ] , "b" : 2 }}}},
            {{"op":"add","path":"{deep}/v/a/1/c","value":3}}]"#
    );
    let patched = partition.item(ItemOperation::Patch { id: "x".into(), body: spaced.into(), if_match: None });
    assert_eq!(patched.own(), json!({"n": nest(json!({"v": {"a": [1, {"c": 3}], "b": 2}}))}));
}

#[test]
fn one_failing_operation_undoes_the_patch() {
    let mut partition = partition();
    for (name, path, value, cause) in [
        ("add", "/a/3", json!(0), "no such index"),
        ("add", "/a/01", json!(0), "no such index"),
        ("add", "/missing/x", json!(0), "parent"),
        ("add", "/n/x", json!(0), "parent"),
        ("replace", "/missing", json!(0), "nothing is at the path"),
        ("remove", "/a/2", json!(0), "nothing is at the path"),
        ("incr", "/o", json!(1), "not a number"),
        ("incr", "/n", json!("1"), "by a number"),
        ("move", "/o/p/q", json!("/o"), "inside"),
        ("move", "/m", json!("/missing"), "`from`"),
        ("move", "/m", json!("/pk"), "partition key"),
        ("set", "/pk", json!("b"), "partition key"),
        ("set", "/id", json!("y"), "system property"),
        ("set", "/_ts", json!(1), "system property"),
        ("set", "n", json!(1), "leading /"),
        ("copy", "/n", json!(1), "none of"),
    ] {
        let patch = json!([operation("set", "/first", json!(1)), operation(name, path, value)]);
        partition.patch("x", patch).assert_refused(400, cause);
    }
    let increments = |count| Value::from(vec![operation("incr", "/n", json!(1)); count]);
    partition.patch("x", increments(0)).assert_refused(400, "from 1 to 10");
    partition.patch("x", increments(11)).assert_refused(400, "from 1 to 10");
    partition.patch("y", increments(1)).assert_refused(404, "\"y\"");
    assert_eq!(partition.patch("x", increments(10)).own(), json!({"n": 11, "o": {"p": 1}, "a": [1, 2]}));
}

#[test]
fn a_false_condition_is_a_failed_precondition() {
    let mut partition = partition();
    let mut patch = |condition: &str| {
        partition.patch("x", json!({"condition": condition, "operations": [operation("incr", "/n", json!(1))]}))
    };
    assert_eq!(patch("from c where c.n = 1").json()["n"], 2);
    patch("from c where c.n = 1").assert_refused(412, "condition");
    assert_eq!(patch("from c where").status, 400);
}

/// The item after two regions patched it at once, or `None` if the patches conflict.
fn merged(at_hub: Value, at_satellite: Value) -> Option<Value> {
    let mut partition = partition();
    let patch = ItemOperation::Patch { id: "x".into(), body: json!([at_satellite]).to_string().into(), if_match: None };
    let ItemChange { after, patched, .. } =
        partition.try_out(&Scope::Key(partition.key("a")), &plain(patch)).changes.remove(0);
    partition.patch("x", json!([at_hub]));
    let (committed, incoming) = (partition.stored("x").unwrap(), after.unwrap());
    assert_eq!(committed.lineage, incoming.lineage);

    let merged = orrery_engine::merge_patch(&partition.context(), &committed, &incoming, &patched.unwrap())?;
    assert!(merged.rid == committed.rid && merged.etag != committed.etag && merged.etag != incoming.etag);
    Some(orrery_model::Reply::new(200, merged.body).own())
}

#[test]
fn concurrent_patches_merge_only_where_their_paths_differ() {
    let set = |path| operation("set", path, json!(7));
    let remove = |path| operation("remove", path, json!(null));
    assert_eq!(merged(set("/n"), set("/o/p")), Some(json!({"n": 7, "o": {"p": 7}, "a": [1, 2]})));
    assert_eq!(merged(set("/o/q"), remove("/o/p")), Some(json!({"n": 1, "o": {"q": 7}, "a": [1, 2]})));
    assert_eq!(merged(remove("/n"), set("/a/-")), Some(json!({"o": {"p": 1}, "a": [1, 2, 7]})));
    for (at_hub, at_satellite) in [
        (set("/n"), operation("incr", "/n", json!(1))),
        (set("/o/p"), set("/o")),
        (set("/o"), set("/o/q")),
        (remove("/o"), set("/o/q")),
        (set("/a/0"), set("/a/1")),
    ] {
        assert_eq!(merged(at_hub.clone(), at_satellite.clone()), None, "{at_hub} and {at_satellite}");
    }
}
