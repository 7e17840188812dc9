//! Loses a quorum for good, and follows "Recovering a lost quorum" in docs/runbook.md word for word.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use orrery_client::Container;
use orrery_tests::{Account, Dev, Ledger, Load, orrery, repository, succeed, wait_for};
use serde_json::{Value, json};

const EAST: &str = "East";
const WEST: &str = "West";

fn shop(regions: &[&str]) -> Account {
    Account::new("shop", regions).container("orders", json!({}))
}

fn load(dev: &Dev, region: usize) -> Load {
    let load = Load::start(&[dev.endpoint(region)], &Container::new("shop", "orders"));
    load.wait_for_acknowledged(30);
    load
}

fn volume(dev: &Dev, node: &str) -> PathBuf {
    dev.data().join("nodes").join(node)
}

fn lost_volume(dev: &Dev, node: &str) -> PathBuf {
    dev.data().with_file_name(node)
}

fn lose(dev: &Dev, nodes: &[&str]) {
    nodes.iter().for_each(|node| dev.fault(&["stop", node]));
    nodes.iter().for_each(|node| fs::rename(volume(dev, node), lost_volume(dev, node)).unwrap());
}

fn report(dev: &Dev) -> Value {
    serde_json::from_str(&succeed(&mut dev.command(&["recover", "--json"]))).unwrap()
}

#[track_caller]
fn assert_refused(dev: &Dev, arguments: &[&str], status: i32, phrase: &str) {
    let output = dev.command(&[&["recover"], arguments].concat()).output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(status) && message.contains(phrase), "{}: {message}", output.status);
}

fn code_in(text: &str) -> Option<&str> {
    text.split_whitespace().find(|word| word.starts_with("give-up-"))
}

/// The words of a text, but for those that differ between runs: the code, and which survivor's log is furthest.
fn steady_words(text: &str) -> Vec<&str> {
    let words: Vec<_> = text.split_whitespace().collect();
    let varies = |at: usize| words[at].starts_with("give-up-") || words[..at].ends_with(&["goes", "on", "from"]);
    (0..words.len()).map(|at| if varies(at) { "*" } else { words[at] }).collect()
}

/// Runs the commands under a heading, with the code that was printed in place of the page's, and returns that code.
fn follow_runbook(dev: &Dev, heading: &str) -> String {
    let page = fs::read_to_string(repository().join("docs/runbook.md")).unwrap();
    let section = page.split("\n### ").find(|section| section.starts_with(heading)).unwrap();
    let blocks = section.split("```console").skip(1).map(|block| block.split("```").next().unwrap());
    let (port, mut code) = (dev.port().to_string(), None::<String>);
    for step in blocks.flat_map(|block| block.split("\n$ ").skip(1)) {
        let (line, shown) = step.split_once('\n').unwrap_or((step, ""));
        let typed = code_in(line).map_or(line.into(), |theirs| line.replace(theirs, code.as_ref().unwrap()));
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(typed.replacen("orrery", "\"$ORRERY\"", 1));
        shell.env("ORRERY", orrery().get_program()).env("ORRERY_PORT", &port);
        let printed = succeed(&mut shell).replace(&format!(" --port {port}"), "");
        assert_eq!(steady_words(&printed), steady_words(shown), "{line}\n{printed}");
        code = code_in(&printed).map(str::to_owned).or(code);
    }
    code.expect("the section has a report")
}

#[track_caller]
fn audit(dev: &Dev, ledgers: &[Ledger]) {
    dev.wait_until_settled();
    for node in dev.all_nodes() {
        ledgers.iter().for_each(|ledger| ledger.audit(&node.client()));
    }
}

#[test]
fn two_of_four_disks_are_given_up_with_no_write_lost_and_are_fenced_when_they_return() {
    let mut dev = Dev::start(&shop(&[EAST]).nodes(4).yaml());
    let (lost, before) = (["shop-east-2", "shop-east-3"], load(&dev, 0));
    assert_eq!(report(&dev)["code"], Value::Null);
    lose(&dev, &lost);
    let before = before.stop();

    // The lost nodes start empty, and `dev` cannot become ready.
    dev.launch();
    dev.wait_for_line("waiting");
    assert_refused(&dev, &["--confirm", "give-up-0"], 2, "not the code");
    let planned = report(&dev);
    assert_eq!((&planned["missing"], &planned["mayLoseWrites"]), (&json!(lost), &json!(false)));

    let code = follow_runbook(&dev, "Two of four disks");
    dev.wait_for_line("ready");
    let ledgers = [before, load(&dev, 0).stop()];
    audit(&dev, &ledgers);
    assert_refused(&dev, &["--confirm", &code], 2, "nothing to recover");

    for node in lost {
        dev.fault(&["stop", node]);
        fs::remove_dir_all(volume(&dev, node)).unwrap();
        fs::rename(lost_volume(&dev, node), volume(&dev, node)).unwrap();
        dev.fault(&["start", node]);
        let fenced = volume(&dev, node).join("store.fenced");
        wait_for("the old store to be set aside", || fenced.join("CURRENT").exists().then_some(()));
        audit(&dev, &ledgers);
    }
    audit(&dev, &[load(&dev, 0).stop()]);

    dev.edit(&shop(&[EAST]).nodes(3).yaml());
    dev.wait_for_line("removed");
    assert!(volume(&dev, lost[1]).join("store.fenced/CURRENT").exists());
    assert!(dev.output().contains("because it holds store.fenced"));
}

fn without_hub_and_witness() -> (Dev, Ledger) {
    let dev = Dev::start(&shop(&[EAST, WEST]).nodes(2).yaml());
    let before = load(&dev, 0).stop();
    // Below Strong, only the writes that have left the hub outlive it.
    before.audit(&dev.client(1));
    lose(&dev, &["shop-witness-0", "shop-east-0", "shop-east-1"]);
    (dev, before)
}

#[test]
fn dev_comes_up_and_recovers_on_a_folder_whose_catalog_has_no_quorum() {
    let (mut dev, before) = without_hub_and_witness();
    dev.launch();
    dev.wait_for_line("waiting: the catalog has no leader");
    let status = dev.status();
    assert!(status["warnings"].to_string().contains("cannot reach the catalog's leader"), "{status}");

    follow_runbook(&dev, "A region and the witness");
    dev.wait_for_line("ready");
    audit(&dev, &[before]);
}

#[test]
fn a_region_goes_on_alone_when_the_hub_is_lost_with_the_witness() {
    let (dev, before) = without_hub_and_witness();
    assert_eq!(report(&dev)["mayLoseWrites"], true);

    let code = follow_runbook(&dev, "A region and the witness");
    let alone = load(&dev, 1).stop();
    assert_eq!(dev.hub(), WEST);
    before.audit(&dev.client(1));
    assert_refused(&dev, &["--confirm", &code], 2, "nothing to recover");

    dev.fault(&["heal"]);
    audit(&dev, &[before, alone]);
}

#[test]
fn dev_comes_up_beside_nodes_that_refuse_their_volumes_and_a_paused_node_is_not_missing() {
    let mut dev = Dev::start(&shop(&[EAST]).nodes(4).yaml());
    let before = load(&dev, 0).stop();
    dev.stop();
    let swap = |dev: &Dev| {
        let (one, other, spare) = (volume(dev, "shop-east-2"), volume(dev, "shop-east-3"), lost_volume(dev, "spare"));
        [(&one, &spare), (&other, &one), (&spare, &other)].iter().for_each(|(from, to)| fs::rename(from, to).unwrap());
    };
    swap(&dev);
    dev.launch();
    dev.wait_for_line("waiting");
    let status = dev.status();
    assert!(status["warnings"].to_string().contains("belongs to shop-east-3, not to shop-east-2"), "{status}");

    ["shop-east-2", "shop-east-3"].iter().for_each(|node| dev.fault(&["stop", node]));
    assert_eq!(report(&dev)["missing"], json!(["shop-east-2", "shop-east-3"]));
    dev.signal("shop-east-1", orrery_tests::Signal::SIGSTOP);
    assert_refused(&dev, &[], 1, "shop-east-1 is not missing");

    // Reporting has given nothing up.
    swap(&dev);
    dev.fault(&["heal"]);
    dev.wait_for_line("ready");
    audit(&dev, &[before]);
    assert!(!volume(&dev, "shop-east-2").join("store.fenced").exists());
}
