//! The moments that backups read.

use orrery_model::ConsistencyLevel::Session as SessionLevel;
use orrery_simulation::{Backup, Plan, Session, World, seconds};

use crate::{fill, latest_wins, session, write_regions};

fn values(backup: &Backup) -> Vec<String> {
    backup.items.iter().map(|((_, id), item)| format!("{id}={}", item["value"])).collect()
}

fn small_pages(seed: u64) -> World {
    let mut plan = Plan::new(1, 4, SessionLevel);
    plan.tuning.chunk_bytes = 200;
    World::serving(seed, plan)
}

#[test]
fn an_export_keeps_its_moment_through_writes_and_a_split_whichever_node_is_asked() {
    let mut world = small_pages(1);
    fill(&mut world, "west", 6, 1);
    let mut backup = Backup::new(world.partitions()[0], false);
    assert_eq!(backup.step(&mut world, "west-0"), Ok(false));
    fill(&mut world, "west", 7, 2);
    session().must(&mut world, "west", Session::delete("i5"));
    world.propose_throughput(20_000);
    world.wait_for("the split", |status| status.containers[0].partitions == 2);
    world.converge();
    let backup = backup.finish(&mut world, "west-2").unwrap();
    assert_eq!(values(&backup), ["i0=1", "i1=1", "i2=1", "i3=1", "i4=1", "i5=1"]);
    assert!(backup.moment.unwrap().is_complete);
}

#[test]
fn an_export_ends_with_its_node_or_when_it_is_left_unread() {
    for restarts in [true, false] {
        let mut world = small_pages(2);
        fill(&mut world, "west", 6, 1);
        let mut backup = Backup::new(world.partitions()[0], false);
        assert_eq!(backup.step(&mut world, "west-0"), Ok(false));
        if restarts {
            world.kill("west-0");
            world.start("west-0");
        }
        world.run_for(seconds(if restarts { 3 } else { 130 }));
        assert_eq!(backup.step(&mut world, "west-1"), Err(410));
    }
}

#[test]
fn two_survivors_give_the_last_acknowledged_write_and_one_does_not_claim_to() {
    for seed in 0..6 {
        let mut world = small_pages(seed);
        let (leader, followers, partition) =
            (world.leader_in("west"), world.followers_in("west"), world.partitions()[0]);
        world.settle();
        world.kill(&followers[0]);
        session().put(&mut world, &leader, "a", 1);
        world.cut_power("*");
        followers[..2].iter().for_each(|node| world.start(node));
        world.run_for(seconds(3));
        let backup = Backup::new(partition, false).finish(&mut world, &followers[0]).unwrap();
        assert_eq!((values(&backup), backup.moment.unwrap().is_complete), (vec!["a=1".into()], true), "seed {seed}");

        world.kill(&followers[1]);
        assert_eq!(Backup::new(partition, false).step(&mut world, &followers[0]), Err(503));
        assert!(!Backup::new(partition, true).finish(&mut world, &followers[0]).unwrap().moment.unwrap().is_complete);
    }
}

#[test]
fn an_export_has_the_confirmed_versions_behind_tentative_writes() {
    let mut world = World::serving(3, write_regions(2, latest_wins()));
    fill(&mut world, "west", 3, 1);
    world.settle();
    world.isolate("east");
    session().put(&mut world, "east", "i0", 2);
    session().put(&mut world, "east", "new", 2);
    session().must(&mut world, "east", Session::delete("i1"));
    let backup = Backup::new(world.partitions()[0], false).finish(&mut world, "east-0").unwrap();
    assert_eq!(values(&backup), ["i0=1", "i1=1", "i2=1"]);
}
