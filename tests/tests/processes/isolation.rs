//! Costly work of one container is done in the end, gives the right answers meanwhile, and stops nothing else. How
//! little it slows the rest is for the `fairness` benchmark.

use orrery_client::{Container, Request};
use orrery_tests::{Account, Dev, insist, wait_for};
use serde_json::{Value, json};

fn costly() -> Container {
    Container::new("shop", "costly")
}

fn account(definition: Value) -> Account {
    Account::new("shop", &["West"]).container("costly", definition).container("other", json!({}))
}

fn write(dev: &Dev, request: &Request) {
    insist(&dev.client(0), request).success().unwrap();
}

#[test]
fn an_item_of_very_many_values_is_found_by_them_at_once_and_after_a_restart() {
    let mut dev = Dev::start(&account(json!({})).nodes(4).level("Strong").yaml());
    let holders = |dev: &Dev, value: u32| {
        let query = costly().query(&format!("SELECT VALUE c.id FROM c WHERE ARRAY_CONTAINS(c.values, {value})"));
        insist(&dev.client(0), &query).rows().unwrap()
    };
    for first in [0, 50_000, 100_000] {
        let item = json!({"id": "wide", "pk": 0, "values": (first..first + 100_000).collect::<Vec<u32>>()});
        write(&dev, &costly().upsert(0, item.to_string()));
        assert_eq!(holders(&dev, first + 99_999), ["wide"]);
        assert!(holders(&dev, first.wrapping_sub(1)).is_empty());
    }
    dev.kill();
    dev.restart();
    assert_eq!((holders(&dev, 99_999).len(), holders(&dev, 100_000).len()), (0, 1));
    write(&dev, &costly().delete(0, "wide"));
    assert!(holders(&dev, 100_000).is_empty());
}

#[test]
fn costly_computed_properties_stop_no_other_container_and_can_be_taken_back() {
    let widened = "REPLACE(REPLACE(REPLICATE(c.s, 5000), 'a', 'aaaaaaaaaaaaaaa'), 'a', 'aaaaaaaaaaaaaaa')";
    let sum = vec![format!("LENGTH(REPLACE({widened}, 'a', 'b'))"); 20].join(" + ");
    let names = ["p", "q", "r", "t"];
    let computed = names.map(|name| json!({"name": name, "query": format!("SELECT VALUE {sum} FROM c")}));
    let paths = ["/p/?", "/q/?", "/r/?", "/t/?", "/*"].map(|path| json!({"path": path}));
    let dev = Dev::start(
        &account(json!({"computedProperties": computed, "indexingPolicy": {"includedPaths": paths}})).yaml(),
    );

    let creation =
        |n: u32| json!({"operationType": "Create", "resourceBody": {"id": n.to_string(), "pk": 0, "s": "ab"}});
    write(&dev, &costly().batch(0, Value::from_iter((0..100).map(creation)).to_string()));
    let count = costly().query("SELECT VALUE COUNT(1) FROM c WHERE c.s = 'ab'");
    assert_eq!(insist(&dev.client(0), &count).rows().unwrap(), [100]);
    write(&dev, &Container::new("shop", "other").upsert(0, r#"{"id": "a", "pk": 0}"#));

    dev.edit(&account(json!({})).yaml());
    write(&dev, &costly().upsert(1, r#"{"id": "late", "pk": 1}"#));
}

#[test]
fn a_query_that_needs_a_minute_of_throughput_is_finished_on_credit_and_paid_for_afterwards() {
    let dev = Dev::start(&account(json!({"throughput": 400})).set("enforceThroughput", json!(false)).yaml());
    let creation =
        |n: u32| json!({"operationType": "Create", "resourceBody": {"id": n.to_string(), "pk": 0, "s": "ab"}});
    write(&dev, &costly().batch(0, Value::from_iter((0..100).map(creation)).to_string()));
    dev.edit(&account(json!({"throughput": 400})).set("enforceThroughput", json!(true)).yaml());

    // Groups cannot be resumed, so this one page needs more than a minute's worth of request units.
    let heavy = "LENGTH(REPLACE(REPLACE(REPLICATE(c.s, 5000), 'a', 'aaaaaaaaaaaaaaa'), 'a', 'aaaaaaaaaaaaaaa'))";
    let heavy = [heavy; 8].join(" + ");
    let query = costly().query(&format!("SELECT VALUE COUNT(1) FROM c WHERE {heavy} > 0 GROUP BY LENGTH(c.s)"));
    let answer =
        wait_for("a budget that is not spent", || dev.client(0).send(&query).ok().filter(|own| own.status != 429));
    assert_eq!(answer.rows().unwrap(), [100]);
    let charge: f64 = answer.header("x-ms-request-charge").unwrap().parse().unwrap();
    assert!(charge > 400.0 * 60.0, "{charge}");
    let refusal = dev.client(0).send(&costly().read(0, "1")).unwrap();
    assert_eq!(refusal.status, 429);
}
