//! Volumes that come back, go to the wrong node, or outlive their member.

use orrery_model::ConsistencyLevel::Session as SessionLevel;
use orrery_simulation::{Plan, World, seconds};
use orrery_store::MemoryDisk;

use crate::{insist, outcome, session};

fn four_nodes(seed: u64) -> World {
    let mut world = World::serving(seed, Plan::new(1, 4, SessionLevel));
    session().put(&mut world, "west", "a", 1);
    world.settle();
    world
}

#[test]
fn two_volumes_that_come_back_after_empty_ones_stood_in_restore_the_quorum() {
    for (seed, nodes) in (0..).zip([["west-2", "west-3"], ["west-0", "west-1"], ["west-0", "west-3"]]) {
        let mut world = four_nodes(seed);
        let own = nodes.map(|node| world.put_disk(node, MemoryDisk::default()));
        world.start("*");
        world.run_for(seconds(15));
        nodes.into_iter().zip(own).for_each(|(node, disk)| drop(world.put_disk(node, disk)));
        world.start("*");
        insist(&mut world, "west", "b", 2);
        assert_eq!(outcome(&mut world), "a=1 b=2");
        assert!(nodes.iter().all(|node| world.kept(node).is_empty()));
    }
}

#[test]
fn a_volume_that_comes_back_after_it_was_replaced_is_kept_aside() {
    let mut world = four_nodes(3);
    let own = world.put_disk("west-3", MemoryDisk::default());
    let bytes = own.used_bytes();
    outcome(&mut world);
    world.run_for(seconds(5));
    world.put_disk("west-3", own);
    world.start("west-3");
    world.run_for(seconds(10));
    assert_eq!(outcome(&mut world), "a=1");
    assert!(matches!(world.kept("west-3"), [kept] if kept.used_bytes() >= bytes));
}

#[test]
fn exchanged_volumes_are_refused_by_name_and_left_alone() {
    let mut world = four_nodes(4);
    let (two, three) = (world.disk("west-2").clone(), world.disk("west-3").clone());
    world.put_disk("west-2", three.clone());
    world.put_disk("west-3", two.clone());
    let bytes = [two.used_bytes(), three.used_bytes()];
    world.start("*");
    world.run_for(seconds(10));
    assert_eq!(world.refusal("west-2"), Some("the disk belongs to west-3"));
    assert_eq!([two.used_bytes(), three.used_bytes()], bytes);
    world.put_disk("west-2", two);
    world.put_disk("west-3", three);
    assert_eq!(outcome(&mut world), "a=1");
}

#[test]
fn the_survivors_of_a_region_that_is_removed_without_draining_keep_what_they_have() {
    let mut world = World::serving(5, Plan::new(3, 4, SessionLevel));
    session().put(&mut world, "west", "a", 1);
    world.settle();
    ["east-2", "east-3"].into_iter().for_each(|node| world.wipe(node));
    world.edit(|plan| plan.regions.retain(|(name, _)| *name != "east"));
    world.wait_for("east to be abandoned", |status| status.abandoned == ["east"]);
    world.run_for(seconds(5));
    let partition = world.partitions()[0];
    for node in ["east-0", "east-1"] {
        assert!(!world.kept(node).is_empty() || world.spaces(node, Some(partition)).is_some(), "{node}");
    }
}
