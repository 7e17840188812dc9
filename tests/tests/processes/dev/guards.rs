//! What the command line refuses, with which words and which exit status.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use orrery_tests::{Dev, Ports, orrery, succeed};

use super::account;

/// The command must fail with this status and one line, which holds each of the phrases.
#[track_caller]
fn assert_refused(command: &mut Command, status: i32, phrases: &[&str]) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), message.lines().count()), (Some(status), 1), "{message}");
    assert!(message.starts_with("error: ") && phrases.iter().all(|phrase| message.contains(phrase)), "{message}");
}

fn dev_on(ports: &Ports) -> Command {
    let mut command = orrery();
    command.args(["dev", "--port", &ports.first().to_string()]);
    command
}

#[test]
fn a_port_in_use_is_named_with_its_region() {
    let (ports, folder) = (Ports::reserve(), tempfile::tempdir().unwrap());
    let file = folder.path().join("app.yaml");
    fs::write(&file, account(&["East", "West"]).yaml()).unwrap();
    let _taken = TcpListener::bind(("127.0.0.1", ports.first() + 1)).unwrap();
    let port = format!("port {}, for West, is in use", ports.first() + 1);
    assert_refused(dev_on(&ports).arg("-f").arg(file), 1, &[&port, "--port"]);
}

#[test]
fn a_data_folder_serves_one_dev_at_a_time_and_one_account_for_ever() {
    let (mut dev, ports) = (Dev::start(&account(&["East"]).yaml()), Ports::reserve());
    assert_refused(dev_on(&ports).arg("--data").arg(dev.data()), 1, &["in use by another `orrery dev`", "--data"]);
    dev.stop();
    assert_refused(dev_on(&ports).arg("--data").arg(dev.data()), 2, &["the data is of account app", "--data"]);
    dev.restart();
}

#[test]
fn a_folder_that_cannot_be_written_or_holds_other_files_is_left_alone() {
    let (ports, folder) = (Ports::reserve(), tempfile::tempdir().unwrap());
    let file = folder.path().join("thesis.txt");
    fs::write(&file, "precious").unwrap();
    // Under a file, because permissions do not bind root.
    assert_refused(dev_on(&ports).arg("--data").arg(file.join("data")), 1, &["cannot write to", "--data"]);
    assert_refused(dev_on(&ports).arg("--data").arg(folder.path()), 1, &["did not make", "--data"]);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn the_well_known_key_does_not_leave_loopback_unasked() {
    let ports = Ports::reserve();
    // Were the guard to fail, this would stop `dev` before it listened.
    let _taken = TcpListener::bind(("127.0.0.1", ports.first())).unwrap();
    assert_refused(dev_on(&ports).args(["--listen", "0.0.0.0"]), 2, &["ORRERY_KEY", "--expose-well-known-key"]);
}

#[test]
fn a_bad_manifest_gets_its_file_its_line_and_the_nearest_valid_name() {
    let (ports, folder) = (Ports::reserve(), tempfile::tempdir().unwrap());
    let file = folder.path().join("app.yaml");
    assert_refused(dev_on(&ports).arg("-f").arg(&file), 2, &["app.yaml: cannot be read"]);
    fs::write(&file, account(&["East"]).level("Sesion").yaml()).unwrap();
    assert_refused(dev_on(&ports).arg("-f").arg(&file), 2, &["app.yaml:2:", "defaultConsistencyLevel", "Session"]);
    fs::write(&file, "# nothing yet\n").unwrap();
    assert_refused(dev_on(&ports).arg("-f").arg(&file), 2, &["no CosmosAccount"]);
}

#[test]
fn status_and_fault_say_when_no_dev_runs_on_the_port() {
    let ports = Ports::reserve();
    let port = ports.first().to_string();
    for command in [&["status"][..], &["fault", "heal"]] {
        assert_refused(orrery().args(command).args(["--port", &port]), 3, &["no `orrery dev`", &port]);
    }
}

#[test]
fn a_fault_on_an_unknown_name_lists_the_known_ones() {
    let dev = Dev::start("");
    assert_refused(&mut dev.command(&["fault", "cut", "Mars"]), 2, &["no region \"Mars\"", "Local"]);
    assert_refused(&mut dev.command(&["fault", "stop", "orrery-local-7"]), 2, &["orrery-local-0"]);
    assert_refused(&mut dev.command(&["fault", "delay", "Local", "local", "5"]), 2, &["two different regions"]);
}

#[test]
fn the_binary_gives_its_version_help_with_examples_and_completions() {
    assert_eq!(succeed(orrery().arg("--version")), format!("orrery {}\n", env!("CARGO_PKG_VERSION")));
    for command in [&[][..], &["dev"], &["status"], &["fault"]] {
        assert!(succeed(orrery().args(command).arg("--help")).contains("Examples:"), "{command:?}");
    }
    for shell in ["bash", "fish", "zsh"] {
        assert!(succeed(orrery().args(["completions", shell])).contains("no-throttle"), "{shell}");
    }
    assert_eq!(orrery().args(["dev", "--prot", "1"]).output().unwrap().status.code(), Some(2));
}
