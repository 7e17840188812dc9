//! The official Python and JavaScript SDKs, unmodified, against `orrery dev`.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use orrery_tests::{Account, Dev, KEY, node_js, python, repository, succeed, wait_for};
use serde_json::json;

const REGIONS: [&str; 2] = ["East US 2", "West Europe"];

/// The program of this name in tests/sdk, in each language, trusting the account's authority.
fn programs(dev: &Dev, name: &str, endpoint: &str) -> [Command; 2] {
    [(python(), "py"), (node_js(), "mjs")].map(|(mut command, extension)| {
        command.arg(repository().join(format!("tests/sdk/{name}.{extension}"))).args([endpoint, KEY]);
        command.env("CA_FILE", dev.ca_file()).env("NODE_EXTRA_CA_CERTS", dev.ca_file());
        command
    })
}

#[test]
fn both_sdks_create_read_update_and_delete_over_http_and_https() {
    let dev = Dev::start("");
    for endpoint in [dev.endpoint(0), dev.https_endpoint(0).replace("127.0.0.1", "localhost")] {
        for mut program in programs(&dev, "crud", &endpoint) {
            succeed(&mut program);
        }
    }
}

#[test]
fn the_demonstration_of_make_dev_reads_its_write_in_the_other_region() {
    let read = |file| std::fs::read_to_string(repository().join(file)).unwrap();
    let dev = Dev::start(&read("manifests/dev.yaml"));
    let demonstration = read("scripts/demo.py").replace(":8081", &format!(":{}", dev.port()));
    let output = succeed(python().args(["-c", &demonstration]));
    assert_eq!(output, "Read in West Europe: total 42\n");
}

/// A process that holds one client for as long as it lives.
struct Application {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Application {
    fn start(mut command: Command) -> Application {
        let mut process = command.args(REGIONS).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Application { answers: BufReader::new(process.stdout.take().unwrap()), process }
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Has each write one more item and read all of its own, which must then be `count`.
#[track_caller]
fn write_and_read(applications: &mut [Application], count: usize) {
    for application in applications.iter_mut() {
        writeln!(application.process.stdin.as_mut().unwrap()).unwrap();
    }
    for (application, language) in applications.iter_mut().zip(["Python", "JavaScript"]) {
        let mut answer = String::new();
        application.answers.read_line(&mut answer).unwrap();
        assert_eq!(answer.trim(), count.to_string(), "the {language} application gave up");
    }
}

/// Strong, so that no write is stranded and each must be read again.
fn account() -> Account {
    Account::new("app", &REGIONS).level("Strong").automatic_failover().container("items", json!({}))
}

fn start_applications(dev: &Dev) -> [Application; 2] {
    let mut applications = programs(dev, "failover", &dev.endpoint(0)).map(Application::start);
    write_and_read(&mut applications, 1);
    applications
}

#[test]
fn both_sdks_follow_a_planned_failover_there_and_back_and_then_the_death_of_the_hub() {
    let dev = Dev::start(&account().yaml());
    let mut applications = start_applications(&dev);

    for (count, priorities, hub) in [(2, [1, 0], REGIONS[1]), (3, [0, 1], REGIONS[0])] {
        dev.edit(&account().priorities(&priorities).yaml());
        wait_for("the hub to move", || (dev.hub() == hub).then_some(()));
        write_and_read(&mut applications, count);
        dev.wait_until_settled();
    }

    dev.fault(&["stop", REGIONS[0]]);
    write_and_read(&mut applications, 4);
    assert_eq!(dev.hub(), REGIONS[1]);
}

#[test]
fn both_sdks_leave_a_hub_that_is_cut_off_but_alive() {
    let dev = Dev::start(&account().yaml());
    let mut applications = start_applications(&dev);
    dev.fault(&["cut", REGIONS[0]]);
    write_and_read(&mut applications, 2);
    assert_eq!(dev.hub(), REGIONS[1]);
}
