//! `orrery backup` and `orrery restore`, between two accounts.

mod moments;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use orrery_client::{Container, Request, Response};
use orrery_model::json;
use orrery_tests::{Account, Dev, Ports, insist, orrery, repository, succeed, wait_for};
use serde_json::{Value, json};

fn empty_account() -> Dev {
    Dev::builder("").arg("--no-throttle").start()
}

#[track_caller]
fn send(dev: &Dev, request: Request) -> Response {
    insist(&dev.client(0), &request).success().unwrap()
}

fn post(path: &str, body: Value) -> Request {
    Request::post(path, body.to_string())
}

fn create_container(dev: &Dev, id: &str) -> Container {
    insist(&dev.client(0), &post("/dbs", json!({"id": "db"})));
    let unique = json!({"uniqueKeys": [{"paths": ["/seat"]}]});
    send(dev, post("/dbs/db/colls", json!({"id": id, "partitionKey": {"paths": ["/pk"]}, "uniqueKeyPolicy": unique})));
    Container::new("db", id)
}

fn command(verb: &str, endpoint: &str, place: impl AsRef<Path>) -> Command {
    let mut command = orrery();
    command.args([verb, "--endpoint", endpoint, if verb == "backup" { "--to" } else { "--from" }]).arg(place.as_ref());
    command
}

#[track_caller]
fn assert_fails(command: &mut Command, words: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains(words), "expected {words:?}: {said}");
}

/// The text of every item, up to its system properties.
fn items(dev: &Dev, container: &Container) -> Vec<String> {
    let (mut request, mut items) = (container.list().items_max(1000), Vec::new());
    loop {
        let page = send(dev, request.clone());
        let rows = json::elements(json::find(&json::stored_members(&page.body), &["Documents"]).unwrap()).unwrap();
        items.extend(rows.iter().map(|item| item.rsplit_once(r#","_rid":"#).unwrap().0.to_owned()));
        let Some(token) = page.continuation() else { break };
        request = request.continuation(token);
    }
    items.sort();
    items
}

/// Without what each account draws for itself.
fn resources(dev: &Dev, feed: &str) -> Vec<Value> {
    let mut rows = dev.client(0).rows(&Request::get(feed)).unwrap();
    rows.iter_mut().for_each(|row| row.as_object_mut().unwrap().retain(|name, _| !name.starts_with('_')));
    rows
}

#[test]
fn a_restore_has_every_item_and_definition_of_the_backup() {
    let (old, new, folder) = (empty_account(), empty_account(), tempfile::tempdir().unwrap());
    send(&old, post("/dbs", json!({"id": "my db"})).header("x-ms-offer-throughput", "500"));
    let (base, orders, nested) =
        ("/dbs/my%20db", Container::new("my db", "orders é"), Container::new("my db", "nested"));
    let definition = json!({"id": "orders é", "partitionKey": {"paths": ["/pk"], "version": 2}, "defaultTtl": -1});
    let autoscale = r#"{"maxThroughput":13000}"#;
    let created = send(
        &old,
        post(&format!("{base}/colls"), definition).header("x-ms-cosmos-offer-autopilot-settings", autoscale),
    );
    let levels = json!({"paths": ["/a", "/b"], "kind": "MultiHash", "version": 2});
    send(&old, post(&format!("{base}/colls"), json!({"id": "nested", "partitionKey": levels})));
    let script = json!({"id": "s", "body": "function () {}", "triggerType": "Pre", "triggerOperation": "All"});
    let scripts = ["sprocs", "triggers", "udfs"].map(|feed| format!("{}/{feed}", orders.path()));
    scripts.iter().for_each(|feed| drop(send(&old, post(feed, script.clone()))));
    send(&old, post(&format!("{base}/users"), json!({"id": "ada"})));
    let permission = json!({"id": "p", "permissionMode": "Read", "resource": created.json().unwrap()["_self"]});
    send(&old, post(&format!("{base}/users/ada/permissions"), permission));

    for n in 0..150 {
        let key = [json!(n), json!(format!("é\n{n}")), json!(null), json!(true), json!({})][n % 5].clone();
        let exact = r#"[18446744073709551615,1.10,-0.0,5e-324,"\u00e9"]"#;
        send(&old, orders.create(key.clone(), format!(r#"{{"id":"{n} +%","pk":{key},"v":{exact}}}"#)));
    }
    send(
        &old,
        orders.create("deep", format!(r#"{{"id":"deep","pk":"deep","v":{}{}}}"#, "[".repeat(128), "]".repeat(128))),
    );
    let partial_keys = [("python", json!(["x", null])), ("javascript", json!(["x", {}]))];
    for (id, key) in &partial_keys {
        send(&old, nested.create(key.clone(), json!({"id": id, "a": "x"}).to_string()));
        send(&old, nested.create(key.clone(), json!({"id": "both", "a": "x", "from": id}).to_string()));
    }
    // It could not be written once expiry is on.
    send(&old, nested.create(json!(["y", 1]), r#"{"id":"early","a":"y","b":1,"ttl":0}"#));
    send(&old, Request::put(nested.path(), json!({"id": "nested", "defaultTtl": 9000}).to_string()));

    succeed(command("backup", &old.https_endpoint(0), &folder).arg("--ca-file").arg(old.ca_file()));
    let printed = succeed(&mut command("restore", &new.endpoint(0), &folder));
    assert!(printed.contains("restored my db/orders é: 151 items"), "{printed}");
    for container in [&orders, &nested] {
        assert_eq!(items(&new, container), items(&old, container));
    }
    for (id, key) in partial_keys {
        send(&new, nested.read(key, id));
    }
    for feed in scripts.iter().chain([&format!("{base}/colls"), &format!("{base}/users")]) {
        assert_eq!(resources(&new, feed), resources(&old, feed));
    }
    let throughput = |dev| resources(dev, "/offers").iter().map(|offer| offer["content"].clone()).collect::<Value>();
    assert_eq!(throughput(&new), throughput(&old));
    assert_eq!(resources(&new, &format!("{base}/users/ada/permissions"))[0]["resource"], "dbs/my db/colls/orders é/");

    let backup = folder.path().read_dir().unwrap().next().unwrap().unwrap().path();
    assert!(!fs::read_to_string(backup.join("manifest.json")).unwrap().contains("sig="), "a token was saved");
}

#[test]
fn a_backup_under_load_is_the_partition_at_one_moment() {
    const SEATS: u64 = 2500;
    let (old, new, folder) = (empty_account(), empty_account(), tempfile::tempdir().unwrap());
    let seats = create_container(&old, "seats");
    let create = |n: u64| json!({"operationType": "Create", "resourceBody": {"id": n.to_string(), "pk": "k", "n": n, "seat": n % SEATS}});
    for first in (0..SEATS).step_by(100) {
        send(&old, seats.batch("k", (first..first + 100).map(create).collect::<Value>().to_string()));
    }

    // Each transaction hands the oldest item's unique key to a new item. The backup may have read the old one or not.
    let (is_done, moves) = (AtomicBool::new(false), AtomicU64::new(0));
    let output = std::thread::scope(|scope| {
        scope.spawn(|| {
            for n in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let batch = json!([{"operationType": "Delete", "id": n.to_string()}, create(n + SEATS)]);
                send(&old, seats.batch("k", batch.to_string()));
                moves.store(n + 1, Ordering::Relaxed);
            }
        });
        wait_for("the load to start", || (moves.load(Ordering::Relaxed) > 0).then_some(()));
        let output = command("backup", &old.endpoint(0), &folder).output();
        is_done.store(true, Ordering::Relaxed);
        output.unwrap()
    });
    assert!(output.status.success(), "{output:?}");
    succeed(&mut command("restore", &new.endpoint(0), &folder));

    let restored = new.client(0).rows(&seats.list().items_max(1000)).unwrap();
    let mut numbers: Vec<_> = restored.iter().map(|item| item["n"].as_u64().unwrap()).collect();
    numbers.sort_unstable();
    assert!(numbers[0] > 0 && numbers.iter().copied().eq(numbers[0]..numbers[0] + SEATS), "{numbers:?}");
}

#[test]
fn a_restore_that_would_do_harm_changes_nothing() {
    let (dev, folder) = (empty_account(), tempfile::tempdir().unwrap());
    let [kept, lost] = ["kept", "lost"].map(|id| create_container(&dev, id));
    let put = |container: &Container, n: u32| {
        send(&dev, container.upsert("k", json!({"id": "x", "pk": "k", "n": n}).to_string()))
    };
    let restore = || command("restore", &dev.endpoint(0), &folder);
    assert_fails(&mut restore(), "no finished backup");
    assert_fails(command("backup", &dev.endpoint(0), &folder).env("ORRERY_KEY", "d3Jvbmc="), "refuses the key");
    for n in 1..=3 {
        put(&kept, n);
        put(&lost, n);
        succeed(command("backup", &dev.endpoint(0), &folder).args(["--keep", "2"]));
    }
    let listed = succeed(restore().arg("--list"));
    let [older, newer] = listed.lines().collect::<Vec<_>>()[..] else { panic!("{listed}") };

    send(&dev, Request::delete(lost.path()));
    assert_fails(&mut restore(), "--overwrite");
    assert_fails(restore().args(["--only", "db/other"]), "matches nothing");
    let damaged = folder.path().join(newer).join("1-0-items-00000.jsonl");
    fs::write(&damaged, fs::read_to_string(&damaged).unwrap().replace(r#""n":3"#, r#""n":4"#)).unwrap();
    assert_fails(restore().arg("--verify"), "damaged");
    assert_fails(restore().args(["--only", "db/lost"]), "damaged");
    assert_eq!(resources(&dev, "/dbs/db/colls").len(), 1);

    let number = |container: &Container| send(&dev, container.read("k", "x")).json().unwrap()["n"].as_u64().unwrap();
    succeed(restore().args(["--backup", older, "--only", "db/lost"]));
    assert_eq!([number(&kept), number(&lost)], [3, 2]);
    succeed(command("restore", &dev.endpoint(0), folder.path().join(older)).arg("--overwrite"));
    assert_eq!(number(&kept), 2);
}

#[test]
fn a_restore_finds_the_write_region() {
    let (dev, folder) = (Dev::start(&Account::new("db", &["East", "West"]).yaml()), tempfile::tempdir().unwrap());
    let things = create_container(&dev, "things");
    send(&dev, things.create("k", r#"{"id":"x","pk":"k"}"#));
    succeed(&mut command("backup", &dev.endpoint(0), &folder));
    send(&dev, Request::delete("/dbs/db"));
    succeed(&mut command("restore", &dev.endpoint(1), &folder));
    assert_eq!(items(&dev, &things), [r#"{"id":"x","pk":"k""#]);
}

#[test]
fn a_backup_of_the_first_release_is_restored() {
    let (dev, things) = (empty_account(), Container::new("db", "things"));
    succeed(&mut command("restore", &dev.endpoint(0), repository().join("tests/backups")));
    let restored = dev.client(0).rows(&things.list()).unwrap();
    let mut numbers: Vec<_> = restored.iter().map(|item| item["n"].as_u64().unwrap()).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, [30, 31, 32], "its file of changes deletes some items and adds others");
}

#[test]
fn backups_of_an_account_that_has_lost_its_items_push_out_no_other() {
    let (old, new, folder) = (empty_account(), empty_account(), tempfile::tempdir().unwrap());
    let back_up = |dev: &Dev| succeed(command("backup", &dev.endpoint(0), &folder).args(["--keep", "1"]));
    for dev in [&old, &new] {
        send(dev, create_container(dev, "things").create("k", r#"{"id":"x","pk":"k"}"#));
    }
    back_up(&old);
    send(&old, Container::new("db", "things").delete("k", "x"));
    assert!(back_up(&old).contains("the new backup has none"));
    assert!(back_up(&new).contains("another account of the same name"));
    let listed = succeed(command("restore", &old.endpoint(0), &folder).arg("--list"));
    assert_eq!(listed.lines().map(|line| line.ends_with("(no items)")).collect::<Vec<_>>(), [false, true, false]);
}

/// Has one bucket, `backups`.
struct S3Server {
    process: Child,
    ports: Ports,
}

impl S3Server {
    fn start() -> S3Server {
        let (script, ports) = (repository().join("scripts/s3-server"), Ports::reserve());
        succeed(Command::new(&script).arg("--install"));
        let process = Command::new(script).arg(ports.first().to_string()).stderr(Stdio::null()).spawn().unwrap();
        let server = S3Server { process, ports };
        let mut stream = wait_for("the S3 server", || TcpStream::connect(("127.0.0.1", server.ports.first())).ok());
        stream.write_all(b"PUT /backups HTTP/1.0\r\nHost: 127.0.0.1\r\nContent-Length: 0\r\n\r\n").unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.contains(" 200 "), "{answer}");
        server
    }

    fn command(&self, verb: &str, dev: &Dev, place: &str) -> Command {
        let mut command = command(verb, &dev.endpoint(0), place);
        command.args(["--s3-endpoint", &format!("http://127.0.0.1:{}", self.ports.first())]);
        command.env("AWS_ACCESS_KEY_ID", "id").env("AWS_SECRET_ACCESS_KEY", "secret").env_remove("AWS_SESSION_TOKEN");
        command
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
fn backups_go_to_an_object_store_with_static_credentials() {
    let (s3, old, new) = (S3Server::start(), empty_account(), empty_account());
    let (things, place) = (create_container(&old, "things"), "s3://backups/nightly/shop");
    for n in 0..3 {
        send(&old, things.create("k", json!({"id": n.to_string(), "pk": "k", "seat": n}).to_string()));
        succeed(s3.command("backup", &old, place).args(["--keep", "2"]));
    }
    assert_eq!(succeed(s3.command("restore", &new, place).arg("--list")).lines().count(), 2);
    succeed(&mut s3.command("restore", &new, place));
    assert_eq!(items(&new, &things), items(&old, &things));

    assert_fails(s3.command("backup", &old, place).env_remove("AWS_SECRET_ACCESS_KEY"), "only static credentials");
    assert_fails(&mut s3.command("backup", &old, "s3://missing"), "NoSuchBucket");
}
