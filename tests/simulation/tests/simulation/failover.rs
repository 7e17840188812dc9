//! Moving the hub, with one write region.

use std::time::Duration;

use orrery_model::ConsistencyLevel::{self, Session as SessionLevel, Strong};
use orrery_model::request::FeedStart;
use orrery_model::status::RegionState;
use orrery_model::{Lsn, Operation};
use orrery_simulation::{Plan, Session, World, millis, seconds};
use serde_json::{Value, json};

use crate::{eventual, feed, outcome, session, strong};

/// How long it is until the region takes a write.
fn time_to_write(world: &mut World, region: &str) -> Duration {
    let started = world.now();
    while session().ask(world, region, Session::upsert("probe", json!({ "value": 0 }))).status >= 300 {
        world.run_for(millis(20));
        assert!(world.now() - started < seconds(60));
    }
    world.now() - started
}

#[test]
fn writes_resume_by_priority_within_ten_seconds_of_losing_the_hub() {
    for (seed, regions, level) in [(1, 2, SessionLevel), (2, 3, SessionLevel), (3, 2, Strong), (4, 3, Strong)] {
        let mut world = World::serving(seed, Plan::new(regions, 4, level));
        world.settle();
        world.cut_power("west");
        assert!(time_to_write(&mut world, "east") < seconds(10), "seed {seed}");
    }
}

#[test]
fn without_automatic_failover_the_account_waits_until_one_is_forced() {
    let mut plan = Plan::new(2, 4, SessionLevel);
    plan.automatic_failover = false;
    let mut world = World::serving(5, plan);
    world.kill("west");
    world.edit(|plan| plan.put_first("east"));
    world.run_for(seconds(30));
    assert_eq!(world.catalog().hub_name(), "west");
    world.edit(|plan| plan.force_failover_to = Some("east"));
    assert!(time_to_write(&mut world, "east") < seconds(5));
}

#[test]
fn a_planned_failover_loses_nothing_and_pauses_writes_for_under_two_seconds() {
    for level in ConsistencyLevel::ALL {
        let mut plan = Plan::new(3, 4, level);
        plan.policy.staleness_writes_max = 1_000;
        let mut world = World::serving(6, plan);
        world.set_round_trip(millis(100));
        world.plan.put_first("north");
        world.propose_plan();
        let mut written = 0;
        while session().ask(&mut world, "west", Session::create(&format!("i{written}"), json!({}))).status == 201 {
            written += 1;
            world.run_for(millis(10));
        }
        assert!(time_to_write(&mut world, "north") < seconds(2), "{level}");
        world.converge();
        assert_eq!(eventual().items(&mut world, "east").unwrap().len(), written + 1, "{level}");
        assert!(written > 0 && feed(&mut world, "west").is_empty());
    }
}

#[test]
fn a_deposed_hub_has_stopped_acknowledging_before_its_successor_starts() {
    for seed in 0..6 {
        let mut world = World::new(seed, Plan::new(2, 1, SessionLevel));
        // Its lease lasts as long as one can, and the catalog's wait is as short.
        world.set_clock_rate("*", 1.05);
        world.set_clock_rate("west", 0.95);
        world.kill("*");
        world.start("*");
        world.found();
        world.run_for(millis(seed * 90));
        world.isolate("west");
        while world.catalog().hub_name() == "west" {
            world.run_for(millis(1));
        }
        let status = session().ask(&mut world, "west", Session::upsert("a", json!({}))).status;
        assert!(matches!(status, 403 | 503), "seed {seed}: {status}");
    }
}

#[test]
fn stranded_writes_reach_the_conflicts_feed_and_the_change_feed_is_corrected() {
    let mut world = World::serving(7, Plan::new(2, 4, SessionLevel));
    let mut client = session();
    client.put(&mut world, "west", "kept", 1);
    client.put(&mut world, "west", "replaced", 1);
    world.settle();
    world.isolate("west");
    client.put(&mut world, "west", "replaced", 2);
    client.put(&mut world, "west", "created", 3);
    client.must(&mut world, "west", Session::delete("kept"));
    // The feed is read from any one replica.
    world.run_for(millis(100));
    let changes = |world: &mut World, start| {
        let reply =
            eventual().ask(world, "west", Operation::ChangeFeed { all_versions: false, start, items_max: None });
        let items: Vec<Value> = serde_json::from_slice(&reply.body).unwrap();
        let mut listed: Vec<_> =
            items.iter().map(|item| format!("{}={}", item["id"].as_str().unwrap(), item["value"])).collect();
        listed.sort();
        (listed.join(" "), Lsn(reply.etag.unwrap().trim_matches('"').parse().unwrap()))
    };
    let (seen, position) = changes(&mut world, FeedStart::Beginning);
    assert_eq!(seen, "created=3 replaced=2");

    world.wait_for_hub("east");
    assert!(client.clone().ask(&mut world, "east", Session::read("replaced")).is_token_waived);
    for node in world.names("east") {
        assert!(!session().ask(&mut world, &node, Session::read("replaced")).is_token_waived);
    }
    assert_eq!(client.get(&mut world, "east", "replaced"), Ok(1), "the stranded part of the token counts as reached");
    assert_eq!(outcome(&mut world), "kept=1 replaced=1");
    for region in ["west", "east"] {
        assert_eq!(feed(&mut world, region), ["create created=3", "delete kept=1", "replace replaced=2"]);
    }
    assert_eq!(changes(&mut world, FeedStart::After(position)).0, "kept=1 replaced=1");
    world.wait_for_hub("west");
}

#[test]
fn strong_loses_nothing_and_strands_nothing() {
    let mut world = World::serving(8, Plan::new(2, 4, Strong));
    strong().put(&mut world, "west", "a", 1);
    world.isolate("west");
    assert_eq!(strong().ask(&mut world, "west", Session::upsert("a", json!({ "value": 2 }))).status, 408);
    world.wait_for_hub("east");
    assert_eq!(strong().get(&mut world, "east", "a"), Ok(1));
    assert_ne!(strong().get(&mut world, "west", "a"), Ok(2));
    assert_eq!(outcome(&mut world), "a=1");
    assert!(feed(&mut world, "west").is_empty());
}

#[test]
fn a_new_hub_adopts_the_longest_log() {
    let mut world = World::serving(9, Plan::new(3, 1, SessionLevel));
    world.cut("west", "east");
    session().put(&mut world, "west", "a", 1);
    world.run_for(millis(100));
    world.kill("west");
    world.wait_for_hub("east");
    assert_eq!(eventual().get(&mut world, "east", "a"), Ok(1));
    assert_eq!(outcome(&mut world), "a=1");
    assert!(feed(&mut world, "west").is_empty());
}

#[test]
fn a_region_that_reaches_the_witness_but_not_the_hub_is_dropped() {
    let mut world = World::serving(10, Plan::new(2, 4, Strong));
    world.cut("west", "east");
    assert!(time_to_write(&mut world, "west") < seconds(10));
    world.wait_for_state("east", RegionState::Offline);
    assert_eq!(strong().get(&mut world, "east", "probe"), Err(503));
    assert_eq!(world.catalog().hub_name(), "west");
}

#[test]
fn the_hub_moves_when_one_of_its_partitions_has_no_quorum() {
    let mut world = World::serving(11, Plan::new(2, 4, SessionLevel));
    // The catalog's voters live on.
    world.kill("west-2");
    world.kill("west-3");
    assert!(time_to_write(&mut world, "east") < seconds(10));
}
