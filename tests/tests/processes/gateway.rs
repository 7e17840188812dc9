//! The REST protocol: each feature through the JavaScript SDK, and by hand what that SDK does not send.

use orrery_client::{BlockingClient, Container, Request, Response, escape};
use orrery_model::ConsistencyLevel;
use orrery_tests::{Account, Dev, insist, node_js, succeed, wait_for};
use serde_json::{Value, json};

#[track_caller]
fn run_features(dev: &Dev, region: usize, name: &str) {
    succeed(node_js().arg(format!("features/{name}.mjs")).arg(dev.endpoint(region)).arg(dev.data().join("keys")));
}

#[track_caller]
fn expect(client: &BlockingClient, status: u16, request: &Request) -> Response {
    let response = client.send(request).unwrap();
    assert_eq!(response.status, status, "{request:?}: {}", response.message());
    response
}

fn item(id: &str) -> String {
    json!({"id": id, "pk": id}).to_string()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Its container `carts` has three partitions.
fn shop(regions: &[&str]) -> Account {
    let carts = json!({"throughput": 18000, "conflictResolutionPolicy": {"mode": "Custom"}});
    Account::new("shop", regions).container("carts", carts)
}

fn carts() -> Container {
    Container::new("shop", "carts")
}

#[test]
fn items_through_the_javascript_sdk() {
    run_features(&Dev::start(""), 0, "items");
}

#[test]
fn the_change_feed_through_the_javascript_sdk() {
    run_features(&Dev::start(""), 0, "change-feed");
}

#[test]
fn scripts_through_the_javascript_sdk() {
    run_features(&Dev::start(""), 0, "scripts");
}

#[test]
fn throughput_through_the_javascript_sdk() {
    run_features(&Dev::start(""), 0, "throughput");
}

#[test]
fn keys_and_tokens_through_the_javascript_sdk() {
    run_features(&Dev::start(""), 0, "access");
}

#[test]
fn limits_through_the_javascript_sdk() {
    run_features(&Dev::start(""), 0, "limits");
}

#[test]
fn the_conflicts_feed_through_the_javascript_sdk() {
    let dev = Dev::start(&shop(&["East", "West"]).multi_region_writes().yaml());
    dev.fault(&["cut", "East", "West"]);
    for (region, id) in [0, 1].into_iter().flat_map(|region| ["a", "b", "c"].map(|id| (region, id))) {
        let create = carts().create(id, item(id)).header("x-ms-cosmos-allow-tentative-writes", "true");
        assert_eq!(insist(&dev.client(region), &create).status, 201);
    }
    dev.fault(&["heal"]);
    run_features(&dev, 1, "conflicts");
}

#[test]
fn rids_name_everything_that_names_do() {
    let dev = Dev::start(&shop(&["East"]).yaml());
    let client = dev.client(0);
    let created = expect(&client, 201, &carts().create("a", item("a")));
    let link = format!("/{}", text(&created.json().unwrap()["_self"]));
    let (container, _) = link.split_once("/docs/").unwrap();
    assert_eq!(created.header("x-ms-alt-content-path"), Some("dbs/shop/colls/carts"));
    assert_eq!(created.header("x-ms-content-path"), container.rsplit('/').next());

    assert_eq!(expect(&client, 200, &Request::get(container)).json().unwrap()["id"], "carts");
    assert_eq!(expect(&client, 200, &Request::get(&link).key("a")).body, created.body);
    expect(&client, 404, &Request::get(&link).key("b"));
    expect(&client, 200, &Request::put(&link, item("a")).key("a"));
    // Under a name, a rid is just an id that no item has.
    expect(&client, 404, &carts().read("a", link.trim_end_matches('/').rsplit('/').next().unwrap()));
    expect(&client, 204, &Request::delete(&link).key("a"));

    let ranges = Request::get(format!("{container}/pkranges")).header("a-im", "Incremental Feed");
    let listed = expect(&client, 200, &ranges);
    assert_eq!(listed.rows().unwrap().len(), 3);
    assert_eq!(expect(&client, 304, &ranges.if_none_match(listed.etag().unwrap())).etag(), listed.etag());
}

#[test]
fn a_listing_fills_its_pages_from_every_partition() {
    let dev = Dev::start(&shop(&["East"]).yaml());
    let client = dev.client(0);
    let mut ids: Vec<String> = (0..20).map(|n| format!("i{n}")).collect();
    ids.iter().for_each(|id| drop(expect(&client, 201, &carts().create(id.as_str(), item(id)))));
    ids.sort();
    let listed = |request: Request| {
        let mut ids: Vec<String> = client.rows(&request).unwrap().iter().map(|row| text(&row["id"]).into()).collect();
        ids.sort();
        ids
    };
    for size in [1, 7, 20] {
        assert_eq!(expect(&client, 200, &carts().list().items_max(size)).rows().unwrap().len(), size as usize);
        assert_eq!(listed(carts().list().items_max(size)), ids);
    }
    let mut by_range = ["0", "1", "2"].map(|range| listed(carts().list().range(range))).concat();
    by_range.sort();
    assert_eq!(by_range, ids);
    assert_eq!(listed(carts().list().key("i3")), ["i3"]);
}

#[test]
fn numbers_come_back_as_they_were_written() {
    let dev = Dev::start(&shop(&["East"]).yaml());
    let (client, numbers) = (dev.client(0), "[9223372036854775807,-9223372036854775808,9007199254740993,5e-324]");
    expect(&client, 201, &carts().create("a", format!(r#"{{"id":"a","pk":"a","n":{numbers}}}"#)));
    expect(&client, 200, &carts().patch("a", "a", r#"[{"op":"set","path":"/other","value":1}]"#));
    for request in [carts().read("a", "a"), carts().query("SELECT VALUE c.n FROM c"), carts().changes().key("a")] {
        let body = expect(&client, 200, &request).body;
        assert!(String::from_utf8_lossy(&body).contains(numbers), "{request:?}: {body:?}");
    }
}

#[test]
fn each_refusal_has_its_status_and_names_its_cause() {
    let dev = Dev::start(&shop(&["East"]).yaml());
    let client = dev.client(0);
    let deep = format!("{}{}", "[".repeat(500_000), "]".repeat(500_000));
    let bulk = |body: Vec<u8>| carts().create("a", body).header("x-ms-cosmos-is-batch-request", "true");
    let stale = carts().read("a", "a").header("x-ms-cosmos-intended-collection-rid", "AQAAAIAAAAE=");
    for (request, status, substatus, words) in [
        (Request::get(format!("/dbs/{}", escape("née"))), 404, 0, "no database \"née\""),
        (Container::new("shop", "none").read("a", "a"), 404, 1003, "no container"),
        (carts().create("b", item("a")), 400, 1001, "PartitionKey"),
        (Request::get("/dbs/shop/colls/carts/docs/a"), 400, 0, "x-ms-documentdb-partitionkey"),
        (stale, 400, 1024, "created again"),
        (carts().list().range("7"), 410, 1002, "range 7"),
        (carts().list().continuation("never-issued"), 400, 0, "continuation"),
        (Request::get("/dbs").continuation("never-issued"), 400, 0, "continuation"),
        (carts().changes(), 400, 0, "several partition key ranges"),
        (carts().read("a", "a").level(ConsistencyLevel::Strong), 400, 0, "stronger"),
        (carts().read("a", "a").session(&"0:1#1,".repeat(12_000)), 431, 0, "headers"),
        (carts().create("a", vec![b' '; 3 << 20]), 413, 0, "2 MB"),
        (carts().create("a", format!(r#"{{"id":"a","pk":"a","deep":{deep}}}"#)), 400, 0, "128"),
        (Request::post("/dbs", deep.clone()), 400, 0, "recursion"),
        (bulk(format!("[{}{{}}]", "{},".repeat(100)).into()), 400, 0, "the limit is 100"),
        (bulk(vec![0x81, 0]), 400, 0, "HybridRow"),
        (Request::get("/addresses"), 400, 0, "Direct mode"),
        (Request::put("/dbs/shop", r#"{"id":"shop"}"#), 405, 0, "cannot be replaced"),
    ] {
        let response = expect(&client, status, &request);
        assert_eq!(response.substatus(), substatus, "{}", response.message());
        assert!(text(&response.json().unwrap()["message"]).contains(words), "{}", response.message());
    }
    assert_eq!(expect(&client, 207, &bulk(deep.into())).json().unwrap()[0]["statusCode"], 400);
}

#[test]
fn the_account_document_and_the_change_feed_follow_a_failover() {
    let account = shop(&["East", "West"]);
    let mut dev = Dev::start(&account.yaml());
    let locations = |dev: &Dev, region, list| {
        let document = insist(&dev.client(region), &Request::get("/")).json().unwrap();
        let endpoints = document[list].as_array().unwrap().iter().map(|found| &found["databaseAccountEndpoint"]);
        endpoints.map(|endpoint| text(endpoint).to_owned()).collect::<Vec<String>>()
    };
    let (east, west) = (dev.endpoint(0), dev.endpoint(1));
    assert_eq!(locations(&dev, 1, "writableLocations"), [&*east]);
    assert_eq!(locations(&dev, 1, "readableLocations"), [&*east, &*west]);
    let write = |id: &str| carts().upsert("p", json!({"id": id, "pk": "p"}).to_string());
    assert_eq!(expect(&dev.client(1), 403, &write("refused")).substatus(), 3);

    let token = insist(&dev.client(0), &write("before")).session().to_owned();
    let [first, same] = [0, 1].map(|region| insist(&dev.client(region), &carts().changes().key("p").session(&token)));
    assert_eq!((first.status, &first.body, first.etag()), (200, &same.body, same.etag()));

    dev.edit(&account.priorities(&[1, 0]).yaml());
    for region in [0, 1] {
        wait_for("the new hub to be advertised", || {
            (locations(&dev, region, "writableLocations") == [&*west]).then_some(())
        });
    }
    assert_eq!(expect(&dev.client(0), 403, &write("refused")).substatus(), 3);
    let token = insist(&dev.client(1), &write("after")).session().to_owned();
    dev.restart();
    for region in [0, 1] {
        let resumed = carts().changes().key("p").session(&token).if_none_match(first.etag().unwrap());
        let rows = insist(&dev.client(region), &resumed).rows().unwrap();
        assert_eq!(rows.iter().map(|row| text(&row["id"])).collect::<Vec<_>>(), ["after"]);
    }
}

#[test]
fn a_region_that_is_cut_off_serves_what_it_has_and_calls_nothing_missing() {
    let dev = Dev::start(&shop(&["East", "West"]).yaml());
    dev.fault(&["cut", "West"]);
    assert_eq!(insist(&dev.client(0), &Request::post("/dbs", r#"{"id":"new"}"#)).status, 201);
    let west = dev.client(1);
    expect(&west, 200, &Request::get(carts().path()));
    expect(&west, 503, &Request::get("/dbs/new"));
    dev.fault(&["heal"]);
    assert_eq!(insist(&west, &Request::get("/dbs/new")).status, 200);
}
