//! What one container's load does to another's latency, and whether any one thread limits a node.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

use futures::future::{join, join_all};
use orrery_client::Request;
use orrery_model::ConsistencyLevel::{Session, Strong};
use orrery_tests::{Dev, succeed};
use serde_json::json;

use crate::Settings;
use crate::items::{Items, PLAIN, account, container, processes};
use crate::measure::{Keys, Sample, block_on, closed_loop};
use crate::processor::threads;
use crate::table::Target::{AtMost, RatioAtMost};
use crate::table::{Figure, row};
use crate::turns::Turns;

const SYNC_DELAY_MS: u32 = 10;
const QUIET_ITEMS: u64 = 1_000;
const MANY_PARTITIONS: u32 = 16;

/// One client's requests of each kind, alone and then beside `clients` that send `load`, in turns.
fn alone_and_beside<const N: usize>(
    settings: &Settings,
    dev: &Dev,
    measured: impl AsyncFn(usize),
    (clients, load): (u64, impl AsyncFn(u64)),
) -> [[Turns; 2]; N] {
    let mut turns = [(); N].map(|()| ["alone", "beside"].map(Turns::named));
    let measure = async || {
        let mut samples = Vec::new();
        for kind in 0..N {
            samples.push(closed_loop(1, settings.turn(), async |_| measured(kind).await).await);
        }
        samples
    };
    for _ in 0..settings.rounds {
        processes(dev).wait_until_calm();
        let (alone, is_over) = (block_on(measure()), Cell::new(false));
        let client = async |client| {
            while !is_over.get() {
                load(client).await;
            }
        };
        let measure_and_end = async { (measure().await, is_over.set(true)).0 };
        let (_, beside) = block_on(join(join_all((0..clients).map(&client)), measure_and_end));
        for (turns, samples) in turns.iter_mut().zip(alone.into_iter().zip(beside)) {
            turns[0].samples.push(samples.0);
            turns[1].samples.push(samples.1);
        }
    }
    turns
}

pub fn slow_disk(settings: &Settings) {
    let folder = tempfile::tempdir().unwrap();
    let (source, library) = (folder.path().join("slow_sync.c"), folder.path().join("slow_sync.so"));
    std::fs::write(&source, include_str!("slow_sync.c")).unwrap();
    let mut compile = Command::new("cc");
    compile.args(["-shared", "-fPIC", "-Wall", "-Werror", &format!("-DSYNC_DELAY_MS={SYNC_DELAY_MS}"), "-o"]);
    succeed(compile.args([&library, &source]));

    let yaml = account(1).level("Strong").container("busy", json!({})).yaml();
    let dev = Dev::builder(&yaml).env("LD_PRELOAD", library.to_str().unwrap()).start();
    let [quiet, busy] = [PLAIN, "busy"].map(|name| Items::at([dev.endpoint(0)], name));
    block_on(quiet.fill(QUIET_ITEMS));
    let (token, keys) = (block_on(quiet.upsert(0, 0)).session().to_owned(), Keys::uniform(QUIET_ITEMS));
    let levels = [Session, Strong];
    let read = async |kind: usize| drop(quiet.read(0, keys.draw(), levels[kind], &token).await);
    let write = async |client| drop(busy.upsert(client, keys.draw()).await);
    for (level, [alone, beside]) in levels.iter().zip(alone_and_beside::<2>(settings, &dev, read, (1, &write))) {
        let median = |sample: &Sample| sample.percentile(50);
        let most = Duration::from_secs_f64(alone.median(median).value()) + Duration::from_micros(500);
        let measure = format!("Median {level} read beside a writer, with syncs of {SYNC_DELAY_MS} ms");
        beside.compare(&measure, &alone, median, &[AtMost(Figure::Time(most))]);
    }
    let lone = block_on(closed_loop(1, settings.duration(), &write));
    row("Median write of one client, with those syncs", lone.percentile(50), &[]);
    let peak = block_on(closed_loop(settings.clients, settings.duration(), &write));
    row("Upserts, with those syncs", peak.rate(), &[]);
}

struct Abuse {
    name: &'static str,
    /// Of its container.
    definition: serde_json::Value,
    clients: u64,
    request: Box<dyn Fn(u64) -> Request>,
}

fn abuses() -> [Abuse; 4] {
    let widened = "REPLACE(REPLACE(REPLICATE(c.s, 5000), 'a', 'aaaaaaaaaaaaaaa'), 'a', 'aaaaaaaaaaaaaaa')";
    let costly = vec![format!("LENGTH(REPLACE({widened}, 'a', 'b'))"); 20].join(" + ");
    let names = ["p0", "p1", "p2", "p3"];
    let computed = names.map(|name| json!({"name": name, "query": format!("SELECT VALUE {costly} FROM c")}));
    let paths: Vec<_> = names.map(|name| format!("/{name}/?")).into_iter().chain(["/*".into()]).collect();
    let policy = json!({"includedPaths": paths.iter().map(|path| json!({"path": path})).collect::<Vec<_>>()});
    let values = (0..255_000).map(|value: u32| value.to_string()).collect::<Vec<_>>().join(",");
    let wide = bytes::Bytes::from(format!(r#"{{"id":"w","pk":"w","values":[{values}]}}"#));
    let sent = Cell::new(0_u64);
    let script = json!({"id": "spin", "body": "function () { for (;;) {} }"});
    let query = format!("SELECT VALUE SUM({}) FROM c", costly.replace("c.s", "LEFT(c.name, 2)"));
    [
        Abuse {
            name: "four costly computed properties",
            definition: json!({"computedProperties": computed, "indexingPolicy": policy}),
            clients: 1,
            request: Box::new(|_| container("abusive").upsert("p", r#"{"id":"p","pk":"p","s":"ab"}"#)),
        },
        Abuse {
            name: "items of 255,000 values",
            definition: json!({}),
            clients: 1,
            request: Box::new(move |_| match sent.replace(sent.get() + 1) % 2 {
                0 => container("abusive").upsert("w", wide.clone()),
                _ => container("abusive").delete("w", "w"),
            }),
        },
        Abuse {
            name: "eight scripts that loop",
            definition: json!({"storedProcedures": [script]}),
            clients: 8,
            request: Box::new(|client| container("abusive").execute(client.to_string(), "spin", "[]")),
        },
        Abuse {
            name: "eight costly queries",
            definition: json!({}),
            clients: 8,
            request: Box::new(move |_| container("abusive").query(&query)),
        },
    ]
}

pub fn fairness(settings: &Settings) {
    for Abuse { name, definition, clients, request } in abuses() {
        let needs_items = definition == json!({});
        let dev = Dev::start(&account(1).container("quiet", json!({})).container("abusive", definition).yaml());
        let [quiet, abusive] = ["quiet", "abusive"].map(|name| Items::at([dev.endpoint(0)], name));
        block_on(join(quiet.fill(QUIET_ITEMS), abusive.fill(if needs_items { 50 } else { 0 })));
        let (token, keys) = (block_on(quiet.upsert(0, 0)).session().to_owned(), Keys::uniform(QUIET_ITEMS));
        // It reads too many items to be answered without a worker.
        let query = container("quiet").query("SELECT c.id FROM c WHERE c.quantity < 5");
        let measured = async |kind| match kind {
            0 => drop(quiet.read(0, keys.draw(), Session, &token).await),
            1 => drop(quiet.upsert(0, keys.draw()).await),
            _ => drop(quiet.send(0, &query).await),
        };
        // Whatever the answer is.
        let load = async |client| drop(abusive.try_send(client, &request(client)).await);
        let turns = alone_and_beside::<3>(settings, &dev, measured, (clients, load));
        for (kind, [alone, beside]) in ["reads", "writes", "queries"].into_iter().zip(turns) {
            let measure = format!("p99 of {kind} beside {name}");
            beside.compare(&measure, &alone, |sample| sample.percentile(99), &[RatioAtMost(3.0)]);
        }
    }
}

/// Of each node's processor time, the share of each kind of thread.
pub fn thread_shares(settings: &Settings) {
    let dev = Dev::start(&account(1).container("spread", json!({"throughput": MANY_PARTITIONS * 6_000})).yaml());
    let (items, keys) = (Items::in_region(&dev, 0, "spread"), Keys::uniform(settings.items));
    block_on(items.fill(settings.items));
    let (token, pid) = (block_on(items.upsert(0, 0)).session().to_owned(), dev.all_nodes()[0].pid.unwrap());
    for (load, writes) in [("Session reads", false), ("upserts", true)] {
        processes(&dev).wait_until_calm();
        let before: BTreeMap<_, _> = threads(pid).into_iter().map(|thread| (thread.id, thread.time)).collect();
        block_on(closed_loop(settings.clients, settings.duration(), async |client| match writes {
            true => drop(items.upsert(client, keys.draw()).await),
            false => drop(items.read(client, keys.draw(), Session, &token).await),
        }));
        let mut kinds = BTreeMap::<String, (usize, Duration)>::new();
        for thread in threads(pid) {
            let (count, time) = kinds.entry(thread.name).or_default();
            (*count, *time) = (*count + 1, *time + thread.time - before.get(&thread.id).copied().unwrap_or_default());
        }
        let total: Duration = kinds.values().map(|(_, time)| *time).sum();
        for (name, (count, time)) in kinds.into_iter().filter(|(_, (_, time))| *time > total / 1_000) {
            let target = (count == 1).then_some(AtMost(Figure::Share(0.05)));
            let measure = format!("Share of the {count} threads called {name}, under {load}");
            row(&measure, Figure::Share(time.div_duration_f64(total)), target.as_slice());
        }
    }
}
