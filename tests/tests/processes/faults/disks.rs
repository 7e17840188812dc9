//! Data folders that are damaged, put back, or given to the wrong node.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use orrery_tests::{Damage, files_of, succeed};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

const ROUNDS: usize = 5;

fn folder(dev: &Dev, node: &str) -> PathBuf {
    dev.data().join("nodes").join(node)
}

fn copy(from: &Path, to: &Path) {
    succeed(Command::new("cp").arg("-R").arg(from).arg(to));
}

fn put_back(copy: &Path, folder: &Path) {
    fs::remove_dir_all(folder).and_then(|()| fs::rename(copy, folder)).unwrap();
}

/// Of items that no compression makes much smaller. Returns their ids.
fn fill(client: &BlockingClient, prefix: &str, count: usize) -> Vec<String> {
    let noise = || String::from_iter((0..4_000).map(|_| char::from(rand::random_range(b'#'..=b'Z'))));
    let ids: Vec<_> = (0..count).map(|number| format!("{prefix}-{number}")).collect();
    ids.iter().for_each(|id| drop(put(client, id, noise())));
    ids
}

#[track_caller]
fn assert_every_node_has(dev: &Dev, ids: &[String]) {
    dev.wait_until_settled();
    let list = items().list().items_max(1000).level(ConsistencyLevel::Eventual);
    for node in dev.all_nodes() {
        let held = || Some(orrery_tests::ids(&node.client().rows(&list).ok()?));
        wait_for(&format!("{} to have every item", node.name), || held().filter(|held| held.iter().eq(sorted(ids))));
    }
}

fn sorted(ids: &[String]) -> impl Iterator<Item = &String> {
    std::collections::BTreeSet::from_iter(ids).into_iter()
}

/// Moves what a node has logged into its tables.
fn restart(dev: &Dev, node: &str) {
    dev.fault(&["stop", node]);
    dev.fault(&["start", node]);
    dev.wait_until_settled();
}

#[test]
fn a_node_with_peers_outlives_any_damage_to_its_store() {
    let seed = orrery_tests::seed();
    let (dev, mut rng) = (Dev::start(&account(&[EAST]).nodes(4).yaml()), SmallRng::seed_from_u64(seed));
    let mut ids = Vec::new();
    for round in 0..orrery_tests::rounds(ROUNDS) {
        let node = format!("test-east-{}", rng.random_range(0..4));
        ids.extend(fill(&dev.client(0), &format!("tables{round}"), 20));
        restart(&dev, &node);
        ids.extend(fill(&dev.client(0), &format!("log{round}"), 20));
        dev.fault(&["stop", &node]);
        let damage = Damage::draw(&mut rng, &files_of(&folder(&dev, &node).join("store")));
        println!("ORRERY_SEED={seed}, round {round}: {damage:?}");
        damage.apply();
        dev.fault(&["start", &node]);
        assert_every_node_has(&dev, &ids);
        // As the runbook says, or a second store could not be set aside.
        let _ = fs::remove_dir_all(folder(&dev, &node).join("store.corrupt"));
    }
}

#[test]
fn bad_blocks_on_two_nodes_are_found_unread_and_mended_while_writes_go_on() {
    let dev = Dev::start(&account(&[EAST]).nodes(4).yaml());
    let (mut ids, harmed) = (fill(&dev.client(0), "before", 200), ["test-east-1", "test-east-2"]);
    harmed.iter().for_each(|node| restart(&dev, node));
    harmed.iter().for_each(|node| dev.fault(&["stop", node]));
    let mut damaged = Vec::new();
    for node in harmed {
        let tables = files_of(&folder(&dev, node).join("store")).into_iter();
        // The state's table and the log's.
        for table in tables.filter(|file| file.extension().is_some_and(|kind| kind == "sst")) {
            let bytes = table.metadata().unwrap().len();
            damaged.extend((bytes > 200_000).then(|| Damage::Flip { file: table.clone(), at: bytes / 3, bit: 0 }));
        }
    }
    assert!(damaged.len() >= 2);
    damaged.iter().for_each(Damage::apply);
    let old_files = harmed.map(|node| fs::read(folder(&dev, node).join("store/IDENTITY")).unwrap());
    dev.fault(&["heal"]);

    for (node, old) in harmed.into_iter().zip(old_files) {
        wait_for("the store to be rewritten", || {
            ids.extend(fill(&dev.client(0), &format!("meanwhile{}", ids.len()), 1));
            fs::read(folder(&dev, node).join("store/IDENTITY")).ok().filter(|present| *present != old)
        });
        assert!(dev.node(node).metric("orrery_damaged_replicas_total") >= 1.0);
    }
    assert_every_node_has(&dev, &ids);
    assert_eq!(dev.metric("orrery_disk_set_aside_bytes"), 0.0);
    assert!(!dev.output().contains("starts again"), "{}", dev.output());
}

#[test]
fn a_whole_hub_that_is_restored_from_older_volumes_gets_its_writes_back() {
    let mut dev = Dev::start(&account(&[EAST, WEST]).nodes(3).level("Strong").yaml());
    let (mut ids, names) = (fill(&dev.client(0), "early", 3), ["test-east-0", "test-east-1", "test-east-2"]);
    dev.stop();
    names.iter().for_each(|name| copy(&folder(&dev, name), &dev.data().with_file_name(name)));
    dev.restart();
    ids.extend(fill(&dev.client(0), "between", 3));
    dev.stop();
    names.iter().for_each(|name| put_back(&dev.data().with_file_name(name), &folder(&dev, name)));
    dev.restart();
    ids.extend(fill(&dev.client(0), "late", 3));
    assert_every_node_has(&dev, &ids);
    assert!(dev.metric("orrery_disk_rewinds_total") >= 1.0);
}

#[test]
fn volumes_are_refused_under_another_name_and_used_again_under_their_own() {
    let dev = Dev::start(&account(&[EAST]).nodes(4).yaml());
    let (ids, names) = (fill(&dev.client(0), "kept", 5), ["test-east-2", "test-east-3"]);
    let away = names.map(|name| dev.data().with_file_name(name));
    let stop = || names.iter().for_each(|name| dev.fault(&["stop", name]));
    stop();
    names.iter().zip(&away).for_each(|(name, away)| fs::rename(folder(&dev, name), away).unwrap());
    dev.fault(&["heal"]);
    wait_for("the empty volumes to join", || {
        dev.status()["warnings"].to_string().contains("lost half of its disks").then_some(())
    });

    stop();
    names.iter().rev().zip(&away).for_each(|(name, away)| put_back(away, &folder(&dev, name)));
    dev.fault(&["heal"]);
    wait_for("a refusal", || dev.output().contains("belongs to test-east-3, not to test-east-2").then_some(()));

    stop();
    names.iter().rev().zip(&away).for_each(|(name, away)| fs::rename(folder(&dev, name), away).unwrap());
    names.iter().zip(&away).for_each(|(name, away)| fs::rename(away, folder(&dev, name)).unwrap());
    dev.fault(&["heal"]);
    assert_every_node_has(&dev, &[ids, fill(&dev.client(0), "later", 1)].concat());
    assert_eq!(dev.metric("orrery_disk_set_aside_bytes"), 0.0);
}
