//! Disks that go back in time, one at a time or a whole region's.

use orrery_model::ConsistencyLevel::{Session as SessionLevel, Strong};
use orrery_replication::{Call, Event};
use orrery_simulation::{Plan, World, millis, seconds};
use orrery_store::MemoryDisk;

use crate::{count, feed, fill, insist, latest_wins, outcome, session, strong, warns, write_regions};

fn copy(world: &mut World, nodes: &str) -> Vec<(String, MemoryDisk)> {
    world.settle();
    world.names(nodes).into_iter().map(|name| (name.clone(), world.copy_disk(&name))).collect()
}

/// Leaves the nodes stopped.
fn restore(world: &mut World, copies: Vec<(String, MemoryDisk)>) {
    copies.into_iter().for_each(|(name, disk)| drop(world.put_disk(&name, disk)));
}

#[test]
fn a_replica_catches_up_again_and_keeps_its_place() {
    for (seed, node) in (0..).zip(["west-0", "west-1", "west-2", "west-3"]) {
        let mut world = World::serving(seed, Plan::new(1, 4, Strong));
        let log_of = |world: &World, node| world.spaces(node, Some(world.partitions()[0])).unwrap()[1];
        let (copies, log) = (copy(&mut world, node), log_of(&world, node));
        strong().put(&mut world, "west", "a", 1);
        world.settle();
        restore(&mut world, copies);
        assert_eq!(outcome(&mut world), "a=1");
        assert_eq!(count(&world, |event| *event == Event::Rewound), 1);
        assert_eq!(log_of(&world, node), log);
    }
}

/// Of three replicas, the leader and one follower have the write. That follower forgets it, and the leader is away.
#[test]
fn a_replica_that_has_lost_entries_does_not_elect_one_that_never_had_them() {
    let mut world = World::serving(1, Plan::new(1, 3, Strong));
    let (leader, followers) = (world.leader_in("west"), world.followers_in("west"));
    let copies = copy(&mut world, &followers[0]);
    world.kill(&followers[1]);
    strong().put(&mut world, &leader, "a", 1);
    world.kill(&leader);
    copies[0].1.admit_lost_writes();
    restore(&mut world, copies);
    followers.iter().for_each(|node| world.start(node));
    world.run_for(seconds(20));
    assert_eq!(strong().get(&mut world, &followers[0], "a"), Err(503));
    assert_eq!(outcome(&mut world), "a=1");
}

#[test]
fn a_replica_that_was_restored_does_not_vouch_for_a_strong_read() {
    let mut world = World::serving(2, Plan::new(1, 4, Strong));
    let (leader, followers) = (world.leader_in("west"), world.followers_in("west"));
    let (forgetful, laggard) = (&followers[0], &followers[1]);
    let copies = copy(&mut world, forgetful);
    world.isolate(laggard);
    strong().put(&mut world, &leader, "a", 1);
    restore(&mut world, copies);
    world.isolate(forgetful);
    (0..2).for_each(|_| world.mend(forgetful, laggard));
    world.start(forgetful);
    world.run_for(millis(300));
    assert_eq!([forgetful, laggard].map(|node| strong().get(&mut world, node, "a")), [Err(503); 2]);
}

#[test]
fn a_whole_hub_gets_back_what_it_lost_before_it_serves() {
    for (seed, (nodes, level)) in
        (0..12).zip([(4, Strong), (1, Strong), (4, SessionLevel), (1, SessionLevel)].into_iter().cycle())
    {
        let mut plan = Plan::new(2, nodes, level);
        plan.automatic_failover = seed >= 8;
        let mut world = World::serving(seed, plan);
        session().put(&mut world, "west", "early", 1);
        let copies = copy(&mut world, "west");
        session().put(&mut world, "west", "between", 2);
        world.settle();
        world.run_for(seconds(2));
        restore(&mut world, copies);
        if seed % 2 == 0 {
            world.cut_power("*");
        }
        world.start("*");
        if level == Strong {
            assert!(matches!(strong().get(&mut world, "west", "between"), Ok(2) | Err(503)), "seed {seed}");
        }
        insist(&mut world, "west", "late", 3);
        assert_eq!(outcome(&mut world), "between=2 early=1 late=3", "seed {seed}");
        assert_eq!(feed(&mut world, "west"), [""; 0]);
    }
}

#[test]
fn a_hub_that_knows_that_it_has_gone_back_waits_for_the_region_that_has_more() {
    let mut world = World::serving(3, Plan::new(2, 1, SessionLevel));
    let copies = copy(&mut world, "west");
    session().put(&mut world, "west", "between", 2);
    world.settle();
    world.run_for(seconds(2));
    restore(&mut world, copies);
    world.kill("east");
    world.start("west");
    world.run_for(seconds(30));
    assert_eq!(session().ask(&mut world, "west", session().putting("late", 3)).status, 503);
    let status = serde_json::from_slice(&world.ask("west-0", Call::Status).unwrap().body).unwrap();
    assert!(warns(&status, "west-0 has gone back in time"), "{status:#?}");
    assert_eq!(outcome(&mut world), "between=2");
}

/// Nobody could tell the hub, so it gave the same LSNs out again.
#[test]
fn of_two_logs_that_have_forked_the_longer_stands_and_the_other_goes_to_the_feed() {
    for (forgotten, made_anew) in [(1, 8), (8, 1)] {
        let mut plan = Plan::new(2, 1, SessionLevel);
        plan.automatic_failover = false;
        let mut world = World::serving(4, plan);
        session().put(&mut world, "west", "doomed", 0);
        let copies = copy(&mut world, "west");
        (0..forgotten).for_each(|value| drop(session().put(&mut world, "west", "old", value)));
        session().must(&mut world, "west", orrery_simulation::Session::delete("doomed"));
        world.settle();
        restore(&mut world, copies);
        world.isolate("west");
        world.start("west");
        (0..made_anew).for_each(|value| insist(&mut world, "west", "new", value));
        let (items, entries) = (outcome(&mut world), feed(&mut world, "west"));
        if forgotten > made_anew {
            assert_eq!((items.as_str(), entries), ("old=7", vec!["create new=0".to_owned()]));
        } else {
            assert_eq!(
                (items.as_str(), entries),
                ("doomed=0 new=7", ["create old=0", "delete doomed=0"].map(String::from).into())
            );
        }
    }
}

#[test]
fn a_satellite_serves_no_strong_read_from_its_past() {
    for (seed, nodes) in [(5, 1), (6, 4)] {
        let mut world = World::serving(seed, Plan::new(2, nodes, Strong));
        strong().put(&mut world, "west", "a", 1);
        let copies = copy(&mut world, "east");
        strong().put(&mut world, "west", "a", 2);
        world.run_for(seconds(2));
        restore(&mut world, copies);
        world.start("east");
        for _ in 0..100 {
            assert!(matches!(strong().get(&mut world, "east", "a"), Ok(2) | Err(503)));
            world.run_for(millis(30));
        }
        assert_eq!(outcome(&mut world), "a=2");
    }
}

#[test]
fn a_write_region_does_not_reuse_the_numbers_of_writes_that_it_has_forgotten() {
    for (is_cut_off, made_anew) in [(false, 1), (true, 1), (true, 5)] {
        let mut world = World::serving(7, write_regions(2, latest_wins()));
        let copies = copy(&mut world, "east");
        (0..3).for_each(|value| drop(session().put(&mut world, "east", &format!("old{value}"), value)));
        world.settle();
        world.run_for(seconds(2));
        restore(&mut world, copies);
        if is_cut_off {
            world.isolate("east");
        }
        world.start("east");
        (0..made_anew).for_each(|value| insist(&mut world, "east", &format!("new{value}"), value));
        let (items, entries) = (outcome(&mut world), feed(&mut world, "west"));
        if is_cut_off {
            assert_eq!((items.as_str(), entries.len()), ("old0=0 old1=1 old2=2", made_anew as usize));
        } else {
            assert_eq!((items.as_str(), entries.len()), ("new0=0 old0=0 old1=1 old2=2", 0));
        }
        insist(&mut world, "east", "last", 9);
        assert!(outcome(&mut world).contains("last=9"));
    }
}

#[test]
fn volumes_that_were_copied_at_different_moments_go_on_from_the_newest() {
    let mut world = World::serving(8, Plan::new(1, 4, SessionLevel));
    let mut copies = Vec::new();
    for (value, node) in (0..).zip(["west-3", "west-0", "west-2", "west-1"]) {
        session().put(&mut world, "west", "a", value);
        world.run_for(seconds(2));
        copies.extend(copy(&mut world, node));
    }
    session().put(&mut world, "west", "a", 9);
    restore(&mut world, copies);
    assert_eq!(outcome(&mut world), "a=3");
}

/// On a 404, the JavaScript SDK would ask again without its token, and be served the past.
#[test]
fn a_hub_that_is_catching_up_does_not_disown_the_tokens_that_it_has_forgotten() {
    let mut world = World::serving(9, Plan::new(2, 1, SessionLevel));
    let (copies, mut client) = (copy(&mut world, "west"), session());
    client.put(&mut world, "west", "a", 1);
    world.settle();
    world.run_for(seconds(2));
    restore(&mut world, copies);
    world.kill("east");
    world.start("west");
    world.run_for(seconds(10));
    assert_eq!(client.get(&mut world, "west", "a"), Err(503));
    assert_eq!(outcome(&mut world), "a=1");
    assert_eq!(client.get(&mut world, "west", "a"), Ok(1));
}

#[test]
fn disks_from_before_a_split_lose_nothing_that_was_written_after_it() {
    for (seed, nodes) in (10..).zip(["west-0", "west", "east"]) {
        let mut world = World::serving(seed, Plan::new(2, 4, Strong));
        strong().put(&mut world, "west", "early", 1);
        let copies = copy(&mut world, nodes);
        world.propose_throughput(20_000);
        world.run_for(seconds(10));
        world.settle();
        assert_eq!(world.partitions().len(), 2);
        strong().put(&mut world, "west", "between", 2);
        world.run_for(seconds(2));
        restore(&mut world, copies);
        world.start("*");
        world.run_for(seconds(30));
        world.start("*");
        world.run_for(seconds(10));
        if let Some(plan) = world.recover() {
            assert!(!plan.may_lose_writes, "{nodes}: {plan:#?}");
        }
        insist(&mut world, "west", "late", 3);
        assert_eq!(outcome(&mut world), "between=2 early=1 late=3", "{nodes}");
    }
}

#[test]
fn a_region_whose_damaged_logs_may_have_held_a_write_alone_waits_for_a_recovery() {
    for (seed, (nodes, damaged)) in (20..).zip([(4, 2), (4, 3), (4, 4), (3, 2), (2, 1), (2, 2)].repeat(3)) {
        let mut world = World::serving(seed, Plan::new(1, nodes, Strong));
        world.propose_throughput(40_000);
        world.run_for(seconds(20));
        strong().put(&mut world, "west", "a", 1);
        let mut copies = copy(&mut world, "west");
        copies.truncate(damaged);
        strong().put(&mut world, "west", "a", 2);
        world.settle();
        copies.iter().for_each(|(_, disk)| disk.admit_lost_writes());
        world.cut_power("*");
        restore(&mut world, copies);
        world.start("*");
        world.run_for(seconds(30));

        let is_quorum_damaged = damaged * 2 > nodes;
        assert_eq!(strong().get(&mut world, "west", "a"), if is_quorum_damaged { Err(503) } else { Ok(2) }, "{seed}");
        assert_eq!(world.recover().map(|plan| plan.may_lose_writes), is_quorum_damaged.then_some(true), "{seed}");
        insist(&mut world, "west", "b", 3);
        assert_eq!(outcome(&mut world), if damaged == nodes { "a=1 b=3" } else { "a=2 b=3" }, "seed {seed}");
    }
}

#[test]
fn the_feed_gets_every_write_of_a_forked_log_although_the_seed_takes_many_steps() {
    let mut plan = Plan::new(2, 1, SessionLevel);
    plan.automatic_failover = false;
    let mut world = World::serving(4, plan);
    fill(&mut world, "west", 600, 0);
    let copies = copy(&mut world, "west");
    ["i0", "i99"].into_iter().for_each(|id| drop(session().put(&mut world, "west", id, 1)));
    world.settle();
    restore(&mut world, copies);
    world.isolate("west");
    // What is on its way would tell the west what it has lost.
    world.run_for(millis(100));
    world.start("west");
    (0..8).for_each(|value| insist(&mut world, "west", "new", value));
    world.heal();
    world.converge();
    assert_eq!(feed(&mut world, "west"), ["create i0=1", "create i99=1"]);
}

#[test]
fn a_region_that_has_gone_back_does_not_take_over_without_the_hub_unless_a_person_says_so() {
    for (seed, is_gone_for_good) in [(1, false), (2, true)] {
        let mut world = World::serving(seed, Plan::new(2, 4, Strong));
        let copies = copy(&mut world, "east");
        strong().put(&mut world, "west", "a", 1);
        world.run_for(seconds(2));
        restore(&mut world, copies);
        world.start("east");
        world.run_for(seconds(1));
        world.kill("west");
        world.run_for(seconds(30));
        assert_eq!(world.catalog().hub_name(), "east");
        assert_eq!(strong().ask(&mut world, "east", strong().putting("b", 2)).status, 503);
        assert!(warns(&world.status().unwrap(), "recover the account"));
        if is_gone_for_good {
            assert!(world.recover().unwrap().may_lose_writes);
            insist(&mut world, "east", "b", 2);
        }
        assert_eq!(outcome(&mut world), if is_gone_for_good { "b=2" } else { "a=1" });
    }
}

#[test]
fn a_strong_read_that_passed_its_barrier_before_the_disk_was_doubted_is_not_served_from_it() {
    for seed in 0..40 {
        let mut world = World::serving(seed, Plan::new(3, 1, Strong));
        world.set_round_trip(millis(2));
        let copies = copy(&mut world, "east");
        strong().put(&mut world, "west", "a", 1);
        world.run_for(millis(2_000 + seed * 13));
        restore(&mut world, copies);
        world.start("east");
        // It has elected itself, and no peer has told it anything yet.
        world.run_for(std::time::Duration::from_micros(500));
        assert!(matches!(strong().get(&mut world, "east", "a"), Ok(1) | Err(503)), "seed {seed}");
    }
}

#[test]
fn a_sound_replica_that_lags_learns_that_the_rest_of_its_set_has_gone_back() {
    for seed in 0..12 {
        let mut world = World::serving(seed, Plan { automatic_failover: false, ..Plan::new(2, 4, Strong) });
        strong().put(&mut world, "west", "a", 1);
        let mut copies = copy(&mut world, "west");
        let (laggard, _) = copies.remove(seed as usize % 4);
        world.kill(&laggard);
        insist(&mut world, "west", "a", 2);
        world.run_for(seconds(2));
        restore(&mut world, copies);
        world.start("west");
        for _ in 0..100 {
            assert!(matches!(strong().get(&mut world, &laggard, "a"), Ok(2) | Err(503)), "seed {seed}");
            world.run_for(millis(30));
        }
        assert_eq!(outcome(&mut world), "a=2");
    }
}

/// It cannot hear that it has all that the north has, so its nodes count as restored for as long as the cut lasts.
#[test]
fn a_restored_node_that_sees_its_replica_moved_keeps_its_store() {
    let mut world = World::serving(3, Plan { throughput: 18_000, ..Plan::new(4, 4, SessionLevel) });
    let copies = copy(&mut world, "east");
    fill(&mut world, "west", 3, 1);
    world.settle();
    restore(&mut world, copies);
    world.cut("east", "north");
    world.start("east");
    world.edit(|plan| plan.regions[1].1 = 6);
    world.wait_for("replicas to move", |status| status.regions[1].nodes.iter().all(|node| node.replicas == 2));
    world.run_for(seconds(3));
    assert!(world.names("east").iter().all(|node| world.kept(node).is_empty()));
    assert_eq!(outcome(&mut world), "i0=1 i1=1 i2=1");
}
