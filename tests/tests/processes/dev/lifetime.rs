//! Starting, serving and stopping.

use std::io::{Read, Write};
use std::net::TcpStream;

use orrery_client::{Client, Request};
use orrery_model::signing::AccountKey;
use orrery_tests::{Account, Dev, KEY, Signal, succeed, wait_for};
use serde_json::json;

use super::{account, each, is_alive, items, read_status, send, write};

/// Unsigned, and as plain as HTTP gets.
fn fetch(url: &str) -> String {
    let (host, path) = url.trim_start_matches("http://").split_once('/').unwrap();
    let mut stream = TcpStream::connect(host).unwrap();
    write!(stream, "GET /{path} HTTP/1.0\r\n\r\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn with_no_file_one_node_serves_the_emulators_key_and_status_describes_it() {
    let dev = Dev::start("");
    assert_eq!(send(&dev, 0, &Request::post("/dbs", r#"{"id": "first"}"#)).status, 201);

    let status = dev.status();
    assert_eq!(status["hub"], "Local");
    assert_eq!(each(&status["regions"], "endpoint"), json!([format!("http://localhost:{}/", dev.port())]));
    assert_eq!(each(&status["regions"][0]["nodes"], "name"), json!(["orrery-local-0"]));
    assert!(!status.to_string().contains(KEY));
    assert!(fetch(&dev.node("orrery-local-0").metrics).contains("orrery_ready"));
    assert!(succeed(&mut dev.command(&["status"])).contains("Local   hub   online  1/1"));

    let authority = std::fs::read_to_string(dev.ca_file()).unwrap();
    assert!(fetch(&format!("{}_explorer/emulator.pem", dev.endpoint(0))).ends_with(&authority));
}

#[test]
fn ports_follow_the_file_and_advertise_the_scheme_and_host_that_reached_them() {
    let dev = Dev::start(&account(&["East", "West"]).priorities(&[1, 0]).yaml());
    assert_eq!(dev.hub(), "West");
    let authority = std::fs::read(dev.ca_file()).unwrap();
    for origin in ["http://127.0.0.1", "http://localhost", "https://127.0.0.1", "https://localhost"] {
        let [east, west] = [0, 1].map(|region| format!("{origin}:{}/", dev.port() + region));
        for endpoint in [&east, &west] {
            let client = Client::trusting(endpoint, AccountKey::from_base64(KEY).unwrap(), Some(&authority)).unwrap();
            let document = client.blocking().send(&Request::get("/")).unwrap().json().unwrap();
            assert_eq!(each(&document["writableLocations"], "databaseAccountEndpoint"), json!([west]));
            assert_eq!(each(&document["readableLocations"], "databaseAccountEndpoint"), json!([west, east]));
        }
    }
}

#[test]
fn however_dev_ends_its_nodes_end_too_and_the_data_stays() {
    let mut dev = Dev::start(&account(&["East"]).yaml());
    let authority = std::fs::read(dev.ca_file()).unwrap();
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        assert_eq!(write(&dev, 0, signal.as_str()).status, 201);
        let node = dev.node("app-east-0").pid.unwrap();
        assert_eq!(dev.end_with(signal).success(), signal != Signal::SIGKILL);
        wait_for("the node to end", || (!is_alive(node)).then_some(()));
        dev.restart();
        assert_eq!(read_status(&dev, 0, signal.as_str()), 200);
    }
    assert_eq!(std::fs::read(dev.ca_file()).unwrap(), authority);
}

#[test]
fn a_node_that_crashes_comes_back_but_one_that_is_killed_stays_down() {
    let dev = Dev::start(&account(&["East"]).yaml());
    let first = dev.node("app-east-0").pid;
    dev.signal("app-east-0", Signal::SIGUSR2);
    wait_for("another process", || dev.node("app-east-0").pid.filter(|pid| Some(*pid) != first));
    dev.wait_until_settled();

    dev.signal("app-east-0", Signal::SIGKILL);
    wait_for("dev to notice", || dev.output().contains("stays down").then_some(()));
    assert_eq!((dev.node("app-east-0").pid, read_status(&dev, 0, "1")), (None, 503));
}

#[test]
fn a_key_from_the_environment_replaces_the_well_known_one_and_is_not_printed() {
    let own = "b3VyIG93biBrZXksIHdoaWNoIG5vYm9keSBlbHNlIGtub3dz";
    let dev = Dev::builder("").env("ORRERY_KEY", own).start();
    let client = Client::new(&dev.endpoint(0), AccountKey::from_base64(own).unwrap()).unwrap().blocking();
    assert_eq!(client.send(&Request::get("/dbs")).unwrap().status, 200);
    assert_eq!(send(&dev, 0, &Request::get("/dbs")).status, 401);
    assert!(!dev.output().contains(own));
}

#[test]
fn no_throttle_still_charges_but_never_refuses() {
    let yaml = Account::new("app", &["East"]).container("items", json!({"throughput": 400})).yaml();
    let large = items().upsert("key", json!({"id": "1", "pk": "key", "text": "x".repeat(500_000)}).to_string());
    let answers = |dev: Dev| [(); 10].map(|()| send(&dev, 0, &large));

    assert!(answers(Dev::start(&yaml)).iter().any(|answer| (answer.status, answer.substatus()) == (429, 3200)));
    let unthrottled = answers(Dev::builder(&yaml).arg("--no-throttle").start());
    assert!(unthrottled.iter().all(|answer| answer.is_success() && answer.charge() > 200.0));
}

#[test]
fn a_declared_database_throughput_is_spent_by_the_writes_of_another_region() {
    let shared = json!({"databaseThroughput": {"throughput": 400}});
    let account = Account::new("app", &["East", "West"]).nodes(1).multi_region_writes().container("items", shared);
    let dev = Dev::start(&account.yaml());
    let (items, large) = (items(), json!({"id": "a", "pk": "a", "text": "x".repeat(1_500_000)}).to_string());
    wait_for("East's writes to throttle West", || {
        dev.client(0).send(&items.upsert("a", large.clone())).unwrap();
        let read = dev.client(1).send(&items.read("b", "b")).unwrap();
        ((read.status, read.substatus()) == (429, 3200)).then_some(())
    });
}
