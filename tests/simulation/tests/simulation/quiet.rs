//! Replica sets that do without heartbeats while nothing happens.

use orrery_model::ConsistencyLevel::Strong;
use orrery_replication::Event;
use orrery_simulation::{Plan, Session, Weather, World, millis, seconds};
use serde_json::json;

use crate::{count, insist, outcome, strong};

fn is_quiet(world: &World, node: &str) -> bool {
    world.node(node).unwrap().replicas().iter().all(|replica| replica.is_quiet)
}

fn quiet(seed: u64, plan: Plan) -> World {
    let mut world = World::serving(seed, plan);
    strong().put(&mut world, "west", "a", 1);
    world.settle();
    world.run_for(seconds(3));
    assert!(world.names("west").iter().all(|node| is_quiet(&world, node)));
    world
}

fn elections(world: &World) -> usize {
    count(world, |event| matches!(event, Event::Elected { partition: Some(_) }))
}

#[test]
fn what_an_idle_account_sends_does_not_grow_with_its_partitions() {
    let [few, many] = [6_000, 600_000].map(|throughput| {
        let mut world = quiet(1, Plan { throughput, ..Plan::new(1, 4, Strong) });
        world.run_for(seconds(5));
        let before = world.bytes_sent;
        world.run_for(seconds(20));
        let sent = world.bytes_sent - before;
        assert!(world.status().unwrap().regions[0].nodes.iter().all(|node| node.in_sync));
        sent
    });
    assert!(many < few + few / 10, "{few} bytes for one partition, and {many} for a hundred");
}

#[test]
fn a_strong_read_leaves_it_quiet_and_a_write_wakes_it_without_an_election() {
    let mut world = quiet(2, Plan::new(1, 4, Strong));
    let before = elections(&world);
    for node in world.names("west") {
        assert_eq!(strong().get(&mut world, &node, "a"), Ok(1));
    }
    assert!(world.names("west").iter().all(|node| is_quiet(&world, node)));
    strong().put(&mut world, "west", "a", 2);
    assert!(!is_quiet(&world, &world.leader_in("west")));
    assert_eq!((outcome(&mut world), elections(&world)), ("a=2".into(), before));
}

#[test]
fn a_leader_that_vanishes_without_a_sign_is_replaced_as_soon_as_ever() {
    for seed in 0..10 {
        let mut world = quiet(seed, Plan::new(1, 4, Strong));
        let (leader, before) = (world.leader_in("west"), elections(&world));
        world.cut_power(&leader);
        world.run_for(millis(3_500));
        assert_eq!(elections(&world), before + 1, "seed {seed}");
        // The three that are left go quiet, and the fourth wakes them when it returns.
        insist(&mut world, "west", "a", 2);
        world.run_for(seconds(5));
        assert!(world.names(&format!("!{leader}")).iter().all(|node| is_quiet(&world, node)), "seed {seed}");
        world.start(&leader);
        assert_eq!(outcome(&mut world), "a=2");
    }
}

#[test]
fn a_follower_that_cannot_hear_the_leader_does_not_depose_it() {
    let mut world = quiet(3, Plan::new(1, 4, Strong));
    let (leader, before) = (world.leader_in("west"), elections(&world));
    world.cut(&leader, &world.followers_in("west")[0]);
    world.run_for(seconds(30));
    assert_eq!(elections(&world), before);
}

#[test]
fn a_leader_that_has_lost_its_quorum_steps_down() {
    let mut world = quiet(4, Plan::new(1, 4, Strong));
    let leader = world.leader_in("west");
    world.followers_in("west")[..2].iter().for_each(|node| world.cut_power(node));
    world.run_for(seconds(5));
    assert!(world.node(&leader).unwrap().replicas()[0].leading.is_none());
}

#[test]
fn every_replica_goes_quiet_in_the_end_although_the_word_is_lost() {
    let mut world = quiet(5, Plan { throughput: 120_000, ..Plan::new(1, 4, Strong) });
    world.set_weather(Weather { lost: 0.3, ..Weather::default() });
    for key in 0..40 {
        strong().in_key(&key.to_string()).send(&mut world, "west", Session::delete("none"));
    }
    world.run_for(seconds(10));
    world.heal();
    world.run_for(seconds(15));
    assert!(world.names("west").iter().all(|node| is_quiet(&world, node)));
    assert_eq!(outcome(&mut world), "a=1");
}

#[test]
fn an_item_expires_on_time_while_its_replicas_rest() {
    let mut plan = Plan::new(1, 4, Strong);
    plan.container["defaultTtl"] = json!(-1);
    let mut world = quiet(6, plan);
    strong().must(&mut world, "west", Session::upsert("brief", json!({ "ttl": 10 })));
    let items =
        |world: &World| world.node(&world.leader_in("west")).unwrap().replicas()[0].leading.clone().unwrap().items;
    world.run_for(seconds(9));
    assert!(is_quiet(&world, "west-0") && items(&world) == 2);
    world.run_for(millis(1_300));
    assert_eq!(items(&world), 1);
}
