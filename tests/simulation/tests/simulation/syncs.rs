//! Disks that are slow to sync, and reads that need no lane.

use std::time::Duration;

use orrery_model::ConsistencyLevel::Strong;
use orrery_simulation::{Plan, World, millis, seconds};

use crate::{eventual, insist, outcome, session, strong};

#[test]
fn no_read_of_another_partition_waits_for_a_sync() {
    let mut world = World::serving(1, Plan { throughput: 24_000, ..Plan::new(1, 4, Strong) });
    let route = |world: &World, key: &str| world.catalog().route(world.container().id, &world.epk(key));
    let other = (0..).map(|key| key.to_string()).find(|key| route(&world, key) != route(&world, "k0")).unwrap();
    let (mut writer, mut reader) = (strong().in_key(&other), session());
    reader.put(&mut world, "west", "a", 1);
    world.settle();
    world.slow_syncs("*", millis(200));
    let write = writer.send(&mut world, "west", writer.putting("b", 1));
    world.run_for(millis(10));
    let (began, direct) = (world.now(), world.direct_reads);
    for (mut reader, node) in [eventual(), reader, strong()].into_iter().zip(world.names("west")) {
        assert_eq!(reader.get(&mut world, &node, "a"), Ok(1));
    }
    assert!(world.now() - began < millis(5) && !world.is_answered(write));
    assert_eq!(world.direct_reads, direct + 3);
    assert_eq!(writer.receive(&mut world, write).status, 201);
}

#[test]
fn a_write_takes_one_sync_and_not_the_leaders_and_then_the_followers() {
    let mut world = World::serving(2, Plan::new(1, 4, Strong));
    world.settle();
    world.sync_time = millis(100);
    for value in 0..20 {
        world.run_for(millis(2_500));
        let began = world.now();
        strong().put(&mut world, "west", "a", value);
        // A sync takes up to half as long again as is usual.
        assert!(world.now() - began < millis(155), "{:?}", world.now() - began);
    }
}

#[test]
fn a_leader_whose_disk_hangs_gives_way() {
    let mut world = World::serving(3, Plan::new(1, 4, Strong));
    world.settle();
    let (leader, follower) = (world.leader_in("west"), world.followers_in("west").remove(0));
    world.slow_syncs(&leader, seconds(60));
    let began = world.now();
    insist(&mut world, &follower, "a", 1);
    assert!(world.now() - began < seconds(10));
    world.heal();
    assert_eq!(outcome(&mut world), "a=1");
}

#[test]
fn a_snapshot_that_outlasts_the_logs_record_of_it_is_kept() {
    for seed in 0..20 {
        let mut plan = Plan::new(1, 4, Strong);
        plan.tuning.raft_log_entries_max = 4;
        let mut world = World::serving(seed, plan);
        let laggard = world.followers_in("west").remove(0);
        world.isolate(&laggard);
        for value in 0..12 {
            insist(&mut world, &format!("!{laggard}"), "a", value);
            world.run_for(millis(100));
        }
        world.heal();
        world.slow_syncs(&laggard, seconds(5));
        // Long enough for its election timer to run out while the snapshot is not synced.
        world.run_for(millis(700));
        world.isolate(&laggard);
        world.run_for(millis(1_700));
        world.cut_power(&laggard);
        world.heal();
        assert_eq!(outcome(&mut world), "a=11", "seed {seed}");
    }
}

#[test]
fn no_write_is_forgotten_when_one_turn_hears_of_two_syncs() {
    let mut world = World::serving(4, Plan { throughput: 48_000, ..Plan::new(1, 1, Strong) });
    world.settle();
    world.sync_time = Duration::from_micros(120);
    for value in 0..3_000 {
        let mut writes = Vec::new();
        for key in [value % 5, value % 7] {
            let writer = strong().in_key(&key.to_string());
            let write = writer.send(&mut world, "west", writer.putting("a", value));
            writes.push(write);
            world.run_for(Duration::from_micros(150));
        }
        world.run_for(millis(60));
        assert!(writes.into_iter().all(|write| world.is_answered(write)), "round {value}");
    }
}

#[test]
fn the_only_replica_serves_no_read_before_it_has_applied_its_log_again() {
    for seed in 0..20 {
        let mut world = World::serving(seed, Plan::new(1, 1, Strong));
        (0..3).for_each(|value| drop(strong().put(&mut world, "west", "a", value)));
        world.cut_power("west");
        world.sync_time = millis(50);
        world.start("west");
        world.run_for(millis(5));
        assert_eq!(eventual().get(&mut world, "west", "a"), Ok(2), "seed {seed}");
    }
}
