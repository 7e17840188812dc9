//! The node's metrics.
//!
//! Counters and histograms are recorded as things happen. Gauges are not kept: each scrape derives them from the
//! node's present state, so none outlives what it describes.

mod container;
mod definitions;
mod gauges;
mod latency;
mod page;
mod requests;
pub mod scrape;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use orrery_admin::DrainReport;
use orrery_model::{ConsistencyLevel, ContainerId, PartitionId};
use orrery_replication::{Catalog, Event};
use parking_lot::RwLock;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramTimer, HistogramVec, IntCounter, IntCounterVec, Registry};

use self::container::ContainerMetrics;
use self::definitions::*;
use self::latency::ReplicationLatency;
use self::requests::RequestCounts;
pub use self::requests::RequestSample;

const REQUEST_BUCKETS: &[f64] = &[0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];
const DISK_BUCKETS: &[f64] = &[0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0];
const NO_LABELS: &[&str] = &[];

pub struct Metrics {
    registry: Registry,
    /// Exactly the containers of the catalog.
    containers: RwLock<HashMap<ContainerId, Arc<ContainerMetrics>>>,
    /// For the requests that name no container.
    other_requests: RequestCounts,
    request_duration: HistogramVec,
    replication_latency: ReplicationLatency,
    elections: IntCounterVec,
    snapshots: IntCounterVec,
    failovers: IntCounterVec,
    damaged: IntCounterVec,
    rewinds: IntCounter,
    scrubs: IntCounter,
    audits: IntCounter,
    turn_duration: Histogram,
    fsync_duration: Histogram,
    refused_connections: IntCounter,
}

impl Metrics {
    pub fn new() -> Metrics {
        let registry = Registry::new();
        // A series that is born above zero shows no increase, so these start at zero.
        let counter = |definition: &Definition, values: [&str; 2]| {
            let counter = register(&registry, definition.counter());
            values.iter().for_each(|value| counter.with_label_values(&[value]).reset());
            counter
        };
        let timer = |definition: &Definition| {
            register(&registry, definition.histogram(DISK_BUCKETS)).with_label_values(NO_LABELS)
        };
        let plain = |definition: &Definition| register(&registry, definition.counter()).with_label_values(NO_LABELS);
        Metrics {
            containers: RwLock::default(),
            other_requests: RequestCounts::new(),
            request_duration: register(&registry, REQUEST_DURATION.histogram(REQUEST_BUCKETS)),
            replication_latency: ReplicationLatency::default(),
            elections: counter(&ELECTIONS, ["catalog", "partition"]),
            snapshots: counter(&SNAPSHOTS, ["catalog", "partition"]),
            failovers: counter(&FAILOVERS, ["planned", "unplanned"]),
            damaged: counter(&DAMAGED, ["catalog", "partition"]),
            rewinds: plain(&REWINDS),
            scrubs: plain(&SCRUBS),
            audits: plain(&AUDITS),
            turn_duration: timer(&TURN_DURATION),
            fsync_duration: timer(&FSYNC_DURATION),
            refused_connections: plain(&REFUSED_CONNECTIONS),
            registry,
        }
    }

    /// Until it is dropped.
    pub fn time_sync(&self) -> HistogramTimer {
        self.fsync_duration.start_timer()
    }

    /// Adds the series of new containers, and drops those of the ones that are gone.
    pub fn follow(&self, catalog: &Catalog) {
        let mut containers = self.containers.write();
        containers.retain(|id, _| catalog.schema().container(*id).is_some());
        for container in catalog.schema().containers() {
            containers.entry(container.id).or_insert_with(|| Arc::new(ContainerMetrics::new(container)));
        }
    }

    pub fn record_request(&self, sample: RequestSample) {
        let level = sample.level.map_or("none", ConsistencyLevel::name);
        self.request_duration.with_label_values(&[sample.operation, level]).observe(sample.elapsed.as_secs_f64());
        match sample.container.and_then(|id| self.container(id)) {
            Some(container) => container.record_request(&sample, level),
            None => self.other_requests.record(&sample, level),
        }
    }

    pub fn record_event(&self, event: &Event) {
        let group = |partition: &Option<PartitionId>| [partition.map_or("catalog", |_| "partition")];
        match event {
            Event::Replicated { source, latency, .. } => self.replication_latency.record(source, *latency),
            Event::Elected { partition } => {
                tracing::info!(partition = partition.map(tracing::field::display), "elected");
                self.elections.with_label_values(&group(partition)).inc();
            }
            Event::SnapshotInstalled { partition } => {
                tracing::info!(partition = partition.map(tracing::field::display), "installed a snapshot");
                self.snapshots.with_label_values(&group(partition)).inc();
            }
            Event::Failover { planned } => {
                tracing::warn!(planned, "failover");
                self.failovers.with_label_values(&[if *planned { "planned" } else { "unplanned" }]).inc();
            }
            Event::Damaged { partition } => self.damaged.with_label_values(&group(partition)).inc(),
            Event::Rewound => self.rewinds.inc(),
            Event::Scrubbed => self.scrubs.inc(),
            Event::Audited { .. } => self.audits.inc(),
            Event::Conflict { partition, .. }
            | Event::PartialBatch { partition }
            | Event::ResolverFailed { partition, .. }
            | Event::Stranded { partition }
            | Event::TokenWaived { partition }
            | Event::Reseeded { partition } => {
                if let Some(container) = self.container(partition.container) {
                    container.record_event(event);
                }
            }
        }
    }

    pub fn record_drain(&self, report: &DrainReport) {
        if let Some(container) = self.container(report.container) {
            container.record_drain(report);
        }
    }

    pub fn record_turn(&self, duration: Duration) {
        self.turn_duration.observe(duration.as_secs_f64());
    }

    pub fn record_refused_connection(&self) {
        self.refused_connections.inc();
    }

    fn container(&self, id: ContainerId) -> Option<Arc<ContainerMetrics>> {
        self.containers.read().get(&id).cloned()
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> C {
    registry.register(Box::new(collector.clone())).expect("each metric is registered once");
    collector
}
