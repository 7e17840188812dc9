//! Which moment a backup has when replicas lag, die or split.

use std::collections::BTreeSet;
use std::net::{Shutdown, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;

use orrery_model::ConsistencyLevel;
use orrery_tests::Node;

use super::*;

const DOUBT: &str = "NOT KNOWN TO BE COMPLETE";

fn things() -> Container {
    Container::new("db", "things")
}

fn four_nodes(level: &str) -> Dev {
    let account = Account::new("db", &["East"]).nodes(4).level(level).container("things", json!({"throughput": 6000}));
    let dev = Dev::builder(&account.yaml()).arg("--no-throttle").start();
    dev.wait_until_settled();
    dev
}

fn put(node: &Node, id: &str, padding: usize) -> Response {
    let item = json!({"id": id, "pk": id, "padding": "x".repeat(padding)});
    insist(&node.client(), &things().upsert(id, item.to_string())).success().unwrap()
}

fn delete(node: &Node, id: &str) {
    assert!(matches!(insist(&node.client(), &things().delete(id, id)).status, 204 | 404));
}

struct Backup {
    /// On both streams.
    said: String,
    /// Those of the first container.
    partitions: Vec<Value>,
    /// Of every line of every file, in order.
    ids: Vec<String>,
}

impl Backup {
    #[track_caller]
    fn take(endpoint: &str, place: &Path, arguments: &[&str]) -> Backup {
        let output = command("backup", endpoint, place).args(arguments).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success(), "{said}");
        succeed(command("restore", endpoint, place).arg("--verify"));

        let list = |folder: &Path| folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
        let folder = list(place).into_iter().max().unwrap();
        let read = |file: &PathBuf| fs::read_to_string(file).unwrap();
        let manifest: Value = serde_json::from_str(&read(&folder.join("manifest.json"))).unwrap();
        let files = list(&folder);
        assert_eq!(read(&folder.join("SHA256SUMS")).lines().count() + 1, files.len());
        let text: String = files.iter().filter(|file| file.extension() == Some("jsonl".as_ref())).map(read).collect();
        let id = |line| serde_json::from_str::<Value>(line).unwrap()["id"].as_str().unwrap().to_owned();
        let mut ids: Vec<_> = text.lines().map(id).collect();
        ids.sort();
        let partitions = manifest["databases"][0]["containers"][0]["partitions"].as_array().unwrap().clone();
        Backup { said, partitions, ids }
    }

    fn has_complete_moments(&self) -> bool {
        self.partitions.iter().all(|partition| partition["moment"]["isComplete"] == true)
    }
}

#[test]
fn a_backup_writes_nothing_and_says_which_moment_it_has() {
    let account = Account::new("db", &["East"]).container("things", json!({}));
    let (dev, folder) = (Dev::start(&account.yaml()), tempfile::tempdir().unwrap());
    let policy = json!({"retentionDuration": 0});
    send(
        &dev,
        post("/dbs/db/colls", json!({"id": "z", "partitionKey": {"paths": ["/pk"]}, "changeFeedPolicy": policy})),
    );
    send(&dev, Container::new("db", "z").create("k", r#"{"id":"b","pk":"k"}"#));
    put(&dev.all_nodes()[0], "a", 0);
    let lsn = || send(&dev, things().read("a", "a")).header("lsn").unwrap().parse::<u64>().unwrap();
    let state = || (lsn(), send(&dev, Request::get("/dbs/db/colls")).body);

    let before = state();
    let backup = Backup::take(&dev.endpoint(0), folder.path(), &[]);
    assert_eq!(state(), before);
    assert_eq!(backup.ids, ["a", "b"]);
    assert_eq!(backup.partitions[0]["lsn"], before.0);
    let moment =
        format!("partition 0: LSN {} at {}\n", before.0, backup.partitions[0]["moment"]["time"].as_str().unwrap());
    assert!(backup.said.contains(&moment) && !backup.said.contains(DOUBT), "{}", backup.said);
    assert!(dev.metric(r#"orrery_requests_total{operation="export"}"#) >= 2.0);

    let key = fs::read_to_string(dev.data().join("keys/primaryReadonlyKey")).unwrap();
    succeed(command("backup", &dev.endpoint(0), &folder).env("ORRERY_KEY", key.trim()));
}

#[test]
fn a_replica_that_lags_gives_its_own_moment_and_a_warning_or_nothing() {
    let (dev, folder) = (four_nodes("Session"), tempfile::tempdir().unwrap());
    let nodes = dev.all_nodes();
    let [healthy, .., lagging] = &nodes[..] else { panic!("{nodes:?}") };
    put(healthy, "gone", 0);
    let read = things().read("gone", "gone").level(ConsistencyLevel::Eventual);
    wait_for("the item to arrive", || lagging.client().send(&read).unwrap().success().ok());

    // `orrery fault` cuts only whole regions.
    let (file, draft) = (dev.data().join("control.json"), dev.data().join("control.draft"));
    let mut control: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let (others, one) = (nodes[..3].iter().map(|node| &*node.name).collect::<Value>(), json!([lagging.name]));
    let cut = |from: &Value, to: &Value| json!({"from": from, "to": to, "cut": true, "delay_micros": 0});
    control["faults"] = json!([cut(&others, &one), cut(&one, &others)]);
    fs::write(&draft, control.to_string()).and_then(|()| fs::rename(draft, file)).unwrap();
    for (node, expected) in [(lagging, "false"), (healthy, "true")] {
        let listing = || insist(&node.client(), &Request::get("/dbs"));
        wait_for("the cut", || (listing().header("x-orrery-schema-confirmed") == Some(expected)).then_some(()));
    }
    delete(healthy, "gone");
    put(healthy, "later", 0);

    let good = Backup::take(&healthy.endpoint, folder.path(), &[]);
    assert!(good.ids == ["later"] && good.has_complete_moments(), "{}", good.said);
    let stale = Backup::take(&lagging.endpoint, folder.path(), &["--keep", "1"]);
    assert!(stale.ids == ["gone"] && !stale.has_complete_moments(), "{}", stale.said);
    assert!(stale.said.contains(&format!("{DOUBT}: partition 0 of db/things")), "{}", stale.said);
    assert!(stale.said.contains(&format!("{DOUBT}: the catalog")), "{}", stale.said);
    assert_eq!(folder.path().read_dir().unwrap().count(), 2, "the good backup stays");

    for _ in 0..4 {
        let either = Backup::take(&dev.endpoint(0), folder.path(), &[]);
        assert_eq!(either.ids, [if either.has_complete_moments() { "later" } else { "gone" }]);
    }
}

#[test]
fn two_replicas_of_four_give_every_acknowledged_write_even_after_a_restart() {
    let (dev, folder) = (four_nodes("Strong"), tempfile::tempdir().unwrap());
    let nodes = dev.all_nodes();
    put(&nodes[0], "first", 0);
    // Only one of the two survivors has the last write.
    dev.fault(&["stop", &nodes[1].name]);
    put(&nodes[0], "last", 0);
    dev.fault(&["stop", "East"]);
    for node in &nodes[..2] {
        dev.fault(&["start", &node.name]);
    }
    let export = things().export().range("0");
    for node in &nodes[..2] {
        wait_for("the survivors to meet", || dev.node(&node.name).client().send(&export).ok()?.success().ok());
    }
    for endpoint in [dev.endpoint(0), dev.node(&nodes[1].name).endpoint] {
        let backup = Backup::take(&endpoint, folder.path(), &[]);
        assert!(backup.ids == ["first", "last"] && backup.has_complete_moments(), "{}", backup.said);
    }
}

#[test]
fn the_survivors_of_two_lost_nodes_are_backed_up_and_so_is_the_last_one() {
    let (dev, folder) = (four_nodes("Strong"), tempfile::tempdir().unwrap());
    let nodes = dev.all_nodes();
    put(&nodes[0], "last", 0);
    let read = things().read("last", "last").level(ConsistencyLevel::Eventual);
    wait_for("the item to arrive", || nodes[3].client().send(&read).unwrap().success().ok());
    for (lost, is_complete) in [(&nodes[..2], true), (&nodes[2..3], false)] {
        lost.iter().for_each(|node| dev.fault(&["stop", &node.name]));
        let backup = Backup::take(&dev.endpoint(0), folder.path(), &[]);
        assert!(backup.ids == ["last"] && backup.has_complete_moments() == is_complete, "{}", backup.said);
    }
}

/// Each is a page of an export, and eight fill a file.
const LARGE_ITEMS: usize = 12;
const LARGE_ITEM_BYTES: usize = 1_100_000;
const PAGES_BEFORE_HOLD: u64 = 10;

/// Stands between a backup and the first node that is up, and holds the backup in the middle of a partition.
#[derive(Default)]
struct Relay {
    pages: AtomicU64,
    is_released: AtomicBool,
    is_closed: AtomicBool,
}

impl Relay {
    fn serve(self: Arc<Relay>, listener: &TcpListener, nodes: &[Node]) {
        let connect = |node: &Node| TcpStream::connect(node.endpoint.split('/').nth(2)?).ok();
        for client in listener.incoming().take_while(|_| !self.is_closed.load(Ordering::SeqCst)) {
            let (client, relay) = (client.unwrap(), self.clone());
            let Some(node) = nodes.iter().find_map(connect) else { continue };
            let (mut answers, mut to_client) = (node.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || relay.pass_requests(client, node));
            thread::spawn(move || {
                let _ = std::io::copy(&mut answers, &mut to_client);
                let _ = to_client.shutdown(Shutdown::Both);
            });
        }
    }

    fn pass_requests(&self, mut client: TcpStream, mut node: TcpStream) {
        let mut buffer = [0; 8192];
        while let Ok(length @ 1..) = client.read(&mut buffer) {
            let is_continuation = String::from_utf8_lossy(&buffer[..length]).contains("x-ms-continuation");
            if is_continuation && self.pages.fetch_add(1, Ordering::SeqCst) + 1 >= PAGES_BEFORE_HOLD {
                wait_for("the release", || self.is_released.load(Ordering::SeqCst).then_some(()));
            }
            if node.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = node.shutdown(Shutdown::Both);
    }
}

fn large_ids() -> BTreeSet<String> {
    (0..LARGE_ITEMS).map(|n| n.to_string()).collect()
}

/// While the backup is held, all items give way to one called `later`, and then `upheaval` happens.
fn backup_through(upheaval: impl FnOnce(&Dev, &[Node])) -> Backup {
    let (dev, folder) = (four_nodes("Session"), tempfile::tempdir().unwrap());
    let nodes = dev.all_nodes();
    large_ids().iter().for_each(|id| drop(put(&nodes[0], id, LARGE_ITEM_BYTES)));

    let (relay, listener) = (Arc::new(Relay::default()), TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, place) = (listener.local_addr().unwrap(), folder.path().to_owned());
    let (serving, targets) = (relay.clone(), nodes.clone());
    thread::spawn(move || serving.serve(&listener, &targets));
    let backup = thread::spawn(move || Backup::take(&format!("http://{address}/"), &place, &[]));

    wait_for("the backup to be held", || (relay.pages.load(Ordering::SeqCst) >= PAGES_BEFORE_HOLD).then_some(()));
    large_ids().iter().for_each(|id| delete(&nodes[1], id));
    put(&nodes[1], "later", 0);
    upheaval(&dev, &nodes);
    relay.is_released.store(true, Ordering::SeqCst);
    let backup = backup.join();
    relay.is_closed.store(true, Ordering::SeqCst);
    drop(TcpStream::connect(address));
    backup.unwrap()
}

fn split(dev: &Dev) {
    let mut offer = send(dev, Request::get("/offers")).rows().unwrap().remove(0);
    offer["content"]["offerThroughput"] = 20_000.into();
    send(dev, Request::put(format!("/offers/{}", offer["_rid"].as_str().unwrap()), offer.to_string()));
    wait_for("the split", || (send(dev, things().ranges()).rows().unwrap().len() == 2).then_some(()));
}

#[test]
fn a_moment_outlasts_a_split() {
    let backup = backup_through(|dev, _| split(dev));
    assert!(backup.ids.iter().eq(&large_ids()) && backup.partitions.len() == 1, "{}", backup.said);
}

#[test]
fn a_partition_whose_node_is_killed_is_begun_again_and_leaves_no_file() {
    let backup = backup_through(|dev, nodes| dev.fault(&["stop", &nodes[0].name]));
    assert!(backup.ids == ["later"] && backup.has_complete_moments(), "{}", backup.said);
}

#[test]
fn a_partition_that_has_split_is_begun_again_as_its_children() {
    let backup = backup_through(|dev, nodes| {
        split(dev);
        dev.fault(&["stop", &nodes[0].name]);
    });
    assert!(backup.ids == ["later"] && backup.partitions.len() == 2, "{}", backup.said);
}
