//! The promises of an account with one write region.
//!
//! There the writes that stand form one order, which respects real time at every level, and each read sees a prefix of
//! it. The levels differ only in which operations a read must come after. So each promise is a set of [`Rules`] for
//! [`Order`], and a history that fits all of them at once, as nearly every one does, is judged in a single pass.

use std::collections::HashMap;
use std::time::Duration;

use orrery_model::ConsistencyLevel::{BoundedStaleness, ConsistentPrefix, Session, Strong};
use porcupine_rs::CheckResult;

use super::order::{Condition, Contradiction, Event, Order, shrink};
use super::{Context, Fate, deadline, feed, integrity, linearizability, may_have_applied, sightings};
use crate::history::{Change, ITEMS, Key, Operation, Outcome, Value};
use crate::report::{Counterexample, Promise, Report, describe_snapshot};

type Rules = u16;

/// Reads at ConsistentPrefix and above take part, each as one snapshot.
const READS: Rules = 1;
/// A write follows whatever was answered before it began, and the final state follows everything.
const WRITE_ORDER: Rules = 1 << 1;
const READ_AFTER_OWN_WRITE: Rules = 1 << 2;
const READ_AFTER_OWN_READ: Rules = 1 << 3;
const WRITE_AFTER_OWN_WRITE: Rules = 1 << 4;
const WRITE_AFTER_OWN_READ: Rules = 1 << 5;
const READ_AFTER_LOCAL_WRITE: Rules = 1 << 6;
const READ_AFTER_OLD_WRITE: Rules = 1 << 7;
/// The reads that must be linearizable take part, and follow whatever of their kind was answered before they began.
const REAL_TIME: Rules = 1 << 8;
const FEED_ORDER: Rules = 1 << 9;
const PREFIX: Rules = READS | WRITE_ORDER;

/// The final state is read after every answer, and before the writes that never took effect.
const FINAL_TIME: u64 = u64::MAX / 8;

struct Trial {
    promise: Promise,
    rules: Rules,
    /// The rules that it builds on. If these alone fail, the fault is another promise's.
    premise: Option<Rules>,
    summary: &'static str,
}

const fn trial(promise: Promise, premise: Option<Rules>, rules: Rules, summary: &'static str) -> Trial {
    let rules = if let Some(premise) = premise { premise | rules } else { rules };
    Trial { promise, rules, premise, summary }
}

const TRIALS: [Trial; 10] = [
    trial(Promise::Durability, None, WRITE_ORDER, "a write's effect is missing later"),
    trial(Promise::ConsistentPrefix, Some(WRITE_ORDER), READS, "no order of the writes has these reads as prefixes"),
    trial(Promise::MonotonicWrites, Some(READS), WRITE_AFTER_OWN_WRITE, "a session's writes are seen out of order"),
    trial(
        Promise::WritesFollowReads,
        Some(READS),
        WRITE_AFTER_OWN_READ,
        "a write shows without what its session had read",
    ),
    trial(Promise::ReadYourWrites, Some(PREFIX), READ_AFTER_OWN_WRITE, "a session does not see its own write"),
    trial(Promise::MonotonicReads, Some(PREFIX), READ_AFTER_OWN_READ, "a session sees less than it saw before"),
    trial(Promise::NewestInRegion, Some(PREFIX), READ_AFTER_LOCAL_WRITE, "a read misses a write of its own region"),
    trial(Promise::StalenessAge, Some(PREFIX), READ_AFTER_OLD_WRITE, "a read misses a write that is older than T"),
    trial(Promise::Linearizability, None, WRITE_ORDER | REAL_TIME, "no order of these operations respects real time"),
    trial(Promise::ChangeFeedOrder, Some(WRITE_ORDER), FEED_ORDER, "an item's changes come out of order"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Write,
    /// Also a write that was rejected for what it found.
    Read,
    /// Takes part only through the order in which it lists writes.
    FeedPage,
}

/// What the rules need to know of the operation behind an event.
struct Source<'a> {
    index: usize,
    operation: &'a Operation,
    kind: Kind,
    linearizable: bool,
    /// It ran while a hub was offline and no successor had shown itself, so the newest writes counted as stranded.
    excused: bool,
}

struct Case<'a> {
    context: &'a Context<'a>,
    key: Key,
    /// One for each source, and then the final state if it is known.
    events: Vec<Event>,
    sources: Vec<Source<'a>>,
    /// The event that writes each value.
    writers: HashMap<Value, usize>,
    /// Two pages of a feed, and the two writes that they list in this order.
    listed: Vec<([usize; 2], (usize, usize))>,
}

pub fn check(context: &Context<'_>, key: Key, operations: &[usize], report: &mut Report) {
    let case = Case::new(context, key, operations);
    let promises = context.promises(operations);
    if let Ok(order) = case.infer(Rules::MAX, &case.participants(Rules::MAX)) {
        case.count_missed_writes(&order, report);
        if promises.contains(&Promise::Linearizability) {
            case.search(&order, report);
        }
        return;
    }

    let holds = |rules| case.infer(rules, &case.participants(rules)).is_ok();
    let mut blamed = false;
    for trial in TRIALS.iter().filter(|trial| trial.promise == Promise::Durability || promises.contains(&trial.promise))
    {
        if trial.premise.is_some_and(|premise| !holds(premise)) {
            report.undecided(trial.promise, format!("{key} breaks a promise that this one builds on"));
        } else if !holds(trial.rules) {
            blamed = true;
            case.refute(trial.promise, trial.rules, trial.summary, report);
        }
    }
    if let Ok(order) = case.infer(PREFIX, &case.participants(PREFIX)) {
        case.count_missed_writes(&order, report);
    }
    if !blamed {
        let candidates = [Promise::MonotonicReads, Promise::Linearizability, Promise::ChangeFeedOrder];
        let promise = candidates.into_iter().find(|promise| promises.contains(promise));
        let summary = "no one order of these operations keeps this promise together with the others";
        case.refute(promise.unwrap_or(Promise::ConsistentPrefix), Rules::MAX, summary, report);
    }
}

fn nanoseconds(time: Duration) -> u64 {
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

impl<'a> Case<'a> {
    fn new(context: &'a Context<'a>, key: Key, operations: &[usize]) -> Case<'a> {
        let mut case =
            Case { context, key, events: Vec::new(), sources: Vec::new(), writers: HashMap::new(), listed: Vec::new() };
        let with = |keep: fn(&Context<'_>, usize) -> bool| -> Vec<&Operation> {
            operations.iter().filter(|index| keep(context, **index)).map(|index| context.operation(*index)).collect()
        };
        let stranded = with(|context, index| context.fates[index] != Fate::Stands);
        let acknowledged = with(|context, index| context.operation(index).outcome == Outcome::Applied);
        let standing = with(|context, index| context.is_acknowledged(index));
        for &index in operations {
            case.add(index, &stranded, (&acknowledged, &standing));
        }
        if let Some(state) = context.final_state(key) {
            let is_explained = |item, value| integrity::flaw(context, key, item, value, Duration::MAX).is_none();
            let sees = std::array::from_fn(|item| match state[item] {
                Some(value) if !is_explained(item, value) => Condition::Any,
                state => Condition::Is(state),
            });
            case.events.push(Event { sees, writes: [None; ITEMS], certain: true, start: FINAL_TIME, end: FINAL_TIME });
        }
        let stands = |value| context.fates[context.writers[&value]] == Fate::Stands;
        let event_of = |index: usize| case.sources.partition_point(|source| source.index < index);
        case.listed = feed::successions(context, operations, stands)
            .into_iter()
            .map(|[a, b]| ([event_of(a.page), event_of(b.page)], (case.writers[&a.value], case.writers[&b.value])))
            .collect();
        case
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

    fn participants(&self, rules: Rules) -> Vec<bool> {
        let takes_part = |source: &Source<'_>| match source.kind {
            Kind::Write => true,
            Kind::Read if rules & REAL_TIME != 0 && source.linearizable => true,
            Kind::Read => rules & READS != 0 && source.operation.level >= ConsistentPrefix,
            Kind::FeedPage => rules & FEED_ORDER != 0,
        };
        let mut included: Vec<bool> = self.sources.iter().map(takes_part).collect();
        included.resize(self.events.len(), rules & WRITE_ORDER != 0);
        included
    }

    fn infer(&self, rules: Rules, included: &[bool]) -> Result<Order<'_>, Contradiction> {
        let listed = self.listed.iter().filter(|(pages, _)| pages.iter().all(|page| included[*page]));
        let precedes = |earlier, later| self.rules_between(earlier, later) & rules != 0;
        Order::infer(&self.events, included, precedes, listed.map(|(_, writes)| *writes))
    }

    /// The rules that put the first event, which was answered, before the second, which started later.
    fn rules_between(&self, earlier: usize, later: usize) -> Rules {
        let (a, Some(b)) = (&self.sources[earlier], self.sources.get(later)) else { return WRITE_ORDER };
        let (answered, started) = (self.events[earlier].end, self.events[later].start);
        let (first, second) = (a.operation, b.operation);
        let after_write = a.kind == Kind::Write;
        let in_session = first.session == second.session && first.level >= Session;
        let rule = |applies: bool, rule: Rules| if applies { rule } else { 0 };
        match b.kind {
            _ if a.kind == Kind::FeedPage => 0,
            Kind::FeedPage => 0,
            Kind::Write => {
                let own = if after_write { WRITE_AFTER_OWN_WRITE } else { WRITE_AFTER_OWN_READ };
                rule(answered < started, WRITE_ORDER) | rule(in_session, own)
            }
            Kind::Read => {
                let own = if after_write { READ_AFTER_OWN_WRITE } else { READ_AFTER_OWN_READ };
                let has_token = second.level == Session && !b.excused || second.level == Strong && a.linearizable;
                let bounded = second.level == BoundedStaleness && after_write && answered < started && !b.excused;
                let age_max = self.context.history.staleness.map(|staleness| staleness.age_max);
                rule(in_session && has_token, own)
                    | rule(bounded && first.region == second.region, READ_AFTER_LOCAL_WRITE)
                    | rule(
                        bounded && age_max.is_some_and(|age| started - answered > nanoseconds(age)),
                        READ_AFTER_OLD_WRITE,
                    )
                    | rule(a.linearizable && b.linearizable && answered < started, REAL_TIME)
            }
        }
    }

    fn refute(&self, mut promise: Promise, rules: Rules, mut summary: &str, report: &mut Report) {
        let may_be_torn = promise == Promise::ConsistentPrefix && !report.is_broken(Promise::BatchAtomicity);
        if report.is_broken(promise) && !may_be_torn {
            return;
        }
        let mut included = self.participants(rules);
        shrink(&mut included, |_| true, |included| self.infer(rules, included).is_err());
        if promise == Promise::ConsistentPrefix && self.shows_part_of_a_batch(&included) {
            (promise, summary) = (Promise::BatchAtomicity, "a read shows part of a batch");
        }
        report.refute(promise, || self.counterexample(summary.to_owned(), &included));
    }

    fn shows_part_of_a_batch(&self, included: &[bool]) -> bool {
        let reads =
            || (0..self.sources.len()).filter(|event| included[*event] && self.sources[*event].kind == Kind::Read);
        reads().count() == 1
            && self.events.iter().any(|write| {
                let stored = || write.writes.iter().enumerate().filter_map(|(item, state)| Some((item, (*state)?)));
                reads().map(|read| self.events[read].sees).any(|sees| {
                    stored().any(|(item, state)| state.is_some() && sees[item] == Condition::Is(state))
                        && stored().any(|(item, state)| !sees[item].admits(state))
                })
            })
    }

    /// The included operations, and the writes of the values that they saw.
    fn counterexample(&self, summary: String, included: &[bool]) -> Counterexample {
        let events = || self.events.iter().zip(included).filter(|(_, included)| **included).map(|(event, _)| event);
        let seen = events().flat_map(|event| event.sees).filter_map(|condition| match condition {
            Condition::Is(Some(value)) => self.context.writers.get(&value).copied(),
            _ => None,
        });
        let listed = self.listed.iter().filter(|(pages, _)| pages.iter().all(|page| included[*page]));
        let listed = listed.flat_map(|(_, (a, b))| [self.sources[*a].index, self.sources[*b].index]).take(4);
        let own = self.sources.iter().zip(included).filter(|(_, included)| **included).map(|(source, _)| source.index);
        let counterexample = Counterexample::new(self.context.history, summary, own.chain(seen).chain(listed));
        match self.context.final_state(self.key) {
            Some(state) if included.last() == Some(&true) => {
                counterexample.with_line(format!("in the end {} holds {}", self.key, describe_snapshot(&state)))
            }
            _ => counterexample,
        }
    }

    /// Counts the writes that each read certainly lacks: those that follow it in the order, and all that began after
    /// one of those was acknowledged, whichever key of the partition they went to.
    fn count_missed_writes(&self, order: &Order<'_>, report: &mut Report) {
        let Some(staleness) = self.context.history.staleness else { return };
        for (position, source) in self.sources.iter().enumerate() {
            let read = source.operation;
            if source.kind != Kind::Read || read.level != BoundedStaleness || source.excused {
                continue;
            }
            let writes = self.sources[..position].iter().enumerate();
            let missed = writes.filter(|(event, write)| {
                order.precedes(position, *event)
                    && self.context.is_acknowledged(write.index)
                    && write.operation.end < read.start
            });
            let missed: Vec<&Source<'_>> = missed.map(|(_, write)| write).collect();
            let Some(first) = missed.iter().min_by_key(|write| write.operation.end) else { continue };
            let alongside = missed.iter().filter(|write| write.operation.start <= first.operation.end).count();
            let count =
                alongside + self.context.acknowledged_between(self.key, first.operation.end, read.start).count();
            if count as u64 > staleness.writes_max {
                let summary = format!("a read misses {count} acknowledged writes, and K is {}", staleness.writes_max);
                let involved = [first.index, source.index];
                report
                    .refute(Promise::StalenessWrites, || Counterexample::new(self.context.history, summary, involved));
            }
        }
    }

    /// Inference can miss a contradiction that only a search through all cases shows.
    fn search(&self, order: &Order<'_>, report: &mut Report) {
        let search = |included: &[bool], all_writes: bool| {
            let events = self.events.iter().enumerate();
            let events = events.filter(|(index, _)| included[*index] && (all_writes || order.happened(*index)));
            linearizability::search(events.map(|(_, event)| event))
        };
        let mut included = self.participants(WRITE_ORDER | REAL_TIME);
        // Writes that nobody saw multiply the cases, and seldom matter.
        if search(&included, false) == CheckResult::Ok {
            return;
        }
        match search(&included, true) {
            CheckResult::Ok => {}
            CheckResult::Unknown => {
                report.undecided(Promise::Linearizability, format!("{} has too many possible orders", self.key));
            }
            CheckResult::Illegal => report.refute(Promise::Linearizability, || {
                let is_read = |event: usize| self.sources.get(event).is_none_or(|source| source.kind == Kind::Read);
                shrink(&mut included, is_read, |included| search(included, true) == CheckResult::Illegal);
                let reads = || (0..self.events.len()).filter(|event| included[*event] && is_read(*event));
                let from = reads().map(|read| self.events[read].start).min().unwrap_or(0);
                let until = reads().map(|read| self.events[read].end).max().unwrap_or(u64::MAX);
                for (event, included) in self.events.iter().zip(&mut included) {
                    *included &= event.start <= until && from <= event.end;
                }
                self.counterexample("no order of these operations respects real time".into(), &included)
            }),
        }
    }
}
