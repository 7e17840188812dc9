//! `orrery check` at each level.

use std::ops::RangeInclusive;

use orrery_model::ConsistencyLevel::{Eventual, Session, Strong};
use orrery_tests::Check;

use super::*;

/// A minimal proof of a stale read has the read and the write that it misses. Beyond those it can need only the write
/// that the read shows instead, and one operation that saw the missed write.
const STALE_READ_LINES: RangeInclusive<usize> = 2..=4;

fn at(account: Account, level: ConsistencyLevel) -> Account {
    let bounds = json!({"maxStalenessPrefix": 20, "maxIntervalInSeconds": 2, "allowBelowAzureMinimums": true});
    let bounds = if level == ConsistencyLevel::BoundedStaleness { bounds } else { json!({}) };
    account.set("consistencyPolicy", bounds).level(level.name())
}

#[track_caller]
fn change_level(dev: &Dev, account: &Account, level: ConsistencyLevel) {
    dev.edit(&at(account.clone(), level).yaml());
    wait_for("the level to be in force", || {
        let status = dev.status();
        (status["policy"]["defaultConsistencyLevel"] == level.name() && status["settled"] == true).then_some(())
    });
}

fn broken(summary: &Value) -> Vec<&Value> {
    summary["verdicts"].as_array().unwrap().iter().filter(|verdict| verdict["verdict"] == "broken").collect()
}

#[test]
fn every_level_keeps_its_promises_while_nodes_are_killed_paused_and_cut_off() {
    let account = account(&[EAST, WEST]).nodes(4).automatic_failover();
    let dev = Dev::start(&at(account.clone(), Eventual).yaml());
    for level in ConsistencyLevel::ALL {
        if level != Eventual {
            change_level(&dev, &account, level);
        }
        let check = Check::start(&dev, &["--faults", "kill,pause,cut", "--fault-seconds", "1", "--rate", "200"]);
        wait_for("each kind of fault", || (check.progress().matches(" s  for ").count() >= 3).then_some(()));
        let_it_run();
        let summary = check.finish();
        assert_eq!((&summary["level"], &summary["replicas"]), (&json!(level), &json!(8)));
    }
}

#[test]
fn an_account_that_is_read_at_a_weaker_level_than_the_one_checked_is_rejected() {
    let dev = Dev::start(&account(&[EAST, WEST]).yaml());
    dev.fault(&["delay", EAST, WEST, "200"]);
    let mut checks = [&["--level", "Strong"], &["--read-at", "Eventual"], &["--level", "Session"]]
        .map(|arguments| Check::start(&dev, &[&arguments[..], &["--seconds", "3"]].concat()));

    for (check, promise) in checks.iter_mut().zip(["linearizability", "read your writes"]) {
        let summary = check.summary();
        let found = broken(&summary).into_iter().find(|verdict| verdict["promise"] == promise);
        let lines = found.unwrap_or_else(|| panic!("{summary:#}"))["counterexample"].as_array().unwrap();
        let is_far_from_the_hub = |line: &serde_json::Value| line.as_str().unwrap().contains(&format!(" in {WEST}, "));
        assert!(STALE_READ_LINES.contains(&lines.len()) && lines.iter().any(is_far_from_the_hub), "{lines:#?}");
    }
    let [.., honest] = checks;
    honest.passes();
    assert_eq!(dev.status()["containers"].as_array().unwrap().len(), 1, "the checks leave nothing behind");

    let refusal = dev.command(&["check", "--read-at", "strong"]).output().unwrap();
    assert_eq!(refusal.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("stronger than the account's level, Session"));
}

/// The verdicts on causal consistency, sequential consistency and strict serializability.
#[track_caller]
fn models(summary: &Value) -> Vec<&str> {
    let models = summary["models"].as_array().unwrap();
    let names: Vec<_> = models.iter().map(|model| &model["model"]).collect();
    assert_eq!(names, ["causal consistency", "sequential consistency", "strict serializability"]);
    for model in models {
        let is_disproved = model["verdict"] == "refuted" || model["verdict"] == "broken";
        assert_eq!(model["counterexample"].as_array().is_some_and(|lines| lines.len() >= 2), is_disproved, "{model:#}");
    }
    models.iter().map(|model| model["verdict"].as_str().unwrap()).collect()
}

#[test]
fn each_level_keeps_the_models_that_it_promises_and_the_others_are_refuted_without_failing() {
    let account = account(&[EAST, WEST]);
    let dev = Dev::start(&account.yaml());
    dev.fault(&["delay", EAST, WEST, "200"]);
    let start = |arguments: &[&str]| Check::start(&dev, &[arguments, &["--seconds", "3"]].concat());
    let [session, prefix, mut cheated] =
        [&[][..], &["--level", "ConsistentPrefix"], &["--read-at", "Eventual"]].map(start);

    let session = session.passes();
    assert_eq!(models(&session), ["kept", "kept", "refuted"]);
    assert!(
        STALE_READ_LINES.contains(&session["models"][2]["counterexample"].as_array().unwrap().len()),
        "{session:#}"
    );
    assert_eq!(models(&prefix.passes()), ["refuted"; 3]);
    let cheated = cheated.summary();
    assert_eq!((models(&cheated), &cheated["passed"]), (vec!["broken", "broken", "refuted"], &json!(false)));

    change_level(&dev, &account, Strong);
    assert_eq!(models(&start(&[]).passes()), ["kept"; 3]);
}

#[test]
fn with_multi_region_writes_session_is_causal_but_not_sequential() {
    let dev = Dev::start(&account(&[EAST, WEST]).multi_region_writes().yaml());
    dev.fault(&["delay", EAST, WEST, "200"]);
    let summary = Check::start(&dev, &["--seconds", "5", "--sessions", "32"]).passes();
    assert_eq!(models(&summary), ["kept", "refuted", "refuted"]);
}

#[test]
fn an_account_is_checked_through_its_endpoint_alone() {
    let account = account(&[EAST, WEST]);
    let dev = Dev::start(&account.yaml());
    dev.fault(&["delay", EAST, WEST, "200"]);
    let (endpoint, ca_file) = (dev.https_endpoint(1), dev.ca_file());
    let remote = ["--endpoint", &endpoint, "--ca-file", ca_file.to_str().unwrap(), "--rate", "200"];
    let honest = Check::start(&dev, &remote);

    let summary = Check::start(&dev, &[&remote[..], &["--read-at", "Eventual", "--seconds", "3"]].concat()).summary();
    assert!(broken(&summary).iter().any(|verdict| verdict["promise"] == "read your writes"), "{summary:#}");

    dev.edit(&account.priorities(&[1, 0]).yaml());
    wait_for_hub(&dev, WEST);
    let_it_run();
    let summary = honest.finish();
    assert_eq!([&summary["failovers"], &summary["replicas"]], [1, 2]);

    let refusal = dev.command(&["check", "--endpoint", &endpoint, "--faults"]).output().unwrap();
    assert_eq!(refusal.status.code(), Some(2));
}

#[test]
fn the_level_changes_under_load_and_strong_waits_for_the_backlog() {
    let account = account(&[EAST, WEST]);
    let dev = Dev::start(&account.yaml());
    let (east, west, strong_read) = (dev.client(0), dev.client(1), items().read("k", "a").level(Strong));
    assert_eq!(west.send(&strong_read).unwrap().status, 400);
    let check = Check::start(&dev, &["--rate", "200"]);

    dev.fault(&["cut", EAST, WEST]);
    put(&east, "a", 1);
    dev.edit(&at(account.clone(), Strong).yaml());
    let early = west.send(&strong_read).unwrap();
    assert!(matches!(early.status, 400 | 503), "West lacks the write, but answers {early:?}");
    dev.fault(&["heal"]);
    let first = wait_for("Strong", || Some(insist(&west, &strong_read)).filter(|read| read.status != 400));
    assert_eq!(first.json().unwrap()["value"], 1);

    dev.wait_until_settled();
    put(&east, "a", 2);
    let [strong, weak] = [Strong, Session].map(|level| insist(&west, &items().read("k", "a").level(level)));
    assert_eq!(strong.json().unwrap()["value"], 2);
    assert_eq!(strong.charge(), 2.0 * weak.charge());

    change_level(&dev, &account, Session);
    wait_for("Strong to be refused", || (insist(&west, &strong_read).status == 400).then_some(()));
    check.finish();
}

#[test]
fn bounded_staleness_throttles_writes_before_a_region_falls_k_behind() {
    let policy = json!({"maxStalenessPrefix": 10, "maxIntervalInSeconds": 60, "allowBelowAzureMinimums": true});
    let dev = Dev::start(&account(&[EAST, WEST]).set("consistencyPolicy", policy).level("BoundedStaleness").yaml());
    let (east, west) = (dev.client(0), dev.client(1));
    put(&east, "a", 0);
    wait_for_value(&west, "a", 0);

    dev.fault(&["cut", EAST, WEST]);
    let write = |value: u32| east.send(&items().upsert("k", item("a", value))).unwrap();
    let throttled = (1..=11).map(write).find(|response| response.status == 429);
    // A slow machine may have taken West offline first, after which the bound does not apply to it.
    let is_offline = || dev.status()["regions"][1]["state"] == "Offline";
    assert!(throttled.map_or_else(is_offline, |response| response.retry_after().is_some()));

    dev.fault(&["heal"]);
    put(&east, "a", 99);
    wait_for_value(&west, "a", 99);
}
