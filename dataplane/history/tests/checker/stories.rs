//! Short histories, each with the verdict that it must get. Every one that is rejected has a twin that is not.

use std::time::Duration;

use orrery_history::{Action, Change, History, Outcome, Promise, Resolution, Tenure, Value};
use orrery_model::ConsistencyLevel::{BoundedStaleness, ConsistentPrefix, Eventual, Session, Strong};

use crate::story::{EAST, LATEST, Story, WEST, put, snapshot, story};

#[test]
fn a_refused_invented_or_future_write_must_not_show() {
    story(Eventual).sees([7, 0, 0]).breaks(Promise::Integrity);
    story(Eventual).sees([1, 0, 0]).put(0, 1).breaks(Promise::Integrity);
    story(Eventual).put(0, 1).sees([0, 1, 0]).breaks(Promise::Integrity);
    story(Eventual).attempt(put(0, 1), Outcome::Refused(503)).sees([1, 0, 0]).breaks(Promise::Integrity);
    story(Eventual).attempt(put(0, 1), Outcome::Refused(503)).ends([1, 0, 0], &[]).breaks(Promise::Integrity);
    story(Eventual).attempt(put(0, 1), Outcome::Unknown).sees([1, 0, 0]).passes();
}

#[test]
fn a_timed_out_write_may_land_at_any_time_or_never_but_only_once() {
    let start = story(Strong).attempt(put(0, 1), Outcome::Unknown).put(0, 2);
    start.clone().sees([2, 0, 0]).ends([2, 0, 0], &[]).passes();
    start.clone().sees([2, 0, 0]).sees([1, 0, 0]).ends([1, 0, 0], &[]).passes();
    start.sees([1, 0, 0]).put(0, 3).by(1, WEST).sees([1, 0, 0]).breaks(Promise::Linearizability);
}

#[test]
fn an_acknowledged_write_must_last() {
    story(Eventual).put(0, 1).put(0, 2).ends([2, 0, 0], &[]).passes();
    story(Eventual).put(0, 1).put(0, 2).ends([1, 0, 0], &[]).breaks(Promise::Durability);
    story(Eventual).put(0, 1).ends([0, 0, 0], &[]).breaks(Promise::Durability);
    let delete = Change::Delete { item: 2, expected: None };
    story(Eventual).put(2, 1).write(&[delete]).ends([0, 0, 1], &[]).breaks(Promise::Durability);
}

#[test]
fn two_writes_cannot_both_replace_one_version() {
    let replace = |value| Change::Replace { item: 0, value: Value(value), expected: Some(Value(1)) };
    let start = story(Session).put(0, 1).write(&[replace(2)]).by(1, EAST);
    start.clone().attempt(replace(3), Outcome::Rejected { index: 0, status: 412 }).passes();
    start.write(&[replace(3)]).breaks(Promise::Durability);
}

#[test]
fn a_stranded_write_is_excused_only_below_strong_and_only_in_the_feed() {
    let failover = |level| story(level).put(0, 1).put(0, 2).outage(EAST).by(0, WEST).put(1, 3).sees([1, 3, 0]);
    failover(Session).ends([1, 3, 0], &[2]).passes();
    failover(Session).ends([1, 3, 0], &[]).breaks(Promise::Durability);
    failover(Strong).ends([1, 3, 0], &[2]).breaks(Promise::Durability);
    story(Session).put(0, 1).put(0, 2).ends([1, 0, 0], &[2]).breaks(Promise::Durability);
}

#[test]
fn a_write_that_was_stranded_when_multi_region_writes_ended_leaves_no_gap_in_a_prefix() {
    let never_ended = story(ConsistentPrefix).resolving(Resolution::Feed).put(0, 1);
    let start = never_ended.clone().with(|history| history.had_one_write_region = true);
    never_ended.outage(EAST).put(1, 2).sees([0, 2, 0]).ends([0, 2, 0], &[1]).breaks(Promise::ConsistentPrefix);
    start.clone().outage(EAST).put(1, 2).sees([0, 2, 0]).ends([0, 2, 0], &[1]).passes();
    start.clone().outage(EAST).put(1, 2).sees([0, 2, 0]).ends([1, 2, 0], &[]).breaks(Promise::ConsistentPrefix);
    start.put(1, 2).sees([0, 2, 0]).ends([0, 2, 0], &[1]).breaks(Promise::ConsistentPrefix);
}

#[test]
fn replicas_must_agree_on_items_etags_and_feeds() {
    let start = story(Eventual).resolving(Resolution::Feed).put(0, 1).by(1, WEST).put(0, 2).ends([1, 0, 0], &[2]);
    start.clone().ends([1, 0, 0], &[2]).passes();
    start.clone().ends([2, 0, 0], &[2]).breaks(Promise::Convergence);
    start.clone().ends([1, 0, 0], &[]).breaks(Promise::Convergence);
    let other_etag = |history: &mut History| history.replicas[1].items.values_mut().for_each(|item| item.json += "x");
    start.ends([1, 0, 0], &[2]).with(other_etag).breaks(Promise::Convergence);
}

#[test]
fn a_prefix_has_no_gap_and_no_half_of_a_batch() {
    for start in [story(ConsistentPrefix), story(ConsistentPrefix).resolving(LATEST)] {
        let singles = start.clone().put(0, 1).put(1, 2).by(1, WEST);
        singles.clone().sees([1, 2, 0]).sees([1, 0, 0]).sees([0, 0, 0]).passes();
        singles.sees([0, 2, 0]).breaks(Promise::ConsistentPrefix);
        start.write(&[put(0, 1), put(1, 2)]).by(1, WEST).sees([1, 0, 0]).breaks(Promise::BatchAtomicity);
    }
    story(Eventual).put(0, 1).put(1, 2).sees([0, 2, 0]).passes();
    // With several write regions, a prefix is per origin.
    story(ConsistentPrefix).resolving(LATEST).put(0, 1).by(1, WEST).put(1, 2).sees([0, 2, 0]).passes();
}

#[test]
fn the_four_session_guarantees_bind_only_their_session() {
    for start in [story(Session), story(Session).resolving(LATEST)] {
        let written = start.put(0, 1);
        written.clone().by(1, WEST).sees([0, 0, 0]).passes();
        written.clone().by(0, WEST).sees([0, 0, 0]).breaks(Promise::ReadYourWrites);
        let read = written.clone().by(1, EAST).then(Action::Read(0), Outcome::Saw(snapshot([1, 0, 0]))).by(1, WEST);
        read.clone().sees([0, 0, 0]).breaks(Promise::MonotonicReads);
        read.put(1, 2).by(2, WEST).sees([0, 2, 0]).breaks(Promise::WritesFollowReads);
        written.by(0, WEST).put(1, 2).by(2, WEST).sees([0, 2, 0]).breaks(Promise::MonotonicWrites);
    }
}

#[test]
fn bounded_staleness_keeps_k_t_and_the_newest_data_of_a_region() {
    for start in [story(BoundedStaleness), story(BoundedStaleness).resolving(LATEST)] {
        let written = |k, t| start.clone().bounded(k, t).put(0, 1).put(0, 2).put(0, 3).put(0, 4).by(1, WEST);
        written(3, 5).sees([1, 0, 0]).passes();
        written(2, 5).sees([1, 0, 0]).breaks(Promise::StalenessWrites);
        written(3, 2).sees([1, 0, 0]).breaks(Promise::StalenessAge);
        written(3, 5).by(1, EAST).sees([3, 0, 0]).breaks(Promise::NewestInRegion);
    }
}

#[test]
fn linearizable_reads_never_go_back() {
    let flicker = |start: Story, region| {
        start.attempt(put(0, 1), Outcome::Unknown).by(1, region).sees([1, 0, 0]).by(2, region).sees([0, 0, 0])
    };
    let tenure = Tenure { region: EAST, from: Duration::ZERO, until: Duration::MAX };
    let bounded = story(BoundedStaleness).with(|history| history.tenures.push(tenure));
    flicker(story(Session), WEST).passes();
    flicker(story(Strong), WEST).breaks(Promise::Linearizability);
    flicker(bounded.clone(), WEST).passes();
    flicker(bounded, EAST).breaks(Promise::Linearizability);

    let create = Change::Create { item: 0, value: Value(1) };
    story(Strong).attempt(create, Outcome::Rejected { index: 0, status: 409 }).breaks(Promise::Linearizability);
}

#[test]
fn a_conflicts_loser_must_be_accounted_for() {
    let mut values: Vec<u32> = (1..20).collect();
    values.sort_by_key(|value| Value(*value).rank());
    let (low, high) = (values[0], values[18]);
    let race = |resolution, first, second| {
        let create = |value| [Change::Create { item: 0, value: Value(value) }];
        story(Eventual).resolving(resolution).write(&create(first)).by(1, WEST).write(&create(second))
    };
    race(LATEST, 1, 2).ends([2, 0, 0], &[]).passes();
    race(LATEST, 1, 2).ends([1, 0, 0], &[]).breaks(Promise::Durability);

    let highest = |record_losers| race(Resolution::HighestWins { record_losers }, high, low);
    highest(false).ends([high, 0, 0], &[]).passes();
    highest(false).ends([low, 0, 0], &[]).breaks(Promise::Durability);
    highest(true).ends([high, 0, 0], &[low]).passes();
    highest(true).ends([high, 0, 0], &[]).breaks(Promise::Durability);

    race(Resolution::Feed, 1, 2).ends([1, 0, 0], &[2]).passes();
    race(Resolution::Feed, 1, 2).ends([1, 0, 0], &[]).breaks(Promise::Durability);
    race(Resolution::Procedure, 1, 2).ends([1, 0, 0], &[]).passes();
    race(Resolution::Procedure, 1, 2).ends([0, 0, 0], &[]).breaks(Promise::Durability);
}

#[test]
fn a_change_feed_keeps_order_and_misses_nothing() {
    for start in [story(Session), story(Session).resolving(LATEST)] {
        let latest = |values| start.clone().put(0, 1).put(0, 2).feed(false, values).feed(false, &[]);
        latest(&[2]).ends([2, 0, 0], &[]).passes();
        latest(&[1]).ends([2, 0, 0], &[]).breaks(Promise::ChangeFeedCompleteness);
        latest(&[2, 1]).breaks(Promise::ChangeFeedOrder);
    }
    let all = |values| story(Session).feed(true, &[]).put(0, 1).put(0, 2).feed(true, values).feed(true, &[]);
    all(&[1, 2]).passes();
    all(&[2]).breaks(Promise::ChangeFeedCompleteness);
}
