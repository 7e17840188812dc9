//! One region of four replicas against four members of etcd, and against PostgreSQL with three standbys.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use orrery_model::ConsistencyLevel::{Eventual, Session, Strong};
use orrery_tests::{Builder, Dev};
use serde_json::json;

use crate::Settings;
use crate::capacity::{MEMORY_BUDGET, largest, peak_memory};
use crate::items::{Items, PLAIN, REGIONS, account, processes};
use crate::measure::{Keys, Sample, block_on, closed_loop, fixed_rate};
use crate::peers::{Bare, Etcd};
use crate::postgres::{Postgres, Table};
use crate::processor::Processes;
use crate::table::Target::{AtMost, RatioAtLeast, RatioAtMost};
use crate::table::{Figure, millis, row};
use crate::turns::{Pace, Side, take_turns};

/// More than one node admits.
const OVERLOAD_CLIENTS_PER_CLIENT: u64 = 32;
const ROUND_TRIP_MS: u64 = 100;

pub fn against_peers(settings: &Settings) {
    let (keys, peak) = (&Keys::uniform(settings.items), Pace::Clients(settings.clients));
    let [debian, current] = &[Etcd::debian, Etcd::current].map(|start| start().filled(settings.items));
    let dev = Dev::start(&account(1).level("Strong").container("indexed", json!({})).yaml());
    let (nodes, idle) = (&processes(&dev), largest(&dev, |node| node.metric("process_resident_memory_bytes")));
    let [plain, indexed] = &[PLAIN, "indexed"].map(|name| Items::in_region(&dev, 0, name));
    [plain, indexed].into_iter().for_each(|items| block_on(items.fill(settings.items)));

    let upserts = || Side::new("Orrery", nodes, |client| plain.upsert(client, keys.draw()));
    let strong_reads = || Side::new("Orrery", nodes, |client| plain.read(client, keys.draw(), Strong, ""));
    let reads = take_turns(settings, peak, [strong_reads(), gets(debian, keys), gets(current, keys)]);
    reads[0].compare("Strong point reads", &reads[1], Sample::rate, &[RatioAtLeast(4.0)]);
    reads[0].compare("Strong point reads", &reads[2], Sample::rate, &[]);

    let postgres = Postgres::start().with_standbys();
    let (table, servers) = (Table::filled(&postgres, settings.items, settings.clients), postgres.processes());
    let sides = [
        Side::new("Orrery", nodes, |client| plain.upsert(client, keys.draw())),
        puts(debian, keys),
        Side::new("Orrery", nodes, |client| indexed.upsert(client, keys.draw())),
        puts(current, keys),
        Side::new("PostgreSQL", &servers, |client| table.upsert(client, keys.draw())),
    ];
    let [ours, of_debian, ours_indexed, of_current, of_postgres] = take_turns(settings, peak, sides);
    drop((table, postgres));
    ours.compare("Upserts, indexing off", &of_debian, Sample::rate, &[RatioAtLeast(3.0)]);
    ours.compare("Upserts, indexing off", &of_current, Sample::rate, &[]);
    ours.compare("Upserts, indexing off", &of_postgres, Sample::rate, &[RatioAtLeast(1.5)]);
    ours_indexed.compare("Upserts, default indexing", &of_debian, Sample::rate, &[RatioAtLeast(1.5)]);
    ours_indexed.compare("Upserts, default indexing", &of_current, Sample::rate, &[]);

    // The client takes the members in turn, so that it does not matter which one leads.
    let lone = [upserts(), puts(debian, keys), puts(current, keys)].map(Side::roaming);
    let (lone, median) = (take_turns(settings, Pace::Clients(1), lone), |sample: &Sample| sample.percentile(50));
    lone[0].compare("Median write of one client", &lone[1], median, &[RatioAtMost(0.8)]);
    lone[0].compare("Median write of one client", &lone[2], median, &[]);

    for (kind, sides, peaks) in [
        ("writes", [upserts(), puts(debian, keys)], &of_debian),
        ("Strong reads", [strong_reads(), gets(debian, keys)], &reads[1]),
    ] {
        let rate = peaks.median(Sample::rate).value() / 2.0;
        let ([ours, theirs], targets) =
            (take_turns(settings, Pace::PerSecond(rate), sides), [AtMost(millis(10)), RatioAtMost(1.0)]);
        ours.compare(&format!("p99 of {kind} at {rate:.0}/s"), &theirs, |sample| sample.percentile(99), &targets);
    }
    row("Memory of an idle node", Figure::Bytes(idle), &[AtMost(Figure::Bytes(100e6))]);
    row("Peak memory of a node under load", Figure::Bytes(largest(&dev, peak_memory)), &[AtMost(MEMORY_BUDGET)]);
    overload(settings, &dev);
}

fn puts<'a>(etcd: &'a Etcd, keys: &'a Keys) -> Side<'a> {
    Side::new(&etcd.name, &etcd.processes, |client| etcd.put(client, keys.draw()))
}

fn gets<'a>(etcd: &'a Etcd, keys: &'a Keys) -> Side<'a> {
    Side::new(&etcd.name, &etcd.processes, |client| etcd.get(client, keys.draw()))
}

/// Session reads through the port that users of `orrery dev` get, and through the nodes' own.
pub fn ports(settings: &Settings) {
    let (keys, bare) = (Keys::uniform(settings.items), Bare::start());
    let bare_items = Items::at([bare.endpoint()], PLAIN);
    for (nodes, least) in [(4, 0.6), (1, 0.9)] {
        let dev = Dev::start(&account(1).nodes(nodes).yaml());
        let (own, region, servers) =
            (Items::in_region(&dev, 0, PLAIN), Items::at([dev.endpoint(0)], PLAIN), processes(&dev));
        block_on(own.fill(settings.items));
        let token = block_on(own.upsert(0, 0)).session().to_owned();
        let sides = [
            Side::new("the region's port", &servers, |client| region.read(client, keys.draw(), Session, &token)),
            Side::new("the nodes' ports", &servers, |client| own.read(client, keys.draw(), Session, &token)),
            Side::new("bare hyper", &bare.processes, |client| bare_items.read(client, 0, Session, &token)),
        ];
        let [region, own, bare] = take_turns(settings, Pace::Clients(settings.clients), sides);
        let measure = |side: &str| format!("Session reads through {side}, {nodes} to a region");
        region.compare(&measure(&region.name), &own, Sample::rate, &[RatioAtLeast(least)]);
        own.compare(&measure(&own.name), &bare, Sample::rate, &[]);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Requests {
    Upserts,
    IndexedUpserts,
    StrongReads,
    SessionReads,
    ProxiedReads,
}

/// An account that is filled for one kind of request.
struct Loaded {
    requests: Requests,
    items: Items,
    keys: Keys,
    token: String,
    processes: Processes,
    _dev: Dev,
}

impl Loaded {
    fn start(settings: &Settings, program: Option<&Path>) -> Loaded {
        let builder = Dev::builder(&account(1).level("Strong").container("indexed", json!({})).yaml());
        let (dev, requests) = (program.into_iter().fold(builder, Builder::program).start(), settings.requests);
        let items = match requests {
            Requests::IndexedUpserts => Items::in_region(&dev, 0, "indexed"),
            Requests::ProxiedReads => Items::at([dev.endpoint(0)], PLAIN),
            _ => Items::in_region(&dev, 0, PLAIN),
        };
        block_on(items.fill(settings.items));
        let (token, processes) = (block_on(items.upsert(0, 0)).session().to_owned(), processes(&dev));
        processes.wait_until_calm();
        Loaded { requests, items, keys: Keys::uniform(settings.items), token, processes, _dev: dev }
    }

    async fn request(&self, client: u64) {
        let (items, key) = (&self.items, self.keys.draw());
        match self.requests {
            Requests::Upserts | Requests::IndexedUpserts => items.upsert(client, key).await,
            Requests::StrongReads => items.read(client, key, Strong, "").await,
            Requests::SessionReads | Requests::ProxiedReads => items.read(client, key, Session, &self.token).await,
        };
    }
}

pub fn against_baseline(settings: &Settings) {
    let accounts = [None, settings.baseline.as_deref()].map(|program| Loaded::start(settings, program));
    let sides = accounts
        .each_ref()
        .map(|own| Side::new("the baseline", &own.processes, |client| own.request(client)).roaming());
    let [own, baseline] = take_turns(settings, Pace::Clients(settings.clients), sides);
    own.compare(&format!("{:?}", settings.requests), &baseline, Sample::rate, &[]);
}

pub fn alone(settings: &Settings) {
    let account = Loaded::start(settings, None);
    let request = async |client| account.request(client).await;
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
        let etcd = Etcd::debian();
        let peak = closed_loop(settings.clients, length, async |client| etcd.put(client, keys.draw()).await);
        block_on(peak).per_second() / 2.0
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
