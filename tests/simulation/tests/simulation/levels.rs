//! What each level shows, and what it waits for.

use std::collections::BTreeSet;

use orrery_model::ConsistencyLevel::{
    self, BoundedStaleness, ConsistentPrefix, Eventual, Session as SessionLevel, Strong,
};
use orrery_model::Lsn;
use orrery_model::status::RegionState;
use orrery_simulation::{Plan, Session, World, millis, seconds};
use serde_json::json;

use crate::{eventual, latest_wins, session, strong};

fn far_apart(seed: u64, plan: Plan) -> World {
    let mut world = World::serving(seed, plan);
    world.set_round_trip(millis(100));
    world.settle();
    world
}

#[test]
fn a_satellite_refuses_writes() {
    let mut world = World::serving(1, Plan::new(2, 4, SessionLevel));
    let error = session().ask(&mut world, "east", Session::upsert("a", json!({}))).error.unwrap();
    assert_eq!((error.status, error.substatus), (403, 3));
}

#[test]
fn only_a_strong_write_leaves_its_region_and_it_takes_one_round_trip() {
    for level in ConsistencyLevel::ALL {
        let mut world = far_apart(2, Plan::new(3, 4, level));
        let (mut client, started) = (Session::at_level(level), world.now());
        client.put(&mut world, "west", "a", 1);
        let round_trips = if level == Strong { millis(100) } else { millis(0) };
        assert!((round_trips..round_trips + millis(10)).contains(&(world.now() - started)), "{level}");

        world.run_for(millis(200));
        for node in world.names("*") {
            let started = world.now();
            assert_eq!(client.get(&mut world, &node, "a"), Ok(1));
            assert!(world.now() - started < millis(5), "{level} on {node}");
        }
    }
}

#[test]
fn reads_of_two_replicas_cost_double() {
    let mut world = World::serving(3, Plan::new(1, 4, Strong));
    strong().put(&mut world, "west", "a", 1);
    let charges =
        ConsistencyLevel::ALL.map(|level| Session::at_level(level).ask(&mut world, "west", Session::read("a")).charge);
    assert_eq!(charges, [100, 100, 100, 200, 200]);
}

#[test]
fn weak_reads_are_really_stale_and_a_token_prevents_it() {
    let mut world = far_apart(4, Plan::new(2, 4, SessionLevel));
    let (mut writer, follower) = (session(), world.followers_in("west").remove(0));
    world.delay("west", &follower, millis(300));
    let leader = world.leader_in("west");
    writer.put(&mut world, &leader, "a", 1);
    for at in [&follower, "east"] {
        for level in [Eventual, ConsistentPrefix, SessionLevel] {
            assert_eq!(Session::at_level(level).get(&mut world, at, "a"), Err(404), "{level} at {at}");
        }
    }
    assert_eq!(writer.get(&mut world, "east", "a"), Ok(1));
    assert_eq!(writer.get(&mut world, &follower, "a"), Ok(1));
}

#[test]
fn a_session_read_goes_to_a_region_that_has_its_token_or_fails_as_unavailable() {
    let mut world = World::serving(5, Plan::new(3, 1, SessionLevel));
    let mut client = session();
    world.cut("west", "east");
    client.put(&mut world, "west", "a", 1);
    assert_eq!(client.get(&mut world, "east", "a"), Ok(1), "by way of the north");
    world.cut("north", "east");
    assert_eq!(client.get(&mut world, "east", "a"), Err(503));
}

#[test]
fn a_token_that_its_origin_has_not_reached_is_refused_as_such() {
    let mut world = World::serving(6, Plan::new(2, 4, SessionLevel));
    let mut client = session();
    client.put(&mut world, "west", "a", 1);
    client.token.as_mut().unwrap().lsn = Lsn(1_000);
    for region in ["west", "east"] {
        let error = client.ask(&mut world, region, Session::read("a")).error.unwrap();
        assert_eq!((error.status, error.substatus), (404, 1002));
    }
}

#[test]
fn no_strong_answer_shows_a_delete_that_another_region_lacks() {
    let mut world = World::serving(7, Plan::new(3, 1, Strong));
    strong().put(&mut world, "west", "a", 1);
    world.run_for(millis(100));
    world.delay("west", "north", millis(600));
    strong().send(&mut world, "west", Session::delete("a"));
    world.run_for(millis(100));
    assert_eq!([eventual().get(&mut world, "east", "a"), eventual().get(&mut world, "north", "a")], [Err(404), Ok(1)]);

    let answers = [
        strong().send(&mut world, "east", Session::read("a")),
        strong().send(&mut world, "west", Session::read("a")),
        strong().send(&mut world, "west", Session::delete("a")),
    ];
    let other_key = world.request("west-0", "k1", Strong, None, Session::read("a"));
    let other_key = world.send("east-0", orrery_replication::Call::Item(other_key));
    world.run_for(millis(400));
    assert!(answers.iter().all(|call| !world.is_answered(*call)));
    assert!(world.is_answered(other_key), "another logical partition waits for nothing");
    assert_eq!(answers.map(|call| world.answer(call).unwrap().status), [404; 3]);
    assert_eq!(eventual().get(&mut world, "north", "a"), Err(404));
}

#[test]
fn bounded_staleness_throttles_at_k_until_the_region_is_dropped() {
    let mut world = World::serving(8, Plan::new(2, 4, BoundedStaleness));
    world.settle();
    world.isolate("east");
    let mut writer = Session::at_level(BoundedStaleness);
    let statuses: Vec<_> =
        (0..12).map(|_| writer.ask(&mut world, "west", Session::upsert("a", json!({}))).status).collect();
    assert_eq!(statuses, [201, 200, 200, 200, 200, 200, 200, 200, 200, 200, 429, 429]);
    world.wait_for_state("east", RegionState::Offline);
    world.run_for(millis(300));
    writer.put(&mut world, "west", "a", 1);
    assert_eq!(writer.get(&mut world, "east", "a"), Err(503));
}

#[test]
fn bounded_staleness_throttles_before_t() {
    let mut plan = Plan::new(2, 1, BoundedStaleness);
    (plan.policy.staleness_writes_max, plan.policy.staleness_seconds_max) = (1_000, 2);
    let mut world = World::serving(9, plan);
    world.cut("west", "east");
    let (mut writer, started) = (Session::at_level(BoundedStaleness), world.now());
    while writer.ask(&mut world, "west", Session::upsert("a", json!({}))).status != 429 {
        world.run_for(millis(50));
    }
    assert!((seconds(1)..seconds(2)).contains(&(world.now() - started)));
}

#[test]
fn a_region_that_hears_the_hub_but_lags_a_third_stops_serving_before_t() {
    let mut plan = Plan::new(3, 1, BoundedStaleness).with_multi_region_writes(latest_wins());
    (plan.policy.staleness_writes_max, plan.policy.staleness_seconds_max) = (9, 1);
    let mut world = World::serving(10, plan);
    world.run_for(seconds(2));
    let mut client = Session::at_level(BoundedStaleness);
    assert_eq!(client.get(&mut world, "east", "a"), Err(404));

    world.delay("north", "west", millis(1_800));
    let statuses: Vec<_> =
        (0..4).map(|_| client.ask(&mut world, "north", Session::upsert("a", json!({ "value": 1 }))).status).collect();
    assert_eq!(statuses, [201, 200, 200, 429], "each of three write regions has a third of K");
    world.run_for(millis(1_050));
    assert_eq!(eventual().get(&mut world, "east", "a"), Err(404));
    assert_ne!(client.get(&mut world, "east", "a"), Err(404));
}

#[test]
fn a_bounded_read_that_is_passed_on_in_a_failover_still_shows_its_own_regions_writes() {
    let mut world = World::serving(13, Plan::new(3, 1, BoundedStaleness));
    world.run_for(seconds(2));
    world.delay("west", "east", millis(400));
    let client = || Session::at_level(BoundedStaleness);
    client().put(&mut world, "west", "a", 1);
    world.settle();
    client().put(&mut world, "west", "a", 2);
    world.edit(|plan| plan.put_first("east"));
    for _ in 0..20 {
        let read = client().get(&mut world, "west", "a");
        assert!(read == Ok(2) || read == Err(503), "{read:?}");
        world.run_for(millis(20));
    }
}

#[test]
fn no_bounded_write_is_acknowledged_while_a_region_still_believes_in_strong() {
    let mut world = World::serving(14, Plan::new(3, 1, Strong));
    world.settle();
    world.delay("west", "north", millis(1_200));
    world.plan.policy.level = BoundedStaleness;
    world.propose_plan();
    while world.catalog_of("west-0").unwrap().policy().level == Strong {
        world.run_for(millis(10));
    }
    world.run_for(millis(100));
    let started = world.now();
    Session::at_level(BoundedStaleness).put(&mut world, "west", "a", 1);
    assert!(world.now() - started > millis(500));
}

#[test]
fn strong_comes_into_force_only_once_the_backlog_has_drained() {
    let mut world = World::serving(11, Plan::new(2, 1, SessionLevel));
    world.delay("west", "east", millis(1_200));
    session().put(&mut world, "west", "a", 1);
    world.edit(|plan| plan.policy.level = Strong);
    while world.catalog().policy().level != Strong {
        world.run_for(millis(10));
    }
    assert_eq!(eventual().get(&mut world, "east", "a"), Ok(1));
    world.heal();
    world.settle();
    strong().put(&mut world, "west", "a", 2);
    assert_eq!(eventual().get(&mut world, "east", "a"), Ok(2));
}

#[test]
fn status_warns_of_strong_regions_that_are_far_apart() {
    for (level, round_trip, warns) in [(Strong, 70, false), (Strong, 90, true), (SessionLevel, 90, false)] {
        let mut world = World::serving(12, Plan::new(2, 1, level));
        world.set_round_trip(millis(round_trip));
        world.run_for(seconds(5));
        let warnings = world.settle().warnings;
        assert_eq!(warnings.iter().any(|warning| warning.contains("80 ms")), warns, "{warnings:?}");
    }
}

/// From Doug Terry's "Replicated Data Consistency Explained Through Baseball". Scores are visitors-home.
#[test]
fn baseball() {
    let score = |world: &mut World, reader: &mut Session, at: &str| {
        let items = reader.items(world, at).unwrap();
        ["visitors", "home"].map(|team| items.get(team).map_or(0, |item| item["value"].as_i64().unwrap()))
    };
    let mut seen_by_prefix = BTreeSet::new();
    for level in [Strong, SessionLevel] {
        let mut world = far_apart(13, Plan::new(3, 4, level));
        world.delay("west", "north", millis(120));
        let (mut scorekeeper, mut reporter, mut reported) = (Session::at_level(level), session(), [0, 0]);
        for team in ["home", "visitors", "home", "home", "visitors", "home", "home"] {
            let runs = scorekeeper.get(&mut world, "west", team).unwrap_or(0);
            scorekeeper.put(&mut world, "west", team, runs + 1);
            for region in ["north", "east", "west", "north"] {
                seen_by_prefix.insert(score(&mut world, &mut Session::at_level(ConsistentPrefix), region));
            }
            if runs % 2 == 0 {
                for region in ["east", "west", "north"] {
                    let next = score(&mut world, &mut reporter, region);
                    assert!(next[0] >= reported[0] && next[1] >= reported[1], "{next:?} after {reported:?}");
                    reported = next;
                }
            }
        }
        for region in ["north", "east", "west"] {
            assert_eq!(score(&mut world, &mut scorekeeper, region), [2, 5], "{level} in {region}");
        }
    }
    let prefixes = BTreeSet::from([[0, 0], [0, 1], [1, 1], [1, 2], [1, 3], [2, 3], [2, 4], [2, 5]]);
    assert_eq!(seen_by_prefix, prefixes);
}

#[test]
fn a_strong_write_outlives_the_loss_of_its_acknowledgement() {
    let mut world = World::serving(20, Plan::new(2, 1, Strong));
    world.settle();
    world.set_blocked("east", "west", true);
    let call = Session::at_level(Strong).send(&mut world, "west", Session::upsert("a", json!({})));
    world.run_for(millis(200));
    assert!(!world.is_answered(call));
    world.set_blocked("east", "west", false);
    world.run_for(seconds(1));
    assert!(world.has_succeeded(call));
}

#[test]
fn a_region_reports_how_long_each_other_has_lacked_its_write() {
    for region in ["west", "east"] {
        let mut world = World::serving(21, Plan::new(3, 1, SessionLevel).with_multi_region_writes(latest_wins()));
        world.settle();
        world.isolate(region);
        session().put(&mut world, region, "a", 1);
        world.run_for(seconds(1));
        let lags = world.node(&format!("{region}-0")).unwrap().replicas().remove(0).leading.unwrap().unreplicated;
        assert_eq!(lags.len(), 2);
        assert!(lags.iter().all(|lag| lag.writes == 1 && lag.oldest_age >= millis(800)), "{region}: {lags:?}");
    }
}
