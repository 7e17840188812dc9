//! The account under check: a `dev`, which tells how its catalog and nodes stand, or any account, seen as an SDK sees it.

use std::cell::RefCell;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use orrery_client::{Client, Request};
use orrery_command::credentials::Credentials;
use orrery_dev::control::{NodeReport, ProcessState, RegionReport, Report, Target};
use orrery_model::account::Policy;
use orrery_model::status::RegionState;
use serde::Deserialize;
use serde_json::Value;

/// Between two looks at the account.
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);
const DOCUMENT_TIMEOUT: Duration = Duration::from_secs(2);
/// Only one replica of each region can be read through its endpoint, and that one may lag.
const UNSEEN_LAG: Duration = Duration::from_secs(3);

pub struct Subject {
    pub credentials: Credentials,
    source: Source,
    latest: RefCell<Report>,
}

enum Source {
    Dev(Target),
    Endpoint(Client),
}

impl Subject {
    pub async fn dev(dev: Target) -> anyhow::Result<Subject> {
        let report = dev.report().await?;
        Ok(Subject { credentials: Credentials::of_key(&report.key)?, source: Source::Dev(dev), latest: report.into() })
    }

    pub async fn at(endpoint: &str, ca_file: Option<&Path>) -> anyhow::Result<Subject> {
        let credentials = Credentials::from_environment(ca_file)?;
        let (client, document) = credentials.connect(endpoint).await?;
        let report = report_of(document).with_context(|| format!("{endpoint} does not describe an account"))?;
        let source = Source::Endpoint(client.with_timeout(DOCUMENT_TIMEOUT));
        Ok(Subject { credentials, source, latest: report.into() })
    }

    /// Whether reports say which regions were offline, and just when the hub moved.
    pub fn shows_catalog(&self) -> bool {
        matches!(self.source, Source::Dev(_))
    }

    pub fn latest(&self) -> Report {
        self.latest.borrow().clone()
    }

    /// An endpoint may be silent for a while, but a `dev` that does not answer has ended.
    pub async fn report(&self) -> anyhow::Result<Report> {
        let report = match &self.source {
            Source::Dev(dev) => dev.report().await?,
            Source::Endpoint(client) => {
                let read = async { report_of(client.send(&Request::get("/")).await?.success()?.json()?) };
                let (report, before) = (read.await, self.latest());
                match report {
                    Ok(report) => Report { epoch: before.epoch + u32::from(report.hub != before.hub), ..report },
                    Err(_) => Report { authoritative: false, ..before },
                }
            }
        };
        self.latest.replace(report.clone());
        Ok(report)
    }

    /// How long after a write shows in every region the last news of it may still be on its way.
    pub fn afterglow(&self) -> Duration {
        let round_trip_ms = self.latest.borrow().regions.iter().filter_map(|region| region.hub_round_trip_ms).max();
        let lag =
            if self.shows_catalog() { Duration::from_millis(round_trip_ms.unwrap_or(0).into()) } else { UNSEEN_LAG };
        2 * POLL_INTERVAL + lag
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Document {
    writable_locations: Vec<Location>,
    readable_locations: Vec<Location>,
    enable_multiple_write_locations: bool,
    user_consistency_policy: Consistency,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Location {
    name: String,
    database_account_endpoint: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Consistency {
    default_consistency_level: orrery_model::ConsistencyLevel,
    #[serde(default)]
    max_staleness_prefix: u64,
    #[serde(default)]
    max_interval_in_seconds: u32,
}

/// Each region's endpoint stands for its nodes.
fn report_of(document: Value) -> anyhow::Result<Report> {
    let document: Document = serde_json::from_value(document)?;
    let region = |Location { name, database_account_endpoint: endpoint }| {
        let node = NodeReport {
            name: String::clone(&name),
            endpoint: String::clone(&endpoint),
            process: ProcessState::Running,
            up: true,
            ..NodeReport::default()
        };
        let (state, nodes) = (RegionState::Online, vec![node]);
        RegionReport { name, endpoint, state, serving: true, nodes, ..RegionReport::default() }
    };
    anyhow::ensure!(!document.readable_locations.is_empty(), "it lists no region");
    let consistency = document.user_consistency_policy;
    Ok(Report {
        authoritative: true,
        hub: document.writable_locations.into_iter().next().context("it lists no write region")?.name,
        policy: Policy {
            level: consistency.default_consistency_level,
            staleness_writes_max: consistency.max_staleness_prefix,
            staleness_seconds_max: consistency.max_interval_in_seconds,
            multi_region_writes: document.enable_multiple_write_locations,
        },
        regions: document.readable_locations.into_iter().map(region).collect(),
        ..Report::default()
    })
}
