//! Every panel's query, against an account under load and faults.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use orrery_client::{Container, Request};
use orrery_model::ConsistencyLevel;
use orrery_tests::{Account, Dev, repository, succeed, wait_for};
use serde_json::{Value, json};

use super::prometheus::{Prometheus, http};

const FOLDER: &str = "charts/orrery/dashboards";
const REGIONS: [&str; 3] = ["East", "West", "South"];

#[test]
fn each_dashboard_is_current() {
    let generated = tempfile::tempdir().unwrap();
    succeed(Command::new(repository().join("scripts/dashboards")).arg(generated.path()));
    succeed(Command::new("diff").arg("-r").arg(generated.path()).arg(repository().join(FOLDER)));
}

/// The query of each panel and variable by its title, filled in as Grafana would with everything selected.
fn queries() -> BTreeMap<String, String> {
    let mut queries = BTreeMap::new();
    for file in fs::read_dir(repository().join(FOLDER)).unwrap() {
        let board: Value = serde_json::from_slice(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        for panel in board["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row") {
            let [target] = &panel["targets"].as_array().unwrap()[..] else { panic!("one query a panel") };
            queries.insert(panel["title"].as_str().unwrap().to_owned(), target["expr"].as_str().unwrap().to_owned());
        }
        for variable in board["templating"]["list"].as_array().unwrap() {
            if let Some(call) = variable["query"].as_str().unwrap().strip_prefix("label_values(") {
                let (series, label) = call.trim_end_matches(')').rsplit_once(", ").unwrap();
                queries.insert(label.to_owned(), format!("count by ({label}) ({series})"));
            }
        }
    }
    let everything = [("$namespace", ".*"), ("$account", "shop"), ("$region", ".*"), ("$container", ".*")];
    for (variable, value) in everything.into_iter().chain([("$__rate_interval", "4s"), ("$__range", "1h")]) {
        queries.values_mut().for_each(|query| *query = query.replace(variable, value));
    }
    queries
}

fn value(series: &[(Value, f64)], labels: &[(&str, &str)]) -> f64 {
    let found = series.iter().find(|(own, _)| labels.iter().all(|(name, value)| own[name] == *value));
    found.map_or(f64::NAN, |(_, value)| *value)
}

fn pair(series: &[(Value, f64)], source: &str, target: &str) -> f64 {
    value(series, &[("source_region", source), ("target_region", target)])
}

fn scrape(address: &str) -> String {
    String::from_utf8(http(address).send(&Request::get("/metrics")).unwrap().body.into()).unwrap()
}

fn lint(page: &str) {
    let mut promtool = Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[test]
fn the_dashboards_show_lag_and_conflicts_as_they_were_caused() {
    let mut policy = json!({"maxStalenessPrefix": 100_000, "maxIntervalInSeconds": 300});
    policy["defaultConsistencyLevel"] = json!("BoundedStaleness");
    let account = Account::new("shop", &REGIONS)
        .nodes(4)
        .set("consistencyPolicy", policy)
        .multi_region_writes()
        .container("orders", json!({"throughput": 10_000}))
        .container("carts", json!({"conflictResolutionPolicy": {"mode": "Custom"}}));
    let dev = Dev::start(&account.yaml());
    let nodes: Vec<_> = REGIONS.iter().flat_map(|region| dev.nodes(region)).collect();
    let targets: Vec<_> = nodes.iter().map(|node| node.metrics.split('/').nth(2).unwrap()).collect();
    let (prometheus, panels) = (Prometheus::start(&targets), queries());
    let (orders, carts) = (Container::new("shop", "orders"), Container::new("shop", "carts"));
    let (east, west) = (dev.client(0), dev.client(1));
    let item = |id: &str| json!({"id": id, "pk": id}).to_string();

    std::thread::scope(|scope| {
        let (_loading, finished) = mpsc::channel::<()>();
        let (client, write) = (dev.client(0), orders.upsert("load", item("load")));
        let read = orders.read("load", "load").level(ConsistencyLevel::Eventual);
        scope.spawn(move || {
            while finished.recv_timeout(Duration::from_millis(50)) == Err(RecvTimeoutError::Timeout) {
                let _ = (client.send(&write), client.send(&read));
            }
        });

        // Half the round trip, on that pair and not on the other.
        dev.fault(&["delay", "East", "West", "200"]);
        prometheus.wait_for(&panels["p50 replication latency"], |series| {
            (0.1..0.2).contains(&pair(series, "East", "West")) && pair(series, "East", "South") < 0.1
        });
        prometheus.wait_for(&panels["Round trip to the hub"], |series| value(series, &[("region", "West")]) >= 0.2);
        let sees = "orrery_pbs_probability{source_region='East', target_region='West'}";
        prometheus.wait_for(&format!("min by (after_seconds) ({sees})"), |series| {
            value(series, &[("after_seconds", "0.05")]) < 0.5 && value(series, &[("after_seconds", "5")]) == 1.0
        });

        dev.fault(&["cut", "West"]);
        for client in [&east, &west] {
            let ids = (0..7).map(|number| (&carts, number.to_string())).chain([(&orders, "both".into())]);
            ids.for_each(|(container, id)| {
                assert!(client.send(&container.create(&*id, item(&id))).unwrap().is_success())
            });
        }
        prometheus.wait_for(&panels["Unreplicated writes"], |series| pair(series, "West", "East") == 8.0);
        prometheus.wait_for(&panels["Behind by"], |series| value(series, &[("target_region", "West")]) > 2.0);

        dev.fault(&["heal"]);
        prometheus.wait_for(&panels["Conflicts waiting"], |series| value(series, &[]) == 7.0);
        prometheus.wait_for(&panels["Discarded by last-writer-wins"], |series| value(series, &[]) == 1.0);
        prometheus.wait_for(&panels["Unreplicated writes"], |series| pair(series, "West", "East") == 0.0);
        for alert in ["OrreryConflictsUndrained", "OrreryWritesDiscarded"] {
            prometheus.wait_for(&format!("ALERTS{{alertname='{alert}'}}"), |series| series.len() == 1);
        }
        panels.values().for_each(|query| prometheus.wait_for(query, |series| !series.is_empty()));
    });

    // The hub's nodes have every kind of series between them.
    targets[..4].iter().for_each(|target| lint(&scrape(target)));
    dev.fault(&["stop", "South"]);
    prometheus.wait_for(&panels["Regions"], |series| {
        REGIONS.map(|region| value(series, &[("region", region)])) == [1.0, 1.0, 0.0]
    });

    assert!(scrape(targets[0]).contains("container=\"carts\""));
    assert_eq!(east.send(&Request::delete(carts.path())).unwrap().status, 204);
    wait_for("the container's series to go", || (!scrape(targets[0]).contains("container=\"carts\"")).then_some(()));
}
