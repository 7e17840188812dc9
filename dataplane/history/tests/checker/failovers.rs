//! What a failover may strand. East is the hub until its outage.

use std::time::Duration;

use orrery_history::{Change, History, Key, Outage, Outcome, Promise};
use orrery_model::ConsistencyLevel::{BoundedStaleness, Eventual, Session};

use crate::story::{EAST, NORTH, Story, WEST, put, story};

/// West takes over, and overwrites the first item.
fn fail_over(story: Story) -> Story {
    story.outage(EAST).by(9, WEST).put(0, 9)
}

#[test]
fn a_write_that_precedes_a_survivor_of_its_partition_was_not_within_the_lag() {
    let start = story(Eventual).put(0, 1).put(0, 2);
    fail_over(start.clone()).ends([9, 0, 0], &[2]).passes();
    fail_over(start.clone()).ends([9, 0, 0], &[1, 2]).passes();
    fail_over(start.clone()).ends([9, 0, 0], &[1]).breaks(Promise::Durability);

    let of_two_keys = |partitions: [u32; 2]| {
        let delete = Change::Delete { item: 0, expected: None };
        let other_key = |story: Story| story.but(|write| write.key = Key(1));
        let start = other_key(other_key(story(Eventual).put(0, 1).put(0, 2)).write(&[delete]));
        fail_over(start.with(|history| history.partitions.extend([Key(0), Key(1)].into_iter().zip(partitions))))
    };
    of_two_keys([0, 1]).ends([9, 0, 0], &[1]).passes();
    of_two_keys([0, 0]).ends([9, 0, 0], &[1]).breaks(Promise::Durability);
}

#[test]
fn an_outage_does_not_excuse_a_write_that_a_planned_failover_had_to_keep() {
    let start = story(Eventual).put(0, 1).by(1, WEST);
    start.clone().outage(EAST).put(0, 2).ends([2, 0, 0], &[1]).passes();
    start.put(0, 2).outage(EAST).ends([2, 0, 0], &[1]).breaks(Promise::Durability);
}

#[test]
fn a_write_that_a_surviving_region_had_shown_was_not_within_the_lag() {
    for outcome in [Outcome::Applied, Outcome::Unknown] {
        let shown_in =
            |region| story(Eventual).with_north().attempt(put(0, 1), outcome.clone()).by(1, region).reads(0, 1);
        fail_over(shown_in(EAST)).ends([9, 0, 0], &[1]).passes();
        fail_over(shown_in(WEST)).ends([9, 0, 0], &[1]).breaks(Promise::Durability);
        fail_over(shown_in(NORTH)).ends([9, 0, 0], &[1]).breaks(Promise::Durability);
        fail_over(shown_in(NORTH).outage(NORTH)).ends([9, 0, 0], &[1]).passes();
        fail_over(shown_in(NORTH)).outage(NORTH).ends([9, 0, 0], &[1]).breaks(Promise::Durability);
    }
}

#[test]
fn a_read_that_may_have_been_passed_to_the_hub_says_nothing_of_its_region() {
    let read_in_west = |level, session| fail_over(story(level).put(0, 1).by(session, WEST).reads(0, 1));
    read_in_west(Session, 1).ends([9, 0, 0], &[1]).breaks(Promise::Durability);
    read_in_west(Session, 0).ends([9, 0, 0], &[1]).passes();
    read_in_west(BoundedStaleness, 1).ends([9, 0, 0], &[1]).passes();
}

#[test]
fn a_hub_that_never_returns_takes_with_it_only_what_lagged() {
    let for_good = |history: &mut History| history.outages[0].until = Duration::MAX;
    let lost = |start: Story| start.outage(EAST).with(for_good).by(1, WEST).put(2, 3);
    let start = story(Eventual).put(0, 1).put(1, 2);
    lost(start.clone()).ends([0, 0, 3], &[]).passes();
    lost(start.clone()).ends([1, 0, 3], &[]).passes();
    lost(start.clone()).ends([0, 2, 3], &[]).breaks(Promise::Durability);
    lost(start.by(1, WEST).reads(0, 1)).ends([0, 0, 3], &[]).breaks(Promise::Durability);
}

#[test]
fn a_deposed_hub_that_is_forced_in_again_strands_the_writes_of_its_successor() {
    let outage =
        |region, from, until| Outage { region, from: Duration::from_secs(from), until: Duration::from_secs(until) };
    let writes = story(Eventual).by(0, WEST).put(0, 1).by(1, EAST).put(0, 2);
    let forced_back = writes.with(|history| history.outages = vec![outage(EAST, 0, 5), outage(WEST, 5, 9)]);
    forced_back.ends([2, 0, 0], &[1]).passes();
}

#[test]
fn k_and_t_bound_what_a_failover_strands_unless_it_is_forced_to_an_offline_region() {
    let written = |k, t| story(BoundedStaleness).bounded(k, t).put(0, 1).put(0, 2).put(0, 3);
    let stranded = |story| fail_over(story).ends([9, 0, 0], &[1, 2, 3]);
    stranded(written(3, 2)).passes();
    stranded(written(2, 2)).breaks(Promise::StrandedBound);
    stranded(written(3, 1)).breaks(Promise::StrandedBound);
    stranded(written(2, 1).outage(WEST)).passes();
    stranded(written(2, 1).with_north().outage(NORTH)).breaks(Promise::StrandedBound);
    // The hub throttles for a long time before it is lost.
    let throttled = (10..20).fold(written(3, 2), |story, value| story.attempt(put(0, value), Outcome::Refused(429)));
    stranded(throttled).passes();
}

#[test]
fn each_failover_has_k_to_itself() {
    let first = fail_over(story(BoundedStaleness).bounded(2, 5).put(0, 1).put(0, 2)).put(0, 3).put(0, 4);
    let second = first.by(0, EAST).put(0, 5).put(0, 6).outage(EAST).by(1, WEST).put(0, 7);
    second.ends([7, 0, 0], &[1, 2, 5, 6]).passes();
}

#[test]
fn a_restore_excuses_only_an_earlier_write_that_nobody_was_told_of() {
    let restored = |story: Story, region, at| {
        story.with(|history| history.restores.push((region, Duration::from_secs(at)))).put(0, 9).ends([9, 0, 0], &[1])
    };
    let unknown = story(Eventual).attempt(put(0, 1), Outcome::Unknown);
    restored(unknown.clone(), EAST, 5).passes();
    restored(unknown.clone(), WEST, 5).breaks(Promise::Durability);
    restored(unknown.clone(), EAST, 0).breaks(Promise::Durability);
    restored(unknown.reads(0, 1), EAST, 5).breaks(Promise::Durability);
    restored(story(Eventual).put(0, 1), EAST, 5).breaks(Promise::Durability);
}
