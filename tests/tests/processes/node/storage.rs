//! Volumes that fill up, go bad or come back empty.

use std::fs;

use orrery_model::ConsistencyLevel;
use orrery_tests::{Turn, wait_for};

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
    let mut statuses = (0..10_000).map(|number| status_of(&client, &upsert(&number.to_string(), ITEM_BYTES)));
    let stored = statuses.by_ref().take_while(|status| *status == 201).count();
    assert_eq!(region.pods[0].metric("orrery_disk_full"), 1.0, "after {stored} items");

    for id in (1..stored).map(|number| number.to_string()) {
        assert_eq!(status_of(&client, &orders().delete(&*id, &id)), 204);
    }
    assert_eq!(status_of(&client, &orders().read("0", "0")), 200);
    // More than a compaction could have freed without the deletes.
    for id in (0..stored / 2).map(|number| format!("later-{number}")) {
        wait_for("room", || (status_of(&client, &upsert(&id, ITEM_BYTES)) == 201).then_some(()));
    }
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
fn corrupt_data_is_set_aside_and_the_node_is_refilled() {
    let mut region = filled_region(100);
    let pod = &mut region.pods[2];
    pod.kill();
    let files = fs::read_dir(pod.path("data/store")).unwrap().map(|file| file.unwrap().path());
    let largest = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = fs::read(&largest).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 0xFF;
    fs::write(&largest, bytes).unwrap();

    let said = pod.refusal();
    assert!(said.contains("stored data is corrupt") && said.contains("it is now in data/store.corrupt"), "{said}");
    pod.start();
    assert!(pod.metric("orrery_disk_set_aside_bytes") > 1e6);
    assert_refilled(&mut region, 2, 100);
}
