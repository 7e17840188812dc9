//! The series of one container. Dropping this value removes them all.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use orrery_admin::DrainReport;
use orrery_model::item::ChangeKind;
use orrery_model::schema::{ConflictPolicy, Container, Throughput};
use orrery_replication::{ConflictOutcome, Event, LeaderStatus, ReplicaStatus};
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use prometheus::core::Collector;

use super::definitions::*;
use super::page::{Page, Scope};
use super::requests::{RequestCounts, RequestSample};

/// A backlog can fail ten thousand times in a row, for one reason.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

pub struct ContainerMetrics {
    database: String,
    name: String,
    requests: RequestCounts,
    conflicts: IntCounterVec,
    charge_hundredths: Count,
    discarded_writes: Count,
    partial_batches: Count,
    resolver_failures: Count,
    drained_conflicts: Count,
    drainer_failures: Count,
    stranded_writes: Count,
    tokens_waived: Count,
    reseeds: Count,
    logged: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Count(AtomicU64);

impl Count {
    fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    fn get(&self) -> f64 {
        self.0.load(Ordering::Relaxed) as f64
    }
}

impl ContainerMetrics {
    pub fn new(container: &Container) -> ContainerMetrics {
        // A series that is born above zero shows no increase, so those that the policy can produce start at zero.
        let conflicts = CONFLICTS.counter();
        let outcomes: &[ConflictOutcome] = match container.settings.conflicts {
            ConflictPolicy::LastWriterWins { record_losers: false, .. } => &[ConflictOutcome::Discarded],
            ConflictPolicy::LastWriterWins { record_losers: true, .. } => &[ConflictOutcome::Recorded],
            ConflictPolicy::Custom { procedure: Some(_) } => &[ConflictOutcome::Resolved, ConflictOutcome::Queued],
            ConflictPolicy::Custom { procedure: None } => &[ConflictOutcome::Queued],
        };
        for kind in [ChangeKind::Create, ChangeKind::Replace, ChangeKind::Delete] {
            outcomes.iter().for_each(|outcome| conflicts.with_label_values(&conflict_labels(kind, *outcome)).reset());
        }
        ContainerMetrics {
            database: container.database.clone(),
            name: container.name.clone(),
            requests: RequestCounts::new(),
            conflicts,
            charge_hundredths: Count::default(),
            discarded_writes: Count::default(),
            partial_batches: Count::default(),
            resolver_failures: Count::default(),
            drained_conflicts: Count::default(),
            drainer_failures: Count::default(),
            stranded_writes: Count::default(),
            tokens_waived: Count::default(),
            reseeds: Count::default(),
            logged: Mutex::default(),
        }
    }

    pub fn record_request(&self, sample: &RequestSample, level: &str) {
        self.requests.record(sample, level);
        self.charge_hundredths.add(sample.charge);
    }

    pub fn record_event(&self, event: &Event) {
        match event {
            Event::Conflict { kind, outcome, .. } => {
                self.conflicts.with_label_values(&conflict_labels(*kind, *outcome)).inc();
                if matches!(outcome, ConflictOutcome::Discarded | ConflictOutcome::Recorded) {
                    self.discarded_writes.add(1);
                }
            }
            Event::ResolverFailed { reason, .. } => {
                self.resolver_failures.add(1);
                self.warn("the conflict procedure failed", Some(reason));
            }
            Event::Stranded { .. } => {
                self.stranded_writes.add(1);
                self.warn("a failover undid a write that this region had acknowledged", None);
            }
            Event::Reseeded { .. } => {
                self.reseeds.add(1);
                self.warn("a partition was copied afresh from the hub", None);
            }
            Event::PartialBatch { .. } => self.partial_batches.add(1),
            Event::TokenWaived { .. } => self.tokens_waived.add(1),
            _ => {}
        }
    }

    /// The drainer logs its own failures.
    pub fn record_drain(&self, report: &DrainReport) {
        if report.failure.is_some() { &self.drainer_failures } else { &self.drained_conflicts }.add(1);
    }

    fn warn(&self, what: &str, reason: Option<&str>) {
        let mut logged = self.logged.lock();
        if logged.is_none_or(|logged| logged.elapsed() >= LOG_INTERVAL) {
            *logged = Some(Instant::now());
            tracing::warn!(database = self.database, container = self.name, reason, "{what}");
        }
    }

    pub fn write<'a>(
        &self,
        page: &mut Page,
        throughput: Option<Throughput>,
        region: &str,
        replicas: impl Iterator<Item = &'a ReplicaStatus> + Clone,
    ) {
        let scope = &[("database", self.database.as_str()), ("container", self.name.as_str())];
        self.requests.write(page, scope);
        page.extend(scope, self.conflicts.collect());
        for (definition, count) in [
            (&DISCARDED_WRITES, &self.discarded_writes),
            (&PARTIAL_BATCHES, &self.partial_batches),
            (&RESOLVER_FAILURES, &self.resolver_failures),
            (&DRAINED_CONFLICTS, &self.drained_conflicts),
            (&DRAINER_FAILURES, &self.drainer_failures),
            (&STRANDED_WRITES, &self.stranded_writes),
            (&TOKENS_WAIVED, &self.tokens_waived),
            (&RESEEDS, &self.reseeds),
        ] {
            page.set(definition, scope, &[], count.get());
        }

        let offer = match throughput {
            Some(Throughput { shared: true, .. }) => format!("dbs/{}", self.database),
            Some(_) => format!("dbs/{}/colls/{}", self.database, self.name),
            None => "none".into(),
        };
        page.set(&REQUEST_UNITS, scope, &[&offer], self.charge_hundredths.get() / 100.0);
        if let Some(throughput) = throughput {
            page.set(&PROVISIONED, scope, &[&offer], throughput.units_per_second);
        }

        replicas.clone().for_each(|replica| write_partition(page, scope, replica));
        write_lag(page, scope, region, replicas.filter_map(|replica| replica.leading.as_ref()));
    }
}

fn conflict_labels(kind: ChangeKind, outcome: ConflictOutcome) -> [&'static str; 2] {
    let kind = match kind {
        ChangeKind::Create => "insert",
        ChangeKind::Replace => "replace",
        ChangeKind::Delete => "delete",
    };
    let outcome = match outcome {
        ConflictOutcome::Discarded => "discarded",
        ConflictOutcome::Recorded => "recorded",
        ConflictOutcome::Resolved => "resolved",
        ConflictOutcome::Queued => "queued",
    };
    [kind, outcome]
}

fn write_partition(page: &mut Page, container: Scope<'_>, replica: &ReplicaStatus) {
    let range = replica.partition.range.0.to_string();
    let scope = &[container, &[("partition", &range)]].concat();
    page.set(&HAS_LEADER, scope, &[], replica.has_leader);
    let Some(leading) = &replica.leading else { return };
    page.set(&REPLICAS, scope, &[], leading.voters);
    page.set(&REPLICAS_IN_SYNC, scope, &[], leading.voters_in_sync);
    page.set(&ITEMS, scope, &[], leading.items as f64);
    page.set(&ITEM_BYTES, scope, &[], leading.item_bytes as f64);
    if leading.is_hub {
        page.set(&FEED_DEPTH, scope, &[], leading.conflict_depth as f64);
        page.set(&FEED_AGE, scope, &[], leading.oldest_conflict_age.as_secs_f64());
    }
}

/// Over the partitions that this node leads: writes add up, and ages and shares count at their worst.
fn write_lag<'a>(page: &mut Page, scope: Scope<'_>, region: &str, led: impl Iterator<Item = &'a LeaderStatus> + Clone) {
    let mut targets = BTreeMap::<&str, (u64, Duration)>::new();
    for unreplicated in led.clone().flat_map(|leading| &leading.unreplicated) {
        let (writes, age) = targets.entry(&unreplicated.target).or_default();
        (*writes, *age) = (*writes + unreplicated.writes, unreplicated.oldest_age.max(*age));
    }
    for (target, (writes, age)) in targets {
        page.set(&UNREPLICATED_WRITES, scope, &[region, target], writes as f64);
        page.set(&UNREPLICATED_AGE, scope, &[region, target], age.as_secs_f64());
    }
    let shares = led.filter_map(|leading| leading.staleness_used);
    if let Some((writes, time)) = shares.reduce(|worst, other| (worst.0.max(other.0), worst.1.max(other.1))) {
        page.set(&STALENESS_USED, scope, &["writes"], writes);
        page.set(&STALENESS_USED, scope, &["time"], time);
    }
}

#[cfg(test)]
mod tests {
    use orrery_model::{ContainerId, PartitionId, RangeId};
    use orrery_replication::Unreplicated;

    use super::*;

    fn replica(range: u32, leading: Option<LeaderStatus>) -> ReplicaStatus {
        let partition = PartitionId { container: ContainerId(1), range: RangeId(range) };
        ReplicaStatus { partition, is_quiet: false, has_leader: true, leading }
    }

    fn samples(replicas: &[ReplicaStatus], name: &str) -> Vec<String> {
        let mut page = Page::default();
        replicas.iter().for_each(|replica| write_partition(&mut page, &[], replica));
        write_lag(&mut page, &[], "East", replicas.iter().filter_map(|replica| replica.leading.as_ref()));
        page.encode(&[]).lines().filter_map(|line| line.strip_prefix(name)).map(String::from).collect()
    }

    #[test]
    fn only_the_hubs_leader_counts_the_feed() {
        let leader = |is_hub| Some(LeaderStatus { is_hub, conflict_depth: 7, ..LeaderStatus::default() });
        let replicas = [replica(0, leader(true)), replica(1, leader(false)), replica(2, None)];
        assert_eq!(samples(&replicas, FEED_DEPTH.name), [r#"{partition="0"} 7"#]);
    }

    #[test]
    fn unreplicated_writes_add_up_and_their_age_is_the_oldest() {
        let behind = |writes, seconds| {
            let west = Unreplicated { target: "West".into(), writes, oldest_age: Duration::from_secs(seconds) };
            Some(LeaderStatus { unreplicated: vec![west], ..LeaderStatus::default() })
        };
        let replicas = [replica(0, behind(3, 20)), replica(1, behind(4, 10))];
        assert_eq!(samples(&replicas, UNREPLICATED_WRITES.name), [r#"{source_region="East",target_region="West"} 7"#]);
        assert_eq!(samples(&replicas, UNREPLICATED_AGE.name), [r#"{source_region="East",target_region="West"} 20"#]);
    }
}
