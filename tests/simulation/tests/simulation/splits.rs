//! Partitions that split while regions lag, fail over or are away.

use orrery_model::ConsistencyLevel::{Session as SessionLevel, Strong};
use orrery_model::request::FeedStart;
use orrery_model::status::RegionState;
use orrery_model::{Lsn, Operation};
use orrery_replication::Event;
use orrery_simulation::{Plan, Session, World, millis, seconds};
use serde_json::Value;

use crate::{count, eventual, feed, latest_wins, session, strong};

/// Enough that each child of a split gets some.
fn keys() -> impl Iterator<Item = String> + Clone {
    (0..8).map(|number| format!("k{number}"))
}

fn put_everywhere(world: &mut World, at: &str, id: &str, value: i64) {
    keys().for_each(|key| drop(session().in_key(&key).put(world, at, id, value)));
}

#[track_caller]
fn assert_everywhere(world: &mut World, reader: &Session, at: &str, id: &str, expected: Result<i64, u16>) {
    for key in keys() {
        assert_eq!(reader.in_key(&key).get(world, at, id), expected, "{id} of {key} in {at}");
    }
}

fn run_until_split(world: &mut World, partitions: usize) {
    let deadline = world.now() + seconds(60);
    while world.partitions().len() < partitions {
        assert!(world.now() < deadline, "no split: {:#?}", world.status());
        world.run_for(millis(1));
    }
}

/// The ids in a logical partition's change feed after a position, and the new position.
fn changes(world: &mut World, key: &str, start: FeedStart) -> (Vec<String>, FeedStart) {
    let operation = Operation::ChangeFeed { all_versions: false, start, items_max: None };
    let reply = eventual().in_key(key).ask(world, "west", operation);
    let rows: Vec<Value> = serde_json::from_slice(&reply.body).unwrap_or_default();
    let position = Lsn(reply.etag.unwrap().trim_matches('"').parse().unwrap());
    (rows.iter().map(|row| row["id"].as_str().unwrap().to_owned()).collect(), FeedStart::After(position))
}

#[test]
fn throughput_gets_a_partition_for_each_ten_thousand_and_positions_survive() {
    let mut world = World::serving(1, Plan::new(2, 4, SessionLevel));
    put_everywhere(&mut world, "west", "before", 1);
    let mut writer = session();
    writer.put(&mut world, "west", "before", 1);
    world.settle();
    let (_, position) = changes(&mut world, "k0", FeedStart::Now);

    world.propose_throughput(45_000);
    run_until_split(&mut world, 5);
    world.converge();
    assert_eq!(world.partitions().len(), 5);
    assert_eq!(count(&world, |event| matches!(event, Event::SnapshotInstalled { .. } | Event::Reseeded { .. })), 0);
    assert_everywhere(&mut world, &writer, "east", "before", Ok(1));
    put_everywhere(&mut world, "west", "after", 2);
    world.settle();
    for key in keys() {
        assert_eq!(changes(&mut world, &key, position).0, ["after"]);
        assert_eq!(changes(&mut world, &key, FeedStart::Beginning).0, ["before", "after"]);
    }
}

#[test]
fn a_large_partition_splits_by_size_but_never_within_a_key() {
    let mut world = World::serving(2, Plan { partition_bytes_max: 2_000, ..Plan::new(1, 4, SessionLevel) });
    (0..20).for_each(|number| drop(session().put(&mut world, "west", &format!("item-{number}"), 1)));
    world.converge();
    assert_eq!(world.partitions().len(), 1);

    session().in_key("other").put(&mut world, "west", "a", 1);
    world.converge();
    assert_eq!(world.partitions().len(), 2);
    assert_eq!(session().items(&mut world, "west").unwrap().len(), 20);
    assert_eq!(session().in_key("other").get(&mut world, "west", "a"), Ok(1));
}

#[test]
fn strong_writes_go_through_a_split_with_no_outcome_in_doubt() {
    for seed in 0..6 {
        let mut world = World::serving(seed, Plan::new(3, 4, Strong));
        world.set_round_trip(millis(60));
        world.propose_throughput(20_000);
        let (mut longest, end) = (millis(0), world.now() + seconds(4));
        for (value, key) in (0..).zip(keys().cycle()) {
            let (mut client, started) = (strong().in_key(&key), world.now());
            // The gateway routes again after a 410.
            while let reply = client.ask(&mut world, "west", client.putting("a", value))
                && reply.status >= 300
            {
                assert_eq!(reply.status, 410, "seed {seed}: {reply:?}");
            }
            longest = longest.max(world.now() - started);
            let read = client.get(&mut world, "north", "a");
            assert!(read == Ok(value) || read == Err(410), "seed {seed}: {read:?} after {value}");
            if world.now() > end {
                break;
            }
        }
        assert_eq!(world.partitions().len(), 2);
        assert!(longest < millis(800), "seed {seed}: a write took {longest:?}");
    }
}

#[test]
fn the_hub_splits_and_fails_over_before_the_others_have_its_last_writes() {
    let mut world = World::serving(3, Plan::new(3, 4, SessionLevel));
    put_everywhere(&mut world, "west", "shipped", 1);
    world.settle();
    world.propose_throughput(20_000);
    run_until_split(&mut world, 2);
    // The hub hears of the split, and then nothing more.
    world.run_for(millis(5));
    world.isolate("west");
    world.run_for(millis(300));
    put_everywhere(&mut world, "west", "stranded", 2);
    world.wait_for_hub("east");
    put_everywhere(&mut world, "east", "later", 3);

    world.heal();
    world.converge();
    for (id, expected) in [("shipped", Ok(1)), ("stranded", Err(404)), ("later", Ok(3))] {
        assert_everywhere(&mut world, &eventual(), "west", id, expected);
    }
    assert_eq!(feed(&mut world, "north"), ["create stranded=2"; 8]);
}

#[test]
fn a_region_that_slept_through_two_splits_keeps_its_writes_and_its_tokens() {
    let mut world = World::serving(4, Plan::new(3, 4, SessionLevel).with_multi_region_writes(latest_wins()));
    put_everywhere(&mut world, "west", "contested", 1);
    world.settle();
    world.isolate("north");
    world.wait_for_state("north", RegionState::Offline);
    put_everywhere(&mut world, "north", "contested", 2);
    world.plan.throughput = 40_000;
    world.insist(world.plan.declared("items"));
    run_until_split(&mut world, 4);
    world.run_for(seconds(2));
    put_everywhere(&mut world, "west", "contested", 3);
    put_everywhere(&mut world, "north", "own", 4);
    let mut northerner = session();
    northerner.put(&mut world, "north", "own", 4);

    world.heal();
    world.converge();
    assert_everywhere(&mut world, &northerner, "east", "own", Ok(4));
    assert_everywhere(&mut world, &northerner, "north", "contested", Ok(3));
    assert_eq!(feed(&mut world, "west"), ["replace contested=2"; 8]);
}

#[test]
fn a_replica_that_missed_the_split_is_filled_by_the_children() {
    let mut world = World::serving(5, Plan::new(1, 4, SessionLevel));
    put_everywhere(&mut world, "west", "a", 1);
    world.kill("west-3");
    world.run_for(seconds(3));
    world.propose_throughput(20_000);
    run_until_split(&mut world, 2);
    world.run_for(seconds(2));
    put_everywhere(&mut world, "west", "a", 2);
    world.start("west-3");
    world.converge();
    assert_everywhere(&mut world, &eventual(), "west-3", "a", Ok(2));
}

#[test]
fn a_split_outlives_a_power_cut_at_any_moment() {
    for moment in 0..40 {
        let mut plan = Plan::new(1, 4, SessionLevel);
        plan.tuning.chunk_bytes = 1_000;
        let mut world = World::serving(moment, plan);
        put_everywhere(&mut world, "west", "a", 1);
        world.propose_throughput(20_000);
        run_until_split(&mut world, 2);
        world.run_for(std::time::Duration::from_micros(moment * 150));
        world.cut_power("*");
        world.start("*");
        world.converge();
        assert_everywhere(&mut world, &session(), "west", "a", Ok(1));
    }
}

#[test]
fn a_container_can_be_deleted_in_the_middle_of_a_split() {
    let mut world = World::serving(6, Plan::new(2, 4, SessionLevel));
    let parent = world.partitions()[0];
    world.propose_throughput(20_000);
    run_until_split(&mut world, 2);
    let all = [&world.partitions()[..], &[parent]].concat();
    world.insist(orrery_model::account::Desire::DeleteContainer { database: "db".into(), container: "items".into() });
    world.run_for(seconds(3));
    for name in world.names("*") {
        assert!(all.iter().all(|partition| world.node(&name).unwrap().rows(*partition).is_none()), "{name}");
    }
}

#[test]
fn a_region_that_returns_in_the_middle_of_a_second_split_follows_both() {
    for lead_ms in (0..800).step_by(25) {
        let mut world = World::serving(lead_ms, Plan::new(3, 1, SessionLevel));
        world.set_round_trip(millis(20));
        put_everywhere(&mut world, "west", "a", 1);
        world.settle();
        world.kill("north");
        world.wait_for_state("north", RegionState::Offline);
        world.plan.throughput = 40_000;
        world.insist(world.plan.declared("items"));
        run_until_split(&mut world, 2);
        world.run_for(millis(lead_ms));
        world.start("north");
        world.converge();
        assert_everywhere(&mut world, &eventual(), "north", "a", Ok(1));
    }
}
