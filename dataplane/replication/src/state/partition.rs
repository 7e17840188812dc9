//! The two rows that say where a partition stands: one that all regions share, and one that is this region's own.

use std::collections::BTreeMap;
use std::sync::Arc;

use orrery_model::item::IdCounters;
use orrery_model::schema::Container;
use orrery_model::{ConsistencyLevel, Lsn, RangeId, RegionId, SessionToken, Timestamp};
use orrery_store::derived::Derived;
use orrery_store::{Result, Table, View, codec};
use serde::{Deserialize, Serialize};

use super::lineage::{Epochs, Stints};
use super::repair::Repair;
use super::topology::Terms;

/// Only entries of the confirmed log change it, so each change takes effect at one LSN everywhere.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Control {
    pub hub: RegionId,
    pub epochs: Epochs,
    /// The last epoch whose hub may have lacked writes that were acknowledged under Strong.
    pub forced_epoch: u32,
    /// The last entry that lowered the level from Strong. A region that lacks it believes that it misses no write.
    pub left_strong: Lsn,
    /// The regions that the hub waits for, itself included, each in one generation.
    pub members: BTreeMap<RegionId, u32>,
    pub terms: Terms,
    pub container: Container,
    /// The range whose keys alone the rows hold. After a split it is the parent, until the sibling's keys are gone.
    pub pruned_for: RangeId,
    /// Kept only where there are other regions.
    #[serde(default)]
    pub stints: Stints,
}

/// The control row, and what follows from it.
#[derive(Debug)]
pub struct Rules {
    pub control: Control,
    pub derived: Derived,
}

impl Rules {
    pub fn decode(row: &[u8]) -> Result<Arc<Rules>> {
        let control: Control = codec::decode_json(row)?;
        Ok(Arc::new(Rules { derived: Derived::new(&control.container), control }))
    }

    pub fn level(&self) -> ConsistencyLevel {
        self.control.terms.policy.level
    }

    pub fn spans_regions(&self) -> bool {
        self.control.terms.origins.len() > 1
    }
}

/// Where this region's copy stands. It is stored with every proposal.
///
/// ```text
/// trimmed <= lsn.index()    floor <= lsn.index()    stable <= lsn
/// judged[own] <= written    last_hidden <= written  outbox_after <= outbox_last <= written
/// ```
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    /// The last entry of the confirmed log. It falls only in a repair, which raises `rollbacks`.
    pub lsn: Lsn,
    /// For each origin, the sequence number of the last write that has its verdict.
    pub judged: BTreeMap<RegionId, u64>,
    /// Every member has the log up to here.
    pub stable: Lsn,
    /// Every region, member or not, has the log up to this index.
    pub floor: u64,
    /// The entries up to this index are no longer kept.
    pub trimmed: u64,
    pub log_bytes: u64,
    /// No hub of an earlier epoch is heeded. It never falls, and an acknowledgement names it only once it is committed.
    pub fence: u32,
    /// Rises whenever confirmed entries are undone or replaced, which voids every wait for one of them.
    pub rollbacks: u64,
    /// While it is set the rows are of no LSN, and nothing is served.
    pub repair: Option<Repair>,
    pub has_seed_rows: bool,
    /// The container has been deleted. For good.
    pub sealed: bool,
    pub split_phase: SplitPhase,

    /// The sequence number of this region's last write.
    pub written: u64,
    /// The outbox has rows only after the first of these sequence numbers, and up to the second.
    pub outbox_after: u64,
    pub outbox_last: u64,
    /// The last write that was acknowledged under multi-region writes.
    pub last_mergeable: u64,
    /// Until this write has its verdict, some of the region's own writes may not be visible in it.
    pub last_hidden: u64,

    /// A hybrid logical clock: later than every write that the region has seen.
    pub clock: Timestamp,
    pub id_counters: IdCounters,
    pub counts: Counts,
}

/// How far a split has come in this region.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SplitPhase {
    #[default]
    Whole,
    /// The rows will never change again.
    Frozen,
    /// The rows have gone to the children, on this node or on the one whose snapshot it got.
    Divided,
}

/// Rows by table. Besides feeding gauges, a zero spares a scan.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub items: u64,
    pub item_bytes: u64,
    pub conflicts: u64,
    pub unresolved: u64,
    pub tombstones: u64,
    pub shadows: u64,
    pub clashes: u64,
    pub reissues: u64,
}

impl Counts {
    pub fn of_table(&mut self, key: &[u8]) -> Option<&mut u64> {
        let counted = [
            (Table::Conflict, &mut self.conflicts),
            (Table::Unresolved, &mut self.unresolved),
            (Table::Tombstone, &mut self.tombstones),
            (Table::Shadow, &mut self.shadows),
            (Table::Clash, &mut self.clashes),
            (Table::Reissue, &mut self.reissues),
        ];
        counted.into_iter().find(|(table, _)| table.holds(key)).map(|(_, count)| count)
    }
}

impl Progress {
    pub fn judged(&self, origin: RegionId) -> u64 {
        self.judged.get(&origin).copied().unwrap_or_default()
    }

    /// The clients' writes in the confirmed log.
    pub fn writes(&self) -> u64 {
        self.judged.values().sum()
    }

    pub fn is_recovering(&self, own: RegionId) -> bool {
        self.judged(own) < self.last_hidden
    }
}

/// A partition as one replica has applied it, or as its leader has decided it.
#[derive(Clone, Debug, Default)]
pub struct State {
    /// `None` until the first entry of the confirmed log.
    pub rules: Option<Arc<Rules>>,
    pub progress: Progress,
}

impl State {
    pub fn load(view: &dyn View) -> Result<State> {
        Ok(State {
            rules: view.get(&Table::Control.key())?.map(|row| Rules::decode(&row)).transpose()?,
            progress: view.get(&Table::Progress.key())?.map(|row| codec::decode(&row)).transpose()?.unwrap_or_default(),
        })
    }

    pub fn control(&self) -> Option<&Control> {
        self.rules.as_ref().map(|rules| &rules.control)
    }

    /// The rules, unless the rows are in no state to be read.
    pub fn serving(&self) -> Option<&Arc<Rules>> {
        self.rules.as_ref().filter(|_| self.progress.repair.is_none())
    }

    /// Whether the log has come to the given epoch and to that of the fence.
    pub fn is_in_epoch(&self, epoch: u32) -> bool {
        self.serving().is_some_and(|rules| rules.control.epochs.last() >= epoch.max(self.progress.fence))
    }

    pub fn is_hub(&self, own: RegionId, epoch: u32) -> bool {
        self.is_in_epoch(epoch) && self.control().is_some_and(|control| control.hub == own)
    }

    /// Whether the position is one of this log's.
    pub fn contains(&self, lsn: Lsn) -> bool {
        lsn == Lsn(0)
            || (lsn.index() <= self.progress.lsn.index()
                && self.control().is_some_and(|control| control.epochs.lsn_at(lsn.index()) == lsn))
    }

    /// What a reader of this state has seen.
    pub fn token(&self, own: RegionId) -> SessionToken {
        let progress = &self.progress;
        let terms = self.control().map(|control| &control.terms);
        let origins = terms.filter(|terms| terms.merges).into_iter().flat_map(|terms| &terms.origins);
        let seen = |origin: &RegionId| if *origin == own { progress.written } else { progress.judged(*origin) };
        SessionToken {
            version: terms.map_or(0, |terms| terms.revision),
            lsn: progress.lsn,
            origins: origins.map(|origin| (*origin, seen(origin))).collect(),
        }
    }
}
