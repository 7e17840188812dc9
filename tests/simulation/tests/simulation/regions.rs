//! Regions that leave, come back, are added and are removed.

use orrery_model::ConsistencyLevel::{Session as SessionLevel, Strong};
use orrery_model::status::RegionState;
use orrery_replication::Event;
use orrery_simulation::{Plan, Session, World, millis, seconds};
use serde_json::json;

use crate::{count, eventual, feed, latest_wins, outcome, session, strong, write_regions};

fn reseedings(world: &World) -> usize {
    count(world, |event| matches!(event, Event::Reseeded { .. }))
}

#[test]
fn a_region_is_dropped_only_after_its_leases_have_run_out() {
    for seed in 0..8 {
        let mut world = World::new(seed, Plan::new(3, 1, Strong));
        world.set_clock_rate("*", 1.05);
        world.set_clock_rate("north", 0.95);
        world.kill("*");
        world.start("*");
        world.found();
        strong().put(&mut world, "west", "a", 1);
        world.run_for(millis(200 + seed * 70));
        world.isolate("north");
        if seed % 2 == 1 {
            // A new leader of the catalog knows nothing of the leases that the last one gave.
            world.kill("west");
            world.start("west");
        }
        while world.catalog().region_state("north") != Some(RegionState::Offline) {
            world.run_for(millis(1));
        }
        assert_eq!(strong().get(&mut world, "north", "a"), Err(503), "seed {seed}");
    }
}

#[test]
fn a_region_that_returns_serves_strong_reads_only_once_the_hub_waits_for_it() {
    let mut plan = Plan::new(2, 4, Strong);
    plan.tuning.chunk_bytes = 200;
    let mut world = World::serving(1, plan);
    world.isolate("east");
    world.wait_for_state("east", RegionState::Offline);
    for value in 0..100 {
        strong().put(&mut world, "west", "a", value);
    }
    // It gets its lease back long before it has caught up.
    world.heal();
    let mut value = 100;
    while world.catalog().region_state("east") != Some(RegionState::Online) {
        strong().put(&mut world, "west", "a", value);
        let read = strong().get(&mut world, "east", "a");
        assert!(read == Ok(value) || read == Err(503), "{read:?} after {value}");
        value += 1;
    }
    assert_eq!(reseedings(&world), 0, "the log reached back far enough");
}

#[test]
fn a_region_that_outstays_the_log_is_seeded_again_and_keeps_its_own_writes() {
    let mut plan = Plan::new(2, 4, SessionLevel).with_multi_region_writes(latest_wins());
    (plan.tuning.confirmed_log_entries_max, plan.tuning.chunk_bytes) = (3, 500);
    let mut world = World::serving(2, plan);
    for id in ["contested", "deleted", "untouched"] {
        session().put(&mut world, "west", id, 1);
    }
    world.settle();
    world.isolate("east");
    world.wait_for_state("east", RegionState::Offline);
    session().must(&mut world, "west", Session::delete("deleted"));
    (2..20).for_each(|value| drop(session().put(&mut world, "west", "contested", value)));
    session().put(&mut world, "east", "contested", 99);
    session().put(&mut world, "east", "own", 5);
    world.run_for(seconds(1));

    assert_eq!(outcome(&mut world), "contested=99 own=5 untouched=1");
    assert_eq!(feed(&mut world, "east"), ["replace contested=19"]);
    assert_eq!(reseedings(&world), 1);
}

#[test]
fn a_seeded_region_makes_no_write_in_ignorance_of_its_own_earlier_ones() {
    let mut plan = Plan::new(2, 1, SessionLevel).with_multi_region_writes(latest_wins());
    plan.tuning.confirmed_log_entries_max = 3;
    let mut world = World::serving(2, plan);
    session().put(&mut world, "west", "a", 1);
    world.settle();
    world.isolate("east");
    world.wait_for_state("east", RegionState::Offline);
    (2..20).for_each(|value| drop(session().put(&mut world, "west", "other", value)));
    session().must(&mut world, "east", Session::delete("a"));
    session().put(&mut world, "east", "a", 2);
    world.run_for(seconds(1));

    world.heal();
    world.delay("east", "west", millis(300));
    while reseedings(&world) == 0 {
        world.run_for(millis(1));
    }
    // On the confirmed version, this would lose to the region's own delete.
    session().put(&mut world, "east", "a", 3);
    assert_eq!(outcome(&mut world), "a=3 other=19");
}

#[test]
fn a_new_region_is_advertised_only_once_it_has_caught_up() {
    let mut plan = Plan::new(1, 4, SessionLevel);
    plan.tuning.chunk_bytes = 500;
    let mut world = World::serving(3, plan);
    (0..50).for_each(|id| drop(session().put(&mut world, "west", &format!("i{id}"), id)));
    world.edit(|plan| plan.regions.push(("east", 4)));
    while world.catalog().advertised_regions().len() < 2 {
        world.run_for(millis(10));
    }
    let leader = world.leader_in("east");
    assert_eq!(eventual().items(&mut world, &leader).unwrap().len(), 50);
    world.converge();

    world.kill("west");
    world.wait_for_hub("east");
}

#[test]
fn a_region_is_removed_only_once_it_has_drained() {
    let mut world = World::serving(4, write_regions(3, latest_wins()));
    world.delay("north", "west", millis(1_500));
    session().put(&mut world, "north", "a", 1);
    world.edit(|plan| plan.regions.truncate(2));
    while world.catalog().region_state("north").is_some() {
        world.run_for(millis(10));
    }
    assert_eq!(eventual().get(&mut world, "east", "a"), Ok(1));
    assert_eq!(outcome(&mut world), "a=1");
    assert!(world.settle().abandoned.is_empty());
}

#[test]
fn a_region_that_is_removed_while_it_is_down_is_reported_as_abandoned_until_it_is_added_again() {
    let mut world = World::serving(4, write_regions(4, latest_wins()));
    world.kill("south");
    world.edit(|plan| plan.regions.truncate(3));
    world.wait_for("south to be given up", |status| status.abandoned == ["south"]);
    world.edit(|plan| plan.regions.push(("south", 4)));
    world.wait_for("south to be listed", |status| status.abandoned.is_empty());
}

#[test]
fn a_new_indexing_policy_and_expiry_reach_a_region_that_was_away() {
    let mut plan = Plan::new(2, 4, SessionLevel);
    plan.container["indexingPolicy"] = serde_json::json!({ "indexingMode": "none", "automatic": false });
    let mut world = World::serving(6, plan);
    session().put(&mut world, "west", "brief", 1);
    world.settle();
    world.isolate("east");
    world.plan.container = serde_json::json!({ "defaultTtl": 60 });
    world.insist(world.plan.declared("items"));
    world.run_for(seconds(61));
    session().put(&mut world, "west", "fresh", 2);
    // That compares the replicas' index rows too.
    assert_eq!(outcome(&mut world), "fresh=2");
    let rows = world.node("east-0").unwrap().rows(world.partitions()[0]).unwrap();
    assert!(rows.first(&orrery_store::Table::Index.range()).unwrap().is_some());
}

#[test]
fn the_hub_can_be_removed() {
    let mut world = World::serving(5, Plan::new(2, 4, SessionLevel));
    session().put(&mut world, "west", "a", 1);
    world.edit(|plan| plan.regions.retain(|(region, _)| *region != "west"));
    world.wait_for("the west to go", |status| status.regions.len() == 1 && status.pending.is_empty());
    world.kill("!east");
    session().put(&mut world, "east", "b", 2);
    assert_eq!(session().get(&mut world, "east", "a"), Ok(1));
}

#[test]
fn a_region_that_lost_every_disk_returns_as_a_new_origin() {
    let mut world = World::serving(6, write_regions(3, latest_wins()));
    let before = session().put(&mut world, "north", "a", 1);
    world.settle();
    world.wipe("north");
    world.wait_for_state("north", RegionState::Offline);
    assert_eq!(outcome(&mut world), "a=1");
    let after = session().put(&mut world, "north", "b", 2);
    assert_ne!(before.etag, after.etag);
    assert_eq!(outcome(&mut world), "a=1 b=2");
}

#[test]
fn multi_region_writes_are_turned_off_only_after_tentative_writes_have_drained() {
    let mut world = World::serving(7, Plan::new(2, 1, SessionLevel));
    world.edit(|plan| plan.policy.multi_region_writes = true);
    world.settle();
    world.delay("east", "west", millis(1_500));
    session().put(&mut world, "east", "a", 1);
    world.edit(|plan| (plan.policy.multi_region_writes, plan.policy.level) = (false, Strong));
    while world.catalog().policy().level != Strong {
        world.run_for(millis(10));
    }
    assert_eq!(eventual().get(&mut world, "west", "a"), Ok(1));
    assert_eq!(session().ask(&mut world, "east", Session::upsert("b", json!({}))).status, 403);
    assert_eq!(outcome(&mut world), "a=1");
}

#[test]
fn a_region_that_loses_every_disk_does_not_cost_the_catalog_its_quorum_as_it_starts_again() {
    for seed in 0..24 {
        let mut world = World::serving(seed, Plan::new(2 + seed as usize % 2, 4, SessionLevel));
        world.set_round_trip(millis(150));
        session().put(&mut world, "west", "a", 1);
        world.wipe("east");
        world.run_for(millis(seed * 150));
        world.start("east");
        world.run_for(seconds(10));
        assert_eq!(outcome(&mut world), "a=1", "seed {seed}");
    }
}
