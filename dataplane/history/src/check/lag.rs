//! Decides whether a write can have been within the replication lag when a failover came.
//!
//! A new hub adopts the longest log among the regions that are not offline. So a write is stranded only if every region
//! that held it went offline before a hub went on without it. A later write that survived dates that moment.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use orrery_model::ConsistencyLevel::Session;

use super::context::{Context, Fate, Partition, sightings};
use crate::history::{Key, Operation, Outcome, Region};
use crate::report::Counterexample;

/// Looking no further only excuses more.
const SURVIVORS_SEARCHED_MAX: usize = 1024;

pub struct Lag {
    /// The acknowledged writes that no failover stranded.
    survivors: BTreeMap<Partition, BTreeSet<usize>>,
    /// For each write that may be stranded, the reads that showed it.
    readers: HashMap<usize, Vec<Reader>>,
}

struct Reader {
    index: usize,
    /// The region that was asked cannot have passed the read to another.
    is_local: bool,
}

impl Lag {
    pub fn new(context: &Context<'_>) -> Lag {
        let mut lag = Lag { survivors: BTreeMap::new(), readers: HashMap::new() };
        // The one region that a session's token for a key stems from. A read is passed on if its token is from another.
        let mut homes: HashMap<(usize, Key), Option<Region>> = HashMap::new();
        for (index, operation) in context.history.operations.iter().enumerate() {
            lag.note_survivor(context, index);
            let home = homes.entry((operation.session, operation.key)).or_insert(Some(operation.region));
            // A region that has been offline may still have a replica under repair, which passes on every read.
            let may_pass_on = operation.level > Session
                || context.is_offline(operation.region, Duration::ZERO, operation.end)
                || operation.level == Session && *home != Some(operation.region);
            home.take_if(|home| may_pass_on || *home != operation.region);
            let writes = sightings(operation).filter_map(|(_, value)| context.writers.get(&value?).copied());
            for write in writes.filter(|write| context.fates[*write] != Fate::Stands) {
                if context.fates[index] != Fate::Void {
                    lag.readers.entry(write).or_default().push(Reader { index, is_local: !may_pass_on });
                }
            }
        }
        lag
    }

    pub fn note_survivor(&mut self, context: &Context<'_>, index: usize) {
        if context.is_acknowledged(index) {
            self.survivors.entry(context.partition(context.operation(index).key)).or_default().insert(index);
        }
    }

    /// The proof that no failover can have stranded the write, if there is one.
    pub fn rule_out(&self, context: &Context<'_>, index: usize) -> Option<Proof> {
        let write = context.operation(index);
        let survivor = self.next_survivor(context, index);
        let decided = self.decided_by(context, index);
        // A restored log may end with a write that its replica set had dropped, which the region then undoes.
        let mut restores = context.history.restores.iter();
        let may_be_revived = restores.any(|(region, at)| *region == write.region && write.start < *at);
        if may_be_revived && write.outcome != Outcome::Applied && self.readers(index).is_empty() {
            return None;
        }
        if !context.is_offline(write.region, write.start, Duration::MAX) {
            return Some(Proof::NeverOffline);
        }
        if !context.is_offline(write.region, write.start, decided) {
            return survivor.map(Proof::Survivor);
        }
        let held_it = |reader: &&Reader| {
            reader.is_local && !context.is_offline(context.operation(reader.index).region, write.start, decided)
        };
        self.readers(index).iter().find(held_it).map(|reader| Proof::Shown(reader.index))
    }

    /// If the write was stranded, a hub had gone on without it by this time.
    pub fn decided_by(&self, context: &Context<'_>, index: usize) -> Duration {
        self.next_survivor(context, index).map_or(Duration::MAX, |survivor| context.operation(survivor).end)
    }

    fn readers(&self, index: usize) -> &[Reader] {
        self.readers.get(&index).map_or(&[], Vec::as_slice)
    }

    /// A write that survived, and that went into a log which had this one unless a failover had taken it out.
    fn next_survivor(&self, context: &Context<'_>, index: usize) -> Option<usize> {
        let write = context.operation(index);
        let shown = self.readers(index).iter().map(|reader| context.operation(reader.index).end);
        let applied_by = shown.chain((write.outcome == Outcome::Applied).then_some(write.end)).min()?;
        // A deposed hub never had the writes of its successor, and may be forced in again.
        let follows = |later: &Operation| {
            later.start > applied_by
                && (later.region == write.region || !context.is_offline(later.region, later.start, later.end))
        };
        let later = self.survivors.get(&context.partition(write.key))?.range(index + 1..).copied();
        later.take(SURVIVORS_SEARCHED_MAX).find(|later| follows(context.operation(*later)))
    }
}

/// Why a write was not within the lag.
pub enum Proof {
    NeverOffline,
    /// This later write survived, and came before the region was offline.
    Survivor(usize),
    /// This read showed it in a region that stayed online.
    Shown(usize),
}

impl Proof {
    pub fn counterexample(self, context: &Context<'_>, write: usize) -> Counterexample {
        let (reason, witness) = match self {
            Proof::NeverOffline => ("its region was never offline afterwards", None),
            Proof::Survivor(later) => ("a later write of its partition survived the same failovers", Some(later)),
            Proof::Shown(read) => ("a region that stayed online had shown it", Some(read)),
        };
        let summary = format!("a write was undone and put in the conflicts feed, although {reason}");
        Counterexample::new(context.history, summary, witness.into_iter().chain([write]))
    }
}
