//! Bad blocks, rows that are whole and wrong, and disks that fill up.

use bytes::Bytes;
use orrery_model::ConsistencyLevel::{Session as SessionLevel, Strong};
use orrery_replication::Event;
use orrery_simulation::{Plan, Session, WITNESS, World, millis, seconds};
use orrery_store::{Disk, Space, Table, items};
use serde_json::json;

use crate::{count, eventual, fill, insist, latest_wins, outcome, session, strong, values, warns, write_regions};

fn rows_of(world: &World, node: &str) -> Space {
    world.spaces(node, Some(world.partitions()[0])).unwrap()[0]
}

fn address(world: &World, id: &str) -> Bytes {
    items::row_key(Table::Item, &world.epk("k0"), id).into()
}

fn spoil_item(world: &World, node: &str, id: &str) {
    world.disk(node).spoil(rows_of(world, node), address(world, id));
}

fn damaged(world: &World) -> usize {
    count(world, |event| matches!(event, Event::Damaged { .. }))
}

fn four_nodes(seed: u64) -> World {
    let mut world = World::serving(seed, Plan::new(1, 4, Strong));
    fill(&mut world, "west", 3, 1);
    world.settle();
    world
}

#[test]
fn three_damaged_replicas_of_four_go_on_serving_and_are_refilled_from_the_last() {
    for seed in 0..8 {
        let mut world = four_nodes(seed);
        let harmed: Vec<_> = world.names("west").into_iter().cycle().skip(seed as usize).take(3).collect();
        harmed.iter().for_each(|node| spoil_item(&world, node, "i1"));
        for (value, node) in (2..).zip(&harmed) {
            assert_eq!(strong().get(&mut world, node, "i1"), Ok(1), "seed {seed}");
            strong().put(&mut world, node, "i0", value);
        }
        assert_eq!(outcome(&mut world), "i0=4 i1=1 i2=1");
        assert_eq!(damaged(&world), 3);
        assert!(harmed.iter().all(|node| world.kept(node).is_empty()));
    }
}

#[test]
fn a_write_that_meets_a_bad_block_on_the_leader_is_run_by_the_next() {
    let mut world = four_nodes(1);
    let leader = world.leader_in("west");
    spoil_item(&world, &leader, "i1");
    strong().put(&mut world, &leader, "i1", 2);
    assert_eq!(outcome(&mut world), "i0=1 i1=2 i2=1");
}

#[test]
fn a_refill_replays_what_was_written_while_it_travelled() {
    let mut plan = Plan::new(1, 4, SessionLevel);
    (plan.tuning.chunk_bytes, plan.tuning.raft_log_entries_max) = (400, 16);
    let mut world = World::serving(2, plan);
    fill(&mut world, "west", 20, 1);
    let (leader, node) = (world.leader_in("west"), world.followers_in("west").remove(0));
    world.settle();
    spoil_item(&world, &node, "i19");
    assert_eq!(eventual().get(&mut world, &node, "i19"), Ok(1));
    let mut value = 1;
    while count(&world, |event| matches!(event, Event::SnapshotInstalled { partition: Some(_) })) == 0 {
        value += 1;
        session().put(&mut world, &leader, &format!("i{}", value % 19), value);
        assert!(value < 10_000);
    }
    // Convergence compares every row.
    outcome(&mut world);
}

#[test]
fn the_scrub_finds_a_bad_block_that_nobody_reads() {
    let mut world = four_nodes(3);
    for (node, partition, place) in
        [("west-0", true, 0), ("west-1", true, 1), ("west-2", false, 0), ("west-3", false, 1)]
    {
        let partition = partition.then(|| world.partitions()[0]);
        let (space, before) = (world.spaces(node, partition).unwrap()[place], damaged(&world));
        world.spoil(node, space);
        world.run_for(seconds(45));
        world.settle();
        assert!(damaged(&world) > before && !world.spaces(node, partition).unwrap().contains(&space), "{node}");
    }
    assert_eq!(outcome(&mut world), "i0=1 i1=1 i2=1");
}

#[test]
fn a_node_whose_catalog_is_damaged_keeps_its_partitions() {
    let mut world = four_nodes(4);
    let (catalog, rows) = (world.spaces("west-1", None).unwrap()[0], rows_of(&world, "west-1"));
    world.kill("west-1");
    world.spoil("west-1", catalog);
    assert_eq!(outcome(&mut world), "i0=1 i1=1 i2=1");
    assert_eq!((rows_of(&world, "west-1"), damaged(&world)), (rows, 1));
}

#[test]
fn a_lone_replica_serves_what_is_sound_names_what_is_not_and_drops_nothing() {
    let mut world = World::serving(5, Plan::new(1, 1, SessionLevel));
    fill(&mut world, "west", 3, 1);
    world.settle();
    spoil_item(&world, "west-0", "i1");
    let refusal = eventual().ask(&mut world, "west", Session::read("i1")).error.unwrap();
    assert!(refusal.status == 503 && refusal.message.contains("corrupt"), "{refusal:?}");
    assert_eq!(session().ask(&mut world, "west", session().putting("i1", 2)).status, 503);
    session().put(&mut world, "west", "i0", 2);
    assert_eq!(["i0", "i2"].map(|id| session().get(&mut world, "west", id)), [Ok(2), Ok(1)]);
    let status = world.wait_for("a warning", |status| warns(status, "on west-0 is damaged"));
    assert!(!status.regions[0].nodes[0].in_sync && world.kept("west-0").is_empty());
}

fn audited(regions: usize, nodes: usize) -> World {
    let mut plan = Plan::new(regions, nodes, SessionLevel);
    plan.tuning.audit_pause = seconds(5);
    let mut world = World::serving(6, plan);
    fill(&mut world, "west", 3, 1);
    world.settle();
    world
}

#[test]
fn a_replica_that_the_others_contradict_is_refilled() {
    let mut world = audited(1, 4);
    let node = world.followers_in("west").remove(0);
    world.tamper(&node, rows_of(&world, &node), address(&world, "i1"), None);
    session().put(&mut world, "west", "i0", 2);
    world.run_for(seconds(10));
    assert_eq!(values(&mut world, &mut eventual(), &node).unwrap(), "i0=2 i1=1 i2=1");
    assert_eq!((outcome(&mut world).as_str(), damaged(&world)), ("i0=2 i1=1 i2=1", 1));
}

#[test]
fn two_replicas_against_two_are_reported_and_left_as_they_are() {
    let mut world = audited(1, 4);
    for node in ["west-2", "west-3"] {
        world.tamper(node, rows_of(&world, node), address(&world, "i1"), None);
    }
    session().put(&mut world, "west", "i0", 2);
    world.wait_for("the audit", |status| status.diverged_partitions == 1);
    world.run_for(seconds(20));
    assert_eq!(damaged(&world), 0);
}

#[test]
fn regions_that_differ_are_reported_and_the_account_is_not_settled() {
    let mut world = audited(2, 1);
    world.tamper("east-0", rows_of(&world, "east-0"), address(&world, "i1"), None);
    session().put(&mut world, "west", "i0", 2);
    let status = world.wait_for("the audit", |status| status.diverged_partitions == 1);
    assert!(warns(&status, "db/items in west and east differ") && !status.pending.is_empty(), "{status:#?}");
    assert_eq!(damaged(&world), 0);
}

fn large(world: &mut World, at: &str, id: usize) {
    session().must(world, at, Session::upsert(&format!("i{id}"), json!({ "value": 1, "pad": "x".repeat(5_000) })));
}

fn cramped() -> World {
    let mut plan = Plan::new(1, 4, SessionLevel);
    (plan.tuning.chunk_bytes, plan.tuning.raft_log_entries_max) = (2_000, 4);
    let mut world = World::serving(7, plan);
    (0..40).for_each(|id| large(&mut world, "west", id));
    world.settle();
    world
}

#[test]
fn a_snapshot_is_taken_on_a_disk_that_has_no_room_for_two_copies() {
    let mut world = cramped();
    let (leader, node) = (world.leader_in("west"), world.followers_in("west").remove(0));
    world.kill(&node);
    world.run_for(seconds(1));
    (0..20).for_each(|_| large(&mut world, &leader, 0));
    world.run_for(seconds(1));
    world.limit_disk(&node, 60_000);
    world.start(&node);
    world.converge();
    assert_eq!(eventual().items(&mut world, &node).unwrap().len(), 40);
}

#[test]
fn damaged_rows_are_not_dropped_for_room_unless_a_quorum_of_others_is_sound() {
    let mut world = cramped();
    let harmed = &world.followers_in("west")[..2];
    for node in harmed {
        world.limit_disk(node, 0);
        spoil_item(&world, node, "i1");
        eventual().get(&mut world, node, "i1").unwrap();
    }
    let rows =
        |world: &World| harmed.iter().map(|node| world.disk(node).bytes_in(rows_of(world, node))).collect::<Vec<_>>();
    let before = rows(&world);
    world.run_for(seconds(20));
    assert!(rows(&world).iter().zip(before).all(|(now, before)| *now >= before));
    world.wait_for("a warning", |status| warns(status, "is full"));
    outcome(&mut world);
}

#[test]
fn deleting_frees_a_full_disk_although_changes_are_retained() {
    let mut plan = Plan::new(1, 1, SessionLevel);
    (plan.container["changeFeedPolicy"], plan.tuning.chunk_bytes) = (json!({ "retentionDuration": 60 }), 2_000);
    let mut world = World::serving(8, plan);
    (0..40).for_each(|id| large(&mut world, "west", id));
    world.run_for(seconds(1));
    let (disk, used) = (world.disk("west-0").clone(), world.disk("west-0").used_bytes());
    // The real reserve has room for a delete. Another node of the account stands in for this one as the full one.
    world.edit(|plan| plan.regions.push(("east", 1)));
    world.converge();
    world.run_for(seconds(1));
    world.limit_disk("east-0", 0);
    world.run_for(seconds(5));
    assert!(disk.used_bytes() >= used, "history is given up only where something is deleted");
    for id in 0..40 {
        session().must(&mut world, "west", Session::delete(&format!("i{id}")));
    }
    world.run_for(seconds(15));
    assert!(disk.used_bytes() < used / 10, "{} of {used} bytes are still in use", disk.used_bytes());
    world.heal();
    insist(&mut world, "west", "a", 1);
    assert_eq!(outcome(&mut world), "a=1");
}

#[test]
fn every_replica_finishes_its_audit_although_a_piece_takes_several_ticks() {
    let mut plan = Plan { throughput: 40_000, ..Plan::new(1, 4, SessionLevel) };
    plan.tuning.audit_pause = seconds(100);
    let mut world = World::serving(20, plan);
    (0..100).for_each(|key| drop(session().in_key(&key.to_string()).put(&mut world, "west", "a", 1)));
    world.job_delay = seconds(1);
    world.run_for(seconds(40));
    for partition in world.partitions() {
        assert_eq!(count(&world, |event| *event == Event::Audited { partition }), 4, "{partition}");
    }
}

/// A region that lags applies an audit together with the entries after it.
#[test]
fn regions_that_are_alike_are_never_reported_whatever_follows_an_audit() {
    let mut plan = write_regions(3, latest_wins());
    plan.tuning.audit_pause = seconds(3);
    let mut world = World::serving(21, plan);
    for step in 0..600 {
        world.set_blocked("west", "north", step % 20 < 18);
        session().put(&mut world, "east", &format!("i{step}"), 1);
        session().must(&mut world, "east", Session::delete(&format!("i{step}")));
        world.run_for(millis(50));
        assert!(world.status().is_none_or(|status| status.diverged_partitions == 0), "step {step}");
    }
    assert!(count(&world, |event| matches!(event, Event::Audited { .. })) >= 15);
}

/// It alone has the last write, so only it can be elected, and it has no room to be refilled.
#[test]
fn a_leader_without_rows_hands_over_to_a_replica_that_has_them() {
    let mut world = World::serving(22, Plan::new(1, 3, SessionLevel));
    (0..40).for_each(|id| large(&mut world, "west", id));
    world.settle();
    let (leader, followers) = (world.leader_in("west"), world.followers_in("west"));
    let (void, laggard) = (&followers[0], &followers[1]);
    world.kill(laggard);
    session().put(&mut world, &leader, "last", 1);
    let rows = rows_of(&world, void);
    world.kill("*");
    world.disk(void).spoil(rows, Table::Progress.key().into());
    world.limit_disk(void, 10_000);
    followers.iter().for_each(|node| world.start(node));
    world.run_for(seconds(20));
    assert_eq!(world.node(void).unwrap().status().unsound_replicas, 1);
    assert_eq!(session().ask(&mut world, laggard, Session::delete("last")).status, 204);
}

#[test]
fn a_witness_that_has_lost_both_its_catalog_and_the_end_of_its_log_finds_the_other_voters() {
    let mut world = World::serving(1, Plan::new(2, 4, Strong));
    world.settle();
    let [rows, ..] = world.spaces(WITNESS, None).unwrap();
    let copy = world.copy_disk(WITNESS);
    copy.keys(rows).into_iter().for_each(|key| copy.spoil(rows, key));
    copy.admit_lost_writes();
    world.put_disk(WITNESS, copy);
    world.start(WITNESS);
    world.run_for(seconds(10));
    assert!(world.settle().witness.unwrap().in_sync);
}
