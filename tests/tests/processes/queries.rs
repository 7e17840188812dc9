//! Queries through real nodes.

use orrery_client::{Container, Request};
use orrery_model::ConsistencyLevel::{Eventual, Session, Strong};
use orrery_tests::{Account, Dev, KEY, insist, node_js, succeed, wait_for};
use serde_json::{Value, json};

const ITEMS: u64 = 600;

#[test]
fn the_javascript_sdk_gets_the_same_rows_with_plans_as_without() {
    let dev = Dev::start(&Account::new("shop", &["West"]).yaml());
    succeed(node_js().args(["queries.mjs", &dev.endpoint(0), KEY]));
}

#[test]
fn a_continuation_outlives_its_node_a_restart_and_a_new_policy() {
    let account = Account::new("shop", &["West"]).nodes(4).level("Strong");
    let mut dev =
        Dev::start(&account.clone().container("items", json!({"indexingPolicy": {"indexingMode": "none"}})).yaml());
    let container = Container::new("shop", "items");
    for key in 0..ITEMS / 100 {
        let creation = |n: u64| json!({"operationType": "Upsert", "resourceBody": {"id": n.to_string(), "pk": key, "n": n, "tie": n % 2}});
        insist(
            &dev.client(0),
            &container.batch(key, Value::from_iter((key * 100..key * 100 + 100).map(creation)).to_string()),
        );
    }

    let query = container.query("SELECT VALUE c.n FROM c ORDER BY c.tie").items_max(70);
    let (mut next, mut rows): (Option<Request>, Vec<Value>) = (Some(query.clone()), Vec::new());
    for page in 0.. {
        let Some(request) = next else { break };
        match page {
            2 => dev.edit(&account.clone().container("items", json!({})).yaml()),
            5 => dev.restart(),
            _ => {}
        }
        let response = insist(&dev.nodes("West")[page % 4].client(), &request);
        rows.extend(response.rows().unwrap());
        next = response.continuation().map(|token| query.clone().continuation(token));
    }
    assert_eq!(rows, (0..ITEMS).step_by(2).chain((1..ITEMS).step_by(2)).collect::<Vec<_>>());

    let selective = container
        .query("SELECT VALUE c.id FROM c WHERE c.n = 77")
        .header("x-ms-documentdb-populatequerymetrics", "true");
    for node in dev.nodes("West") {
        wait_for("the new index", || {
            let response = insist(&node.client(), &selective);
            assert_eq!(response.rows().unwrap(), ["77"]);
            assert!(!response.session().is_empty());
            response
                .header("x-ms-documentdb-query-metrics")
                .unwrap()
                .contains("retrievedDocumentCount=1;")
                .then_some(())
        });
    }
}

#[test]
fn a_query_across_partitions_is_stale_only_at_a_level_that_allows_it() {
    let account = Account::new("shop", &["East", "West"]).container("items", json!({"throughput": 20_000}));
    let (dev, items) = (Dev::start(&account.yaml()), Container::new("shop", "items"));
    let (east, west, total) = (dev.client(0), dev.client(1), items.query("SELECT VALUE SUM(c.n) FROM c"));
    let set_all = |n: u64| {
        for key in 0..10 {
            insist(&east, &items.upsert(key, json!({"id": "a", "pk": key, "n": n}).to_string())).success().unwrap();
        }
        insist(&east, &total).session().to_owned()
    };
    let first = set_all(1);
    assert!(first.contains(','), "a token for each partition: {first}");
    assert_eq!(insist(&west, &total.clone().session(&first)).rows().unwrap(), [10]);

    dev.fault(&["cut", "East", "West"]);
    let at_session = total.clone().level(Session).session(&set_all(2));
    assert_eq!(insist(&west, &total.clone().level(Eventual)).rows().unwrap(), [10]);
    assert_eq!(west.send(&at_session).unwrap().status, 503);
    assert_eq!(west.send(&total.level(Strong)).unwrap().status, 400);

    dev.fault(&["heal"]);
    assert_eq!(insist(&west, &at_session).rows().unwrap(), [20]);
}

#[test]
fn a_page_that_overdraws_its_budget_half_way_is_finished_and_the_next_is_throttled() {
    let fields = json!({"throughput": 400, "indexingPolicy": {"indexingMode": "none"}});
    let dev = Dev::start(&Account::new("shop", &["West"]).container("items", fields).yaml());
    let (client, items) = (dev.client(0), Container::new("shop", "items"));
    for key in 0..2 {
        let item = json!({"id": "a", "pk": key, "list": Vec::from_iter(0..1500)});
        insist(&client, &items.upsert(key, item.to_string())).success().unwrap();
    }

    // Each item takes a request to the partition, which costs several seconds of the budget.
    let pairs = items.query("SELECT VALUE COUNT(1) FROM c JOIN a IN c.list JOIN b IN c.list");
    assert_eq!(insist(&client, &pairs).rows().unwrap(), [2 * 1500 * 1500]);
    let next = client.send(&pairs).unwrap();
    assert_eq!((next.status, next.substatus()), (429, 3200));
}

#[test]
fn writes_point_reads_and_other_queries_go_on_while_a_query_runs_to_its_time_limit() {
    let dev = Dev::start(&Account::new("shop", &["West"]).container("items", json!({})).yaml());
    let (node, items) = (dev.nodes("West").remove(0), Container::new("shop", "items"));
    let (client, item) = (node.client(), json!({"id": "a", "pk": 1}).to_string());
    let endless = json!({"id": "endless", "body": "function () { for (;;); }"}).to_string();
    for request in [Request::post(format!("{}/udfs", items.path()), endless), items.upsert(1, item.clone())] {
        insist(&client, &request).success().unwrap();
    }

    std::thread::scope(|scope| {
        let slow = scope.spawn(|| client.send(&items.query("SELECT VALUE udf.endless() FROM c")).unwrap());
        wait_for("the query to start", || (node.metric("orrery_calls_in_flight") > 0.0).then_some(()));
        for request in [items.upsert(1, item.clone()), items.read(1, "a"), items.query("SELECT * FROM c")] {
            client.send(&request).unwrap().success().unwrap();
        }
        assert!(!slow.is_finished(), "the others waited for the query");
        let refusal = slow.join().unwrap();
        assert_eq!(refusal.status, 408, "{}", refusal.message());
    });
}
