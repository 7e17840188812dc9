//! `orrery status`: a running `dev`'s account, as tables or as JSON.

use std::fmt::Write;
use std::process::ExitCode;

use orrery_dev::control::{CopyReport, NodeReport, ProcessState, RegionReport, Report};
use orrery_model::ConsistencyLevel;
use orrery_model::status::RegionState;

use crate::target::TargetArgs;
use crate::terminal::{TERMINAL, printable};

const AFTER_HELP: &str = "\
Examples:
  watch -n 1 orrery status
  orrery status --json | jq -r '.regions[].nodes[].metrics'";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dev: TargetArgs,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let report = Report { key: String::new(), ..args.dev.target().report().await? };
    TERMINAL.say(if args.json { serde_json::to_string_pretty(&report)? } else { render(&report) });
    Ok(ExitCode::SUCCESS)
}

/// The summary comes first and trouble last, where the eye lands after a long table has scrolled.
fn render(report: &Report) -> String {
    let regions = report.regions.iter().map(|region| region_row(report, region));
    let nodes = report.regions.iter().flat_map(|region| &region.nodes).chain(&report.witness).map(node_row);
    let containers = report.containers.iter().map(|container| {
        [
            format!("{}/{}", container.database, container.id),
            if container.serving { "serving" } else { "not serving" }.to_owned(),
            container.partitions.to_string(),
            container.conflict_depth.to_string(),
        ]
    });
    let copies = report.containers.iter().filter_map(|container| {
        let CopyReport { copied_until, problem } = container.copy.clone()?;
        let state = problem.or(copied_until.map(|at| format!("copied until {at}"))).unwrap_or("filling".into());
        Some(format!("{}/{}: {state}", container.database, container.id))
    });
    let copies = copies.collect();
    let notes =
        [("copy", &copies), ("fault", &report.faults), ("pending", &report.pending), ("warning", &report.warnings)]
            .into_iter()
            .flat_map(|(kind, sentences)| {
                sentences.iter().map(move |sentence| format!("{kind}: {}", printable(sentence)))
            });
    let sections = [
        summary(report),
        table(["REGION", "ROLE", "STATE", "NODES", "BEHIND", "UNCONFIRMED", "RTT", "ENDPOINT"], regions),
        table(["NODE", "STATE", "PID", "REPLICAS", "LEADS", "METRICS"], nodes),
        table(["CONTAINER", "STATE", "PARTITIONS", "CONFLICTS"], containers),
        notes.collect::<Vec<_>>().join("\n"),
    ];
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n\n")
}

fn summary(report: &Report) -> String {
    let policy = &report.policy;
    let mut line = format!("{}: {}", report.account, policy.level);
    if policy.level == ConsistencyLevel::BoundedStaleness {
        let _ = write!(line, " ({} writes, {} s)", policy.staleness_writes_max, policy.staleness_seconds_max);
    }
    if report.regions.len() > 1 {
        line += if policy.multi_region_writes { ", writes in every region" } else { ", writes in the hub" };
        line += if report.automatic_failover { ", automatic failover" } else { ", manual failover" };
    }
    format!("{line}, epoch {}", report.epoch)
}

fn region_row(report: &Report, region: &RegionReport) -> [String; 8] {
    let role = match () {
        () if region.name == report.hub => "hub",
        () if report.write_regions.contains(&region.name) => "writes",
        () => "reads",
    };
    let up = region.nodes.iter().filter(|node| node.up).count();
    let state = match region.state {
        _ if region.nodes.iter().all(|node| node.pid.is_none()) => "down",
        RegionState::Online if region.serving => "online",
        RegionState::Online => "not serving",
        RegionState::Joining => "joining",
        RegionState::Leaving => "leaving",
        RegionState::Offline => "offline",
    };
    let behind = match region.lag_writes {
        0 => "-".to_owned(),
        1 => format!("1 write, {}", duration(region.lag_ms)),
        writes => format!("{writes} writes, {}", duration(region.lag_ms)),
    };
    let round_trip = region.hub_round_trip_ms.filter(|_| region.name != report.hub);
    [
        region.name.clone(),
        role.to_owned(),
        state.to_owned(),
        format!("{up}/{}", region.nodes.len()),
        behind,
        or_dash(Some(region.unconfirmed_writes).filter(|writes| *writes > 0)),
        or_dash(round_trip.map(|ms| duration(ms.into()))),
        region.endpoint.clone(),
    ]
}

fn node_row(node: &NodeReport) -> [String; 6] {
    let state = match node.process {
        ProcessState::Down => "down",
        ProcessState::Starting => "starting",
        ProcessState::Paused => "paused",
        ProcessState::Running if !node.up => "unreachable",
        ProcessState::Running if !node.in_sync => "up, degraded",
        ProcessState::Running => "up",
    };
    [
        node.name.clone(),
        state.to_owned(),
        or_dash(node.pid),
        or_dash(node.up.then_some(node.replicas)),
        or_dash(node.up.then_some(node.leaders)),
        node.metrics.clone(),
    ]
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

fn duration(ms: u64) -> String {
    match ms {
        0..1_000 => format!("{ms} ms"),
        1_000..120_000 => format!("{}.{} s", ms / 1_000, ms % 1_000 / 100),
        _ => format!("{} min", ms / 60_000),
    }
}

/// Empty when there are no rows.
fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let mut rows: Vec<_> = rows.map(|row| row.map(|cell| printable(&cell))).collect();
    if rows.is_empty() {
        return String::new();
    }
    rows.insert(0, header.map(str::to_owned));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;
    use orrery_dev::control::ContainerReport;

    #[test]
    fn a_cut_off_region_shows_its_lag_and_the_fault() {
        let node = |name: &str, pid, up| NodeReport {
            name: name.into(),
            pid: Some(pid),
            process: ProcessState::Running,
            up,
            in_sync: up,
            replicas: 3,
            leaders: 2,
            metrics: format!("http://127.0.0.1:{pid}/metrics"),
            ..NodeReport::default()
        };
        let report = Report {
            account: "shop".into(),
            hub: "East".into(),
            epoch: 1,
            write_regions: vec!["East".into()],
            regions: vec![
                RegionReport {
                    name: "East".into(),
                    endpoint: "http://localhost:8081/".into(),
                    serving: true,
                    nodes: vec![node("shop-east-0", 4100, true)],
                    ..RegionReport::default()
                },
                RegionReport {
                    name: "São Paulo".into(),
                    endpoint: "http://localhost:8082/".into(),
                    state: RegionState::Offline,
                    lag_writes: 12,
                    lag_ms: 4_250,
                    hub_round_trip_ms: Some(80),
                    nodes: vec![node("shop-sao-paulo-0", 4101, false)],
                    ..RegionReport::default()
                },
            ],
            containers: vec![ContainerReport {
                database: "shop".into(),
                id: "carts\x1b[2J".into(),
                partitions: 1,
                serving: true,
                conflict_depth: 7,
                copy: Some(CopyReport { copied_until: Some(jiff::Timestamp::UNIX_EPOCH), problem: None }),
            }],
            faults: vec!["São Paulo is cut off".into()],
            ..Report::default()
        };
        let expected = "\
shop: Session, writes in the hub, manual failover, epoch 1

REGION     ROLE   STATE    NODES  BEHIND            UNCONFIRMED  RTT    ENDPOINT
East       hub    online   1/1    -                 -            -      http://localhost:8081/
São Paulo  reads  offline  0/1    12 writes, 4.2 s  -            80 ms  http://localhost:8082/

NODE              STATE        PID   REPLICAS  LEADS  METRICS
shop-east-0       up           4100  3         2      http://127.0.0.1:4100/metrics
shop-sao-paulo-0  unreachable  4101  -         -      http://127.0.0.1:4101/metrics

CONTAINER            STATE    PARTITIONS  CONFLICTS
shop/carts\\u{1b}[2J  serving  1           7

copy: shop/carts\\u{1b}[2J: copied until 1970-01-01T00:00:00Z
fault: São Paulo is cut off";
        assert_eq!(render(&report), expected);
    }
}
