//! Founding an account, joining it, and agreeing on what exists.

use orrery_model::ConsistencyLevel::Session as SessionLevel;
use orrery_model::account::{CatalogId, Desire};
use orrery_model::schema::{Command, Feed};
use orrery_replication::Call;
use orrery_simulation::{CONTAINER, DATABASE, Plan, Session, World, millis, seconds};
use serde_json::json;

use crate::{eventual, outcome, session};

#[test]
fn the_first_node_does_not_found_a_second_catalog_after_losing_its_disk() {
    let mut world = World::new(1, Plan::new(1, 4, SessionLevel));
    let founding = world.founding();
    world.found();
    session().put(&mut world, "west", "a", 1);

    world.wipe("west-0");
    world.isolate("west-0");
    world.start("west-0");
    world.ask("west-0", Call::Found(Box::new(founding)));
    world.run_for(seconds(10));
    assert_eq!(world.node("west-0").unwrap().identity().catalog, None);
    assert_eq!(eventual().get(&mut world, "west-0", "a"), Err(503));

    assert_eq!(outcome(&mut world), "a=1");
    assert_eq!(eventual().get(&mut world, "west-0", "a"), Ok(1));
}

#[test]
fn a_node_of_another_catalog_is_neither_refounded_nor_heard() {
    let mut world = World::serving(2, Plan::new(1, 4, SessionLevel));
    world.wipe("west-3");
    world.isolate("west-3");
    world.start("west-3");
    let mut stranger = world.founding();
    stranger.catalog = CatalogId(99);
    assert_eq!(world.ask("west-3", Call::Found(Box::new(stranger.clone()))).unwrap().status, 200);
    assert_eq!(world.ask("west-0", Call::Found(Box::new(stranger))).unwrap().status, 409);

    world.heal();
    world.run_for(seconds(10));
    session().put(&mut world, "west-0", "a", 1);
    assert_eq!(world.node("west-3").unwrap().identity().catalog, Some(CatalogId(99)));
    assert!(world.catalog_of("west-3").unwrap().schema().container_named(DATABASE, CONTAINER).is_none());
}

#[test]
fn a_node_that_lags_finds_a_new_container_by_syncing_or_says_that_it_cannot() {
    let mut world = World::serving(3, Plan::new(2, 4, SessionLevel));
    let knows = |world: &World| world.catalog_of("east-3").unwrap().schema().container_named(DATABASE, "new").is_some();
    world.isolate("east-3");
    let declared = world.plan.declared("new");
    assert!(world.ask("west-0", Call::Desire(declared)).unwrap().status < 300);
    assert!(!knows(&world));
    assert_eq!(world.ask("east-3", Call::SyncCatalog).unwrap().status, 503);

    world.heal();
    assert_eq!(world.ask("east-3", Call::SyncCatalog).unwrap().status, 200);
    assert!(knows(&world));
}

#[test]
fn a_container_serves_everywhere_once_it_is_created_and_nowhere_once_it_is_deleted() {
    let mut world = World::serving(4, Plan::new(2, 4, SessionLevel));
    let stale = world.request("west-0", "k0", SessionLevel, None, Session::upsert("a", json!({})));
    let delete = Desire::DeleteContainer { database: DATABASE.into(), container: CONTAINER.into() };
    assert!(world.ask("east-1", Call::Desire(delete)).unwrap().status < 300);
    for node in ["west-0", "west-3", "east-2"] {
        assert_eq!(world.ask(node, Call::Item(stale.clone())).unwrap().status, 410);
    }
    world.run_for(seconds(1));
    let spaces = world.disk("west-0").spaces().len();
    assert_eq!(spaces, 2 + 3, "only the node's own spaces and the catalog's remain");

    let declared = world.plan.declared(CONTAINER);
    assert!(world.ask("west-2", Call::Desire(declared)).unwrap().status < 300);
    let started = world.now();
    assert_eq!(eventual().get(&mut world, "east-3", "a"), Err(404));
    session().put(&mut world, "west-1", "a", 1);
    assert!(world.now() - started < millis(20), "neither had to wait or go to another region");
}

#[test]
fn items_are_served_without_the_catalog_where_no_lease_is_needed() {
    let mut plan = Plan::new(2, 4, SessionLevel);
    plan.automatic_failover = false;
    let mut world = World::serving(5, plan);
    for voter in ["witness", "west-0", "east-0"] {
        world.kill(voter);
    }
    world.run_for(seconds(10));
    assert!(world.status().is_none());
    let mut client = session();
    client.put(&mut world, "west", "a", 1);
    assert_eq!(client.get(&mut world, "east", "a"), Ok(1));
}

#[test]
fn a_second_region_gets_no_votes_until_the_witness_has_joined() {
    let mut world = World::serving(20, Plan::new(1, 4, SessionLevel));
    world.edit(|plan| plan.regions.push(("east", 4)));
    world.kill("witness");
    world.run_for(seconds(20));
    world.kill("east");
    world.run_for(seconds(5));
    assert!(world.status().is_some(), "the catalog has lost its quorum");
}

#[test]
fn any_node_takes_a_change_of_the_schema() {
    let mut world = World::serving(21, Plan::new(2, 1, SessionLevel));
    let create = || {
        let body = json!({ "id": "other" }).to_string().into();
        Call::Schema(Command::Create { feed: Feed::Databases, body, throughput: None })
    };
    assert_eq!(["east-0", "west-0"].map(|node| world.ask(node, create()).unwrap().status), [201, 409]);
}
