//! What the catalog's leader has heard, and what it concludes about each region.
//!
//! "Down" and "serving" both need evidence, so a region can be neither: a new leader has heard nothing yet.

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_model::{PartitionId, RegionId};

use super::audits::Audits;
use crate::ids::NodeId;
use crate::message::{Health, PartitionReport, PeerReport, Report, Resting};
use crate::state::Catalog;
use crate::tuning::{NODE_SILENCE, PARTITION_SILENCE, millis};

/// A report this young describes the present.
const FRESH: Duration = millis(1_500);

pub struct Observations {
    pub now: Duration,
    /// Silence counts from here at the earliest.
    listening_since: Duration,
    nodes: BTreeMap<NodeId, (Duration, Report)>,
    sets: BTreeMap<(PartitionId, RegionId), Heard>,
    health: BTreeMap<NodeId, Health>,
    resting: BTreeMap<NodeId, RestingSets>,
    /// Something has been heard since the last decision, which was made with these nodes up.
    has_news: bool,
    were_up: Vec<NodeId>,
    pub audits: Audits,
}

/// The reports of one node that hold for as long as it goes on naming their version.
struct RestingSets {
    region: RegionId,
    serial: u64,
    version: u64,
    confirmed_at: Duration,
    reports: BTreeMap<PartitionId, PartitionReport>,
}

fn is_overtaken(serial: u64, by: u64) -> bool {
    by.wrapping_sub(serial) < 1 << 20
}

struct Heard {
    at: Duration,
    report: Option<PartitionReport>,
}

impl Observations {
    pub fn new(now: Duration) -> Observations {
        let (nodes, sets, health, resting, were_up, audits) = Default::default();
        Observations { now, listening_since: now, nodes, sets, health, resting, has_news: true, were_up, audits }
    }

    pub fn set_time(&mut self, now: Duration) {
        // This process was stopped, so the silence was its own.
        if now.saturating_sub(self.now) > FRESH / 2 {
            self.listening_since = now;
        }
        self.now = now;
    }

    pub fn record(&mut self, node: NodeId, region: Option<RegionId>, mut report: Report) {
        if self.nodes.get(&node).is_some_and(|(_, newest)| is_overtaken(report.serial, newest.serial)) {
            return;
        }
        self.has_news |= !report.partitions.is_empty() || !report.duplicates.is_empty();
        for partition in std::mem::take(&mut report.partitions) {
            let Some(region) = region else { break };
            let heard = self.sets.entry((partition.partition, region)).or_insert(Heard { at: self.now, report: None });
            // A term can fall, when all of a set's disks go back in time.
            if heard.report.as_ref().is_none_or(|newest| newest.term <= partition.term) || self.now > heard.at + FRESH {
                *heard = Heard { at: self.now, report: Some(partition) };
            }
        }
        self.nodes.insert(node, (self.now, report));
    }

    /// Returns the version that it has now.
    pub fn record_resting(
        &mut self,
        node: NodeId,
        region: RegionId,
        Resting { serial, version, reports }: Resting,
    ) -> u64 {
        let none = || RestingSets {
            region,
            serial: serial.wrapping_sub(1),
            version: 0,
            confirmed_at: self.now,
            reports: BTreeMap::new(),
        };
        let known = self.resting.entry(node).or_insert_with(none);
        if is_overtaken(serial, known.serial) {
            return known.version;
        }
        if let Some(reports) = reports.filter(|_| version != known.version) {
            let reports = reports.into_iter().map(|report| (report.partition, report)).collect();
            // Those that no longer rest were last heard of then.
            for (partition, report) in std::mem::replace(&mut known.reports, reports) {
                let heard = self.sets.get_mut(&(partition, region)).filter(|heard| heard.at < known.confirmed_at);
                heard
                    .into_iter()
                    .zip([report])
                    .for_each(|(heard, report)| *heard = Heard { at: known.confirmed_at, report: Some(report) });
            }
            (known.version, self.has_news) = (version, true);
        }
        known.serial = serial;
        if known.version == version {
            known.confirmed_at = self.now;
        }
        known.version
    }

    /// Whether a decision could come out otherwise than the last, on the same catalog.
    pub fn take_news(&mut self) -> bool {
        let up = Vec::from_iter(self.nodes.keys().copied().filter(|node| self.node(*node).is_some()));
        std::mem::take(&mut self.has_news) | (std::mem::replace(&mut self.were_up, up) != self.were_up)
    }

    /// When the replica set was last heard of, and what its leader said.
    fn heard(&self, partition: PartitionId, region: RegionId) -> Option<(Duration, Option<&PartitionReport>)> {
        let own = self.sets.get(&(partition, region)).map(|heard| (heard.at, heard.report.as_ref()));
        let of_region = self.resting.values().filter(|sets| sets.region == region);
        let resting = of_region.filter_map(|sets| Some((sets.confirmed_at, Some(sets.reports.get(&partition)?))));
        let term_if_fresh =
            |at, report: Option<&PartitionReport>| report.filter(|_| self.now < at + FRESH).map(|one| one.term);
        resting.chain(own).max_by_key(|(at, report)| (term_if_fresh(*at, *report), *at))
    }

    pub fn record_health(&mut self, node: NodeId, mut health: Health) {
        self.has_news |= health.sums.is_some() || health.is_mending != self.is_mending(node);
        health.sums.take().into_iter().for_each(|sums| self.audits.record(node, sums));
        self.health.insert(node, health);
    }

    /// Of the nodes that are heard from.
    pub fn health(&self) -> impl Iterator<Item = (NodeId, &Health)> {
        self.health.iter().filter(|(node, _)| self.node(**node).is_some()).map(|(node, health)| (*node, health))
    }

    pub fn is_mending(&self, node: NodeId) -> bool {
        self.health.get(&node).is_some_and(|health| health.is_mending)
    }

    /// Starts the clock for replica sets that are new, and forgets what is gone.
    pub fn follow(&mut self, catalog: &Catalog) {
        self.nodes.retain(|node, _| catalog.topology.nodes.contains_key(node));
        self.resting.retain(|node, _| catalog.topology.nodes.contains_key(node));
        self.health.retain(|node, _| catalog.topology.nodes.contains_key(node));
        self.sets.retain(|(partition, region), _| catalog.replica_set(*partition, *region).is_some());
        for placement in catalog.placements.values() {
            for region in placement.sets.keys() {
                self.sets.entry((placement.partition, *region)).or_insert(Heard { at: self.now, report: None });
            }
        }
    }

    pub fn node(&self, node: NodeId) -> Option<&Report> {
        self.nodes.get(&node).filter(|(at, _)| self.now < *at + FRESH).map(|(_, report)| report)
    }

    /// The latest word of the replica set's leader, if it is fresh.
    pub fn set(&self, partition: PartitionId, region: RegionId) -> Option<&PartitionReport> {
        self.heard(partition, region).filter(|(at, _)| self.now < *at + FRESH)?.1
    }

    /// However old.
    pub fn last_word(&self, partition: PartitionId, region: RegionId) -> Option<&PartitionReport> {
        self.heard(partition, region)?.1
    }

    /// Whether the leader of each of the region's partitions says so.
    pub fn all_sets(&self, catalog: &Catalog, region: RegionId, holds: impl Fn(&PartitionReport) -> bool) -> bool {
        catalog.live_placements().all(|placement| self.set(placement.partition, region).is_some_and(&holds))
    }

    pub fn is_serving(&self, catalog: &Catalog, region: RegionId) -> bool {
        !catalog.topology.given_up.contains(&region)
            && catalog.topology.members_of(region).any(|node| self.node(node).is_some())
            && self.all_sets(catalog, region, |_| true)
    }

    /// No node answers, or some partition has no quorum.
    pub fn is_down(&self, catalog: &Catalog, region: RegionId) -> bool {
        let silent = |at: Option<Duration>, limit| self.now > at.unwrap_or_default().max(self.listening_since) + limit;
        let heard_at = |partition| self.heard(partition, region).map(|(at, _)| at);
        catalog.topology.given_up.contains(&region)
            || catalog
                .topology
                .members_of(region)
                .all(|node| silent(self.nodes.get(&node).map(|(at, _)| *at), NODE_SILENCE))
            || catalog.live_placements().any(|placement| silent(heard_at(placement.partition), PARTITION_SILENCE))
    }

    /// How the region looks from each partition of the hub. `None` where the hub has not said.
    pub fn seen_from_hub<'a>(
        &'a self,
        catalog: &'a Catalog,
        region: RegionId,
    ) -> impl Iterator<Item = Option<&'a PeerReport>> {
        catalog.live_placements().map(move |placement| {
            let (epoch, peers) = self.set(placement.partition, catalog.topology.hub)?.as_hub.as_ref()?;
            peers.iter().find(|peer| *epoch == catalog.topology.epoch && peer.region == region)
        })
    }

    pub fn round_trip(&self, catalog: &Catalog, from: RegionId, to: RegionId) -> Option<Duration> {
        let reports = catalog.topology.members_of(from).filter_map(|node| self.node(node));
        reports.flat_map(|report| &report.round_trips).filter(|(region, _)| *region == to).map(|(_, time)| *time).min()
    }
}
