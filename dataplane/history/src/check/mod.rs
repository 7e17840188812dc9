//! Judges a history, one logical partition at a time.

mod bits;
mod context;
mod events;
mod feed;
mod integrity;
mod lag;
mod linearizability;
mod models;
mod multi_write;
mod order;
mod shrink;
mod single_write;
mod stranded;

use std::collections::BTreeMap;

use self::context::{Context, Fate};
use self::events::Events;
use crate::history::{History, Key};
use crate::report::{ConsistencyModel, Report};

/// Judging a logical partition takes up to cubic time in its operations. The workload stays far below this.
const OPERATIONS_PER_KEY_MAX: usize = 1024;

/// Holds every answer to the promises of the level that it was asked at, and the history to each consistency model.
/// It needs no clock, so it is deterministic.
pub fn check(history: &History) -> Report {
    let mut report = Report::default();
    let mut context = Context::new(history);
    integrity::check_answers(&mut context, &mut report);
    integrity::check_replicas(&context, &mut report);
    if history.resolution.is_none() {
        stranded::decide_fates(&mut context, &mut report);
    }
    let mut by_key: BTreeMap<Key, Vec<usize>> = BTreeMap::new();
    for (index, operation) in history.operations.iter().enumerate() {
        if context.fates[index] == Fate::Void {
            continue;
        }
        by_key.entry(operation.key).or_default().push(index);
        if context.is_acknowledged(index) {
            context.acknowledged.entry(context.partition(operation.key)).or_default().push(index);
        }
    }
    for (key, operations) in by_key {
        let promises = context.promises(&operations);
        for promise in &promises {
            report.tested(*promise);
        }
        if operations.len() > OPERATIONS_PER_KEY_MAX {
            let reason = format!("{key} has more than {OPERATIONS_PER_KEY_MAX} operations");
            promises.iter().for_each(|promise| report.undecided(*promise, reason.clone()));
            for model in ConsistencyModel::ALL {
                models::tested(history, model, &mut report).doubt(reason.clone());
            }
        } else {
            let events = Events::new(&context, key, &operations);
            match history.resolution {
                Some(resolution) => multi_write::check(&context, resolution, key, &operations, &mut report),
                None => single_write::check(&events, &operations, &mut report),
            }
            models::check(&events, &operations, &mut report);
        }
        feed::check_completeness(&context, key, &operations, &mut report);
    }
    models::carry_over(&mut report);
    report
}
