//! One region of four replicas against four members of etcd. Only one side runs at a time.

use std::cell::Cell;
use std::time::{Duration, Instant};

use orrery_model::ConsistencyLevel::{Eventual, Session, Strong};
use orrery_tests::Dev;
use serde_json::json;

use crate::Settings;
use crate::capacity::{MEMORY_BUDGET, largest, peak_memory};
use crate::items::{Items, PLAIN, REGIONS, account};
use crate::measure::{Keys, Sample, block_on, closed_loop, each, fixed_rate};
use crate::peers::{Bare, Etcd};
use crate::table::Target::{AtMost, RatioAtLeast, RatioAtMost};
use crate::table::{Figure, compare, millis, row};

/// More than one node admits.
const OVERLOAD_CLIENTS_PER_CLIENT: u64 = 32;
const ROUND_TRIP_MS: u64 = 100;

/// What both sides are measured for. The peaks are over uniform keys, and then Zipfian ones.
struct Results {
    writes: [Sample; 2],
    reads: [Sample; 2],
    paced_writes: Sample,
    paced_reads: Sample,
    lone_writes: Sample,
}

/// The paced requests come at half of the peaks of `pacer`, or else of this side's own.
fn measure(
    settings: &Settings,
    pacer: Option<&Results>,
    write: impl AsyncFn(u64, u64),
    read: impl AsyncFn(u64, u64),
) -> Results {
    let (keys, length) = ([Keys::uniform(settings.items), Keys::zipfian(settings.items)], settings.duration());
    let reads = keys.each_ref().map(|keys| peak(settings, keys, &read));
    let writes = keys.each_ref().map(|keys| peak(settings, keys, &write));
    let [write_rate, read_rate] =
        pacer.map_or([&writes, &reads], |pacer| [&pacer.writes, &pacer.reads]).map(|peaks| peaks[0].per_second() / 2.0);
    let draw = || keys[0].draw();
    Results {
        paced_writes: block_on(fixed_rate(write_rate, length, async |client| write(client, draw()).await)),
        paced_reads: block_on(fixed_rate(read_rate, length, async |client| read(client, draw()).await)),
        // It takes the members in turn, so that it does not matter which one leads.
        lone_writes: block_on(closed_loop(1, length, async |_| write(draw(), draw()).await)),
        writes,
        reads,
    }
}

pub fn peak(settings: &Settings, keys: &Keys, request: impl AsyncFn(u64, u64)) -> Sample {
    block_on(closed_loop(settings.clients, settings.duration(), async |client| request(client, keys.draw()).await))
}

pub fn against_peers(settings: &Settings) {
    let etcd = {
        let etcd = Etcd::start();
        block_on(each(settings.items, settings.clients, async |number| etcd.put(number, number).await));
        measure(
            settings,
            None,
            async |client, key| etcd.put(client, key).await,
            async |client, key| etcd.get(client, key).await,
        )
    };
    let bare = {
        let server = Bare::start();
        let items = Items::at([server.endpoint()], PLAIN);
        peak(settings, &Keys::uniform(1), async |client, key| drop(items.read(client, key, Session, "0:1#1").await))
    };

    let dev = Dev::start(&account(1).level("Strong").container("indexed", json!({})).yaml());
    let idle = largest(&dev, |node| node.metric("process_resident_memory_bytes"));
    let (plain, indexed) = (Items::in_region(&dev, 0, PLAIN), Items::in_region(&dev, 0, "indexed"));
    block_on(plain.fill(settings.items));
    let ours = measure(
        settings,
        Some(&etcd),
        async |client, key| drop(plain.upsert(client, key).await),
        async |client, key| drop(plain.read(client, key, Strong, "").await),
    );
    let token = block_on(plain.upsert(0, 0)).session().to_owned();
    let keys = [Keys::uniform(settings.items), Keys::zipfian(settings.items)];
    let session_read = async |client, key| drop(plain.read(client, key, Session, &token).await);
    let session_reads = keys.each_ref().map(|keys| peak(settings, keys, session_read));
    block_on(indexed.fill(settings.items));
    let indexed_write = async |client, key| drop(indexed.upsert(client, key).await);
    let indexed_writes = keys.each_ref().map(|keys| peak(settings, keys, indexed_write));

    for (index, Keys { name, .. }) in keys.iter().enumerate() {
        for (measure, ours, peer, theirs, ratio) in [
            ("Upserts, indexing off", &ours.writes, "etcd", &etcd.writes[index], 2.5),
            ("Upserts, default indexing", &indexed_writes, "etcd", &etcd.writes[index], 1.0),
            ("Strong point reads", &ours.reads, "etcd", &etcd.reads[index], 2.5),
            ("Session point reads", &session_reads, "bare hyper", &bare, 0.5),
        ] {
            compare(
                &format!("{measure}, {name} keys"),
                ours[index].rate(),
                (peer, theirs.rate()),
                &[RatioAtLeast(ratio)],
            );
        }
    }
    for (kind, ours, theirs) in
        [("writes", &ours.paced_writes, &etcd.paced_writes), ("Strong reads", &ours.paced_reads, &etcd.paced_reads)]
    {
        let (measure, targets) =
            (format!("p99 of {kind} at {}", theirs.rate()), [AtMost(millis(10)), RatioAtMost(1.0)]);
        compare(&measure, ours.percentile(99), ("etcd", theirs.percentile(99)), &targets);
    }
    let (lone, theirs) = (ours.lone_writes.percentile(50), etcd.lone_writes.percentile(50));
    compare("Median write of one client", lone, ("etcd", theirs), &[RatioAtMost(1.0)]);
    row("Memory of an idle node", Figure::Bytes(idle), &[AtMost(Figure::Bytes(100e6))]);
    row("Peak memory of a node under load", Figure::Bytes(largest(&dev, peak_memory)), &[AtMost(MEMORY_BUDGET)]);
    overload(settings, &dev);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Requests {
    Upserts,
    IndexedUpserts,
    StrongReads,
    SessionReads,
}

pub fn alone(settings: &Settings) {
    let dev = Dev::start(&account(1).level("Strong").container("indexed", json!({})).yaml());
    let items =
        Items::in_region(&dev, 0, if settings.requests == Requests::IndexedUpserts { "indexed" } else { PLAIN });
    block_on(items.fill(settings.items));
    let (token, keys) = (block_on(items.upsert(0, 0)).session().to_owned(), Keys::uniform(settings.items));
    let request = async |client| match settings.requests {
        Requests::Upserts | Requests::IndexedUpserts => drop(items.upsert(client, keys.draw()).await),
        Requests::StrongReads => drop(items.read(client, keys.draw(), Strong, "").await),
        Requests::SessionReads => drop(items.read(client, keys.draw(), Session, &token).await),
    };
    eprintln!("the load begins");
    let sample = match settings.rate {
        Some(rate) => block_on(fixed_rate(rate.into(), settings.duration(), request)),
        None => block_on(closed_loop(settings.clients, settings.duration(), request)),
    };
    for (measure, figure) in
        [("rate", sample.rate()), ("median", sample.percentile(50)), ("p99", sample.percentile(99))]
    {
        row(&format!("{:?}: {measure}", settings.requests), figure, &[]);
    }
}

/// Clients that all go to one node, and take no notice of a 429's advice to wait.
fn overload(settings: &Settings, dev: &Dev) {
    let (clients, keys) = (settings.clients * OVERLOAD_CLIENTS_PER_CLIENT, Keys::uniform(settings.items));
    let (items, elections) =
        (Items::at([dev.all_nodes().remove(0).endpoint], PLAIN), dev.metric("orrery_elections_total"));
    let (sent, throttled, failed) = (Cell::new(0.0), Cell::new(0.0), Cell::new(0.0));
    let sample = block_on(closed_loop(clients, settings.duration(), async |client| {
        match items.try_send(client, &items.upsert_request(keys.draw())).await.map(|response| response.status) {
            Ok(200) => {}
            Ok(429) => throttled.update(|count| count + 1.0),
            _ => failed.update(|count| count + 1.0),
        }
        sent.update(|count| count + 1.0);
    }));
    let none = [AtMost(Figure::Count(0.0))];
    row(&format!("Overload by {clients} writers: answered with 429"), Figure::Share(throttled.get() / sent.get()), &[]);
    row("Overload: p99 of all answers", sample.percentile(99), &[]);
    row("Overload: other failures", Figure::Count(failed.get()), &none);
    row("Overload: elections", Figure::Count(dev.metric("orrery_elections_total") - elections), &none);
    row("Overload: peak memory of a node", Figure::Bytes(largest(dev, peak_memory)), &[AtMost(MEMORY_BUDGET)]);
}

/// From a write's acknowledgement until a read in the other region finds it, while other writes arrive.
pub fn replication(settings: &Settings) {
    let (keys, length) = (Keys::uniform(settings.items), settings.duration());
    let rate = settings.rate.map(f64::from).unwrap_or_else(|| {
        let etcd = Etcd::start();
        peak(settings, &keys, async |client, key| etcd.put(client, key).await).per_second() / 2.0
    });
    let dev = Dev::start(&account(2).yaml());
    dev.fault(&["delay", REGIONS[0], REGIONS[1], &ROUND_TRIP_MS.to_string()]);
    let [near, far] = [0, 1].map(|region| Items::in_region(&dev, region, PLAIN));

    let (began, one_way) = (Instant::now(), Duration::from_millis(ROUND_TRIP_MS / 2));
    let probe = async |prober: u64| {
        let mut latencies = Vec::new();
        tokio::time::sleep(length / 5).await;
        while began.elapsed() < length || latencies.is_empty() {
            let number = settings.items + 4 * latencies.len() as u64 + prober;
            near.upsert(prober, number).await;
            let (acknowledged, read) = (Instant::now(), far.read_request(number, Eventual));
            tokio::time::sleep(one_way).await;
            while far.try_send(prober, &read).await.unwrap().status != 200 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            latencies.push(acknowledged.elapsed());
        }
        latencies
    };
    let load = fixed_rate(rate, length, async |client| drop(near.upsert(client, keys.draw()).await));
    let (_, probes) = block_on(futures::future::join(load, futures::future::join_all((0..4).map(&probe))));
    let (sample, measure) =
        (Sample::new(probes.concat(), length), format!("Replication at {rate:.0} writes/s, {one_way:?} one way"));
    row(&format!("{measure}: median"), sample.percentile(50), &[]);
    row(&format!("{measure}: p99"), sample.percentile(99), &[AtMost(millis(ROUND_TRIP_MS / 2 + 20))]);
}
