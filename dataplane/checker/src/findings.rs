//! Judges the history of a run.

use anyhow::ensure;
use orrery_history::{History, Operation, Outcome, Promise, Report};
use orrery_model::ConsistencyLevel;

pub struct Findings {
    pub report: Report,
    pub level: ConsistencyLevel,
    pub seed: u64,
    pub requests: usize,
    /// Writes.
    pub acknowledged: usize,
    /// Writes whose outcome nobody learned.
    pub unknown: usize,
    /// Requests.
    pub refused: usize,
    pub failovers: u32,
    /// Those whose final states were compared.
    pub replicas: usize,
    /// The entries of the conflicts feed.
    pub conflicts: usize,
}

impl Findings {
    /// `unsettled` says why the final state could not be read.
    pub(crate) fn of(
        history: &History,
        seed: u64,
        failovers: u32,
        unsettled: Option<String>,
    ) -> anyhow::Result<Findings> {
        let count = |matches: fn(&Operation) -> bool| history.operations.iter().filter(|own| matches(own)).count();
        let acknowledged = count(|operation| operation.outcome == Outcome::Applied);
        let unknown = count(|operation| operation.outcome == Outcome::Unknown && !operation.changes().is_empty());
        let refused = count(|operation| matches!(operation.outcome, Outcome::Refused(_)));
        let (requests, replicas) = (history.operations.len(), history.replicas.len());
        let conflicts = history.replicas.first().map_or(0, |replica| replica.conflicts.len());

        let mut report = orrery_history::check(history);
        if let Some(reason) = unsettled {
            for promise in [Promise::Durability, Promise::Convergence, Promise::ChangeFeedCompleteness] {
                report.undecided(promise, format!("the account did not settle: {reason}"));
            }
        }
        ensure!(
            acknowledged > 0 || !report.passed(),
            "none of {requests} requests was an acknowledged write, so nothing was put to the test: see `orrery status`"
        );
        let level = history.level;
        Ok(Findings { report, level, seed, requests, acknowledged, unknown, refused, failovers, replicas, conflicts })
    }
}
