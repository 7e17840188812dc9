//! Volumes that fill up, go bad or come back empty.

use std::fs;
use std::process::Command;

use orrery_model::ConsistencyLevel;
use orrery_tests::{Damage, Signal, Turn, files_of, insist, succeed, wait_for};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::pod::Pod;
use super::region::{Region, orders, status_of, upsert};

#[cfg(target_os = "linux")]
#[test]
fn one_full_disk_stops_writes_through_every_node_until_it_has_room() {
    let region = Region::start(4, |number, pod| pod.volume = (number == 3).then_some("64m"));
    let clients: Vec<_> = region.pods.iter().map(Pod::client).collect();
    let wait_for_writes = |status| {
        for client in &clients {
            wait_for("writes to change", || (status_of(client, &upsert("probe", 0)) == status).then_some(()));
        }
    };
    ["kept", "deleted", "probe"].iter().for_each(|id| assert_eq!(status_of(&clients[0], &upsert(id, 0)), 201));

    let filler = region.pods[3].mounted_data().join("filler");
    fs::write(&filler, vec![1; region.pods[3].metric("orrery_disk_available_bytes") as usize - (6 << 20)]).unwrap();
    wait_for_writes(507);
    let refusal = clients[0].send(&upsert("refused", 0)).unwrap().message();
    assert!(refusal.contains("The disk of node shop-east-3 is nearly full"), "{refusal}");
    assert_eq!(region.pods.iter().map(|pod| pod.metric("orrery_disk_full")).collect::<Vec<_>>(), [0.0, 0.0, 0.0, 1.0]);
    wait_for("a read", || (status_of(&clients[3], &orders().read("kept", "kept")) == 200).then_some(()));
    assert_eq!(status_of(&clients[3], &orders().delete("deleted", "deleted")), 204);

    fs::remove_file(filler).unwrap();
    wait_for_writes(200);
    assert_eq!(status_of(&clients[0], &orders().read("refused", "refused")), 404);
}

#[cfg(target_os = "linux")]
#[test]
fn deleting_items_frees_a_disk_that_they_have_filled() {
    const ITEM_BYTES: usize = 50_000;
    // Compaction runs at the lowest priority, so a large account beside it would starve it.
    let _turn = Turn::take();
    let region = Region::start(1, |_, pod| pod.volume = Some("96m"));
    let client = region.pods[0].client();
    // The first refusal may come while the items are in the log too, and the flush that follows makes room again.
    let mut stored = 0;
    wait_for("items to fill the disk", || {
        let next = |stored: usize| status_of(&client, &upsert(&stored.to_string(), ITEM_BYTES));
        let (refused, status) = (stored..10_000).map(|at| (at, next(at))).find(|(_, status)| *status != 201).unwrap();
        assert_eq!(status, 507, "after {refused} items");
        stored = refused;
        (region.pods[0].metric("orrery_disk_full") == 1.0).then_some(())
    });

    for id in (1..stored).map(|number| number.to_string()) {
        assert_eq!(status_of(&client, &orders().delete(&*id, &id)), 204);
    }
    assert_eq!(status_of(&client, &orders().read("0", "0")), 200);
    // More than a compaction could have freed without the deletes.
    for id in (0..stored / 2).map(|number| format!("later-{number}")) {
        wait_for("room", || (status_of(&client, &upsert(&id, ITEM_BYTES)) == 201).then_some(()));
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_node_outlives_a_disk_that_something_else_fills_to_the_last_byte() {
    let _turn = Turn::take();
    let region = Region::start(1, |_, pod| pod.volume = Some("96m"));
    let (pod, client) = (&region.pods[0], region.pods[0].client());
    (0..200).for_each(|number| assert_eq!(status_of(&client, &upsert(&number.to_string(), 10_000)), 201));

    // It takes the ballast's room too, and whatever the node frees, until the node has had a write fail.
    let mut filler = fs::File::create(pod.mounted_data().join("filler")).unwrap();
    wait_for("a write to fail", || {
        while std::io::Write::write_all(&mut filler, &[1; 4096]).is_ok() {}
        // A refusal is committed too.
        (0..500).for_each(|_| drop(client.send(&orders().delete("absent", "absent"))));
        pod.log().contains("the store is opened again once there is room").then_some(())
    });
    assert_eq!(pod.probe("/healthz").0, 200);
    wait_for("status to say so", || {
        let status = pod.admin(&region.admin, async |node| node.status().await).ok()?;
        status.warnings.iter().any(|warning| warning.contains("The disk of shop-east-0 is full")).then_some(())
    });

    filler.set_len(0).unwrap();
    for id in (0..100).map(|number| number.to_string()) {
        assert!(matches!(insist(&client, &orders().delete(&*id, &id)).status, 204 | 404));
    }
    wait_for("a write", || (status_of(&client, &upsert("later", 0)) < 300).then_some(()));
    assert_eq!(client.rows(&orders().list()).unwrap().len(), 101);
}

#[cfg(target_os = "linux")]
#[test]
fn a_snapshot_fits_on_a_disk_that_is_more_than_half_full() {
    let region = Region::start(4, |number, pod| {
        pod.volume = (number == 3).then_some("64m");
        pod.arguments.extend(["--raft-log-entries-max", "8"].map(String::from));
    });
    let (pod, client) = (&region.pods[3], region.pods[0].client());
    let put = |id: &str, bytes| wait_for("a write", || (status_of(&client, &upsert(id, bytes)) < 300).then_some(()));
    (0..330).for_each(|number| put(&number.to_string(), 100_000));
    region.wait_until_in_sync();

    pod.signal(Signal::SIGSTOP);
    wait_for("the log to pass it by", || {
        (0..20).for_each(|_| put("rewritten", 0));
        region.pods[0].log().contains("link down").then_some(())
    });
    (0..200).for_each(|_| put("rewritten", 0));
    pod.signal(Signal::SIGCONT);
    wait_for("a snapshot", || (pod.metric("orrery_snapshots_installed_total") > 0.0).then_some(()));
    region.wait_until_in_sync();
    assert!(pod.log().contains("since two copies do not fit"));
    assert_eq!(pod.client().rows(&orders().list().level(ConsistencyLevel::Eventual)).unwrap().len(), 331);
}

#[test]
fn a_lone_node_serves_every_acknowledged_write_or_names_the_damage() {
    const ITEMS: usize = 60;
    let mut region = Region::start(1, |_, _| {});
    let pod = &mut region.pods[0];
    let mut bodies = Vec::new();
    // Two generations of tables, and a journal.
    for number in 0..ITEMS {
        bodies.push(insist(&pod.client(), &upsert(&number.to_string(), 3_000)).success().unwrap().body);
        if number % 20 == 19 {
            pod.kill();
            (number + 1 < ITEMS).then(|| pod.start());
        }
    }
    let (data, pristine) = (pod.path("data"), pod.path("pristine"));
    fs::remove_file(data.join("ballast")).ok();
    fs::rename(&data, &pristine).unwrap();

    let (seed, mut refusals) = (orrery_tests::seed(), 0);
    let mut rng = SmallRng::seed_from_u64(seed);
    for round in 0..orrery_tests::rounds(30) {
        succeed(Command::new("cp").arg("-R").arg(&pristine).arg(&data));
        let damage = Damage::draw(&mut rng, &[files_of(&data), files_of(&data.join("store"))].concat());
        println!("ORRERY_SEED={seed}, round {round}: {damage:?}");
        damage.apply();
        let tables = || {
            Vec::from_iter(
                files_of(&data.join("store"))
                    .into_iter()
                    .filter(|file| file.extension().is_some_and(|kind| kind == "sst")),
            )
        };
        let before = tables();
        if pod.try_start() {
            let is_damaged = wait_for("the node to serve, or to say why not", || {
                let unsound = pod.metric("orrery_unsound_replicas") > 0.0;
                (unsound || pod.probe("/readyz").0 == 200).then_some(unsound)
            });
            for (number, body) in bodies.iter().enumerate().filter(|_| !is_damaged) {
                let read = pod.client().send(&orders().read(number.to_string(), &number.to_string())).unwrap();
                assert!(read.body == body || read.message().contains("stored data is corrupt"), "{read:?}");
            }
            pod.kill();
        } else {
            let said = pod.log().lines().last().unwrap().to_owned();
            assert!(pod.wait().code() == Some(1) && said.contains("restore") | said.contains("has format"), "{said}");
            assert!(before.iter().all(|table| table.exists()));
            refusals += 1;
        }
        fs::remove_dir_all(&data).unwrap();
    }
    assert!(refusals > 0);
}

#[test]
fn a_lone_node_that_has_lost_its_last_writes_goes_on_only_when_told_to() {
    let mut region = Region::start(1, |_, _| {});
    let pod = &mut region.pods[0];
    (0..20).for_each(|number| assert_eq!(status_of(&pod.client(), &upsert(&number.to_string(), 10_000)), 201));
    pod.kill();
    let log =
        files_of(&pod.path("data/store")).into_iter().find(|file| file.extension().is_some_and(|kind| kind == "log"));
    let (at, file) = log.map(|file| (file.metadata().unwrap().len() / 2, file)).unwrap();
    Damage::Flip { file, at, bit: 0 }.apply();

    assert!(pod.refusal().contains("make an empty file data/accept-loss"));
    pod.write("data/accept-loss", "");
    pod.start();
    let kept = insist(&pod.client(), &orders().list()).rows().unwrap().len();
    assert!((1..20).contains(&kept) && !pod.path("data/accept-loss").exists(), "{kept}");
    assert!(pod.metric("orrery_disk_set_aside_bytes") > 200_000.0);
}

/// Only with the refilled node is there a quorum once another has stopped, and Eventual reads stay on it.
fn assert_refilled(region: &mut Region, refilled: usize, items: usize) {
    region.wait_until_in_sync();
    assert!(region.pods[refilled].metric("orrery_snapshots_installed_total") > 0.0);
    region.pods[(refilled + 1) % 4].kill();
    let client = region.pods[refilled].client();
    assert_eq!(client.rows(&orders().list().level(ConsistencyLevel::Eventual)).unwrap().len(), items);
    wait_for("a write", || client.send(&upsert("afterwards", 0)).unwrap().is_success().then_some(()));
}

fn filled_region(items: usize) -> Region {
    let region = Region::start(4, |_, pod| pod.arguments.push("--rebuild-when-corrupt".into()));
    let client = region.pods[0].client();
    (0..items).for_each(|number| assert_eq!(status_of(&client, &upsert(&number.to_string(), 10_000)), 201));
    region
}

#[test]
fn pod_0_returns_with_an_empty_volume_and_is_refilled() {
    let mut region = filled_region(100);
    let identity = |region: &Region| region.pods[0].admin(&region.admin, async |node| node.identity().await).unwrap();
    let before = identity(&region);
    region.pods[0].kill();
    fs::remove_dir_all(region.pods[0].path("data")).unwrap();
    region.pods[0].start();

    assert_refilled(&mut region, 0, 100);
    let after = identity(&region);
    assert!(after.catalog == before.catalog && after.disk != before.disk, "{before:?} became {after:?}");
}

#[test]
fn a_store_that_cannot_be_opened_is_set_aside_and_the_node_is_refilled() {
    let mut region = filled_region(100);
    let pod = &mut region.pods[2];
    pod.kill();
    fs::remove_file(pod.path("data/store/CURRENT")).unwrap();

    let said = pod.refusal();
    assert!(said.contains("stored data is corrupt") && said.contains("it is now in data/store.corrupt"), "{said}");
    pod.start();
    assert!(pod.metric("orrery_disk_set_aside_bytes") > 1e6);
    assert_refilled(&mut region, 2, 100);
}
