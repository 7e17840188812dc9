//! An item with a number that is too large for a double, and that one of our parsers takes for 1.
//!
//! `tests/overflow` is a data folder of format 1, from the release that let such items in where nothing was indexed.
//! Its container `shop/readings` is not indexed, and has `{"id": "sound", "n": 1}` and the items `first`, `second` and
//! `third`, each as [`overflowing`] makes it.

use std::process::Command;

use orrery_client::{Container, Request};
use orrery_tests::{Ports, insist, orrery, repository, succeed, wait_for};
use serde_json::json;

use super::pod::{Pod, authority};
use super::region::{Region, orders};

fn readings() -> Container {
    Container::new("shop", "readings")
}

/// Without its closing brace, it is also how the stored item starts.
fn overflowing(id: &str) -> String {
    format!(r#"{{"id":"{id}","n":0.{}1e700010}}"#, "0".repeat(70_000))
}

fn index(container: &Container, id: &str) -> Request {
    let definition =
        json!({"id": id, "partitionKey": {"paths": ["/id"]}, "indexingPolicy": {"indexingMode": "consistent"}});
    Request::put(container.path(), definition.to_string())
}

#[test]
fn an_overflowing_number_is_refused_and_every_node_goes_on() {
    let region = Region::start(4, |_, _| {});
    insist(&region.pods[0].client(), &index(&orders(), "orders")).success().unwrap();
    for pod in &region.pods {
        let refusal = insist(&pod.client(), &orders().upsert("x", overflowing("x")));
        assert!(refusal.status == 400 && String::from_utf8_lossy(&refusal.body).contains("binary64"), "{refusal:?}");
        insist(&pod.client(), &orders().upsert("x", r#"{"id":"x"}"#)).success().unwrap();
    }
    region.wait_until_in_sync();
}

#[test]
fn one_that_is_already_stored_is_indexed_backed_up_replaced_and_deleted() {
    let ports = Ports::reserve();
    let mut pod = Pod::new("shop-east-0", ports.first(), &authority());
    succeed(Command::new("cp").arg("-R").arg(repository().join("tests/overflow/.")).arg(pod.path("data")));
    pod.start();
    let client = pod.client();
    let send = |request: Request| insist(&client, &request).success().unwrap();
    let ids = |filter: &str| send(readings().query(&format!("SELECT VALUE c.id FROM c WHERE {filter} ORDER BY c.id")));

    send(index(&readings(), "readings"));
    wait_for("the index to be built", || {
        let container = send(Request::get(readings().path()).header("x-ms-documentdb-populatequotainfo", "true"));
        (container.header("x-ms-documentdb-collection-index-transformation-progress") == Some("100")).then_some(())
    });
    assert!(
        send(readings().read("first", "first")).body.starts_with(overflowing("first").trim_end_matches('}').as_bytes())
    );
    assert_eq!(ids("c.n = 1").rows().unwrap(), ["sound"]);
    assert_eq!(ids("IS_NULL(c.n)").rows().unwrap(), ["first", "second", "third"]);

    send(readings().replace("first", "first", r#"{"id":"first","n":1}"#));
    send(readings().delete("second", "second"));
    assert_eq!(ids("c.n = 1").rows().unwrap(), ["first", "sound"]);
    assert_eq!(ids("IS_NULL(c.n)").rows().unwrap(), ["third"]);

    let endpoint = pod.url("gateway");
    succeed(orrery().args(["backup", "--endpoint", &endpoint, "--to"]).arg(pod.path("backups")));
    send(Request::delete(readings().path()));
    let restored =
        orrery().args(["restore", "--endpoint", &endpoint, "--from"]).arg(pod.path("backups")).output().unwrap();
    let said = String::from_utf8_lossy(&[restored.stdout, restored.stderr].concat()).into_owned();
    assert!(!restored.status.success() && said.contains(r#"not restored: the item "third""#), "{said}");
    assert_eq!(ids("true").rows().unwrap(), ["first", "sound"]);
}
