//! Tentative writes on their way to the hub, and across failovers.

use orrery_model::ConsistencyLevel::{ConsistentPrefix, Session as SessionLevel};
use orrery_model::status::RegionState;
use orrery_simulation::{Plan, Session, Weather, World, millis, seconds};
use serde_json::json;

use crate::{eventual, feed, latest_wins, outcome, session, values, write_regions};

#[test]
fn every_region_writes_at_local_latency_whichever_is_lost() {
    for lost in ["west", "east", "north"] {
        let mut world = World::serving(1, Plan::new(3, 4, SessionLevel).with_multi_region_writes(latest_wins()));
        world.settle();
        world.isolate(lost);
        for round in 0..40 {
            for region in ["west", "east", "north"] {
                let started = world.now();
                session().put(&mut world, region, region, round);
                assert!(world.now() - started < millis(30), "{region} in round {round} without {lost}");
            }
            world.run_for(millis(300));
        }
        assert_eq!(outcome(&mut world), "east=39 north=39 west=39");
        assert!(feed(&mut world, "west").is_empty(), "no region's writes conflicted with its own");
    }
}

#[test]
fn a_write_that_only_the_lost_hub_had_judged_is_applied_once() {
    let mut world = World::serving(2, write_regions(3, json!({ "mode": "Custom" })));
    world.settle();
    world.set_blocked("west", "*", true);
    session().must(&mut world, "north", Session::create("a", json!({ "value": 1 })));
    session().must(&mut world, "west", Session::create("b", json!({ "value": 2 })));
    world.run_for(millis(200));
    assert_eq!(values(&mut world, &mut eventual(), "west").unwrap(), "a=1 b=2");
    world.wait_for_hub("east");
    world.set_weather(Weather { duplicated: 0.5, delay_max: seconds(2), ..Weather::default() });
    world.set_blocked("west", "*", false);
    world.run_for(seconds(10));
    // Either write would conflict with itself if it came twice.
    assert_eq!(outcome(&mut world), "a=1 b=2");
    assert!(feed(&mut world, "west").is_empty());
}

#[test]
fn a_write_whose_verdict_is_undone_is_sent_again_in_its_original_form() {
    let mut world = World::serving(3, write_regions(4, json!({ "mode": "Custom" })));
    world.edit(|plan| {
        plan.regions.iter_mut().for_each(|(region, nodes)| *nodes = if *region < "south" { 3 } else { 1 })
    });
    world.settle();
    // The south loses to the hub's write and hears so, and then both are taken offline.
    for (lost, rest) in [("west", "east"), ("west", "north"), ("south", "east"), ("south", "north")] {
        world.cut(lost, rest);
    }
    session().must(&mut world, "west", Session::create("a", json!({ "value": 1 })));
    session().must(&mut world, "south", Session::create("a", json!({ "value": 2 })));
    world.run_for(millis(300));
    assert_eq!(eventual().get(&mut world, "south", "a"), Ok(1));
    world.wait_for_hub("east");

    world.kill("west");
    world.mend("south", "east");
    world.mend("south", "north");
    world.wait_for_state("south", RegionState::Online);
    world.run_for(seconds(1));
    assert_eq!(eventual().get(&mut world, "east", "a"), Ok(2));
    assert_eq!(outcome(&mut world), "a=2");
    assert_eq!(feed(&mut world, "west"), ["create a=1"]);
}

#[test]
fn an_origin_throttles_rather_than_forget_a_write() {
    let mut plan = write_regions(2, latest_wins());
    plan.tuning.outbox_writes_max = 3;
    let mut world = World::serving(4, plan);
    world.isolate("east");
    let statuses = ["a", "b", "c", "d"]
        .map(|id| session().ask(&mut world, "east", Session::create(id, json!({ "value": 1 }))).status);
    assert_eq!(statuses, [201, 201, 201, 429]);
    assert_eq!(outcome(&mut world), "a=1 b=1 c=1");
}

#[test]
fn a_tentative_write_does_not_hide_a_confirmed_one_from_a_session_or_split_a_batch() {
    let mut world = World::serving(5, write_regions(2, latest_wins()));
    world.delay("east", "west", millis(1_000));
    session().put(&mut world, "east", "a", 1);
    world.run_for(millis(1));
    let mut writer = session();
    writer.must(&mut world, "west", Session::batch(&[("a", json!({ "value": 2 })), ("b", json!({ "value": 2 }))]));
    world.run_for(millis(100));
    assert_eq!(values(&mut world, &mut eventual(), "east").unwrap(), "a=1 b=2", "only Eventual may see this");

    let refusal = session().send(&mut world, "east", Session::create("a", json!({})));
    world.run_for(millis(100));
    assert!(!world.is_answered(refusal));
    let prefix = Session::at_level(ConsistentPrefix).send(&mut world, "east", Session::read("a"));
    assert_eq!(values(&mut world, &mut writer, "east").unwrap(), "a=2 b=2");
    assert!(String::from_utf8_lossy(&world.answer(prefix).unwrap().body).contains(r#""value":2"#));
}

#[test]
fn a_write_waits_for_what_its_session_has_seen() {
    let mut world = World::serving(6, write_regions(3, json!({ "mode": "Custom" })));
    world.delay("east", "west", millis(500));
    let mut client = session();
    client.put(&mut world, "east", "a", 1);
    client.put(&mut world, "north", "a", 2);
    assert_eq!(outcome(&mut world), "a=2");
    assert!(feed(&mut world, "west").is_empty());
}
