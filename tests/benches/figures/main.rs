//! The benchmarks. Each starts its own accounts and peers, and prints its rows of one Markdown table.
//! docs/performance.md gives the methods.

mod capacity;
mod conflicts;
mod isolation;
mod items;
mod latency;
mod measure;
mod peers;
mod postgres;
mod processor;
mod queries;
mod recovery;
mod soak;
mod socket;
mod speed;
mod table;
mod turns;
mod ycsb;

use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Benchmark {
    /// Throughput and latency against etcd and PostgreSQL
    Speed,
    /// The mixes A, B, C and F against etcd
    Ycsb,
    /// Reads through a region's port of `orrery dev`, against the nodes' own and a bare hyper server
    Ports,
    /// Reads beside a writer while syncs are slow
    SlowDisk,
    /// One container's latency beside another that is abused
    Fairness,
    /// Each kind of thread's share of a node's processor time
    Threads,
    /// Replication latency between two regions under load
    Replication,
    /// Throughput with ten times the items
    Scale,
    /// Indexed queries against PostgreSQL, and with ten times the items
    Queries,
    /// What each level costs when regions are far apart
    Latency,
    /// How long writes pause after a node or the hub is lost, and in a planned failover
    Recovery,
    /// How long a backlog of conflicts takes to resolve
    Conflicts,
    /// The processor time of idle partitions
    Idle,
    /// The time and memory to refill an empty node
    Refill,
    /// Random faults for a long time. It runs only when named
    Soak,
    /// One of the loads of `speed` with no peer, for a profiler. It runs only when named
    Load,
    /// Those loads against another build, `--baseline`. It runs only when named
    Change,
}

#[derive(Parser)]
#[command(bin_name = "make bench ARGS=")]
struct Settings {
    /// [default: all but soak, load and change]
    benchmarks: Vec<Benchmark>,
    /// The length of each measurement, over all its turns
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..))]
    seconds: u64,
    /// Requests in flight
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u64).range(1..))]
    clients: u64,
    /// Items of 1 KB in a container. `scale` and `queries` also take ten times as many, and `refill` a quarter
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(4..))]
    items: u64,
    /// Small properties to add to each item of `queries`, all of them indexed
    #[arg(long, default_value_t = 0)]
    extra_properties: u64,
    /// Requests a second in `replication` [default: half of etcd's peak] and `load` [default: its peak]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// The turns of each side in a comparison, and the repetitions of each fault in `recovery`
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// The backlog in `conflicts`
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u64).range(1..))]
    conflicts: u64,
    /// The containers in `idle`
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    containers: u32,
    /// Their partitions in all
    #[arg(long, default_value_t = 2_000, value_parser = value_parser!(u32).range(1..))]
    partitions: u32,
    /// The length of `soak`
    #[arg(long, default_value_t = 1800, value_parser = value_parser!(u64).range(6..))]
    soak_seconds: u64,
    /// What `load` and `change` send
    #[arg(long, value_enum, default_value = "upserts")]
    requests: speed::Requests,
    /// The `orrery` binary that `change` compares with
    #[arg(long, required_if_eq("benchmarks", "change"))]
    baseline: Option<std::path::PathBuf>,
    /// Be the bare server, on this port
    #[arg(long, hide = true)]
    serve_bare: Option<u16>,
    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

impl Settings {
    fn duration(&self) -> Duration {
        Duration::from_secs(self.seconds)
    }

    fn turn(&self) -> Duration {
        self.duration() / self.rounds
    }
}

fn main() {
    let settings = Settings::parse();
    if let Some(port) = settings.serve_bare {
        peers::serve_bare(port);
    }
    let is_chosen = |benchmark: &&Benchmark| match settings.benchmarks.as_slice() {
        [] => !matches!(benchmark, Benchmark::Soak | Benchmark::Load | Benchmark::Change),
        named => named.contains(benchmark),
    };
    table::begin();
    for benchmark in Benchmark::value_variants().iter().filter(is_chosen) {
        match benchmark {
            Benchmark::Speed => speed::against_peers(&settings),
            Benchmark::Ycsb => ycsb::run(&settings),
            Benchmark::Ports => speed::ports(&settings),
            Benchmark::SlowDisk => isolation::slow_disk(&settings),
            Benchmark::Fairness => isolation::fairness(&settings),
            Benchmark::Threads => isolation::thread_shares(&settings),
            Benchmark::Replication => speed::replication(&settings),
            Benchmark::Scale => capacity::scale(&settings),
            Benchmark::Queries => queries::run(&settings),
            Benchmark::Latency => latency::run(&settings),
            Benchmark::Recovery => recovery::run(&settings),
            Benchmark::Conflicts => conflicts::run(&settings),
            Benchmark::Idle => capacity::idle(&settings),
            Benchmark::Refill => capacity::refill(&settings),
            Benchmark::Load => speed::alone(&settings),
            Benchmark::Change => speed::against_baseline(&settings),
            Benchmark::Soak => soak::run(&settings),
        }
    }
}
