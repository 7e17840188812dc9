//! Every metric of a node, stated once. The tables in docs/metrics.md are generated from this file.

use prometheus::proto::MetricType;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts};

pub struct Definition {
    pub name: &'static str,
    pub kind: MetricType,
    /// Beside `account`, `region` and `node`, and those of its section.
    pub labels: &'static [&'static str],
    pub help: &'static str,
}

impl Definition {
    pub fn counter(&self) -> IntCounterVec {
        IntCounterVec::new(Opts::new(self.name, self.help), self.labels).expect("definitions have valid names")
    }

    pub fn histogram(&self, buckets: &[f64]) -> HistogramVec {
        let options = HistogramOpts::new(self.name, self.help).buckets(buckets.into());
        HistogramVec::new(options, self.labels).expect("definitions have valid names and ascending buckets")
    }
}

#[cfg(test)]
struct Section {
    title: &'static str,
    note: &'static str,
    metrics: &'static [Definition],
}

macro_rules! define {
    ($($title:literal $note:literal { $($id:ident: $kind:ident $name:literal [$($label:ident),*] $help:literal;)* })*) => {
        $($(pub const $id: Definition =
            Definition { name: $name, kind: MetricType::$kind, labels: &[$(stringify!($label)),*], help: $help };)*)*
        #[cfg(test)]
        const SECTIONS: &[Section] = &[$(Section { title: $title, note: $note, metrics: &[$($id),*] }),*];
    };
}

define! {
    "Replication between regions" "" {
        REPLICATION_LATENCY: HISTOGRAM "orrery_replication_latency_seconds" [source_region, target_region]
            "From a write in the source region until the target region has committed it, by the two wall clocks.";
        PBS_PROBABILITY: GAUGE "orrery_pbs_probability" [source_region, target_region, after_seconds]
            "The share of the writes that reached this node in the last minute that a read could see after that long.";
        HUB_INFO: GAUGE "orrery_hub_info" [hub] "1, for the region that this node takes to be the hub.";
        HUB_EPOCH: GAUGE "orrery_hub_epoch" [] "The hub's epoch, which every failover raises.";
        FAILOVERS: COUNTER "orrery_failovers_total" [kind] "Failovers that this node decided: planned or unplanned.";
        HOLDS_LEASE: GAUGE "orrery_holds_lease" [] "Whether this node holds a lease from the catalog.";
    }

    "Regions" "Only the catalog's leader has these, and `region` is the region described." {
        REGION_UP: GAUGE "orrery_region_up" [region]
            "Whether the catalog has the region online or joining, and hears from at least one of its nodes.";
        REGION_NODES: GAUGE "orrery_region_nodes" [region] "The nodes that the region should have.";
        REGION_NODES_UP: GAUGE "orrery_region_nodes_up" [region] "The nodes of the region that the catalog hears from.";
        REGION_ROUND_TRIP: GAUGE "orrery_region_hub_round_trip_seconds" [region] "The round trip to the hub.";
        DIVERGED: GAUGE "orrery_diverged_partitions" []
            "The partitions of the account whose replicas or regions gave different digests at their last audit.";
    }

    "Requests" "Those that name a container also have `database` and `container`, except the histogram." {
        REQUESTS: COUNTER "orrery_requests_total" [operation, status, consistency]
            "Requests that this node's gateway answered.";
        REQUEST_DURATION: HISTOGRAM "orrery_request_duration_seconds" [operation, consistency]
            "How long the gateway took to answer.";
        THROTTLED: COUNTER "orrery_throttled_requests_total" [cause]
            "Answers of 429: for request_units, overload or replication_behind.";
    }

    "Containers" "These also have `database` and `container`, and are removed with the container." {
        REQUEST_UNITS: COUNTER "orrery_request_units_total" [offer]
            "Request units charged. The offer is the link of the container or database whose throughput pays.";
        PROVISIONED: GAUGE "orrery_provisioned_request_units_per_second" [offer]
            "The throughput of the offer in each region, or its autoscale maximum. Every node repeats it.";
        UNREPLICATED_WRITES: GAUGE "orrery_unreplicated_writes" [source_region, target_region]
            "Writes that the target would lack if the source were lost now, in the partitions that this node leads.";
        UNREPLICATED_AGE: GAUGE "orrery_unreplicated_age_seconds" [source_region, target_region]
            "The age of the oldest such write: the live RPO. It keeps rising during a cut.";
        STALENESS_USED: GAUGE "orrery_staleness_used_ratio" [bound]
            "Under BoundedStaleness, the share in use of K (writes) and of T (time). Writes are throttled near 1.";
        CONFLICTS: COUNTER "orrery_conflicts_total" [type, outcome]
            "Conflicts of type insert, replace or delete: discarded, recorded, resolved by a procedure, or queued.";
        DISCARDED_WRITES: COUNTER "orrery_lww_discarded_writes_total" []
            "Acknowledged writes that last-writer-wins discarded, whether or not recordLosers kept a copy.";
        PARTIAL_BATCHES: COUNTER "orrery_partial_batches_total" []
            "Batches of which some items won a conflict and others lost.";
        RESOLVER_FAILURES: COUNTER "orrery_resolver_failures_total" []
            "Runs of a conflict procedure that was missing, threw or ran out of time.";
        DRAINED_CONFLICTS: COUNTER "orrery_drained_conflicts_total" [] "Entries that the drainer has settled.";
        DRAINER_FAILURES: COUNTER "orrery_drainer_failures_total" [] "Failed attempts of the drainer on an entry.";
        STRANDED_WRITES: COUNTER "orrery_stranded_writes_total" []
            "Writes that this region acknowledged and a failover undid.";
        TOKENS_WAIVED: COUNTER "orrery_session_tokens_waived_total" []
            "Requests whose session token counted as reached because its writes are stranded in an offline region.";
        RESEEDS: COUNTER "orrery_reseeds_total" []
            "Partitions that this region copied afresh, because the hub's log did not reach back far enough.";
    }

    "Partitions" "These also have `database`, `container` and `partition`. Every replica has the first, and only the \
    leader in each region has the rest. Only the hub's leader has the feed's, so a plain sum counts an entry once." {
        HAS_LEADER: GAUGE "orrery_partition_has_leader" [] "Whether this replica knows a leader.";
        REPLICAS: GAUGE "orrery_partition_replicas" [] "The voting replicas of the partition in this region.";
        REPLICAS_IN_SYNC: GAUGE "orrery_partition_replicas_in_sync" [] "The voting replicas that keep up.";
        ITEMS: GAUGE "orrery_partition_items" [] "The number of items.";
        ITEM_BYTES: GAUGE "orrery_partition_item_bytes" [] "The size of the items.";
        FEED_DEPTH: GAUGE "orrery_conflict_feed_depth" [] "Entries in the conflicts feed.";
        FEED_AGE: GAUGE "orrery_conflict_feed_oldest_age_seconds" [] "The age of the oldest entry, or 0.";
    }

    "Nodes" "" {
        BUILD_INFO: GAUGE "orrery_build_info" [version] "1, for the release that runs.";
        READY: GAUGE "orrery_ready" [] "Whether the node has joined, has caught up once, and is not stopping.";
        LEADS_CATALOG: GAUGE "orrery_catalog_leader" [] "Whether this node leads the catalog.";
        NODE_REPLICAS: GAUGE "orrery_replicas" [] "The replicas of partitions on this node.";
        NODE_LEADERS: GAUGE "orrery_leaders" [] "The partitions that this node leads.";
        ELECTIONS: COUNTER "orrery_elections_total" [group] "Elections won, of the catalog or of a partition.";
        SNAPSHOTS: COUNTER "orrery_snapshots_installed_total" [group]
            "Snapshots installed, of the catalog or of a partition.";
        CALLS_IN_FLIGHT: GAUGE "orrery_calls_in_flight" [] "Clients' calls that have been admitted and not answered.";
        TURN_DURATION: HISTOGRAM "orrery_replication_turn_duration_seconds" []
            "One turn of replication. The rate of the sum is how many cores it keeps busy.";
        FSYNC_DURATION: HISTOGRAM "orrery_fsync_duration_seconds" [] "A sync of the journal.";
        DISK_USED: GAUGE "orrery_disk_used_bytes" [] "The size of the node's data.";
        DISK_AVAILABLE: GAUGE "orrery_disk_available_bytes" [] "The free space on the node's volume.";
        DISK_CAPACITY: GAUGE "orrery_disk_capacity_bytes" [] "The size of the node's volume.";
        DISK_FULL: GAUGE "orrery_disk_full" [] "Whether the volume is so full that the account refuses writes.";
        DISK_SET_ASIDE: GAUGE "orrery_disk_set_aside_bytes" []
            "The size of the data that the node could not use, and keeps until a person deletes it.";
        DAMAGED: COUNTER "orrery_damaged_replicas_total" [group]
            "Replicas that met a failed checksum or were outvoted in an audit, of the catalog or of a partition.";
        UNSOUND: GAUGE "orrery_unsound_replicas" []
            "The replicas that are damaged, or are catching up after the disk went back in time.";
        REWINDS: COUNTER "orrery_disk_rewinds_total" [] "Times that the disk was found to lack writes that it had synced.";
        SCRUBS: COUNTER "orrery_scrubs_total" [] "Times that every row of the node has been read to verify it.";
        AUDITS: COUNTER "orrery_audits_total" [] "Digests that this node's replicas have taken, to be compared.";
        CERTIFICATE_EXPIRY: GAUGE "orrery_certificate_expiry_timestamp_seconds" [certificate]
            "When the certificate in use expires: authority, node or gateway.";
        RELOAD_FAILING: GAUGE "orrery_secret_reload_failing" []
            "Whether the certificate or key files are unusable, so that older ones stay in force.";
        PEER_UP: GAUGE "orrery_peer_up" [peer] "Whether the link to the peer stands.";
        PEER_SENT: COUNTER "orrery_peer_sent_bytes_total" [peer] "Messages sent to the peer, by size.";
        PEER_DROPPED: COUNTER "orrery_peer_dropped_messages_total" [peer]
            "Messages dropped because the link was down or its queue was full.";
        REFUSED_CONNECTIONS: COUNTER "orrery_peer_refused_connections_total" []
            "Connections to the peer port that did not complete mutual TLS.";
        PROCESS_MEMORY: GAUGE "process_resident_memory_bytes" [] "Resident memory, on Linux.";
        PROCESS_CPU: COUNTER "process_cpu_seconds_total" [] "Processor time, on Linux.";
    }
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;
    use std::{env, fs};

    use super::*;

    /// A Markdown table for each section.
    fn metric_reference() -> String {
        let mut text = String::new();
        for Section { title, note, metrics } in SECTIONS {
            let note = if note.is_empty() { String::new() } else { format!("{note}\n\n") };
            let _ = writeln!(text, "\n### {title}\n\n{note}| Metric | Type | Labels | Meaning |\n|---|---|---|---|");
            for Definition { name, kind, labels, help } in *metrics {
                let kind = format!("{kind:?}").to_lowercase();
                let labels: Vec<_> = labels.iter().map(|label| format!("`{label}`")).collect();
                let _ = writeln!(text, "| `{name}` | {kind} | {} | {help} |", labels.join(", "));
            }
        }
        text
    }

    #[test]
    fn the_reference_in_the_docs_is_current() {
        const START: &str = "<!-- Generated from dataplane/node/src/metrics/definitions.rs by `make generate`. -->\n";
        const END: &str = "\n<!-- End of the generated part. -->";
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/metrics.md");
        let page = fs::read_to_string(path).unwrap();
        let (head, tail) = (page.split_once(START).unwrap().0, page.split_once(END).unwrap().1);
        let current = [head, START, &metric_reference(), END, tail].concat();
        if env::var_os("ORRERY_BLESS").is_some() {
            fs::write(path, current).unwrap();
        } else {
            assert!(page == current, "docs/metrics.md is out of date: run `make generate`");
        }
    }
}
