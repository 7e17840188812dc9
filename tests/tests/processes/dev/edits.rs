//! Following edits to the files.

use orrery_client::Request;
use orrery_tests::{Account, Dev, Signal, wait_for};
use serde_json::json;

use super::{account, each, is_alive, items, read_status, send, write};

#[test]
fn containers_come_and_change_and_go_only_if_their_policy_says_so() {
    let dev = Dev::start(&account(&["East"]).yaml());
    assert_eq!(write(&dev, 0, "1").status, 201);
    let scratch = Request::get("/dbs/app/colls/scratch");

    let edited = account(&["East"]).container("items", json!({"defaultTtl": 3600}));
    dev.edit(&edited.container("scratch", json!({"deletionPolicy": "Delete"})).yaml());
    assert_eq!(send(&dev, 0, &Request::get(items().path())).json().unwrap()["defaultTtl"], 3600);
    assert_eq!(send(&dev, 0, &scratch).status, 200);

    dev.edit(&Account::new("app", &["East"]).yaml());
    assert_eq!((send(&dev, 0, &scratch).status, read_status(&dev, 0, "1")), (404, 200));
}

#[test]
fn a_container_that_is_missing_at_the_start_is_kept_whatever_its_policy() {
    let mut dev = Dev::start(&account(&["East"]).container("items", json!({"deletionPolicy": "Delete"})).yaml());
    assert_eq!(write(&dev, 0, "1").status, 201);
    dev.stop();
    dev.write_manifest(&Account::new("app", &["East"]).yaml());
    dev.restart();
    assert_eq!(read_status(&dev, 0, "1"), 200);
}

#[test]
fn a_bad_edit_is_reported_and_changes_nothing() {
    let dev = Dev::start(&account(&["East"]).yaml());
    let other_key = account(&["East"]).level("Strong").container("items", json!({"partitionKey": {"paths": ["/x"]}}));
    for (yaml, blamed) in [("spec: [".to_owned(), "account.yaml:"), (other_key.yaml(), "partitionKey")] {
        dev.write_manifest(&yaml);
        wait_for("the refusal", || dev.output().contains(blamed).then_some(()));
        let status = dev.status();
        assert!(status["warnings"].to_string().contains(blamed), "{status}");
        assert_eq!(status["policy"]["defaultConsistencyLevel"], "Session");
        assert!(write(&dev, 0, "1").is_success());
    }

    dev.edit(&account(&["East"]).level("Strong").yaml());
    dev.wait_until_settled();
    let status = dev.status();
    assert_eq!((&status["policy"]["defaultConsistencyLevel"], &status["warnings"]), (&json!("Strong"), &json!([])));
}

#[test]
fn an_added_region_gets_the_next_port_and_the_data_and_a_removed_one_is_stopped() {
    let dev = Dev::start(&account(&["East"]).yaml());
    assert_eq!(write(&dev, 0, "1").status, 201);

    dev.edit(&account(&["East", "West"]).yaml());
    dev.wait_until_settled();
    assert_eq!(read_status(&dev, 1, "1"), 200);
    let leaving = ["app-east-0", "app-witness-0"].map(|name| dev.node(name).pid.unwrap());

    dev.edit(&account(&["West"]).yaml());
    dev.wait_until_settled();
    assert_eq!(each(&dev.status()["regions"], "name"), json!(["West"]));
    assert_eq!(leaving.map(is_alive), [false; 2]);
    assert!(!dev.data().join("nodes/app-east-0").exists());
    assert_eq!((read_status(&dev, 1, "1"), write(&dev, 1, "2").status), (200, 201));

    // The port that applications were given still shows them the way.
    let refusal = write(&dev, 0, "3");
    assert_eq!((refusal.status, refusal.substatus()), (403, 1008));
    let document = send(&dev, 0, &Request::get("/")).json().unwrap();
    assert_eq!(each(&document["writableLocations"], "databaseAccountEndpoint"), json!([dev.endpoint(1)]));
}

#[test]
fn a_region_grows_to_four_nodes_and_shrinks_to_one_with_its_data() {
    let dev = Dev::start(&account(&["East"]).yaml());
    assert_eq!(write(&dev, 0, "1").status, 201);
    for count in [4, 1] {
        dev.edit(&account(&["East"]).nodes(count).yaml());
        dev.wait_until_settled();
        assert_eq!(each(&dev.status()["regions"][0]["nodes"], "replicas"), json!(vec![1; count as usize]));
        assert_eq!(read_status(&dev, 0, "1"), 200);
    }
}

#[test]
fn turning_the_audit_log_on_restarts_the_node_with_it() {
    let dev = Dev::start(&account(&["East"]).yaml());
    dev.edit(&account(&["East"]).set("auditLog", json!(true)).yaml());
    dev.wait_until_settled();
    assert_eq!(read_status(&dev, 0, "audited"), 404);
    let log = dev.data().join("logs/app-east-0.log");
    wait_for("the request in the log", || std::fs::read_to_string(&log).ok()?.contains("docs/audited").then_some(()));
}

#[test]
fn a_drainer_starts_once_a_container_asks_for_one_and_again_when_it_dies() {
    let feed = json!({"mode": "Custom"});
    let dev = Dev::start(&account(&["East"]).container("items", json!({"conflictResolutionPolicy": feed})).yaml());
    let drainer = || dev.status()["regions"][0]["nodes"][0]["drainerPid"].as_i64();
    assert_eq!(drainer(), None);

    let drained = json!({"conflictResolutionPolicy": feed, "drainer": {"highest": "/version"}});
    dev.edit(&account(&["East"]).container("items", drained).yaml());
    let first = wait_for("a drainer", drainer);
    dev.signal("app-east-0/drainer", Signal::SIGKILL);
    wait_for("another drainer", || drainer().filter(|pid| *pid != first));

    dev.fault(&["stop", "East/drainer"]);
    assert_eq!((drainer(), read_status(&dev, 0, "1")), (None, 404));
}
