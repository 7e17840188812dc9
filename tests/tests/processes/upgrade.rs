//! Accounts that roll from a release to this build, one node at a time. `.ci/upgrade` builds each release, and runs
//! these with its binary in `ORRERY_RELEASED_BIN`.

use std::fs;
use std::path::Path;

use orrery_client::Container;
use orrery_tests::{Account, Check, Dev, Load, insist, orrery};
use serde_json::json;

fn install(binary: &Path, place: &Path) {
    let draft = place.with_extension("new");
    fs::copy(binary, &draft).and_then(|_| fs::rename(draft, place)).unwrap();
}

fn rolls(account: Account) {
    let released = std::env::var_os("ORRERY_RELEASED_BIN").expect("`.ci/upgrade` sets ORRERY_RELEASED_BIN");
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("orrery");
    install(released.as_ref(), &program);
    let mut dev =
        Dev::builder(&account.container("items", json!({"throughput": 12_000})).yaml()).program(&program).start();
    install(orrery().get_program().as_ref(), &program);

    let (items, endpoint) = (Container::new("shop", "items"), dev.endpoint(0));
    let (check, load) = (Check::start(&dev, &[]), Load::start(&[endpoint], &items));
    let witness = dev.status()["witness"]["name"].as_str().map(str::to_owned);
    for (step, name) in dev.all_nodes().into_iter().rev().map(|node| node.name).chain(witness).enumerate() {
        load.wait_for_acknowledged(100);
        // It has too many values to be indexed with its write, which a node of format 1 must not be left to do.
        let wide = json!({"id": name, "pk": "wide", "step": step, "values": (0..5_000).collect::<Vec<_>>()});
        insist(&dev.client(0), &items.upsert("wide", wide.to_string())).success().unwrap();
        dev.fault(&["stop", &name]);
        load.wait_for_acknowledged(20);
        dev.fault(&["start", &name]);
        dev.wait_until_settled();
        let query = items.query("SELECT VALUE COUNT(1) FROM c WHERE ARRAY_CONTAINS(c.values, 4999)");
        for node in dev.all_nodes() {
            assert_eq!(insist(&node.client(), &query).rows().unwrap(), [step + 1], "{}", node.name);
        }
    }
    check.finish();
    let ledger = load.stop();
    dev.restart();
    dev.all_nodes().iter().for_each(|node| ledger.audit(&node.client()));
}

#[test]
#[ignore = "it needs the binary of a release"]
fn one_region_keeps_its_promises_at_strong() {
    rolls(Account::new("shop", &["East"]).nodes(4).level("Strong"));
}

#[test]
#[ignore = "it needs the binary of a release"]
fn two_regions_keep_their_promises_at_strong_with_automatic_failover() {
    rolls(Account::new("shop", &["East", "West"]).nodes(4).level("Strong").automatic_failover());
}

#[test]
#[ignore = "it needs the binary of a release"]
fn two_regions_that_both_take_writes_keep_their_promises() {
    rolls(Account::new("shop", &["East", "West"]).nodes(4).multi_region_writes());
}
