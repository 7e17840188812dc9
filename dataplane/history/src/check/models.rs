//! Holds one logical partition against the consistency models, whether or not the account's level promises them.
//!
//! Each request is a transaction. The writes take part, and the reads at the account's level that no failover excuses.

use orrery_model::ConsistencyLevel::{BoundedStaleness, Session, Strong};

use super::events::{Events, Kind, MISSES_A_CAUSE, NOT_IN_REAL_TIME, Source};
use super::multi_write;
use super::order::{Contradiction, Order, Shape};
use crate::history::{History, Outcome};
use crate::report::ConsistencyModel::{self, Causal, Sequential, StrictSerializable};
use crate::report::{ModelVerdict, Report, Verdict};

/// The strongest model that the level gives, which implies the weaker ones. `docs/check.md` has the reasons.
fn strongest_promised(history: &History) -> Option<ConsistencyModel> {
    match (history.level, history.resolution) {
        (Strong, None) => Some(StrictSerializable),
        (BoundedStaleness, None) if history.regions.len() == 1 => Some(StrictSerializable),
        (Session, None) => Some(Sequential),
        (Session, Some(_)) => Some(Causal),
        _ => None,
    }
}

/// The verdict so far.
pub fn tested<'a>(history: &History, model: ConsistencyModel, report: &'a mut Report) -> &'a mut Verdict {
    let promised = Some(model) <= strongest_promised(history);
    &mut report.models.entry(model).or_insert(ModelVerdict { promised, verdict: Verdict::Kept }).verdict
}

pub fn check(all: &Events<'_>, operations: &[usize], report: &mut Report) {
    let history = all.context.history;
    let takes_part = |source: &Source<'_>| match source.kind {
        Kind::Write => true,
        Kind::Read => source.operation.level >= history.level && !source.excused,
        Kind::FeedPage => false,
    };
    if !all.sources.iter().any(|source| takes_part(source) && matches!(source.operation.outcome, Outcome::Saw(_))) {
        return;
    }
    let mut included: Vec<bool> = all.sources.iter().map(takes_part).collect();
    included.resize(all.events.len(), false);

    for model in ConsistencyModel::ALL {
        let verdict = tested(history, model, report);
        if verdict.is_final() {
            continue;
        }
        if let (Causal, Some(resolution)) = (model, history.resolution) {
            multi_write::check_causality(all.context, resolution, operations, verdict);
            continue;
        }
        match infer(all, model, &included) {
            Ok(order) if model == StrictSerializable => all.linearize(&order, &included, verdict),
            Ok(_) => {}
            Err(Contradiction) => verdict.refute(|| {
                let summary = match model {
                    Causal => MISSES_A_CAUSE,
                    Sequential => "no order of these operations respects each session's own",
                    StrictSerializable => NOT_IN_REAL_TIME,
                };
                all.counterexample(summary, &all.shrink(&included, |part| infer(all, model, part).is_err()))
            }),
        }
    }
}

fn infer<'a>(all: &'a Events<'_>, model: ConsistencyModel, included: &[bool]) -> Result<Order<'a>, Contradiction> {
    let precedes = |earlier: usize, later: usize| {
        all.sources[earlier].operation.session == all.sources[later].operation.session
            || model == StrictSerializable && all.events[earlier].end < all.events[later].start
    };
    let shape = if model == Causal { Shape::Partial } else { Shape::Total };
    Order::infer(&all.events, included, shape, precedes, [])
}

/// What refutes a model refutes the stronger ones, even where these have excused one of its operations.
pub fn carry_over(report: &mut Report) {
    let mut weaker = None;
    for ModelVerdict { verdict, .. } in report.models.values_mut() {
        if let Some(counterexample) = weaker.filter(|_| verdict.counterexample().is_none()) {
            *verdict = Verdict::Broken(counterexample);
        }
        weaker = verdict.counterexample().cloned();
    }
}
