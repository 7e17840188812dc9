//! The classic histories that tell the consistency models apart, and which models each level gives.

use std::collections::BTreeSet;

use orrery_history::ConsistencyModel::{self, Causal, Sequential, StrictSerializable};
use orrery_history::{Change, Outcome, Report, Resolution, Value, check};
use orrery_model::ConsistencyLevel::{BoundedStaleness, ConsistentPrefix, Eventual, Session, Strong};

use crate::executions::{run, seeds};
use crate::model::Flaw;
use crate::story::{EAST, LATEST, Story, WEST, put, story};

fn refuted(report: &Report) -> impl Iterator<Item = ConsistencyModel> {
    report.models.iter().filter(|(_, own)| own.verdict.counterexample().is_some()).map(|(model, _)| *model)
}

fn names(story: Story) -> Vec<&'static str> {
    check(&story.history).models.values().map(|own| own.verdict.name(own.promised)).collect()
}

/// Tells the story with one write region and with two, at a level that promises no model. `weakest` and the models
/// above it must be refuted, the former by all of the story's operations.
#[track_caller]
fn assert_refutes(weakest: ConsistencyModel, tell: impl Fn(Story) -> Story) {
    for start in [story(Eventual), story(Eventual).resolving(LATEST)] {
        let history = tell(start).history;
        let report = check(&history);
        assert!(refuted(&report).eq(ConsistencyModel::ALL.into_iter().filter(|model| *model >= weakest)), "{report}");
        let found = report.models[&weakest].verdict.counterexample().unwrap();
        assert_eq!(found.operations.len(), history.operations.len(), "{report}");
        assert!(report.passed(), "{report}");
    }
}

#[test]
fn another_sessions_stale_read_refutes_only_strict_serializability() {
    assert_refutes(StrictSerializable, |start| start.put(0, 1).by(1, WEST).reads(0, 0));
    assert_eq!(names(story(Eventual).put(0, 1).by(1, WEST).reads(0, 1)), ["unrefuted"; 3]);
}

#[test]
fn two_sessions_that_each_miss_the_others_write_are_causal_but_not_sequential() {
    assert_refutes(Sequential, |start| start.put(0, 1).reads(1, 0).by(1, EAST).put(1, 2).by(1, WEST).reads(0, 0));
}

#[test]
fn two_readers_that_see_independent_writes_in_opposite_orders_are_causal_but_not_sequential() {
    assert_refutes(Sequential, |start| {
        let written = start.put(0, 1).by(1, EAST).put(1, 2);
        written.by(2, EAST).sees([1, 0, 0]).by(3, WEST).sees([0, 2, 0])
    });
}

#[test]
fn a_lost_update_and_a_write_skew_are_causal_but_not_sequential() {
    let start = story(Session).resolving(LATEST).write(&[put(0, 1), put(1, 2)]);
    let replace = |item, value, old| [Change::Replace { item, value: Value(value), expected: Some(Value(old)) }];
    let lost_update = start.clone().write(&replace(0, 3, 1)).by(1, WEST).reads(0, 1).write(&replace(0, 4, 1));
    assert_eq!(names(lost_update), ["kept", "refuted", "refuted"]);
    let skew = start.put(0, 3).sees([3, 2, 0]).by(1, WEST).put(1, 4).sees([1, 4, 0]);
    assert_eq!(names(skew), ["kept", "refuted", "refuted"]);
}

#[test]
fn an_effect_that_shows_without_its_cause_refutes_every_model() {
    assert_refutes(Causal, |start| {
        let answered = start.put(0, 1).by(1, EAST).reads(0, 1).put(1, 2);
        answered.by(2, WEST).reads(1, 2).reads(0, 0)
    });
    assert_refutes(Causal, |start| start.put(0, 1).put(0, 2).by(0, WEST).reads(0, 1));
    assert_refutes(Causal, |start| start.write(&[put(0, 1), put(1, 2)]).by(1, WEST).sees([1, 0, 0]));
}

#[test]
fn a_write_that_timed_out_is_the_cause_of_nothing_until_it_is_seen() {
    let start = story(Session).attempt(put(0, 1), Outcome::Unknown).reads(0, 0).reads(0, 1);
    assert_eq!(names(start.clone()), ["kept", "kept", "unrefuted"]);
    assert_eq!(names(start.reads(0, 0)), ["broken", "broken", "refuted"]);
}

#[test]
fn a_write_that_loses_a_conflict_may_give_way_to_one_that_its_session_had_seen() {
    let start = story(Session).resolving(Resolution::Feed).put(0, 1).by(1, EAST).reads(0, 1);
    let overwritten = start.by(1, WEST).put(0, 2).reads(0, 1);
    assert_eq!(names(overwritten.clone().ends([1, 0, 0], &[2])), ["kept", "refuted", "refuted"]);
    assert_eq!(names(overwritten.ends([2, 0, 0], &[])), ["broken", "refuted", "refuted"]);
}

#[test]
fn weaker_reads_and_stranded_writes_take_no_part() {
    let weaker = story(Strong).put(0, 1).reads(0, 1).reads(0, 0).but(|read| read.level = Eventual);
    assert_eq!(names(weaker), ["kept"; 3]);
    let stranded = story(Session).put(0, 1).reads(0, 1).outage(EAST).by(0, WEST).put(1, 2).sees([0, 2, 0]);
    assert_eq!(names(stranded.ends([0, 2, 0], &[1])), ["kept", "kept", "unrefuted"]);
}

#[test]
fn a_counterexample_fails_the_check_only_if_the_level_promises_the_model() {
    let stale = |start: Story| start.put(0, 1).by(1, EAST).reads(0, 0);
    let alone = story(BoundedStaleness).with(|history| history.regions.truncate(1));
    assert_eq!(names(stale(story(Strong))), ["kept", "kept", "broken"]);
    assert_eq!(names(stale(alone)), ["kept", "kept", "broken"]);

    let mut report = check(&stale(story(Session)).history);
    let expected = "
within a logical partition:
kept       causal consistency
kept       sequential consistency
refuted    strict serializability (not promised): no order of these operations respects real time
             0.000000..0.100000 s  session 0 in East, k0: upsert a=1 -> done
             1.000000..1.100000 s  session 1 in East, k0: read a at Session -> no a
";
    assert!(report.passed() && report.to_string().ends_with(expected), "{report}");
    report.models.get_mut(&StrictSerializable).unwrap().promised = true;
    assert!(!report.passed() && report.to_string().contains("BROKEN     strict serializability: "), "{report}");
}

#[test]
fn a_correct_account_refutes_exactly_the_models_that_its_level_does_not_promise() {
    for (level, resolution, strongest) in [
        (Strong, None, Some(StrictSerializable)),
        (BoundedStaleness, None, None),
        (Session, None, Some(Sequential)),
        (ConsistentPrefix, None, None),
        (Eventual, None, None),
        (BoundedStaleness, Some(LATEST), None),
        (Session, Some(LATEST), Some(Causal)),
        (Session, Some(Resolution::Feed), Some(Causal)),
        (ConsistentPrefix, Some(LATEST), None),
        (Eventual, Some(LATEST), None),
    ] {
        let mut found = BTreeSet::new();
        for seed in seeds() {
            let report = check(&run(seed, level, resolution, None));
            let is_as_promised = report.models.iter().all(|(model, own)| own.promised == (Some(*model) <= strongest));
            assert!(is_as_promised && report.passed(), "seed {seed} at {level} with {resolution:?}:\n{report}");
            found.extend(refuted(&report));
        }
        let unpromised = ConsistencyModel::ALL.into_iter().filter(|model| Some(*model) > strongest);
        assert_eq!(found, unpromised.collect(), "at {level} with {resolution:?}");
    }
}

#[test]
fn a_flawed_account_breaks_the_models_that_its_level_promises() {
    for (flaw, level, resolution, model) in [
        (Flaw::ReadsDoNotWait, Strong, None, StrictSerializable),
        (Flaw::ReadsDoNotWait, Session, None, Sequential),
        (Flaw::ReadsDoNotWait, Session, None, Causal),
        (Flaw::OneItemLags, Session, None, Causal),
        (Flaw::ReadsDoNotWait, Session, Some(LATEST), Causal),
        (Flaw::WritesDoNotWait, Session, Some(LATEST), Causal),
    ] {
        let is_caught = (0..200).any(|seed| {
            let own = &check(&run(seed, level, resolution, Some(flaw))).models[&model];
            own.verdict.name(own.promised) == "broken"
        });
        assert!(is_caught, "{flaw:?} at {level} with {resolution:?} never breaks {model}");
    }
}
