//! A counterexample proves the violation, and no part of it does.

use orrery_history::{Change, ConsistencyModel, Counterexample, History, Operation, Promise, Report, check};
use orrery_model::ConsistencyLevel::{ConsistentPrefix, Eventual, Session, Strong};

use crate::executions::{run, seeds};
use crate::model::Flaw;
use crate::oracle::{Precedes, has_legal_order, is_write};
use crate::story::{EAST, LATEST, Story, WEST, put, story};

fn in_real_time(first: &Operation, second: &Operation) -> bool {
    first.end < second.start
}

fn as_prefixes(first: &Operation, second: &Operation) -> bool {
    in_real_time(first, second) && is_write(second)
}

fn in_session(first: &Operation, second: &Operation) -> bool {
    first.session == second.session && first.level == Session && second.level == Session
}

#[track_caller]
fn assert_minimal(seed: u64, history: &History, found: &Counterexample, precedes: Precedes) {
    assert!(!has_legal_order(history, &found.operations, precedes), "seed {seed}: this is legal: {found:#?}");
    for position in 0..found.operations.len() {
        let mut rest = found.operations.clone();
        rest.remove(position);
        assert!(has_legal_order(history, &rest, precedes), "seed {seed}: line {position} is needless: {found:#?}");
    }
}

/// Judges the counterexamples of the first seeds that have one, and returns the greatest length.
#[track_caller]
fn judge_counterexamples(
    history: impl Fn(u64) -> History,
    pick: impl Fn(&Report) -> Option<&Counterexample>,
    precedes: Precedes,
) -> usize {
    let judge = |seed| {
        let history = history(seed);
        let found = pick(&check(&history))?.clone();
        assert_minimal(seed, &history, &found, precedes);
        Some(found.operations.len())
    };
    // The oracle knows no failovers, which only odd seeds have.
    let lengths = (0..seeds().end * 25).step_by(2).filter_map(judge).take(seeds().count());
    lengths.max().expect("some seed has a counterexample")
}

#[track_caller]
fn proof(story: Story, promise: Promise) -> Vec<usize> {
    let report = check(&story.history);
    report.counterexample(promise).unwrap_or_else(|| panic!("{promise} should be broken:\n{report}")).operations.clone()
}

#[test]
fn a_flawed_account_gets_short_counterexamples_that_are_minimal() {
    let cases: [(_, _, _, Precedes); 5] = [
        (Flaw::ReadsDoNotWait, Strong, Promise::Linearizability, in_real_time),
        (Flaw::ReadsDoNotWait, Session, Promise::ReadYourWrites, |a, b| {
            as_prefixes(a, b) || in_session(a, b) && is_write(a)
        }),
        (Flaw::ReadsDoNotWait, Session, Promise::MonotonicReads, |a, b| {
            as_prefixes(a, b) || in_session(a, b) && !is_write(a) && !is_write(b)
        }),
        (Flaw::OneItemLags, ConsistentPrefix, Promise::ConsistentPrefix, as_prefixes),
        (Flaw::OneItemLags, ConsistentPrefix, Promise::BatchAtomicity, as_prefixes),
    ];
    for (flaw, level, promise, precedes) in cases {
        // The oracle knows no final state.
        let history = |seed| History { replicas: Vec::new(), ..run(seed, level, None, Some(flaw)) };
        let longest = judge_counterexamples(history, |report| report.counterexample(promise), precedes);
        assert!(promise != Promise::Linearizability || longest <= 4, "a stale read takes {longest} operations");
    }
}

#[test]
fn a_refuted_model_gets_a_counterexample_that_is_minimal() {
    let in_order: Precedes = |first, second| first.session == second.session;
    for (level, resolution, model, precedes) in [
        (Eventual, None, ConsistencyModel::Sequential, in_order),
        (Session, Some(LATEST), ConsistencyModel::Sequential, in_order),
        (Session, None, ConsistencyModel::StrictSerializable, in_real_time),
        (Session, Some(LATEST), ConsistencyModel::StrictSerializable, in_real_time),
    ] {
        let history = |seed| run(seed, level, resolution, None);
        judge_counterexamples(history, |report| report.models[&model].verdict.counterexample(), precedes);
    }
}

#[test]
fn a_counterexample_keeps_only_what_matters() {
    let noise = (10..40).fold(story(Strong), |story, value| story.put(1, value).sees([0, value, 0]));
    let report = check(&noise.put(0, 1).by(1, WEST).reads(0, 0).history).to_string();
    let expected = "\
BROKEN     linearizability: no order of these operations respects real time
             60.000000..60.100000 s  session 0 in East, k0: upsert a=1 -> done
             61.000000..61.100000 s  session 1 in West, k0: read a at Strong -> no a
";
    assert!(report.contains(expected), "{report}");
}

#[test]
fn the_writes_of_items_that_are_beside_the_point_are_left_out() {
    let stale = story(Strong).put(1, 1).put(2, 2).put(0, 3).put(0, 4).by(1, WEST).sees([3, 1, 2]);
    assert_eq!(proof(stale, Promise::Linearizability), [2, 3, 4]);
}

#[test]
fn a_stale_value_is_preferred_to_an_earlier_stale_absence_that_needs_every_delete() {
    let delete = [Change::Delete { item: 2, expected: None }];
    let absence = (1..9).fold(story(Strong), |story, value| story.put(2, value).write(&delete)).put(2, 9).reads(2, 0);
    assert_eq!(proof(absence.clone(), Promise::Linearizability).len(), 10);
    assert_eq!(proof(absence.put(0, 10).put(0, 11).reads(0, 10), Promise::Linearizability), [18, 19, 20]);
}

#[test]
fn with_several_write_regions_a_counterexample_has_each_link_of_its_chain_and_no_more() {
    let start = story(Session).resolving(LATEST).by(3, WEST).put(2, 9).by(0, EAST).put(0, 1);
    let followed = start.clone().by(1, EAST).reads(0, 1).reads(0, 1).by(1, WEST).put(1, 2).by(2, WEST).sees([0, 2, 9]);
    assert_eq!(proof(followed, Promise::WritesFollowReads), [1, 2, 4, 5]);
    let torn = start.write(&[put(0, 2), put(1, 3)]).by(1, WEST).sees([2, 0, 9]);
    assert_eq!(proof(torn, Promise::BatchAtomicity), [2, 3]);
}
