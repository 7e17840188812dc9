//! Writes that make large messages. The world refuses to carry one that a real link would drop.

use orrery_model::Operation;
use orrery_model::request::ItemOperation;
use orrery_simulation::{Session, World};
use serde_json::{Value, json};

use crate::{eventual, latest_wins, session, write_regions};

const ITEMS: usize = 24;

fn pad() -> String {
    "x".repeat(1_500_000)
}

fn patch(id: usize, step: Value) -> Operation {
    let body = json!({ "operations": [step] }).to_string().into();
    Session::item(ItemOperation::Patch { id: id.to_string(), body, if_match: None })
}

fn cut_with_items(fields: Value) -> World {
    let mut plan = write_regions(2, latest_wins());
    plan.container["indexingPolicy"] = json!({ "indexingMode": "none", "automatic": false });
    let mut world = World::serving(1, plan);
    (0..ITEMS)
        .for_each(|id| drop(session().must(&mut world, "west", Session::upsert(&id.to_string(), fields.clone()))));
    world.settle();
    world.isolate("east");
    world
}

#[test]
fn small_patches_that_remove_large_values_are_shipped_in_either_direction() {
    for (here, there) in [("west", "east"), ("east", "west")] {
        let mut world = cut_with_items(json!({ "pad": pad() }));
        (0..ITEMS).for_each(|id| {
            drop(session().must(&mut world, here, patch(id, json!({ "op": "remove", "path": "/pad" }))))
        });
        world.heal();
        world.converge();
        let items = eventual().items(&mut world, there).unwrap();
        assert!(items.len() == ITEMS && items.values().all(|item| item.get("pad").is_none()));
    }
}

#[test]
fn a_batch_of_small_patches_does_not_merge_into_an_entry_too_large_to_ship() {
    let mut world = cut_with_items(json!({}));
    let step = |id: usize| json!({ "operationType": "Patch", "id": id.to_string(), "resourceBody": { "operations": [{ "op": "add", "path": "/mark", "value": 1 }] } });
    session().must(
        &mut world,
        "east",
        Operation::Batch { body: (0..ITEMS).map(step).collect::<Value>().to_string().into() },
    );
    for id in 0..ITEMS {
        session().must(&mut world, "west", patch(id, json!({ "op": "add", "path": "/pad", "value": pad() })));
    }
    world.heal();
    world.converge();
    let merged: Value = serde_json::from_slice(&eventual().must(&mut world, "east", Session::read("0")).body).unwrap();
    assert!(merged["mark"] == 1 && merged["pad"].is_string());
}

#[test]
fn a_batch_of_small_patches_that_remove_large_values_makes_a_write_that_can_be_shipped() {
    let mut world = cut_with_items(json!({ "pad": pad() }));
    let remove = json!({ "operations": [{ "op": "remove", "path": "/pad" }] });
    let step = |id: usize| json!({ "operationType": "Patch", "id": id.to_string(), "resourceBody": remove });
    // As many as one transaction takes.
    let body = (0..5).map(step).collect::<Value>().to_string().into();
    assert_eq!(session().ask(&mut world, "east", Operation::Batch { body }).status, 200);
    world.heal();
    world.converge();
    let items = eventual().items(&mut world, "west").unwrap();
    assert_eq!(items.values().filter(|item| item.get("pad").is_none()).count(), 5);
}
