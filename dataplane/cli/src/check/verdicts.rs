//! Prints what a check has found.

use orrery_checker::Findings;
use orrery_history::{ModelVerdict, Verdict};
use serde_json::{Value, json};

use crate::terminal::TERMINAL;

pub fn print(findings: &Findings, as_json: bool) {
    let Findings { report, level, seed, requests, acknowledged, unknown, refused, failovers, replicas, conflicts } =
        findings;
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
            "passed": report.passed(), "level": level, "seed": seed, "requests": requests,
            "acknowledgedWrites": acknowledged, "unknownWrites": unknown, "refusedRequests": refused,
            "failovers": failovers, "replicas": replicas, "conflicts": conflicts, "verdicts": verdicts,
            "models": models.collect::<Value>(),
        });
        TERMINAL.say(format_args!("{summary:#}"));
    } else {
        TERMINAL.say(format_args!("{report}"));
        TERMINAL.say(format_args!("requests: {requests}, of which {refused} were refused"));
        TERMINAL.say(format_args!(
            "writes: {acknowledged} acknowledged, {unknown} of unknown outcome, {conflicts} in the conflicts feed"
        ));
        TERMINAL.say(format_args!("failovers: {failovers}, replicas compared: {replicas}"));
    }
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
