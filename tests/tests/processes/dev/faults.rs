//! Each kind of `orrery fault`, and its undoing.

use orrery_client::Request;
use orrery_tests::{Account, Dev, Signal, wait_for};
use serde_json::json;

use super::{account, is_alive, read_status, send, write};

#[track_caller]
fn wait_until_read(dev: &Dev, region: usize, id: &str) {
    wait_for("the write to arrive", || (read_status(dev, region, id) == 200).then_some(()));
}

#[test]
fn a_cut_holds_writes_back_until_it_is_healed_and_a_delay_shows_in_status() {
    let dev = Dev::start(&account(&["East US", "West Europe", "Japan"]).level("Eventual").yaml());
    dev.fault(&["cut", "westeurope"]);
    assert_eq!(write(&dev, 0, "1").status, 201);
    wait_until_read(&dev, 2, "1");
    assert_eq!(read_status(&dev, 1, "1"), 404);
    assert_eq!(dev.status()["faults"], json!(["West Europe is cut off"]));
    wait_for("status to show the lag", || (dev.status()["regions"][1]["lagWrites"].as_u64()? > 0).then_some(()));

    dev.fault(&["heal"]);
    wait_until_read(&dev, 1, "1");
    assert_eq!(dev.status()["faults"], json!([]));

    dev.fault(&["cut", "Japan", "East US"]);
    assert_eq!(write(&dev, 0, "2").status, 201);
    wait_until_read(&dev, 1, "2");
    assert_eq!(read_status(&dev, 2, "2"), 404);
    dev.fault(&["heal"]);

    dev.fault(&["delay", "East US", "Japan", "300"]);
    wait_for("the round trip to show", || {
        (dev.status()["regions"][2]["hubRoundTripMs"].as_u64()? >= 300).then_some(())
    });
    wait_until_read(&dev, 2, "2");
}

#[test]
fn a_port_works_while_any_node_lives_and_answers_503_when_none_does() {
    let dev = Dev::start(&account(&["East"]).nodes(4).level("Eventual").yaml());
    assert_eq!(write(&dev, 0, "1").status, 201);
    dev.wait_until_settled();
    let nodes = dev.nodes("East");
    for node in &nodes[..3] {
        dev.fault(&["stop", &node.name]);
        assert!(!is_alive(node.pid.unwrap()));
        assert_eq!(dev.node(&node.name).pid, None);
        assert_eq!(send(&dev, 0, &Request::get("/")).status, 200);
    }
    assert_eq!(read_status(&dev, 0, "1"), 200);

    dev.fault(&["stop", "East"]);
    for answer in [send(&dev, 0, &Request::get("/")), write(&dev, 0, "2")] {
        assert_eq!((answer.status, answer.message().as_str()), (503, "No node of East is running."));
    }

    dev.fault(&["start", "East"]);
    dev.wait_until_settled();
    assert_eq!([read_status(&dev, 0, "1"), read_status(&dev, 0, "2")], [200, 404]);
    let addresses = |nodes: Vec<orrery_tests::Node>| nodes.into_iter().map(|node| node.metrics).collect::<Vec<_>>();
    assert_eq!(addresses(dev.nodes("East")), addresses(nodes));
}

#[test]
fn heal_starts_what_was_killed_and_wakes_what_was_paused() {
    let dev = Dev::start(&account(&["East", "West"]).yaml());
    dev.fault(&["stop", "witness"]);
    dev.signal("app-west-0", Signal::SIGSTOP);
    wait_for("the pause to show", || (dev.status()["regions"][1]["nodes"][0]["process"] == "Paused").then_some(()));
    assert_eq!((dev.node("app-witness-0").pid, read_status(&dev, 1, "1")), (None, 503));

    dev.fault(&["heal"]);
    dev.wait_until_settled();
    assert_eq!(write(&dev, 0, "1").status, 201);
    wait_until_read(&dev, 1, "1");
}

#[test]
fn a_regions_only_node_has_the_connection_to_itself_and_the_port_outlives_it() {
    let dev = Dev::start(&Account::new("shop", &["West"]).yaml());
    let (client, read) = (dev.client(0), Request::get("/dbs"));
    assert_eq!(client.send(&read).unwrap().status, 200);
    let certificate = client.send(&Request::get("/_explorer/emulator.pem")).unwrap().body;
    assert_eq!(certificate, std::fs::read(dev.ca_file()).unwrap());

    let signal = |signal| nix::sys::signal::kill(nix::unistd::Pid::from_raw(dev.pid()), signal).unwrap();
    signal(Signal::SIGSTOP);
    let answer = client.send(&read);
    signal(Signal::SIGCONT);
    assert_eq!(answer.unwrap().status, 200);

    dev.fault(&["stop", "West"]);
    assert_eq!(dev.client(0).send(&read).unwrap().status, 503);
}
