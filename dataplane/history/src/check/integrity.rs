//! The checks that need no order: every value shown has a write to explain it, and the replicas agree.

use std::collections::BTreeSet;
use std::time::Duration;

use super::context::{Context, Fate, may_have_applied, sightings};
use crate::history::{Item, Key, Outcome, Replica, Value, item_id};
use crate::report::{Counterexample, Promise, Report, describe_item};

/// Voids the reads that it reports, so that the other checks can rely on every value having its write.
pub fn check_answers(context: &mut Context<'_>, report: &mut Report) {
    let history = context.history;
    report.tested(Promise::Integrity);
    for (index, operation) in history.operations.iter().enumerate() {
        if matches!(operation.outcome, Outcome::Malformed(_)) {
            report
                .refute(Promise::Integrity, || Counterexample::new(history, "an answer is malformed".into(), [index]));
        }
        for (item, value) in sightings(operation) {
            if let Some(value) = value
                && let Some(flaw) = flaw(context, operation.key, item, value, operation.end)
            {
                context.fates[index] = Fate::Void;
                let involved = [index].into_iter().chain(context.writers.get(&value).copied());
                let summary = format!("a read shows {}, {flaw}", describe_item(item, Some(value)));
                report.refute(Promise::Integrity, || Counterexample::new(history, summary, involved));
            }
        }
    }
}

pub fn check_replicas(context: &Context<'_>, report: &mut Report) {
    let history = context.history;
    let Some((first, others)) = history.replicas.split_first() else { return };
    let items = first.items.iter().map(|(&(key, item), stored)| ("", key, item, stored.value));
    let entries = first.conflicts.values().map(|entry| (" in its conflicts feed", entry.key, entry.item, entry.value));
    for (place, key, item, value) in items.chain(entries) {
        if let Some(flaw) = flaw(context, key, item, value, Duration::MAX) {
            let summary = format!("{} holds {key} {}{place}, {flaw}", first.name, describe_item(item, Some(value)));
            let writer = context.writers.get(&value).copied();
            report.refute(Promise::Integrity, || Counterexample::new(history, summary, writer));
        }
    }
    for other in others {
        report.tested(Promise::Convergence);
        if !first.agrees_with(other) {
            report.refute(Promise::Convergence, || difference(first, other));
        }
    }
}

/// Why the value cannot have been in this item by `seen`.
pub fn flaw(context: &Context<'_>, key: Key, item: Item, value: Value, seen: Duration) -> Option<&'static str> {
    let Some(writer) = context.writers.get(&value).map(|index| context.operation(*index)) else {
        return Some("which nobody wrote");
    };
    if writer.key != key
        || !writer.changes().iter().any(|change| (change.item(), change.value()) == (item, Some(value)))
    {
        Some("which was written to another item")
    } else if !may_have_applied(writer) {
        Some("whose write was answered with a status that says that it was not applied")
    } else {
        (writer.start > seen).then_some("before it was written")
    }
}

fn difference(left: &Replica, right: &Replica) -> Counterexample {
    let places: BTreeSet<_> = left.items.keys().chain(right.items.keys()).collect();
    let ids: BTreeSet<_> = left.conflicts.keys().chain(right.conflicts.keys()).collect();
    let item = places.into_iter().find(|place| left.items.get(place) != right.items.get(place));
    let id = ids.into_iter().find(|id| left.conflicts.get(*id) != right.conflicts.get(*id));
    let (subject, held) = match (item, id) {
        (Some(place @ &(key, item)), _) => {
            let held = [left, right].map(|replica| replica.items.get(place).map(|stored| stored.json.clone()));
            (format!("{key} {}", item_id(item)), held)
        }
        (None, id) => {
            let id = id.map_or("", String::as_str);
            let held = [left, right].map(|replica| {
                let entry = replica.conflicts.get(id)?;
                let verb = if entry.is_delete { "delete" } else { "write" };
                Some(format!("the {verb} of {} {}", entry.key, describe_item(entry.item, Some(entry.value))))
            });
            (format!("the conflict {id}"), held)
        }
    };
    let line = |(replica, held): (&Replica, Option<String>)| {
        format!("{} holds {}", replica.name, held.as_deref().unwrap_or("nothing"))
    };
    Counterexample {
        summary: format!("they differ on {subject}"),
        operations: Vec::new(),
        lines: [left, right].into_iter().zip(held).map(line).collect(),
    }
}
