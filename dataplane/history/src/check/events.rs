//! The operations of one logical partition as events to be ordered, less what a failover excuses.

use std::collections::HashMap;
use std::time::Duration;

use orrery_model::ConsistencyLevel::{BoundedStaleness, Strong};

use super::context::{Context, Fate, deadline, may_have_applied, sightings};
use super::integrity;
use super::linearizability::{self, Search};
use super::order::{Condition, Event, Order};
use super::shrink::{members, shrink};
use crate::history::{Change, ITEMS, Item, Key, Operation, Outcome, Value};
use crate::report::{Counterexample, Verdict, describe_snapshot};

pub const NOT_IN_REAL_TIME: &str = "no order of these operations respects real time";
pub const MISSES_A_CAUSE: &str = "an answer misses a write that causally precedes it";

/// The final state is read after every answer, and before the writes that never took effect.
const FINAL_TIME: u64 = u64::MAX / 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Write,
    /// Also a write that was rejected for what it found.
    Read,
    /// Takes part only through the order in which it lists writes.
    FeedPage,
}

/// What the rules need to know of the operation behind an event.
pub struct Source<'a> {
    pub index: usize,
    pub operation: &'a Operation,
    pub kind: Kind,
    pub linearizable: bool,
    /// It ran while a hub was offline and no successor had shown itself, so the newest writes counted as stranded.
    pub excused: bool,
}

pub struct Events<'a> {
    pub context: &'a Context<'a>,
    pub key: Key,
    /// One for each source, and then the final state if it is known.
    pub events: Vec<Event>,
    pub sources: Vec<Source<'a>>,
    /// The event that writes each value.
    pub writers: HashMap<Value, usize>,
}

pub fn nanoseconds(time: Duration) -> u64 {
    u64::try_from(time.as_nanos()).unwrap_or(u64::MAX)
}

/// What the change found, given that it was applied.
fn precondition(change: Change) -> Condition {
    match change {
        Change::Create { .. } => Condition::Is(None),
        Change::Upsert { .. } => Condition::Any,
        _ => change.expected().map_or(Condition::Present, |expected| Condition::Is(Some(expected))),
    }
}

fn conditions(operation: &Operation) -> [Condition; ITEMS] {
    let mut sees = [Condition::Any; ITEMS];
    let changes = operation.changes();
    match operation.outcome {
        Outcome::Saw(_) => sightings(operation).for_each(|(item, state)| sees[item] = Condition::Is(state)),
        Outcome::Rejected { index, status } => {
            changes[..index].iter().for_each(|change| sees[change.item()] = precondition(*change));
            sees[changes[index].item()] = match (status, changes[index].expected()) {
                (404, _) => Condition::Is(None),
                (412, Some(expected)) => Condition::IsNot(expected),
                _ => Condition::Present,
            };
        }
        _ => changes.iter().for_each(|change| sees[change.item()] = precondition(*change)),
    }
    sees
}

impl<'a> Events<'a> {
    pub fn new(context: &'a Context<'a>, key: Key, operations: &[usize]) -> Events<'a> {
        let mut all = Events { context, key, events: Vec::new(), sources: Vec::new(), writers: HashMap::new() };
        let with = |keep: fn(&Context<'_>, usize) -> bool| -> Vec<&Operation> {
            operations.iter().filter(|index| keep(context, **index)).map(|index| context.operation(*index)).collect()
        };
        let stranded = with(|context, index| context.fates[index] != Fate::Stands);
        let acknowledged = with(|context, index| context.operation(index).outcome == Outcome::Applied);
        let standing = with(|context, index| context.is_acknowledged(index));
        for &index in operations {
            all.add(index, &stranded, (&acknowledged, &standing));
        }
        if let Some(state) = context.final_state(key) {
            let is_explained = |item, value| integrity::flaw(context, key, item, value, Duration::MAX).is_none();
            let sees = std::array::from_fn(|item| match state[item] {
                Some(value) if !is_explained(item, value) => Condition::Any,
                state => Condition::Is(state),
            });
            all.events.push(Event { sees, writes: [None; ITEMS], certain: true, start: FINAL_TIME, end: FINAL_TIME });
        }
        all
    }

    fn add(&mut self, index: usize, stranded: &[&Operation], (acknowledged, standing): (&[&Operation], &[&Operation])) {
        let (operation, fate) = (self.context.operation(index), self.context.fates[index]);
        let (start, end) = (nanoseconds(operation.start), nanoseconds(deadline(operation)));
        let mut event =
            Event { sees: conditions(operation), writes: [None; ITEMS], certain: end != u64::MAX, start, end };
        let kind = match operation.outcome {
            _ if may_have_applied(operation) => Kind::Write,
            Outcome::Changes(_) | Outcome::CaughtUp => Kind::FeedPage,
            _ => Kind::Read,
        };
        match kind {
            Kind::Write if fate == Fate::Undone => return,
            Kind::Write => {
                for change in operation.changes() {
                    event.writes[change.item()] = Some(change.value());
                    self.writers.extend(change.value().map(|value| (value, self.events.len())));
                }
                if fate == Fate::Doubtful {
                    event = Event { sees: [Condition::Any; ITEMS], certain: false, end: u64::MAX, ..event };
                }
            }
            Kind::Read if operation.level < Strong => {
                // A deposed hub rejects writes by what it holds, without waiting for any token.
                let is_write = !operation.changes().is_empty();
                if is_write && self.context.is_offline(operation.region, operation.start, operation.end) {
                    return;
                }
                // What no stranded write explains is as it was where the logs parted, and so still counts.
                let earlier = stranded.iter().filter(|write| write.start <= operation.end);
                for change in earlier.flat_map(|write| write.changes()) {
                    if event.sees[change.item()].admits(change.value()) {
                        event.sees[change.item()] = Condition::Any;
                    }
                }
            }
            Kind::Read | Kind::FeedPage => {}
        }
        let is_read = kind == Kind::Read;
        let linearizable = kind == Kind::Write || is_read && self.must_be_linearizable(operation, standing);
        let excused = is_read && operation.level < Strong && self.is_excused(operation, acknowledged, standing);
        self.events.push(event);
        self.sources.push(Source { index, operation, kind, linearizable, excused });
    }

    fn must_be_linearizable(&self, read: &Operation, standing: &[&Operation]) -> bool {
        let history = self.context.history;
        if read.level != BoundedStaleness || history.level != BoundedStaleness {
            return read.level == Strong;
        }
        history.tenures.iter().enumerate().any(|(position, tenure)| {
            // A new hub is still a satellite until it has adopted the longest log, and a write proves that it has.
            let has_taken_over = |write: &&Operation| {
                write.region == tenure.region && write.start >= tenure.from && write.end < read.start
            };
            (tenure.region == read.region && tenure.from <= read.start && read.end <= tenure.until)
                && (position == 0 || standing.iter().any(has_taken_over))
        })
    }

    /// A successor whose own writes are undone proves nothing: a failover may have been forced back to the old hub.
    fn is_excused(&self, read: &Operation, acknowledged: &[&Operation], standing: &[&Operation]) -> bool {
        self.context.history.outages.iter().any(|outage| {
            let by_successor = |write: &&Operation| {
                write.region != outage.region && write.start > outage.from && write.end < read.start
            };
            (outage.from <= read.end && read.start <= outage.until)
                && acknowledged.iter().any(|write| write.region == outage.region && write.start <= read.end)
                && !standing.iter().any(by_successor)
        })
    }

    /// A minimal part of `included` of which `proves` still holds.
    pub fn shrink(&self, included: &[bool], proves: impl Fn(&[bool]) -> bool) -> Vec<bool> {
        let stale_reads = || members(included).flat_map(|reader| self.possibly_stale(reader));
        let witnessed = stale_reads().flat_map(|(item, missed, suspect)| {
            let stored = self.events[missed].writes[item].map(Condition::Is);
            let witnesses = members(included).filter(move |witness| Some(self.events[*witness].sees[item]) == stored);
            witnesses.map(move |witness| [&suspect[..], &[witness]].concat())
        });
        shrink(included, stale_reads().map(|(.., suspect)| suspect).chain(witnessed), proves)
    }

    /// Each item that the reader saw, each write of it that the reader may have missed, and the events that would show
    /// that: those two, and the write that it saw instead.
    fn possibly_stale(&self, reader: usize) -> Vec<(Item, usize, Vec<usize>)> {
        let mut found = Vec::new();
        for (item, condition) in self.events[reader].sees.into_iter().enumerate() {
            let Condition::Is(state) = condition else { continue };
            let shown = state.and_then(|value| self.writers.get(&value).copied());
            for (missed, write) in self.events.iter().enumerate() {
                if write.writes[item].is_some_and(|stored| stored != state)
                    && missed != reader
                    && write.start <= self.events[reader].end
                    && shown.is_none_or(|shown| self.events[shown].start <= write.end)
                {
                    found.push((item, missed, [reader, missed].into_iter().chain(shown).collect()));
                }
            }
        }
        found
    }

    /// The included operations, and the undone writes that they rest on.
    pub fn counterexample(&self, summary: &str, included: &[bool]) -> Counterexample {
        let undone = members(included).flat_map(|event| self.events[event].sees).filter_map(|seen| match seen {
            Condition::Is(Some(value)) if !self.writers.contains_key(&value) => self.context.writers.get(&value),
            _ => None,
        });
        let own = members(included).filter_map(|event| Some(self.sources.get(event)?.index));
        let counterexample = Counterexample::new(self.context.history, summary.into(), own.chain(undone.copied()));
        match self.context.final_state(self.key) {
            Some(state) if included.last() == Some(&true) => {
                counterexample.with_line(format!("in the end {} holds {}", self.key, describe_snapshot(&state)))
            }
            _ => counterexample,
        }
    }

    /// Searches for a linearization, since inference can miss a contradiction that only a search through all cases
    /// shows. `order` is what inference made of at least the included events.
    pub fn linearize(&self, order: &Order<'_>, included: &[bool], verdict: &mut Verdict) {
        // Writes that nobody saw multiply the cases, and seldom matter.
        let certain = members(included).filter(|event| order.happened(*event)).map(|event| &self.events[event]);
        if verdict.counterexample().is_some() || linearizability::search(certain) == Search::Found {
            return;
        }
        let search = |included: &[bool]| linearizability::search(self.in_isolation(included).iter());
        match search(included) {
            Search::Found => {}
            Search::GaveUp => verdict.doubt(format!("{} has too many possible orders", self.key)),
            Search::Exhausted => verdict.refute(|| {
                let proof = shrink(included, [], |included| search(included) == Search::Exhausted);
                self.counterexample(NOT_IN_REAL_TIME, &proof)
            }),
        }
    }

    /// The included events, without the conditions that another write could explain.
    fn in_isolation(&self, included: &[bool]) -> Vec<Event> {
        let isolate = |event: &Event| {
            let others = || self.events.iter().zip(included).filter(|(other, own)| !**own && other.start <= event.end);
            let sees = std::array::from_fn(|item| {
                let is_explained =
                    others().filter_map(|(other, _)| other.writes[item]).any(|state| event.sees[item].admits(state));
                if is_explained { Condition::Any } else { event.sees[item] }
            });
            Event { sees, ..*event }
        };
        members(included).map(|event| isolate(&self.events[event])).collect()
    }
}
