//! What a node says when it cannot start, and before it has an account.

use std::fs;
use std::net::TcpListener;

use orrery_tests::{Ports, Signal};

use super::pod::{Pod, authority, node_credentials};

#[track_caller]
fn assert_refusal(pod: &Pod, expected: &str) {
    let said = pod.refusal();
    assert!(said.starts_with("error: ") && said.contains(expected), "{said}");
}

#[test]
fn a_port_or_a_folder_that_cannot_be_used_gets_one_line_that_says_what_to_do() {
    let ports = Ports::reserve();
    let mut pod = Pod::new("n", ports.first(), &authority());

    let squatter = TcpListener::bind(&pod.peer).unwrap();
    assert_refusal(&pod, &format!("{} is in use: stop what listens there, or give --peer-listen another", pod.peer));
    drop(squatter);

    pod.start();
    assert_refusal(&pod, "is in use by another node: stop that one, or give --data another folder");
    pod.kill();

    pod.write("data/format.json", r#"{"format": 99, "writtenBy": "7.0.1"}"#);
    assert_refusal(&pod, "has format 99, written by Orrery 7.0.1");

    // Permissions would not stop root.
    fs::remove_dir_all(pod.path("data")).unwrap();
    pod.write("data", "");
    assert_refusal(&pod, "cannot write to the data folder data");
}

#[test]
fn an_unusable_secret_is_named_and_not_quoted() {
    let (ports, authority) = (Ports::reserve(), authority());
    let pod = Pod::new("n", ports.first(), &authority);

    pod.write("keys/primaryKey", "hunter2!");
    assert_eq!(pod.refusal(), "error: cannot use --keys keys: primaryKey is not base64\n");
    pod.write("tls/tls.key", &node_credentials(&authority).key);
    assert_refusal(&pod, "cannot use --tls tls: tls.crt and tls.key are not a pair");
    fs::remove_file(pod.path("tls/ca.crt")).unwrap();
    assert_refusal(&pod, "tls/ca.crt: No such file");
}

#[test]
fn an_empty_node_is_alive_but_not_ready_and_stops_cleanly() {
    let ports = Ports::reserve();
    let mut pod = Pod::new("n", ports.first(), &authority());
    pod.start();
    assert_eq!(pod.probe("/healthz"), (200, "ok\n".into()));
    assert_eq!(pod.probe("/readyz"), (503, "in no account yet\n".into()));
    assert_eq!(pod.metric("orrery_build_info{"), 1.0);
    pod.signal(Signal::SIGTERM);
    assert!(pod.wait().success());
}
