//! The promises of an account with one write region.
//!
//! There the writes that stand form one order, which respects real time at every level, and each read sees a prefix of
//! it. The levels differ only in which operations a read must come after. So each promise is a set of [`Rules`] for
//! [`Order`], and a history that fits all of them at once, as nearly every one does, is judged in a single pass.

use orrery_model::ConsistencyLevel::{BoundedStaleness, ConsistentPrefix, Session, Strong};

use super::context::Fate;
use super::events::{Events, Kind, NOT_IN_REAL_TIME, Source, nanoseconds};
use super::feed;
use super::order::{Condition, Contradiction, Order, Shape};
use super::shrink::members;
use crate::report::{Counterexample, Promise, Report, Verdict};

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

struct Trial {
    promise: Promise,
    rules: Rules,
    /// The rules that it builds on. If these alone fail, the fault is another promise's.
    precondition: Option<Rules>,
    summary: &'static str,
}

const fn trial(promise: Promise, precondition: Option<Rules>, rules: Rules, summary: &'static str) -> Trial {
    let rules = if let Some(precondition) = precondition { precondition | rules } else { rules };
    Trial { promise, rules, precondition, summary }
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
    trial(Promise::Linearizability, None, WRITE_ORDER | REAL_TIME, NOT_IN_REAL_TIME),
    trial(Promise::ChangeFeedOrder, Some(WRITE_ORDER), FEED_ORDER, "an item's changes come out of order"),
];

struct Case<'a> {
    all: &'a Events<'a>,
    /// Two pages of a feed, and the two writes that they list in this order.
    listed: Vec<[usize; 4]>,
}

pub fn check(all: &Events<'_>, operations: &[usize], report: &mut Report) {
    let (case, key) = (Case::new(all, operations), all.key);
    let promises = all.context.promises(operations);
    if let Ok(order) = case.infer(Rules::MAX, &case.participants(Rules::MAX)) {
        case.count_missed_writes(&order, report);
        if promises.contains(&Promise::Linearizability) {
            let included = case.participants(WRITE_ORDER | REAL_TIME);
            all.linearize(&order, &included, report.tested(Promise::Linearizability));
        }
        return;
    }

    let holds = |rules| case.infer(rules, &case.participants(rules)).is_ok();
    let mut blamed = false;
    for trial in TRIALS.iter().filter(|trial| trial.promise == Promise::Durability || promises.contains(&trial.promise))
    {
        if trial.precondition.is_some_and(|precondition| !holds(precondition)) {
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

impl<'a> Case<'a> {
    fn new(all: &'a Events<'a>, operations: &[usize]) -> Case<'a> {
        let context = all.context;
        let stands = |value| context.fates[context.writers[&value]] == Fate::Stands;
        let event_of = |index: usize| all.sources.partition_point(|source| source.index < index);
        let listed = feed::successions(context, operations, stands)
            .into_iter()
            .map(|[a, b]| [event_of(a.page), event_of(b.page), all.writers[&a.value], all.writers[&b.value]]);
        Case { all, listed: listed.collect() }
    }

    fn participants(&self, rules: Rules) -> Vec<bool> {
        let takes_part = |source: &Source<'_>| match source.kind {
            Kind::Write => true,
            Kind::Read if rules & REAL_TIME != 0 && source.linearizable => true,
            Kind::Read => rules & READS != 0 && source.operation.level >= ConsistentPrefix,
            Kind::FeedPage => rules & FEED_ORDER != 0,
        };
        let mut included: Vec<bool> = self.all.sources.iter().map(takes_part).collect();
        included.resize(self.all.events.len(), rules & WRITE_ORDER != 0);
        included
    }

    fn infer(&self, rules: Rules, included: &[bool]) -> Result<Order<'_>, Contradiction> {
        let listed = self.listed.iter().filter(|events| events.iter().all(|event| included[*event]));
        let precedes = |earlier, later| self.rules_between(earlier, later) & rules != 0;
        Order::infer(
            &self.all.events,
            included,
            Shape::Total,
            precedes,
            listed.map(|&[.., first, second]| (first, second)),
        )
    }

    /// The rules that put the first event, which was answered, before the second, which started later.
    fn rules_between(&self, earlier: usize, later: usize) -> Rules {
        let (a, Some(b)) = (&self.all.sources[earlier], self.all.sources.get(later)) else { return WRITE_ORDER };
        let (answered, started) = (self.all.events[earlier].end, self.all.events[later].start);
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
                let age_max = self.all.context.history.staleness.map(|staleness| staleness.age_max);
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
        if report.verdicts.get(&promise).is_some_and(Verdict::is_final) && !may_be_torn {
            return;
        }
        let included = self.all.shrink(&self.participants(rules), |included| self.infer(rules, included).is_err());
        if promise == Promise::ConsistentPrefix && self.shows_part_of_a_batch(&included) {
            (promise, summary) = (Promise::BatchAtomicity, "a read shows part of a batch");
        }
        report.refute(promise, || self.all.counterexample(summary, &included));
    }

    fn shows_part_of_a_batch(&self, included: &[bool]) -> bool {
        let reads = || {
            (0..self.all.sources.len()).filter(|event| included[*event] && self.all.sources[*event].kind == Kind::Read)
        };
        reads().count() == 1
            && members(included).map(|event| &self.all.events[event]).any(|write| {
                let stored = || write.writes.iter().enumerate().filter_map(|(item, state)| Some((item, (*state)?)));
                reads().map(|read| self.all.events[read].sees).any(|sees| {
                    stored().any(|(item, state)| state.is_some() && sees[item] == Condition::Is(state))
                        && stored().any(|(item, state)| !sees[item].admits(state))
                })
            })
    }

    /// Counts the writes that each read certainly lacks: those that follow it in the order, and all that began after
    /// one of those was acknowledged, whichever key of the partition they went to.
    fn count_missed_writes(&self, order: &Order<'_>, report: &mut Report) {
        let Some(staleness) = self.all.context.history.staleness else { return };
        for (position, source) in self.all.sources.iter().enumerate() {
            let read = source.operation;
            if source.kind != Kind::Read || read.level != BoundedStaleness || source.excused {
                continue;
            }
            let writes = self.all.sources[..position].iter().enumerate();
            let missed = writes.filter(|(event, write)| {
                order.precedes(position, *event)
                    && self.all.context.is_acknowledged(write.index)
                    && write.operation.end < read.start
            });
            let missed: Vec<&Source<'_>> = missed.map(|(_, write)| write).collect();
            let Some(first) = missed.iter().min_by_key(|write| write.operation.end) else { continue };
            let alongside = missed.iter().filter(|write| write.operation.start <= first.operation.end).count();
            let count = alongside
                + self.all.context.acknowledged_between(self.all.key, first.operation.end, read.start).count();
            if count as u64 > staleness.writes_max {
                let summary = format!("a read misses {count} acknowledged writes, and K is {}", staleness.writes_max);
                let involved = [first.index, source.index];
                report.refute(Promise::StalenessWrites, || {
                    Counterexample::new(self.all.context.history, summary, involved)
                });
            }
        }
    }
}
