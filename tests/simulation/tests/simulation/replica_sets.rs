//! One region: quorums, elections, snapshots and changes of members.

use orrery_model::ConsistencyLevel::{Session as SessionLevel, Strong};
use orrery_replication::{Call, Event};
use orrery_simulation::{Plan, Session, Weather, World, millis, seconds};
use serde_json::json;

use crate::{count, eventual, outcome, session, strong};

#[test]
fn a_write_needs_three_of_four() {
    let mut world = World::serving(1, Plan::new(1, 4, SessionLevel));
    let (leader, followers) = (world.leader_in("west"), world.followers_in("west"));
    world.kill(&followers[0]);
    session().put(&mut world, &leader, "a", 1);
    world.kill(&followers[1]);
    for _ in 0..3 {
        let status = session().ask(&mut world, &leader, Session::upsert("a", json!({ "value": 2 }))).status;
        assert!(matches!(status, 408 | 503), "{status}");
    }
    assert_eq!(eventual().get(&mut world, &leader, "a"), Ok(1));
}

#[test]
fn an_acknowledged_write_survives_losing_power_everywhere_and_the_leaders_disk() {
    for seed in 0..10 {
        let mut world = World::serving(seed, Plan::new(1, 4, SessionLevel));
        let leader = world.leader_in("west");
        session().put(&mut world, &leader, "a", 1);
        world.cut_power("*");
        world.wipe(&leader);
        assert_eq!(outcome(&mut world), "a=1", "seed {seed}");
    }
}

#[test]
fn writes_resume_within_three_seconds_of_losing_the_leader() {
    for (seed, fault) in (0..20).zip([World::kill, World::cut_power].into_iter().cycle()) {
        let mut world = World::serving(seed, Plan::new(1, 4, SessionLevel));
        let (leader, started) = (world.leader_in("west"), world.now());
        fault(&mut world, &leader);
        let mut calls = Vec::new();
        while !calls.iter().any(|call| world.has_succeeded(*call)) {
            calls.push(session().send(&mut world, "west", Session::upsert("a", json!({}))));
            world.run_for(millis(100));
            assert!(world.now() - started < seconds(3), "seed {seed}");
        }
    }
}

#[test]
fn a_node_that_retires_first_can_be_restarted_with_no_failed_request() {
    let mut world = World::serving(2, Plan::new(1, 4, Strong));
    for (round, node) in (0..).zip(world.names("west")) {
        let (retired, others) = (world.send(&node, Call::Retire), format!("!{node}"));
        while !world.is_answered(retired) {
            strong().put(&mut world, &others, "a", round);
        }
        world.kill(&node);
        for _ in 0..20 {
            strong().put(&mut world, &others, "a", round);
            assert_eq!(strong().get(&mut world, &others, "a"), Ok(round));
        }
        world.start(&node);
        world.settle();
    }
}

#[test]
fn a_snapshot_is_all_or_nothing_to_readers_and_to_a_crash() {
    let mut plan = Plan::new(1, 4, SessionLevel);
    (plan.tuning.raft_log_entries_max, plan.tuning.chunk_bytes) = (4, 400);
    let mut world = World::serving(3, plan);
    let (leader, laggard) = (world.leader_in("west"), world.followers_in("west").remove(0));
    let write_all = |world: &mut World, value: i64| {
        (0..30).for_each(|id| drop(session().put(world, &leader, &format!("i{id}"), value)))
    };
    write_all(&mut world, 1);
    world.settle();
    world.kill(&laggard);
    world.run_for(seconds(1));
    write_all(&mut world, 2);
    world.run_for(seconds(1));

    world.delay(&leader, &laggard, millis(10));
    let (mut lifetime, mut crashes) = (millis(100), 0);
    'lives: loop {
        world.start(&laggard);
        let end = world.now() + lifetime;
        while world.now() < end {
            let items = eventual().items(&mut world, &laggard).unwrap();
            let sum: i64 = items.values().map(|item| item["value"].as_i64().unwrap()).sum();
            assert!(items.len() == 30 && matches!(sum, 30 | 60), "{} items sum to {sum}", items.len());
            if sum == 60 {
                break 'lives;
            }
            world.run_for(millis(5));
        }
        world.cut_power(&laggard);
        (lifetime, crashes) = (lifetime * 2, crashes + 1);
    }
    assert!(
        crashes >= 2 && count(&world, |event| matches!(event, Event::SnapshotInstalled { partition: Some(_) })) > 0
    );
    world.cut_power(&laggard);
    outcome(&mut world);
    assert_eq!(world.disk(&laggard).spaces().len(), 2 + 3 + 3, "what the interrupted snapshots left has been cleared");
}

#[test]
fn a_two_of_four_read_does_not_join_a_round_that_began_before_it() {
    let mut world = World::serving(4, Plan::new(1, 4, Strong));
    let (leader, reader) = (world.leader_in("west"), world.followers_in("west").remove(0));
    strong().put(&mut world, &leader, "a", 1);
    world.run_for(millis(50));
    // The answer to the first read's round is made before the write, and arrives after it.
    world.delay("*", &reader, millis(30));
    let early = strong().send(&mut world, &reader, Session::read("a"));
    world.run_for(millis(5));
    strong().put(&mut world, &leader, "a", 2);
    assert!(!world.is_answered(early));
    assert_eq!(strong().get(&mut world, &reader, "a"), Ok(2));
}

#[test]
fn two_replicas_that_have_been_replaced_cannot_vouch_for_each_other() {
    let mut world = World::serving(5, Plan::new(1, 6, Strong));
    let partition = world.partitions()[0];
    let holds = |world: &World, node: &str| world.node(node).unwrap().rows(partition).is_some();
    strong().put(&mut world, "west", "a", 1);
    world.edit(|plan| plan.regions[0].1 = 3);
    world.settle();
    world.edit(|plan| plan.regions[0].1 = 4);
    world.settle();
    assert!(holds(&world, "west-3"));

    // west-3 is removed while it hears nothing, and can then reach only a replica that lags.
    world.isolate("west-3");
    world.edit(|plan| plan.regions[0].1 = 3);
    world.wait_for("the set to shrink", |status| {
        status.regions[0].nodes.iter().all(|node| node.name != "west-3" || node.replicas == 0)
    });
    let (leader, laggard) = (world.leader_in("west"), world.followers_in("west").remove(0));
    world.isolate(&laggard);
    world.mend("west-3", &laggard);
    world.mend("west-3", &laggard);
    strong().put(&mut world, &leader, "a", 2);

    assert!(holds(&world, "west-3"));
    let request = world.request("west-0", "k0", Strong, None, Session::read("a"));
    assert_eq!(world.ask("west-3", Call::Item(request)).unwrap().status, 503);
}

#[test]
fn replicas_and_leaders_spread_over_new_nodes_and_leave_old_ones() {
    let mut plan = Plan::new(1, 4, SessionLevel);
    plan.throughput = 36_000;
    let mut world = World::serving(6, plan);
    session().put(&mut world, "west", "a", 1);
    for (nodes, replicas) in [(6, 4), (4, 6), (1, 6), (4, 6)] {
        world.edit(|plan| plan.regions[0].1 = nodes);
        world.wait_for("an even spread", |status| {
            let is_even =
                |node: &orrery_model::status::NodeState| node.replicas == replicas && node.leaders >= 6 / nodes as u32;
            status.regions[0].nodes.len() == nodes && status.regions[0].nodes.iter().all(is_even)
        });
        assert_eq!(outcome(&mut world), "a=1");
    }
}

#[test]
fn a_write_is_not_applied_again_when_a_copy_of_it_reaches_the_leaders_next_run() {
    for seed in 0..60 {
        let mut world = World::serving(seed, Plan::new(1, 4, Strong));
        let (leader, follower) = (world.leader_in("west"), world.followers_in("west").remove(0));
        world.set_weather(Weather { lost: 0.0, duplicated: 1.0, delayed: 0.5, delay_max: millis(300) });
        let call = strong().send(&mut world, &follower, Session::create("a", json!({})));
        world.run_for(millis(1 + seed % 4));
        world.cut_power(&leader);
        world.start(&leader);
        assert_ne!(strong().receive(&mut world, call).status, 409, "seed {seed}");
    }
}
