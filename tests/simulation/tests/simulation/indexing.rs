//! Items that are indexed after their writes.

use orrery_model::ConsistencyLevel::Strong;
use orrery_simulation::{Plan, World, millis, seconds};

use crate::{insist, strong};

/// Every item is costly.
fn world(seed: u64) -> World {
    let mut plan = Plan::new(1, 4, Strong);
    plan.tuning.index_entries_max = 2;
    World::serving(seed, plan)
}

#[test]
fn writes_are_throttled_while_the_backlog_is_full_and_go_on_once_it_is_worked_off() {
    let (mut world, mut writer) = (world(1), strong());
    world.job_delay = seconds(20);
    let mut put = |world: &mut World, id: u32| {
        let write = writer.send(world, "west", writer.putting(&id.to_string(), 1));
        writer.receive(world, write).status
    };
    let statuses: Vec<_> = (0..33).map(|id| put(&mut world, id)).collect();
    assert_eq!(statuses, [[201; 32].as_slice(), &[429]].concat());
    world.job_delay = millis(0);
    world.run_for(seconds(20));
    assert_eq!(put(&mut world, 32), 201);
    world.converge();
}

#[test]
fn a_new_leader_finishes_the_slices_that_the_last_one_began() {
    for seed in 0..20 {
        let mut world = world(seed);
        for value in 0..3 {
            insist(&mut world, "west", "a", value);
            world.run_for(millis(seed % 7));
        }
        world.cut_power(&world.leader_in("west"));
        world.heal();
        world.converge();
    }
}
