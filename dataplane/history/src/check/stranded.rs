//! Finds the writes that a failover undid in an account with one write region.
//!
//! Below Strong, a hub that goes offline strands the writes that it had not shipped. They reach the conflicts feed when
//! it returns, so the feed tells which they were. Those writes, and the reads that showed them, are outside the
//! promises, provided that they were within the [`Lag`]. Under Strong only a write that was not acknowledged can be
//! undone, and nothing records it, though a weaker read may have shown it. Every other write is held to the promises,
//! whichever hub took it.

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_model::ConsistencyLevel::{BoundedStaleness, Strong};

use super::context::{Context, Fate, Partition, may_have_applied};
use super::lag::Lag;
use crate::history::{Change, ConflictEntry, Operation, Outcome, Region, Staleness};
use crate::report::{Counterexample, Promise, Report};

pub fn decide_fates(context: &mut Context<'_>, report: &mut Report) {
    let history = context.history;
    let entries = history.replicas.iter().take(1).flat_map(|replica| replica.conflicts.values());
    let deletes: Vec<&ConflictEntry> = entries.filter(|entry| entry.is_delete).collect();
    for (index, write) in history.operations.iter().enumerate().filter(|(_, write)| may_have_applied(write)) {
        context.fates[index] = apparent_fate(context, write, &deletes);
    }

    // From the end, since each write that turns out to have survived vouches for those before it.
    let mut lag = Lag::new(context);
    for (index, write) in history.operations.iter().enumerate().rev() {
        match context.fates[index] {
            Fate::Undone if history.level == Strong && write.outcome == Outcome::Applied => {
                let summary = "a write was undone and put in the conflicts feed, although the account is Strong";
                report.refute(Promise::Durability, || Counterexample::new(history, summary.into(), [index]));
            }
            Fate::Undone => {
                if let Some(proof) = lag.rule_out(context, index) {
                    report.refute(Promise::Durability, || proof.counterexample(context, index));
                }
            }
            Fate::Doubtful if lag.rule_out(context, index).is_some() => {
                context.fates[index] = Fate::Stands;
                lag.note_survivor(context, index);
            }
            _ => {}
        }
    }
    if let Some(staleness) = history.staleness.filter(|_| history.level == BoundedStaleness) {
        check_bounds(context, &lag, staleness, report);
    }
}

/// What the final state and the outages say of a write, before the lag is considered.
fn apparent_fate(context: &Context<'_>, write: &Operation, deletes: &[&ConflictEntry]) -> Fate {
    let (state, is_acknowledged) = (context.final_state(write.key), write.outcome == Outcome::Applied);
    let mut stored = write.changes().iter().filter_map(|change| Some((change.item(), change.value()?)));
    // A write that shows in the final state was not undone, whatever the feed says.
    if stored.clone().any(|(item, value)| state.is_some_and(|state| state[item] == Some(value))) {
        return Fate::Stands;
    }
    if stored.any(|(_, value)| context.is_in_conflicts_feed(value)) {
        return Fate::Undone;
    }
    // The entry of a delete names the version that was deleted, which does not single out the request.
    let may_be_listed = |change: &Change| {
        let mut of_item = deletes.iter().filter(|entry| (entry.key, entry.item) == (write.key, change.item()));
        change.value().is_none() && of_item.any(|entry| change.expected().is_none_or(|value| value == entry.value))
    };
    let at_risk = context.is_offline(write.region, write.start, Duration::MAX)
        && (!is_acknowledged || context.history.level < Strong);
    let leaves_no_trace = state.is_none() || !is_acknowledged || context.never_returned(write.region);
    if at_risk && (leaves_no_trace || write.changes().iter().all(may_be_listed)) {
        Fate::Doubtful
    } else {
        Fate::Stands
    }
}

/// A hub takes no write that would leave an online region more than K writes or T behind. So those bound what it
/// strands, as long as one such region stays online. None does if a failover is forced to the only other, offline one.
///
/// T is counted back from the hub's last write, since a hub that is cut off may throttle for any time before it is lost.
fn check_bounds(context: &Context<'_>, lag: &Lag, staleness: Staleness, report: &mut Report) {
    let history = context.history;
    let mut failovers: BTreeMap<(Region, Duration, Partition), Vec<usize>> = BTreeMap::new();
    for (index, write) in history.operations.iter().enumerate() {
        if context.fates[index] == Fate::Undone && write.outcome == Outcome::Applied {
            let outages = history.outages.iter().filter(|own| own.region == write.region && own.until >= write.start);
            if let Some(lost) = outages.map(|outage| outage.from).min().filter(|from| *from > write.end) {
                failovers.entry((write.region, lost, context.partition(write.key))).or_default().push(index);
            }
        }
    }
    for ((hub, lost, _), writes) in failovers {
        let first = writes.iter().copied().min_by_key(|index| context.operation(*index).end);
        let (Some(first), Some(&last)) = (first, writes.last()) else { continue };
        let decided = lag.decided_by(context, last).max(lost);
        if (0..history.regions.len()).all(|region| region == hub || context.is_offline(region, lost, decided)) {
            continue;
        }
        report.tested(Promise::StrandedBound);
        let Staleness { writes_max, age_max } = staleness;
        let span = context.operation(last).start.saturating_sub(context.operation(first).end);
        let summary = if span > age_max {
            format!("a failover stranded writes that are {span:.3?} apart, and T is {age_max:?}")
        } else if writes.len() as u64 > writes_max {
            format!("a failover stranded {} writes, from the first to the second, and K is {writes_max}", writes.len())
        } else {
            continue;
        };
        report.refute(Promise::StrandedBound, || Counterexample::new(history, summary, [first, last]));
    }
}
