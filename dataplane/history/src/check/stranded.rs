//! Finds the writes that a failover undid in an account with one write region.
//!
//! Below Strong, a hub that goes offline strands the writes that it had not shipped. They reach the conflicts feed when
//! it returns, so the feed tells which they were. Those writes, and the reads that showed them, are outside the
//! promises. Under Strong only a write that was not acknowledged can be undone, and nothing records it, though a weaker
//! read may have shown it. Every other write is held to them, whichever hub took it.

use std::time::Duration;

use orrery_model::ConsistencyLevel;

use super::{Context, Fate, may_have_applied};
use crate::history::{Change, Operation, Outcome};
use crate::report::{Counterexample, Promise, Report};

pub fn decide_fates(context: &mut Context<'_>, report: &mut Report) {
    let history = context.history;
    let replica = history.replicas.first();
    let entries = || replica.into_iter().flat_map(|replica| replica.conflicts.values());

    for entry in entries().filter(|entry| !entry.is_delete) {
        let Some(&index) = context.writers.get(&entry.value) else { continue };
        let write = context.operation(index);
        // A write that shows in the final state was not undone, whatever the feed says.
        let shows = |change: &Change| {
            change.value().is_some()
                && context.final_state(write.key).and_then(|all| all[change.item()]) == change.value()
        };
        if !may_have_applied(write) || write.changes().iter().any(shows) {
            continue;
        }
        if !may_be_stranded(context, write) {
            let excuse = match history.level {
                ConsistencyLevel::Strong => "the account is Strong",
                _ => "its region was never offline afterwards",
            };
            let summary = format!("a write was undone and put in the conflicts feed, although {excuse}");
            report.refute(Promise::Durability, || Counterexample::new(history, summary, [index]));
        }
        context.fates[index] = Fate::Undone;
    }

    for (index, write) in history.operations.iter().enumerate() {
        let at_risk = context.is_offline(write.region, write.start, Duration::MAX) && may_be_stranded(context, write);
        if !at_risk || !may_have_applied(write) || context.fates[index] != Fate::Stands {
            continue;
        }
        // The entry of a delete names the version that was deleted, which does not single out the request.
        let may_be_listed = |change: &Change| {
            let of_item = |entry: &&crate::ConflictEntry| (entry.key, entry.item) == (write.key, change.item());
            let mut deletes = entries().filter(|entry| entry.is_delete).filter(of_item);
            change.value().is_none() && deletes.any(|entry| change.expected().is_none_or(|value| value == entry.value))
        };
        let leaves_no_trace = write.outcome != Outcome::Applied || context.never_returned(write.region);
        if replica.is_none() || leaves_no_trace || write.changes().iter().all(may_be_listed) {
            context.fates[index] = Fate::Doubtful;
        }
    }
}

fn may_be_stranded(context: &Context<'_>, write: &Operation) -> bool {
    write.outcome != Outcome::Applied
        || context.history.level < ConsistencyLevel::Strong
            && context.is_offline(write.region, write.start, Duration::MAX)
}
