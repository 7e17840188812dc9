//! Judges the history, and prints what was found.

use std::process::ExitCode;

use anyhow::ensure;
use orrery_history::{History, ModelVerdict, Operation, Outcome, Promise, Verdict};
use serde_json::{Value, json};

use crate::say;

/// What the history does not say of the run.
pub struct Run {
    pub seed: u64,
    pub failovers: u32,
    /// Why the final state could not be read.
    pub unsettled: Option<String>,
}

pub fn announce(history: &History, run: &Run, as_json: bool) -> anyhow::Result<ExitCode> {
    let count = |matches: fn(&Operation) -> bool| history.operations.iter().filter(|own| matches(own)).count();
    let acknowledged = count(|operation| operation.outcome == Outcome::Applied);
    let unknown = count(|operation| operation.outcome == Outcome::Unknown && !operation.changes().is_empty());
    let refused = count(|operation| matches!(operation.outcome, Outcome::Refused(_)));
    let (requests, replicas) = (history.operations.len(), history.replicas.len());
    let conflicts = history.replicas.first().map_or(0, |replica| replica.conflicts.len());

    let mut report = orrery_history::check(history);
    if let Some(reason) = &run.unsettled {
        for promise in [Promise::Durability, Promise::Convergence, Promise::ChangeFeedCompleteness] {
            report.undecided(promise, format!("the account did not settle: {reason}"));
        }
    }
    ensure!(
        acknowledged > 0 || !report.passed(),
        "none of {requests} requests was an acknowledged write, so nothing was put to the test: see `orrery status`"
    );

    let Run { seed, failovers, .. } = run;
    if as_json {
        let verdicts = report.verdicts.iter();
        let verdicts: Value = verdicts
            .map(|(promise, verdict)| to_json(json!({"promise": promise.to_string()}), true, verdict))
            .collect();
        // Apart from the verdicts, all of which a script may expect to be `kept`.
        let models = report.models.iter().map(|(model, ModelVerdict { promised, verdict })| {
            to_json(json!({"model": model.to_string(), "promised": promised}), *promised, verdict)
        });
        let summary = json!({
            "passed": report.passed(), "level": history.level, "seed": seed, "requests": requests,
            "acknowledgedWrites": acknowledged, "unknownWrites": unknown, "refusedRequests": refused,
            "failovers": failovers, "replicas": replicas, "conflicts": conflicts, "verdicts": verdicts,
            "models": models.collect::<Value>(),
        });
        say(format_args!("{summary:#}"));
    } else {
        say(format_args!("{report}"));
        say(format_args!("requests: {requests}, of which {refused} were refused"));
        say(format_args!(
            "writes: {acknowledged} acknowledged, {unknown} of unknown outcome, {conflicts} in the conflicts feed"
        ));
        say(format_args!("failovers: {failovers}, replicas compared: {replicas}"));
    }
    Ok(if report.passed() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Adds the verdict to the fields that name its subject.
fn to_json(mut entry: Value, promised: bool, verdict: &Verdict) -> Value {
    entry["verdict"] = verdict.name(promised).into();
    match verdict {
        Verdict::Kept => {}
        Verdict::Undecided(reason) => entry["reason"] = json!(reason),
        Verdict::Broken(found) => {
            (entry["reason"], entry["counterexample"]) = (json!(found.summary), json!(found.lines))
        }
    }
    entry
}
