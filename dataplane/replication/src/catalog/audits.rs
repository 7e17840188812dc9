//! Compares the digests that replicas took at their last [audits](crate::job::Sweep).

use std::collections::{BTreeMap, BTreeSet};

use orrery_model::{PartitionId, RegionId};

use crate::ids::NodeId;
use crate::message::Sums;
use crate::state::Catalog;

#[derive(Default)]
pub struct Audits {
    sums: BTreeMap<NodeId, Vec<Sums>>,
    has_news: bool,
    /// Each partition whose copies differ, with the regions concerned.
    diverged: BTreeMap<PartitionId, BTreeSet<RegionId>>,
}

impl Audits {
    pub fn record(&mut self, node: NodeId, sums: Vec<Sums>) {
        self.sums.insert(node, sums);
        self.has_news = true;
    }

    pub fn diverged(&self) -> &BTreeMap<PartitionId, BTreeSet<RegionId>> {
        &self.diverged
    }

    /// Returns the replicas that a majority of their set contradicts. Between regions no majority is known to be right.
    pub fn compare(&mut self, catalog: &Catalog) -> Vec<(NodeId, Sums)> {
        if !std::mem::take(&mut self.has_news) {
            return Vec::new();
        }
        let region_of = |node: &NodeId| catalog.topology.nodes.get(node).filter(|member| !member.lost)?.region;
        self.sums.retain(|node, _| region_of(node).is_some());
        let mut by_partition = BTreeMap::<_, Vec<_>>::new();
        for (node, sums) in self.sums.iter().flat_map(|(node, sums)| sums.iter().map(move |sums| (*node, *sums))) {
            let place =
                region_of(&node).and_then(|region| Some((region, catalog.replica_set(sums.partition, region)?)));
            by_partition
                .entry(sums.partition)
                .or_default()
                .extend(place.map(|(region, set)| (node, region, set, sums)));
        }
        let mut outvoted = Vec::new();
        self.diverged.clear();
        for (partition, copies) in by_partition {
            for &(node, region, set, own) in &copies {
                let peers = || copies.iter().filter(|(_, other, _, sums)| (*other, sums.index) == (region, own.index));
                let votes_for = |rows| peers().filter(|(.., sums)| sums.rows == rows).count();
                let mut rivals = peers().map(|(.., sums)| sums.rows).filter(|rows| *rows != own.rows).peekable();
                let contradicts = |other: &Sums| {
                    own.confirmed.zip(other.confirmed).is_some_and(|(own, other)| own.0 == other.0 && own.1 != other.1)
                };
                if rivals.peek().is_some() || copies.iter().any(|(.., other)| contradicts(other)) {
                    self.diverged.entry(partition).or_default().insert(region);
                }
                outvoted.extend(rivals.any(|rows| votes_for(rows) * 2 > set.wanted.len()).then_some((node, own)));
            }
        }
        outvoted
    }
}
