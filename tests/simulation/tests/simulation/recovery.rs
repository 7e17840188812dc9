//! Going on after a quorum is lost for good.

use orrery_model::ConsistencyLevel::{Session as SessionLevel, Strong};
use orrery_simulation::{CONTAINER, Plan, World, millis, seconds};
use orrery_store::MemoryDisk;

use crate::{insist, outcome, session, strong};

#[test]
fn there_is_nothing_to_recover_while_every_group_has_a_quorum() {
    let mut world = World::serving(1, Plan::new(1, 4, SessionLevel));
    world.wipe("west-0");
    assert_eq!(world.recovery_plan(), None);
}

#[test]
fn any_two_of_four_have_every_acknowledged_write() {
    for (seed, lost) in (0..).zip([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]].repeat(2)) {
        let mut world = World::serving(seed, Plan::new(1, 4, SessionLevel));
        let lost = lost.map(|ordinal| format!("west-{ordinal}"));
        // One survivor lacks the write, and the other may not know that it is committed.
        let laggard = world.names("west").into_iter().rfind(|name| !lost.contains(name)).unwrap();
        world.kill(&laggard);
        insist(&mut world, "west", "a", 1);
        world.cut_power("*");
        lost.iter().for_each(|node| world.wipe(node));
        world.start(if seed < 6 { "*" } else { &laggard });
        world.names("west").iter().filter(|name| !lost.contains(name)).for_each(|name| world.start(name));
        world.run_for(seconds(10));
        assert_eq!(session().ask(&mut world, &laggard, session().putting("b", 2)).status, 503);

        let plan = world.recover().unwrap();
        assert!(plan.missing == lost && !plan.may_lose_writes, "seed {seed}: {plan:#?}");
        assert!(plan.is_confirmed_by(&plan.code) && plan.is_confirmed_by(&format!("{}-and-writes", plan.code)));
        insist(&mut world, &laggard, "b", 2);
        assert_eq!(outcome(&mut world), "a=1 b=2", "seed {seed}");
        assert_eq!(world.recovery_plan(), None);
    }
}

#[test]
fn members_that_were_given_up_never_count_again_and_their_volumes_are_kept() {
    let mut world = World::serving(2, Plan::new(1, 4, Strong));
    strong().put(&mut world, "west", "a", 1);
    let missing = ["west-0", "west-1", "west-2"];
    world.settle();
    missing.into_iter().for_each(|node| world.kill(node));
    assert!(world.recover().unwrap().may_lose_writes);
    insist(&mut world, "west-3", "a", 2);
    assert_eq!(outcome(&mut world), "a=2");
    assert!(missing.into_iter().all(|node| world.kept(node).len() == 1));
}

#[test]
fn one_region_goes_on_without_the_other_and_the_witness() {
    for (seed, (lost, left, level)) in
        (0..).zip([("west", "east", Strong), ("east", "west", Strong), ("west", "east", SessionLevel)])
    {
        for nodes in [1, 4] {
            let mut plan = Plan::new(2, nodes, level);
            plan.automatic_failover = false;
            let mut world = World::serving(seed, plan);
            session().put(&mut world, "west", "a", 1);
            world.settle();
            [lost, "witness"].into_iter().for_each(|nodes| world.wipe(nodes));
            world.run_for(seconds(10));
            assert_eq!(world.recover().unwrap().may_lose_writes, level != Strong);
            insist(&mut world, left, "b", 2);
            assert_eq!(outcome(&mut world), "a=1 b=2", "{lost} of {nodes} nodes");
        }
    }
}

#[test]
fn a_set_with_one_stale_survivor_gets_the_rest_from_another_region() {
    let mut world = World::serving(3, Plan::new(2, 4, Strong));
    world.edit(|plan| plan.automatic_failover = false);
    world.kill("west-3");
    insist(&mut world, "west", "a", 1);
    ["west-0", "west-1", "west-2"].into_iter().for_each(|node| drop(world.put_disk(node, MemoryDisk::default())));
    world.start("*");
    world.run_for(seconds(10));
    assert!(!world.recover().unwrap().may_lose_writes);
    insist(&mut world, "west", "b", 2);
    assert_eq!(outcome(&mut world), "a=1 b=2");
}

#[test]
fn a_partition_with_no_replica_left_starts_empty_and_the_report_says_so() {
    let mut world = World::serving(4, Plan::new(1, 6, SessionLevel));
    session().put(&mut world, "west", "a", 1);
    world.settle();
    let partition = world.partitions()[0];
    let holders: Vec<_> =
        world.names("west").into_iter().filter(|name| world.spaces(name, Some(partition)).is_some()).collect();
    holders.iter().for_each(|node| world.wipe(node));
    world.start("*");
    let plan = world.recover().unwrap();
    assert!(
        plan.may_lose_writes && plan.report.iter().any(|line| line.contains("ALL ITS ITEMS ARE LOST")),
        "{plan:#?}"
    );
    let members = plan.code.strip_suffix("-and-writes-and-partitions").unwrap();
    assert!(!plan.is_confirmed_by(members) && !plan.is_confirmed_by(&format!("{members}-and-writes")));
    insist(&mut world, "west", "b", 2);
    assert_eq!(outcome(&mut world), "b=2");
}

#[test]
fn the_code_of_a_plan_changes_with_who_is_missing() {
    let mut world = World::serving(5, Plan::new(1, 4, SessionLevel));
    let codes = ["west-0", "west-1", "west-2"].map(|node| {
        world.kill(node);
        world.recovery_plan().map(|plan| plan.code)
    });
    assert!(codes[0].is_none() && codes[1].is_some() && codes[1] != codes[2], "{codes:?}");
}

#[test]
fn the_children_of_a_split_are_not_taken_for_lost_before_they_are_founded() {
    let mut world = World::serving(6, Plan::new(2, 4, SessionLevel));
    world.set_round_trip(millis(200));
    session().put(&mut world, "west", "a", 1);
    world.settle();
    world.propose_throughput(20_000);
    while world.partitions().len() < 2 {
        world.run_for(millis(1));
    }
    for _ in 0..200 {
        assert_eq!(world.recovery_plan(), None);
        world.run_for(millis(2));
    }
}

#[test]
fn one_recovery_is_enough_at_any_moment_of_a_split() {
    let mut awaited = 0;
    for delay in 0..40 {
        let plan = Plan { automatic_failover: false, ..Plan::new(1 + delay as usize % 2, 4, SessionLevel) };
        let mut world = World::serving(delay, plan);
        session().put(&mut world, "west", "a", 1);
        world.settle();
        world.propose_throughput(20_000);
        while world.partitions().len() < 2 {
            world.run_for(millis(1));
        }
        world.run_for(std::time::Duration::from_micros(delay * 250));
        ["west-1", "west-2"].into_iter().for_each(|node| world.wipe(node));
        world.run_for(seconds(10));
        let plan = world.recover().unwrap();
        assert!(!plan.may_lose_writes, "after {delay}: {plan:#?}");
        awaited += usize::from(plan.awaits_split);
        insist(&mut world, "west-0", "b", 2);
        assert_eq!(outcome(&mut world), "a=1 b=2", "after {delay}");
    }
    assert!((1..40).contains(&awaited), "{awaited} recoveries came before the children");
}

#[test]
fn the_replicas_of_a_new_region_are_not_taken_for_lost_before_they_are_created() {
    let mut world = World::serving(7, Plan::new(1, 4, SessionLevel));
    world.set_round_trip(millis(200));
    world.edit(|plan| plan.regions.push(("east", 4)));
    while world.catalog().advertised_regions().len() < 2 {
        // A node counts as missing between its admission and hearing of that.
        let plan = world.recovery_plan().filter(|plan| plan.missing.is_empty());
        assert!(plan.is_none() && world.now() < seconds(60), "{plan:#?}");
        world.run_for(millis(10));
    }
}

#[test]
fn a_survivor_that_slept_through_a_split_is_no_reason_to_fear_for_writes() {
    let mut world = World::serving(8, Plan::new(1, 4, SessionLevel));
    world.isolate("west-3");
    world.run_for(seconds(3));
    world.propose_throughput(20_000);
    world.insist(world.plan.declared(CONTAINER));
    world.run_for(seconds(10));
    insist(&mut world, "west-0", "a", 1);
    ["west-1", "west-2"].into_iter().for_each(|node| world.wipe(node));
    world.heal();
    let plan = world.recover().unwrap();
    assert!(world.partitions().len() == 2 && !plan.may_lose_writes, "{plan:#?}");
    assert_eq!(outcome(&mut world), "a=1");
}

#[test]
fn a_split_that_only_the_forced_catalog_commits_is_recovered_too() {
    let mut revealed = 0;
    for delay in 0..20 {
        let mut world = World::serving(delay, Plan::new(1, 4, SessionLevel));
        session().put(&mut world, "west", "a", 1);
        world.propose_throughput(20_000);
        world.run_for(millis(10 + delay * 10));
        ["west-1", "west-2"].into_iter().for_each(|node| world.wipe(node));
        world.run_for(seconds(10));
        let partitions = world.partitions().len();
        assert!(!world.recover().unwrap().may_lose_writes);
        revealed += usize::from(world.partitions().len() > partitions);
        assert_eq!(outcome(&mut world), "a=1", "after {delay}");
    }
    assert!(revealed > 0);
}
