//! The change feed: what its readers were given, and whether that was everything.

use std::collections::HashSet;
use std::time::Duration;

use super::context::{Context, Fate, sightings};
use crate::history::{Action, Change, ITEMS, Key, Operation, Outcome, Value};
use crate::report::{Counterexample, Promise, Report, describe_item};

/// A value, and the operation that read it from a feed.
#[derive(Clone, Copy)]
pub struct Listing {
    pub page: usize,
    pub value: Value,
}

fn pages<'a>(
    context: &Context<'a>,
    operations: &[usize],
    all_versions: bool,
) -> impl Iterator<Item = (usize, &'a Operation)> {
    let operations = operations.iter().map(|index| (*index, context.operation(*index)));
    operations.filter(move |(_, operation)| operation.action == Action::Feed { all_versions })
}

/// Each value that a feed listed, with the one that it listed next for the same item, among those that `count`.
/// A value may come twice in a row, since a failover issues items again.
pub fn successions(context: &Context<'_>, operations: &[usize], counts: impl Fn(Value) -> bool) -> Vec<[Listing; 2]> {
    let mut successions = Vec::new();
    for all_versions in [false, true] {
        let mut last: [Option<Listing>; ITEMS] = [None; ITEMS];
        for (page, operation) in pages(context, operations, all_versions) {
            for (item, value) in sightings(operation) {
                let Some(value) = value.filter(|value| counts(*value)) else { continue };
                let listing = Listing { page, value };
                if let Some(previous) = last[item].replace(listing).filter(|previous| previous.value != value) {
                    successions.push([previous, listing]);
                }
            }
        }
    }
    successions
}

/// Judges the feeds that were read to their end after the account had settled.
pub fn check_completeness(context: &Context<'_>, key: Key, operations: &[usize], report: &mut Report) {
    let Some(settled) = context.history.settled else { return };
    for all_versions in [false, true] {
        let pages: Vec<(usize, &Operation)> = pages(context, operations, all_versions).collect();
        let (Some(&(_, opening)), Some(&(closing, last))) = (pages.first(), pages.last()) else { continue };
        if last.outcome != Outcome::CaughtUp || last.start < settled {
            continue;
        }
        report.tested(Promise::ChangeFeedCompleteness);
        let listed: Vec<_> = pages.iter().flat_map(|(_, page)| sightings(page)).collect();
        // The feed of all versions owes only the writes that began after it was opened.
        let is_owed = |write: &Operation| !all_versions || write.start > opening.end;
        let mut refute = |summary: String, write: Option<usize>| {
            let involved = write.into_iter().chain([closing]);
            report.refute(Promise::ChangeFeedCompleteness, || Counterexample::new(context.history, summary, involved));
        };

        for (item, value) in context.final_state(key).into_iter().flatten().enumerate() {
            let Some(&writer) = value.and_then(|value| context.writers.get(&value)) else { continue };
            let newest = listed.iter().rev().find(|(listed, _)| *listed == item).map(|(_, value)| *value);
            if is_owed(context.operation(writer)) && newest != Some(value) {
                let newest = newest.map_or_else(|| "nothing".to_owned(), |newest| describe_item(item, newest));
                let held = describe_item(item, value);
                refute(
                    format!("{key} ends with {held}, but the last that a feed listed for it is {newest}"),
                    Some(writer),
                );
            }
        }
        if !all_versions {
            continue;
        }

        let values: HashSet<Value> = listed.iter().filter_map(|(_, value)| *value).collect();
        let mut deletes_unclaimed = [0_usize; ITEMS];
        listed.iter().filter(|(_, value)| value.is_none()).for_each(|(item, _)| deletes_unclaimed[*item] += 1);
        let confirmed = confirmed_writes(context, operations);
        for (index, change) in confirmed.into_iter().filter(|(index, _)| is_owed(context.operation(*index))) {
            let unclaimed = &mut deletes_unclaimed[change.item()];
            let is_listed = match change.value() {
                Some(value) => values.contains(&value),
                None => unclaimed.checked_sub(1).inspect(|left| *unclaimed = *left).is_some(),
            };
            if !is_listed {
                refute(format!("the feed of all versions of {key} never lists \"{change}\""), Some(index));
            }
        }
    }
}

/// The changes that are known to have entered the confirmed log, with their operations.
fn confirmed_writes(context: &Context<'_>, operations: &[usize]) -> Vec<(usize, Change)> {
    let changes =
        operations.iter().flat_map(|&index| context.operation(index).changes().iter().map(move |c| (index, *c)));
    if context.history.resolution.is_none() {
        return changes.filter(|(index, _)| context.is_acknowledged(*index)).collect();
    }
    // A write to one of several regions may lose, so only the other feed can vouch for it, and only if no failover
    // had the verdict given again.
    let listed = pages(context, operations, false).flat_map(|(_, page)| sightings(page));
    let listed: HashSet<Value> = listed.filter_map(|(_, value)| value).collect();
    let is_final = |index: usize| {
        context.fates[index] == Fate::Stands && !context.any_offline(context.operation(index).start, Duration::MAX)
    };
    changes
        .filter(|(index, change)| change.value().is_some_and(|value| listed.contains(&value)) && is_final(*index))
        .collect()
}
