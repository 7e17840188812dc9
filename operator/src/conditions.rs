//! Keeps a resource's conditions, and tells each change of them as an event.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use orrery_crds::Condition;

use crate::api::Event;

pub const ACCEPTED: &str = "Accepted";
pub const READY: &str = "Ready";
pub const PROGRESSING: &str = "Progressing";
pub const DEGRADED: &str = "Degraded";

/// What a pass found out about one condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub holds: bool,
    pub reason: &'static str,
    pub message: String,
}

impl Verdict {
    pub fn yes(reason: &'static str, message: impl Into<String>) -> Verdict {
        Verdict { holds: true, reason, message: message.into() }
    }

    pub fn no(reason: &'static str, message: impl Into<String>) -> Verdict {
        Verdict { holds: false, ..Verdict::yes(reason, message) }
    }

    pub fn valid() -> Verdict {
        Verdict::yes("Valid", "the spec is valid")
    }
}

pub fn set(conditions: &mut Vec<Condition>, kind: &str, verdict: Verdict, generation: Option<i64>) {
    let status = if verdict.holds { "True" } else { "False" };
    let old = conditions.iter_mut().find(|condition| condition.kind == kind);
    let since = old.as_ref().filter(|old| old.status == status).map(|old| old.last_transition_time.clone());
    let new = Condition {
        kind: kind.into(),
        status: status.into(),
        reason: verdict.reason.into(),
        message: verdict.message,
        observed_generation: generation,
        last_transition_time: since.unwrap_or_else(|| Time(jiff::Timestamp::now())),
    };
    match old {
        Some(old) => *old = new,
        None => conditions.push(new),
    }
}

pub fn holds(conditions: &[Condition], kind: &str) -> bool {
    conditions.iter().any(|condition| condition.kind == kind && condition.status == "True")
}

/// Bad news is told when its reason changes, a refusal for each generation, and good news only after bad.
pub fn events(old: &[Condition], new: &[Condition]) -> Vec<Event> {
    let event = |condition: &Condition| {
        let before = old.iter().find(|before| before.kind == condition.kind);
        let (kind, holds) = (condition.kind.as_str(), condition.status == "True");
        let is_new = before.is_none_or(|before| {
            before.reason != condition.reason
                || (kind == ACCEPTED && !holds && before.observed_generation != condition.observed_generation)
        });
        let is_repeated = kind == READY && !self::holds(new, ACCEPTED) && !holds;
        let is_warning = match kind {
            DEGRADED => holds,
            ACCEPTED => !holds,
            READY => !holds && !["Starting", "WaitingForAccount"].contains(&condition.reason.as_str()),
            _ => false,
        };
        let is_worth_telling = is_warning || kind == READY || before.is_some();
        let event = Event { is_warning, reason: condition.reason.clone(), note: condition.message.clone() };
        (is_new && is_worth_telling && !is_repeated).then_some(event)
    };
    new.iter().filter_map(event).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(old: &[Condition], kind: &str, verdict: Verdict, generation: i64) -> (Vec<Condition>, Vec<Event>) {
        let mut new = old.to_vec();
        set(&mut new, kind, verdict, Some(generation));
        let events = events(old, &new);
        (new, events)
    }

    #[test]
    fn a_condition_keeps_its_time_until_it_flips() {
        let (first, _) = after(&[], READY, Verdict::no("Starting", "1 of 4"), 1);
        let (second, _) = after(&first, READY, Verdict::no("Starting", "3 of 4"), 1);
        assert_eq!(second[0].last_transition_time, first[0].last_transition_time);
        assert_eq!(second[0].message, "3 of 4");
    }

    #[test]
    fn a_refusal_is_told_once_for_each_edit() {
        let (valid, told) = after(&[], ACCEPTED, Verdict::valid(), 1);
        assert_eq!(told, []);
        let (refused, told) = after(&valid, ACCEPTED, Verdict::no("Invalid", "fix it"), 2);
        assert_eq!(told, [Event::warning("Invalid", "fix it")]);
        assert_eq!(after(&refused, ACCEPTED, Verdict::no("Invalid", "fix it"), 2).1, []);
        assert_eq!(after(&refused, ACCEPTED, Verdict::no("Invalid", "still"), 3).1.len(), 1);
    }
}
