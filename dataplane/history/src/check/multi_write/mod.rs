//! The promises of an account with multi-region writes.
//!
//! There is no one order of writes that every read sees a prefix of: a region shows its tentative writes early, and
//! some of them lose. What does hold is that the hub gives its verdicts in an order which follows each origin's own,
//! and each session's. So the question put to a read is whether it shows a version that is *obsolete*: one whose verdict
//! came before that of a write which the read must reflect, and which cannot have beaten that write.
//!
//! A failover has verdicts given again, in a new order. So across an outage only each origin's own order is relied on.

mod accounting;
mod causality;

use std::collections::HashMap;
use std::time::Duration;

use orrery_model::ConsistencyLevel::{BoundedStaleness, ConsistentPrefix, Session};

pub use self::causality::check_causality;
use super::bits::Matrix;
use super::context::{Context, deadline, may_have_applied, sightings};
use super::feed;
use super::shrink::{members, shrink};
use crate::history::{Change, ITEMS, Item, Key, Operation, Outcome, Resolution, Value};
use crate::report::{Counterexample, Promise, Report, describe_item};

/// One change of one write. Writes are numbered by their place in [`Case::writes`].
#[derive(Clone, Copy)]
struct Version {
    write: usize,
    change: Change,
}

/// What orders one write after another.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Basis {
    /// What the level promises: each origin's order and, where tokens are carried, each session's.
    Promises,
    /// Each session's order at any level, and nothing else.
    Causality,
}

struct Case<'a> {
    context: &'a Context<'a>,
    basis: Basis,
    resolution: Resolution,
    /// The writes that may have been applied, with their indexes in the history, in the order in which they started.
    writes: Vec<(usize, &'a Operation)>,
    /// The operations that are held to anything. Any other write merely may have happened.
    included: Vec<usize>,
    versions: [Vec<Version>; ITEMS],
    by_value: HashMap<Value, Version>,
    /// For each write, those that its own region had acknowledged before it began.
    by_origin: Matrix,
    /// Adds those that it was conditional on, and the earlier writes of its session.
    by_session_writes: Matrix,
    /// Adds those that its session had read.
    by_session: Matrix,
}

/// Why a read is wrong: it had to reflect `required`, and so `newer`, but shows the item as it was before.
struct Evidence {
    required: usize,
    newer: usize,
    shown: Option<Version>,
}

pub fn check(context: &Context<'_>, resolution: Resolution, key: Key, operations: &[usize], report: &mut Report) {
    let case = |included: &[bool]| Case::new(context, resolution, Basis::Promises, operations, included);
    let whole = case(&vec![true; operations.len()]);
    for (promise, verdict) in whole.check_reads().verdicts {
        let Some(found) = verdict.counterexample() else { continue };
        report.refute(promise, || match promise {
            // Its proof is a count, which takes in other logical partitions.
            Promise::StalenessWrites => found.clone(),
            _ => minimize(context, operations, found, |part| case(part).check_reads().counterexample(promise).cloned()),
        });
    }
    whole.check_accounting(key, report);
}

/// `found` names the ends of a chain of operations. This finds the links between them, and drops what is needless.
fn minimize(
    context: &Context<'_>,
    operations: &[usize],
    found: &Counterexample,
    judge: impl Fn(&[bool]) -> Option<Counterexample>,
) -> Counterexample {
    let ends = found.operations.iter().filter_map(|index| operations.binary_search(index).ok()).collect();
    let proof = shrink(&vec![true; operations.len()], [ends], |part| judge(part).is_some());
    let summary = judge(&proof).map_or_else(|| found.summary.clone(), |shrunk| shrunk.summary);
    Counterexample::new(context.history, summary, members(&proof).map(|position| operations[position]))
}

impl<'a> Case<'a> {
    fn new(
        context: &'a Context<'a>,
        resolution: Resolution,
        basis: Basis,
        operations: &[usize],
        included: &[bool],
    ) -> Case<'a> {
        let with_operation = |index: usize| (index, context.operation(index));
        let all = operations.iter().copied().map(with_operation);
        let writes: Vec<_> = all.filter(|(_, operation)| may_have_applied(operation)).collect();
        let empty = Matrix::new(writes.len());
        let mut case = Case {
            context,
            basis,
            resolution,
            writes,
            included: members(included).map(|position| operations[position]).collect(),
            versions: Default::default(),
            by_value: HashMap::new(),
            by_origin: empty.clone(),
            by_session_writes: empty.clone(),
            by_session: empty,
        };
        for write in 0..case.writes.len() {
            for &change in case.writes[write].1.changes() {
                case.versions[change.item()].push(Version { write, change });
                let value = change.value().filter(|_| case.includes(write));
                case.by_value.extend(value.map(|value| (value, Version { write, change })));
            }
        }
        // Only at Session do writes carry a token to wait for.
        let has_sessions = basis == Basis::Causality || context.history.level == Session;
        let reads: Vec<_> = case.reads().filter(|(_, read)| has_sessions && case.is_in_session(read)).collect();
        let linked: Vec<usize> = (0..case.writes.len()).filter(|write| case.includes(*write)).collect();
        for (position, &later) in linked.iter().enumerate() {
            let (index, write) = case.writes[later];
            for &earlier in linked[..position].iter().rev() {
                let first = case.writes[earlier].1;
                let is_related = basis == Basis::Promises || first.session == write.session;
                if is_related && first.region == write.region && deadline(first) < write.start {
                    case.by_origin.inherit(later, earlier);
                }
                let in_session = has_sessions && first.session == write.session && first.outcome == Outcome::Applied;
                let is_expected = |change: &Change| {
                    change.expected().is_some_and(|value| first.changes().iter().any(|own| own.value() == Some(value)))
                };
                if in_session || case.by_origin.has(later, earlier) || write.changes().iter().any(is_expected) {
                    case.link(earlier, later, true);
                }
            }
            let own = reads.iter().filter(|(at, read)| *at < index && read.session == write.session);
            for (_, read) in own {
                let seen: Vec<usize> = case.shown(read).filter(|earlier| *earlier < later).collect();
                seen.into_iter().for_each(|earlier| case.link(earlier, later, false));
            }
        }
        case
    }

    fn link(&mut self, earlier: usize, later: usize, by_writes_alone: bool) {
        let is_calm = self.is_calm(earlier, deadline(self.operation(later)));
        let same_origin = self.by_origin.has(later, earlier);
        let matrices = [(&mut self.by_session, true), (&mut self.by_session_writes, by_writes_alone)];
        for (matrix, _) in matrices.into_iter().filter(|(_, applies)| *applies) {
            if is_calm {
                matrix.inherit(later, earlier);
            } else if same_origin {
                matrix.inherit_from(later, &self.by_origin, earlier);
            }
        }
    }

    fn operation(&self, write: usize) -> &'a Operation {
        self.writes[write].1
    }

    fn includes(&self, write: usize) -> bool {
        self.included.binary_search(&self.writes[write].0).is_ok()
    }

    fn reads(&self) -> impl Iterator<Item = (usize, &'a Operation)> {
        let included = self.included.iter().map(|index| (*index, self.context.operation(*index)));
        included.filter(|(_, read)| matches!(read.outcome, Outcome::Saw(_)))
    }

    /// Whether the read is held to its session's order.
    fn is_in_session(&self, read: &Operation) -> bool {
        read.level == if self.basis == Basis::Causality { self.context.history.level } else { Session }
    }

    /// Whether every region was online from the start of the write until the given time.
    fn is_calm(&self, write: usize, until: Duration) -> bool {
        !self.context.any_offline(self.operation(write).start, until)
    }

    fn shown(&self, read: &Operation) -> impl Iterator<Item = usize> {
        sightings(read).filter_map(|(_, value)| Some(self.by_value.get(&value?)?.write))
    }

    fn acknowledged(&self) -> impl DoubleEndedIterator<Item = (usize, &'a Operation)> {
        let writes = self.writes.iter().map(|(_, write)| *write).enumerate();
        writes.filter(|(write, operation)| operation.outcome == Outcome::Applied && self.includes(*write))
    }

    fn is_listed(&self, change: &Change) -> bool {
        change.value().is_some_and(|value| self.context.is_in_conflicts_feed(value))
    }

    /// A write whose region was offline while multi-region writes were off is not merged, but undone and put in the feed.
    fn was_stranded(&self, write: &Operation, until: Duration) -> bool {
        self.context.history.had_one_write_region
            && self.context.is_offline(write.region, write.start, until)
            && write.changes().iter().any(|change| self.is_listed(change))
    }

    /// Whether a version that loses a conflict must stand in the conflicts feed.
    fn records_losers(&self) -> bool {
        match self.resolution {
            Resolution::LatestWins { record_losers, .. } | Resolution::HighestWins { record_losers } => record_losers,
            Resolution::Procedure => false,
            Resolution::Feed => true,
        }
    }

    /// Whether `old`, which had its verdict first, can have stayed in place when `new` had its own, as of `until`.
    fn may_survive(&self, old: Version, new: Version, until: Duration) -> bool {
        let is_calm = self.is_calm(old.write, until) && self.is_calm(new.write, until);
        let origin = self.operation(new.write).region;
        if self.resolution == Resolution::Procedure {
            // What a procedure stores has a new etag, so even a write that built on `old` may conflict with it.
            let is_rival = |version: &Version| {
                self.operation(version.write).region != origin && self.operation(version.write).start <= until
            };
            return !is_calm || self.versions[new.change.item()].iter().any(is_rival);
        }
        let builds_on_it = self.operation(old.write).region == origin
            || new.change.expected().is_some_and(|expected| Some(expected) == old.change.value());
        if is_calm && builds_on_it {
            return false;
        }
        let (Some(old_value), Some(new_value)) = (old.change.value(), new.change.value()) else { return true };
        let verdicts_are_final = !self.context.history.replicas.is_empty() && self.is_calm(new.write, Duration::MAX);
        if self.records_losers() && verdicts_are_final && !self.context.is_in_conflicts_feed(new_value) {
            return false;
        }
        // It may build on a rival that had beaten `old` under the former hub, and then lose to that rival's delete.
        let is_foreign_delete = |version: &Version| {
            let write = self.operation(version.write);
            version.change.value().is_none() && write.region != origin && write.start <= until
        };
        if !is_calm && self.versions[new.change.item()].iter().any(is_foreign_delete) {
            return true;
        }
        match self.resolution {
            // A hybrid logical clock has passed every write that its region has applied.
            Resolution::LatestWins { .. } => false,
            Resolution::HighestWins { .. } => old_value.rank() >= new_value.rank(),
            Resolution::Procedure | Resolution::Feed => true,
        }
    }

    fn supplants(&self, order: &Matrix, old: Version, new: Version, until: Duration) -> bool {
        let order = if self.is_calm(new.write, until) { order } else { &self.by_origin };
        order.has(new.write, old.write) && !self.may_survive(old, new, until)
    }

    /// Finds an item that is shown as it was before one of the `required` writes, or one that `order` puts before those.
    fn find_obsolete(
        &self,
        shown: impl Iterator<Item = (Item, Option<Value>)>,
        until: Duration,
        required: &[usize],
        order: Option<&Matrix>,
    ) -> Option<Evidence> {
        let requirer = |write: usize| {
            let requirer = required.iter().copied().find(|&own| {
                let order = order.map(|order| if self.is_calm(own, until) { order } else { &self.by_origin });
                own == write || order.is_some_and(|order| order.has(own, write))
            });
            requirer.filter(|own| *own == write || !self.was_stranded(self.operation(write), until))
        };
        let supplanter = |old: Version| {
            let newer = self.versions[old.change.item()].iter().filter(|new| new.write > old.write);
            let mut newer = newer.filter(|new| self.supplants(&self.by_session, old, **new, until));
            newer.find_map(|new| Some(Evidence { required: requirer(new.write)?, newer: new.write, shown: Some(old) }))
        };
        shown.into_iter().find_map(|(item, value)| {
            if let Some(value) = value {
                return supplanter(*self.by_value.get(&value)?);
            }
            let (puts, deletes) = (self.versions[item].iter(), self.versions[item].iter());
            let mut deletes = deletes.filter(|version| version.change.value().is_none());
            let mut puts = puts.filter(|version| version.change.value().is_some());
            let evidence =
                puts.find_map(|put| Some(Evidence { required: requirer(put.write)?, newer: put.write, shown: None }))?;
            let explains =
                |delete: &Version| self.operation(delete.write).start <= until && supplanter(*delete).is_none();
            (!deletes.any(explains)).then_some(evidence)
        })
    }

    fn find_in(&self, read: usize, required: &[usize], order: Option<&Matrix>) -> Option<Evidence> {
        let read = self.context.operation(read);
        self.find_obsolete(sightings(read), read.end, required, order)
    }

    fn counterexample(&self, summary: &str, evidence: &Evidence, reads: &[usize]) -> Counterexample {
        let writes = [evidence.required, evidence.newer].into_iter().chain(evidence.shown.map(|shown| shown.write));
        let operations = writes.map(|write| self.writes[write].0).chain(reads.iter().copied());
        Counterexample::new(self.context.history, summary.to_owned(), operations)
    }

    fn check_reads(&self) -> Report {
        let (mut report, mut earlier_reads) = (Report::default(), Vec::new());
        for (index, read) in self.reads().filter(|(_, read)| read.level >= ConsistentPrefix) {
            self.check_snapshot(index, &mut report);
            match read.level {
                Session => self.check_session(index, &earlier_reads, &mut report),
                BoundedStaleness => self.check_staleness(index, &mut report),
                _ => {}
            }
            earlier_reads.extend((read.level >= Session).then_some((index, read)));
        }
        self.check_feed_order(&mut report);
        report
    }

    /// A read that shows a write reflects the rest of its batch, and all that its region and session put before it.
    fn check_snapshot(&self, index: usize, report: &mut Report) {
        let read = self.context.operation(index);
        let shown: Vec<usize> = self.shown(read).collect();
        let widest = if read.level == Session { &self.by_session } else { &self.by_origin };
        if self.find_in(index, &shown, Some(widest)).is_none() {
            return;
        }
        let trials = [
            (Promise::BatchAtomicity, None, "a read shows part of a batch, and the rest was not beaten"),
            (Promise::ConsistentPrefix, Some(&self.by_origin), "a read shows a region's write without an earlier one"),
            (Promise::MonotonicWrites, Some(&self.by_session_writes), "a session's writes are seen out of order"),
            (Promise::WritesFollowReads, Some(&self.by_session), "a write shows without what its session had read"),
        ];
        for (promise, order, summary) in trials {
            if let Some(evidence) = self.find_in(index, &shown, order) {
                return report.refute(promise, || self.counterexample(summary, &evidence, &[index]));
            }
        }
    }

    /// The writes of its own session that the read must reflect.
    fn own_writes(&self, index: usize) -> Vec<usize> {
        let read = self.context.operation(index);
        let binds = |(write, operation): &(usize, &Operation)| {
            let stayed =
                operation.region == read.region && !self.context.is_offline(read.region, operation.start, read.end);
            operation.session == read.session
                && self.writes[*write].0 < index
                && (stayed || self.is_calm(*write, read.end))
        };
        self.acknowledged().filter(binds).map(|(write, _)| write).collect()
    }

    /// Whether the read must reflect what the earlier one showed.
    fn binds(&self, earlier: &Operation, read: &Operation) -> bool {
        earlier.session == read.session && !self.context.any_offline(earlier.start, read.end)
    }

    fn check_session(&self, index: usize, earlier_reads: &[(usize, &Operation)], report: &mut Report) {
        let read = self.context.operation(index);
        let own = self.own_writes(index);
        if let Some(evidence) = self.find_in(index, &own, Some(&self.by_origin)) {
            let summary = "a session sees neither its own write nor one that beat it";
            return report.refute(Promise::ReadYourWrites, || self.counterexample(summary, &evidence, &[index]));
        }

        let earlier_reads: Vec<_> = earlier_reads.iter().filter(|(_, earlier)| self.binds(earlier, read)).collect();
        let seen = earlier_reads.iter().flat_map(|(_, earlier)| self.shown(earlier));
        let mut known: Vec<usize> = seen.chain(own).collect();
        known.sort_unstable();
        known.dedup();
        if let Some(evidence) = self.find_in(index, &known, Some(&self.by_session)) {
            let witness =
                earlier_reads.iter().find(|(_, read)| self.shown(read).any(|write| write == evidence.required));
            let reads: Vec<usize> = witness.map(|(at, _)| *at).into_iter().chain([index]).collect();
            let summary = "a session sees less than it saw before";
            return report.refute(Promise::MonotonicReads, || self.counterexample(summary, &evidence, &reads));
        }

        // Whatever the order of two versions, a session that has moved from one to the other cannot move back.
        let is_settled = |value: Option<Value>| {
            value
                .and_then(|value| self.by_value.get(&value))
                .is_some_and(|version| self.is_calm(version.write, read.end))
        };
        for (item, value) in sightings(read).filter(|(_, value)| is_settled(*value)) {
            let with_token = earlier_reads.iter().filter(|(_, earlier)| earlier.level == Session);
            let mut trail = with_token.filter_map(|(at, earlier)| {
                sightings(earlier).find(|(seen, _)| *seen == item).map(|(_, seen)| (*at, seen))
            });
            if self.resolution != Resolution::Procedure
                && let Some((first, _)) = trail.find(|(_, seen)| *seen == value)
                && let Some((second, _)) = trail.find(|(_, seen)| *seen != value && is_settled(*seen))
            {
                let summary = format!("a session comes back to {}", describe_item(item, value));
                let counterexample = || Counterexample::new(self.context.history, summary, [first, second, index]);
                report.refute(Promise::MonotonicReads, counterexample);
            }
        }
    }

    fn check_staleness(&self, index: usize, report: &mut Report) {
        let read = self.context.operation(index);
        let earlier = |keep: &dyn Fn(usize, &Operation) -> bool| -> Vec<usize> {
            let writes =
                self.acknowledged().filter(|(write, operation)| operation.end < read.start && keep(*write, operation));
            writes.map(|(write, _)| write).collect()
        };
        let is_local = |_, write: &Operation| {
            write.region == read.region && !self.context.is_offline(read.region, write.start, read.end)
        };
        if let Some(evidence) = self.find_in(index, &earlier(&is_local), None) {
            let summary = "a read misses a write of its own region";
            report.refute(Promise::NewestInRegion, || self.counterexample(summary, &evidence, &[index]));
        }
        let Some(staleness) = self.context.history.staleness else { return };
        let is_old = |write, operation: &Operation| {
            read.start - operation.end > staleness.age_max && self.is_calm(write, read.end)
        };
        if let Some(evidence) = self.find_in(index, &earlier(&is_old), None) {
            let summary = "a read misses a write that is older than T";
            report.refute(Promise::StalenessAge, || self.counterexample(summary, &evidence, &[index]));
        }

        // A read that lacks a write lacks every later one of that region.
        let (mut count, mut first) = (0, None);
        for region in 0..self.context.history.regions.len() {
            let writes = earlier(&|write, operation| operation.region == region && self.is_calm(write, read.end));
            let Some(evidence) = writes.iter().find_map(|write| self.find_in(index, &[*write], None)) else { continue };
            let later = self.context.acknowledged_between(read.key, self.operation(evidence.newer).end, read.start);
            count += 1 + later.filter(|write| write.region == region).count() as u64;
            first.get_or_insert(evidence);
        }
        if let Some(evidence) = first.filter(|_| count > staleness.writes_max) {
            let summary = format!("a read misses {count} acknowledged writes, and K is {}", staleness.writes_max);
            report.refute(Promise::StalenessWrites, || self.counterexample(&summary, &evidence, &[index]));
        }
    }

    fn check_feed_order(&self, report: &mut Report) {
        for [first, second] in
            feed::successions(self.context, &self.included, |value| self.by_value.contains_key(&value))
        {
            let (new, old) = (self.by_value[&first.value], self.by_value[&second.value]);
            let until = self.context.operation(second.page).end;
            if self.is_calm(old.write, until)
                && self.is_calm(new.write, until)
                && self.by_session.has(new.write, old.write)
            {
                let evidence = Evidence { required: new.write, newer: new.write, shown: Some(old) };
                let summary = "an item's changes come out of order";
                report.refute(Promise::ChangeFeedOrder, || {
                    self.counterexample(summary, &evidence, &[first.page, second.page])
                });
            }
        }
    }
}
