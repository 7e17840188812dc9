//! The sidecar that empties the conflicts feed.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use orrery_tests::{Account, Dev, wait_for};
use serde_json::{Value, json};

use super::{Contents, HUB, KEY, REGIONS, SATELLITE, account, container, converge, item, put, write};

/// Applying an entry twice would show in the sum.
const SUM: &str = "function merge(committed, conflicting) {
  if (conflicting?.id === 'poison') throw new Error('cannot merge this');
  return committed && conflicting && {...committed, n: committed.n + conflicting.n};
}";

fn draining(account: Account, name: &str, drainer: Value) -> Account {
    account.container(name, json!({"conflictResolutionPolicy": {"mode": "Custom"}, "drainer": drainer}))
}

/// Serves until the process ends, and keeps what it was asked. `answer` gives a status and a body, or else hangs.
fn webhook(answer: fn(&Value, usize) -> Option<(u16, Value)>) -> (String, Arc<Mutex<Vec<Value>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, asked) = (format!("http://{}/merge", listener.local_addr().unwrap()), Arc::new(Mutex::new(Vec::new())));
    let log = asked.clone();
    let serve = move |stream: TcpStream| {
        let mut stream = BufReader::new(stream);
        let head: Vec<_> = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let mut body = vec![0; head.iter().find_map(|line| line.strip_prefix("content-length: "))?.parse().ok()?];
        stream.read_exact(&mut body).ok()?;
        let request: Value = serde_json::from_slice(&body).ok()?;
        let earlier =
            log.lock().unwrap().iter().filter(|it: &&Value| it["conflictId"] == request["conflictId"]).count();
        log.lock().unwrap().push(request.clone());
        let Some((status, body)) = answer(&request, earlier) else { return stream.read(&mut [0]).ok().map(drop) };
        write!(stream.get_mut(), "HTTP/1.1 {status} X\r\nconnection: close\r\n\r\n{body}").ok()
    };
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let serve = serve.clone();
            thread::spawn(move || serve(stream));
        }
    });
    (url, asked)
}

#[test]
fn each_strategy_merges_and_an_entry_that_fails_holds_up_no_other() {
    let (url, asked) = webhook(|request, earlier| match (request["committed"]["id"].as_str()?, earlier) {
        ("poison", _) | ("low", 0) => Some((500, json!("not now"))),
        ("high", 0) => None,
        ("low", _) => Some((204, json!(null))),
        ("high", _) => Some((200, item("high", 77))),
        _ => Some((200, json!(null))),
    });
    let account = draining(account(2), "highest", json!({"highest": "/n"}));
    let account = draining(account, "script", json!({"script": SUM}));
    let account = draining(account, "webhook", json!({"webhook": {"url": url, "timeoutSeconds": 1}}));
    let (dev, names) = (Dev::start(&account.yaml()), ["highest", "script", "webhook"]);
    for name in names {
        put(&dev, HUB, name, &item("deleted", 0));
        converge(&dev, 2, name, &json!({"deleted": 0}), 0);
    }

    dev.fault(&["cut", REGIONS[SATELLITE]]);
    for name in names {
        for (id, theirs) in [("poison", 1), ("low", 1), ("high", 3)] {
            put(&dev, HUB, name, &item(id, 2));
            put(&dev, SATELLITE, name, &item(id, theirs));
        }
        put(&dev, HUB, name, &item("deleted", 2));
        write(&dev, SATELLITE, container(name).delete(KEY, "deleted"));
    }
    dev.fault(&["heal"]);
    converge(&dev, 2, "highest", &json!({"poison": 2, "low": 2, "high": 3, "deleted": 2}), 0);
    assert_eq!(converge(&dev, 2, "script", &json!({"poison": 2, "low": 3, "high": 5}), 1).losers()[0]["id"], "poison");
    converge(&dev, 2, "webhook", &json!({"poison": 2, "low": 2, "high": 77}), 1);

    let deletion = asked.lock().unwrap().iter().find(|request| request["operationType"] == "delete").cloned().unwrap();
    let seen =
        json!([deletion["database"], deletion["container"], deletion["committed"]["n"], deletion["conflicting"]]);
    assert_eq!(seen, json!(["shop", "webhook", 2, null]));
    wait_for("the failing entry to be counted and shown", || {
        let status = dev.status();
        let depth = |it: &Value| (it["id"].as_str().unwrap().to_owned(), it["conflictDepth"].clone());
        let depths: Value = status["containers"].as_array()?.iter().map(depth).collect();
        let failures = dev.metric(r#"orrery_drainer_failures_total{container="script"}"#);
        (failures >= 1.0 && depths == json!({"highest": 0, "script": 1, "webhook": 1})).then_some(())
    });

    dev.edit(&draining(account, "script", json!({"script": SUM.replace("poison", "none")})).yaml());
    converge(&dev, 2, "script", &json!({"poison": 3, "low": 3, "high": 5}), 0);
}

#[test]
fn each_entry_is_applied_once_while_drainers_are_killed_and_the_hub_moves() {
    const ITEMS: usize = 120;
    // Slow enough that the kills fall in the middle of the work.
    let slow = SUM.replace("if (", "for (const end = Date.now() + 50; Date.now() < end;);\n  if (");
    let account = draining(account(2), "sums", json!({"script": slow}));
    let dev = Dev::start(&account.yaml());
    let ids: Vec<_> = (0..ITEMS).map(|number| number.to_string()).collect();
    dev.fault(&["cut", REGIONS[SATELLITE]]);
    for (region, n) in [(HUB, 1), (SATELLITE, 10)] {
        ids.iter().for_each(|id| put(&dev, region, "sums", &item(id, n)));
    }
    dev.fault(&["heal"]);

    let merged = || Some(Contents::read(&dev, HUB, "sums")?.items.iter().filter(|item| item["n"] != 1).count());
    let mut done = 0;
    for _ in 0..4 {
        dev.fault(&["start", "shop-east-0/drainer"]);
        wait_for("the drainer to get on", || merged().filter(|count| *count > done || *count == ITEMS));
        dev.fault(&["stop", "shop-east-0/drainer"]);
        done = wait_for("the hub to answer", merged);
    }
    dev.edit(&account.priorities(&[1, 0]).yaml());
    converge(&dev, 2, "sums", &ids.iter().map(|id| (id, 11)).collect(), 0);
}
