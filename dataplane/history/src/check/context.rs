//! What every rule knows of a history: who wrote each value, and how far each operation counts.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use orrery_model::ConsistencyLevel;

use crate::history::{History, Item, Key, Operation, Outcome, Region, Snapshot, Value};
use crate::report::Promise;

/// How far an operation counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It changed nothing and showed nothing, or has already been reported.
    Void,
    Stands,
    /// A write that a failover stranded.
    Undone,
    /// A write that a failover may have stranded.
    Doubtful,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Partition {
    Known(u32),
    Alone(Key),
}

pub struct Context<'a> {
    pub history: &'a History,
    /// The operation that tried to store each value.
    pub writers: HashMap<Value, usize>,
    /// The values whose writes the conflicts feed holds.
    pub conflicts: HashSet<Value>,
    /// By operation.
    pub fates: Vec<Fate>,
    /// The acknowledged writes that stand, in the order in which they started.
    pub acknowledged: BTreeMap<Partition, Vec<usize>>,
}

impl<'a> Context<'a> {
    pub fn new(history: &'a History) -> Context<'a> {
        let mut writers = HashMap::new();
        for (index, operation) in history.operations.iter().enumerate() {
            writers.extend(operation.changes().iter().filter_map(|change| Some((change.value()?, index))));
        }
        let fate = |operation: &Operation| match operation.outcome {
            Outcome::Refused(_) => Fate::Void,
            Outcome::Unknown | Outcome::Malformed(_) if operation.changes().is_empty() => Fate::Void,
            _ => Fate::Stands,
        };
        let entries = history.replicas.iter().take(1).flat_map(|replica| replica.conflicts.values());
        Context {
            history,
            writers,
            conflicts: entries.filter(|entry| !entry.is_delete).map(|entry| entry.value).collect(),
            fates: history.operations.iter().map(fate).collect(),
            acknowledged: BTreeMap::new(),
        }
    }

    pub fn operation(&self, index: usize) -> &'a Operation {
        &self.history.operations[index]
    }

    pub fn is_acknowledged(&self, index: usize) -> bool {
        self.fates[index] == Fate::Stands && self.operation(index).outcome == Outcome::Applied
    }

    pub fn partition(&self, key: Key) -> Partition {
        self.history.partitions.get(&key).map_or(Partition::Alone(key), |partition| Partition::Known(*partition))
    }

    /// The acknowledged writes to the key's physical partition that began after `after` and ended before `before`.
    pub fn acknowledged_between(
        &self,
        key: Key,
        after: Duration,
        before: Duration,
    ) -> impl Iterator<Item = &'a Operation> {
        let writes = self.acknowledged.get(&self.partition(key)).map_or(&[][..], Vec::as_slice);
        let later = &writes[writes.partition_point(|index| self.operation(*index).start <= after)..];
        let writes = later.iter().map(|index| self.operation(*index));
        writes.take_while(move |write| write.start < before).filter(move |write| write.end < before)
    }

    /// Whether any region was offline at some moment of the interval.
    pub fn any_offline(&self, from: Duration, until: Duration) -> bool {
        self.history.outages.iter().any(|outage| outage.from <= until && from <= outage.until)
    }

    pub fn is_offline(&self, region: Region, from: Duration, until: Duration) -> bool {
        let mut outages = self.history.outages.iter();
        outages.any(|outage| outage.region == region && outage.from <= until && from <= outage.until)
    }

    pub fn never_returned(&self, region: Region) -> bool {
        self.is_offline(region, Duration::MAX, Duration::MAX)
    }

    pub fn final_state(&self, key: Key) -> Option<Snapshot> {
        let replica = self.history.replicas.first()?;
        Some(std::array::from_fn(|item| Some(replica.items.get(&(key, item))?.value)))
    }

    pub fn is_in_conflicts_feed(&self, value: Value) -> bool {
        self.conflicts.contains(&value)
    }

    /// The promises that these operations of one logical partition put to the test.
    pub fn promises(&self, operations: &[usize]) -> Vec<Promise> {
        use ConsistencyLevel::{BoundedStaleness, ConsistentPrefix, Session, Strong};
        let mut levels = [false; ConsistencyLevel::ALL.len()];
        let mut reads_feed = false;
        for operation in operations.iter().map(|index| self.operation(*index)) {
            let is_rejection =
                self.history.resolution.is_none() && matches!(operation.outcome, Outcome::Rejected { .. });
            levels[operation.level as usize] |= is_rejection || matches!(operation.outcome, Outcome::Saw(_));
            reads_feed |= matches!(operation.outcome, Outcome::Changes(_));
        }
        let at = |level: ConsistencyLevel| levels[level as usize];
        let history = self.history;
        let snapshots = levels[ConsistentPrefix as usize..].contains(&true);
        let sessions = at(Session) || at(Strong);
        let bounded = at(BoundedStaleness) && history.staleness.is_some();
        let in_hub = history.level == BoundedStaleness && history.resolution.is_none() && !history.tenures.is_empty();
        let promises = [
            (Promise::Durability, !history.replicas.is_empty()),
            (Promise::ConsistentPrefix, snapshots),
            (Promise::BatchAtomicity, snapshots),
            (Promise::ReadYourWrites, sessions),
            (Promise::MonotonicReads, sessions),
            (Promise::MonotonicWrites, sessions),
            (Promise::WritesFollowReads, sessions),
            (Promise::NewestInRegion, at(BoundedStaleness)),
            (Promise::StalenessWrites, bounded),
            (Promise::StalenessAge, bounded),
            (Promise::Linearizability, at(Strong) || at(BoundedStaleness) && in_hub),
            (Promise::ChangeFeedOrder, reads_feed),
        ];
        promises.into_iter().filter_map(|(promise, tested)| tested.then_some(promise)).collect()
    }
}

/// What a read showed, item by item.
pub fn sightings(operation: &Operation) -> impl Iterator<Item = (Item, Option<Value>)> {
    let (snapshot, changes): (&[Option<Value>], &[_]) = match &operation.outcome {
        Outcome::Saw(snapshot) => (snapshot, &[]),
        Outcome::Changes(changes) => (&[], changes),
        _ => (&[], &[]),
    };
    let asked = |(item, _): &(Item, Option<Value>)| match operation.action {
        crate::Action::Read(asked) => asked == *item,
        _ => true,
    };
    snapshot.iter().copied().enumerate().filter(asked).chain(changes.iter().copied())
}

/// Whether the operation is a write that took effect, or may have.
pub fn may_have_applied(operation: &Operation) -> bool {
    matches!(operation.outcome, Outcome::Applied | Outcome::Unknown | Outcome::Malformed(_))
        && !operation.changes().is_empty()
}

/// The latest moment at which the operation can have taken effect.
pub fn deadline(operation: &Operation) -> Duration {
    if matches!(operation.outcome, Outcome::Unknown | Outcome::Malformed(_)) { Duration::MAX } else { operation.end }
}
