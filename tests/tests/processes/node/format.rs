//! Data folders that earlier releases wrote, which every later one must open.
//!
//! `make generate` adds a folder for the present format if there is none. Once released, a folder never changes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use orrery_client::{BlockingClient, Container, Request};
use orrery_tests::{Ports, insist, repository, succeed};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::pod::{Pod, authority};
use super::region::{Region, status_of};

fn formats() -> PathBuf {
    repository().join("tests/formats")
}

fn people() -> Container {
    Container::new("shop", "people")
}

fn person(id: &str, age: u32) -> String {
    json!({"id": id, "city": "Zürich", "email": format!("{id}@example.org"), "age": age}).to_string()
}

fn copy(from: &Path, to: &Path) {
    succeed(Command::new("cp").arg("-R").arg(from.join(".")).arg(to));
}

fn send_all(client: &BlockingClient, requests: &[Request]) {
    requests.iter().for_each(|request| drop(insist(client, request).success().unwrap()));
}

/// Part of the data ends up in table files, and part only in the journal.
fn fill(region: &mut Region) {
    let definition = json!({
        "id": "people",
        "partitionKey": {"paths": ["/city"], "version": 2},
        "uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/email"]}]},
    });
    let procedure = json!({"id": "greet", "body": "function () { getContext().getResponse().setBody('hello'); }"});
    let mut requests = vec![
        Request::post("/dbs/shop/colls", definition.to_string()),
        Request::post(format!("{}/sprocs", people().path()), procedure.to_string()),
    ];
    requests.extend([("a", 30), ("b", 40), ("c", 50)].map(|(id, age)| people().create("Zürich", person(id, age))));
    send_all(&region.pods[0].client(), &requests);
    region.pods[0].kill();
    region.pods[0].start();
    let changes = [people().delete("Zürich", "b"), people().upsert("Zürich", person("a", 60))];
    send_all(&region.pods[0].client(), &changes);
    region.pods[0].kill();
}

#[test]
fn one_committed_data_folder_is_current() {
    let mut region = Region::start(1, |_, _| {});
    let data = region.pods[0].path("data");
    let format: Value = serde_json::from_slice(&fs::read(data.join("format.json")).unwrap()).unwrap();
    let folder = formats().join(format["format"].to_string());
    if !folder.exists() && std::env::var_os("ORRERY_BLESS").is_some() {
        fill(&mut region);
        fs::create_dir_all(&folder).unwrap();
        copy(&data, &folder);
        for file in fs::read_dir(folder.join("store")).unwrap().map(Result::unwrap) {
            if ["LOG", "LOCK", "OPTIONS"].iter().any(|start| file.file_name().to_string_lossy().starts_with(start)) {
                fs::remove_file(file.path()).unwrap();
            }
        }
        fs::remove_file(folder.join("lock")).unwrap();
        let _ = fs::remove_file(folder.join("ballast"));
    }
    assert!(folder.exists(), "there is no {}: run `make generate`", folder.display());
}

fn pod_with(folder: &Path, ports: &Ports) -> Pod {
    let pod = Pod::new("shop-east-0", ports.first(), &authority());
    copy(folder, &pod.path("data"));
    pod
}

fn assert_is_whole(pod: &Pod) {
    let client = pod.client();
    let rows = |request: Request| insist(&client, &request).rows().unwrap();

    assert_eq!(rows(people().query("SELECT VALUE c.id FROM c WHERE c.age > 20 ORDER BY c.age")), ["c", "a"]);
    let changes = rows(people().changes().key("Zürich"));
    assert_eq!(changes.iter().map(|item| &item["age"]).collect::<Vec<_>>(), [50, 60]);
    assert_eq!(insist(&client, &people().execute("Zürich", "greet", "[]")).json().unwrap(), "hello");
    let same_email = json!({"id": "d", "city": "Zürich", "email": "c@example.org"}).to_string();
    assert_eq!(status_of(&client, &people().create("Zürich", same_email)), 409);
    assert_eq!(status_of(&client, &people().create("Zürich", person("b", 41))), 201);
}

#[test]
fn every_committed_data_folder_opens_with_its_items_indexes_and_scripts() {
    for folder in fs::read_dir(formats()).unwrap() {
        let ports = Ports::reserve();
        let mut pod = pod_with(&folder.unwrap().path(), &ports);
        pod.start();
        assert_is_whole(&pod);
    }
}

#[test]
fn a_migration_that_is_killed_at_any_moment_loses_nothing() {
    let (ports, first) = (Ports::reserve(), formats().join("1"));
    let (mut pod, began) = (pod_with(&first, &ports), Instant::now());
    pod.start();
    let (whole, mut rng) = (began.elapsed(), SmallRng::seed_from_u64(orrery_tests::seed()));
    pod.kill();
    for _ in 0..orrery_tests::rounds(20) {
        let mut pod = pod_with(&first, &ports);
        (0..2).for_each(|_| pod.start_and_kill(whole.mul_f64(rng.random())));
        pod.start();
        assert_is_whole(&pod);
    }
}
