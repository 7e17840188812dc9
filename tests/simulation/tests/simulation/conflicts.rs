//! What the hub makes of concurrent writes, under each policy.

use orrery_model::Operation;
use orrery_model::request::ItemOperation;
use orrery_replication::{ConflictOutcome, Event};
use orrery_simulation::{Plan, Session, World, millis, seconds};
use serde_json::{Value, json};

use crate::{count, eventual, feed, latest_wins, outcome, session, write_regions};

fn put(id: &str, value: i64) -> Operation {
    Session::upsert(id, json!({ "value": value }))
}

fn patch(id: &str, path: &str, value: i64) -> Operation {
    let body = json!({ "operations": [{ "op": "set", "path": path, "value": value }] }).to_string().into();
    Session::item(ItemOperation::Patch { id: id.into(), body, if_match: None })
}

/// Runs `before` everywhere, and then the rest in order, each in its region while the regions are cut apart.
fn race(plan: Plan, before: Vec<Operation>, concurrent: Vec<(&str, Operation)>) -> World {
    let mut world = World::serving(1, plan);
    before.into_iter().for_each(|write| drop(session().must(&mut world, "west", write)));
    world.settle();
    world.cut("west", "east");
    for (region, write) in concurrent {
        session().must(&mut world, region, write);
        world.run_for(millis(5));
    }
    world
}

#[track_caller]
fn assert_ends(mut world: World, items: &str, conflicts: &[&str]) {
    assert_eq!(outcome(&mut world), items);
    assert_eq!(feed(&mut world, "east"), conflicts);
}

fn by_value(deletes: &str) -> Plan {
    write_regions(
        2,
        json!({ "mode": "LastWriterWins", "conflictResolutionPath": "/value", "deletes": deletes, "recordLosers": true }),
    )
}

fn with_procedure(body: &str) -> Plan {
    let mut plan =
        write_regions(2, json!({ "mode": "Custom", "conflictResolutionProcedure": "dbs/db/colls/items/sprocs/merge" }));
    plan.procedures = vec![json!({ "id": "merge", "body": body })];
    plan
}

fn with_unique_name(mut plan: Plan) -> Plan {
    plan.container["uniqueKeyPolicy"] = json!({ "uniqueKeys": [{ "paths": ["/name"] }] });
    plan
}

fn named(name: &str, value: i64) -> Value {
    json!({ "name": name, "value": value })
}

#[test]
fn by_default_the_later_write_wins_even_within_a_second_and_the_loser_is_only_counted() {
    for (first, second) in [("west", "east"), ("east", "west")] {
        let plan = write_regions(2, json!({ "mode": "LastWriterWins" }));
        let writes = vec![(first, put("a", 9)), (second, put("a", 1)), (first, put("b", 9)), (second, put("b", 1))];
        let mut world = race(plan, vec![put("a", 0)], writes);
        assert_eq!(outcome(&mut world), "a=1 b=1");
        assert_eq!(
            count(&world, |event| matches!(event, Event::Conflict { outcome: ConflictOutcome::Discarded, .. })),
            2
        );
        assert!(feed(&mut world, "west").is_empty());
    }
}

#[test]
fn the_higher_number_wins_and_anything_else_counts_as_zero() {
    let text = Session::upsert("b", json!({ "value": "9" }));
    let writes = vec![("east", put("a", 5)), ("west", put("a", 4)), ("west", put("b", 1)), ("east", text)];
    assert_ends(race(by_value("Win"), vec![], writes), "a=5 b=1", &["create a=4", r#"create b="9""#]);
}

#[test]
fn a_delete_beats_any_update_unless_it_is_ranked_by_the_path() {
    for (deleter, updater) in [("west", "east"), ("east", "west")] {
        let writes = || {
            vec![
                (deleter, Session::delete("a")),
                (deleter, Session::delete("b")),
                (updater, put("a", 9)),
                (updater, put("b", 1)),
            ]
        };
        let before = || vec![put("a", 5), put("b", 5)];
        assert_ends(race(by_value("Win"), before(), writes()), "", &["replace a=9", "replace b=1"]);
        assert_ends(race(by_value("ByPath"), before(), writes()), "a=9", &["delete a=5", "replace b=1"]);
    }
}

#[test]
fn without_a_procedure_the_committed_version_stands_and_the_other_goes_to_the_feed() {
    let plan = write_regions(2, json!({ "mode": "Custom" }));
    let writes = vec![
        ("west", put("inserted", 1)),
        ("east", put("inserted", 2)),
        ("west", put("replaced", 1)),
        ("east", put("replaced", 2)),
        ("west", put("deleted", 1)),
        ("east", Session::delete("deleted")),
        ("west", Session::delete("gone")),
        ("east", Session::delete("gone")),
    ];
    let world = race(plan, vec![put("replaced", 0), put("deleted", 0), put("gone", 0)], writes);
    assert_ends(
        world,
        "deleted=1 inserted=1 replaced=1",
        &["create inserted=2", "delete deleted=0", "replace replaced=2"],
    );
}

#[test]
fn an_entry_of_the_feed_is_deleted_from_any_region() {
    let mut world =
        race(write_regions(2, json!({ "mode": "Custom" })), vec![], vec![("west", put("a", 1)), ("east", put("a", 2))]);
    outcome(&mut world);
    let id = world.conflicts("east")[0]["id"].as_str().unwrap().to_owned();
    let rid = orrery_model::Rid::parse_child(&id, world.container().id, orrery_model::rid::Child::Conflict).unwrap();
    session().must(&mut world, "east", Operation::DeleteConflict { rid });
    assert_ends(world, "a=1", &[]);
}

#[test]
fn patches_to_different_paths_merge_and_patches_to_one_conflict() {
    let item = || Session::upsert("a", json!({ "value": 0, "other": 0 }));
    let mut world =
        race(by_value("Win"), vec![item()], vec![("west", patch("a", "/other", 7)), ("east", patch("a", "/value", 1))]);
    assert_eq!(outcome(&mut world), "a=1");
    assert_eq!(eventual().items(&mut world, "east").unwrap()["a"]["other"], 7);
    assert!(feed(&mut world, "east").is_empty());

    let world =
        race(by_value("Win"), vec![item()], vec![("west", patch("a", "/value", 2)), ("east", patch("a", "/value", 1))]);
    assert_ends(world, "a=2", &["replace a=1"]);
}

#[test]
fn a_batch_is_judged_item_by_item() {
    let batch = Session::batch(&[("a", json!({ "value": 1 })), ("b", json!({ "value": 1 }))]);
    let mut world = race(by_value("Win"), vec![], vec![("east", batch), ("west", put("a", 2))]);
    assert_eq!(outcome(&mut world), "a=2 b=1");
    assert_eq!(count(&world, |event| matches!(event, Event::PartialBatch { .. })), 1);
}

#[test]
fn a_replace_that_takes_a_unique_key_must_beat_its_holder() {
    for (value, items, conflicts) in [(3, "a=0 b=5", ["replace a=3"]), (7, "a=7", ["create b=5"])] {
        let writes =
            vec![("west", Session::create("b", named("x", 5))), ("east", Session::upsert("a", named("x", value)))];
        let world = race(with_unique_name(by_value("Win")), vec![Session::create("a", named("own", 0))], writes);
        assert_ends(world, items, &conflicts);
    }
}

#[test]
fn a_unique_key_that_a_loser_does_not_give_up_cannot_be_taken_by_the_rest_of_its_batch() {
    let swap = Session::batch(&[("a", named("new", 1)), ("b", named("x", 1))]);
    let writes = vec![("east", swap), ("west", Session::upsert("a", named("x", 5)))];
    let world = race(with_unique_name(by_value("Win")), vec![Session::create("a", named("x", 0))], writes);
    assert_ends(world, "a=5", &["create b=1", "replace a=1"]);
}

#[test]
fn a_late_delete_spares_the_item_that_has_taken_the_id() {
    let writes = vec![("west", Session::delete("a")), ("west", put("a", 2)), ("east", Session::delete("a"))];
    assert_ends(race(write_regions(2, latest_wins()), vec![put("a", 1)], writes), "a=2", &[]);
}

#[test]
fn a_tombstone_is_kept_for_a_region_that_is_away() {
    let mut world = race(write_regions(2, latest_wins()), vec![put("a", 1)], vec![("west", Session::delete("a"))]);
    world.run_for(seconds(60));
    session().put(&mut world, "east", "a", 2);
    assert_ends(world, "", &["replace a=2"]);
}

#[test]
fn expiry_loses_to_a_concurrent_write() {
    let mut plan = write_regions(2, latest_wins());
    plan.container["defaultTtl"] = json!(-1);
    let mortal = |id| Session::upsert(id, json!({ "value": 1, "ttl": 3 }));
    let mut world = race(plan, vec![mortal("a"), mortal("b")], vec![("east", put("a", 2))]);
    world.run_for(seconds(5));
    assert_eq!(eventual().get(&mut world, "west", "a"), Err(404));
    assert_ends(world, "a=2", &[]);
}

#[test]
fn a_procedure_runs_once_so_that_regions_converge_whatever_it_does() {
    let body = "function (incoming, existing) {
        __.upsertDocument(__.getSelfLink(), { ...existing, value: existing.value + incoming.value, roll: Math.random() });
    }";
    let writes = vec![("west", put("a", 1)), ("east", put("a", 10)), ("east", put("a", 100))];
    assert_ends(race(with_procedure(body), vec![put("a", 0)], writes), "a=111", &[]);
}

#[test]
fn a_procedure_does_not_store_a_sessions_write_over_its_next() {
    let plan = with_procedure("function (incoming) { __.upsertDocument(__.getSelfLink(), incoming); }");
    for seed in 0..8 {
        let mut world = World::serving(seed, plan.clone());
        world.set_round_trip(millis(40));
        let mut traveller = session();
        session().put(&mut world, "west", "a", 1);
        traveller.put(&mut world, "east", "a", 2);
        traveller.put(&mut world, "west", "a", 3);
        assert_eq!(outcome(&mut world), "a=3", "seed {seed}");
    }
}

#[test]
fn a_procedure_that_throws_or_is_missing_sends_the_conflict_to_the_feed() {
    let mut missing = with_procedure("");
    missing.procedures.clear();
    for plan in
        [missing, with_procedure("function () { __.deleteDocument(arguments[1]._self); throw new Error('no'); }")]
    {
        let mut world =
            race(plan, vec![put("a", 0)], vec![("west", put("a", 1)), ("east", put("a", 2)), ("east", put("b", 3))]);
        assert_eq!(outcome(&mut world), "a=1 b=3");
        assert_eq!(feed(&mut world, "east"), ["replace a=2"]);
        assert_eq!(count(&world, |event| matches!(event, Event::ResolverFailed { .. })), 1);
    }
}

#[test]
fn one_run_of_the_procedure_makes_no_more_than_a_transaction_may() {
    let body = "function (incoming) {
        __.upsertDocument(__.getSelfLink(), { ...incoming, pad: 'x'.repeat(1500000) });
    }";
    let mut plan = with_procedure(body);
    plan.container["indexingPolicy"] = json!({ "indexingMode": "none", "automatic": false });
    let mut world = World::serving(1, plan);
    world.job_delay = seconds(1);
    world.cut("west", "east");
    for (key, region) in (0..10).flat_map(|key| [(key, "west"), (key, "east")]) {
        session().in_key(&key.to_string()).put(&mut world, region, "a", 1);
    }
    world.heal();
    let is_resolved = |event: &Event| matches!(event, Event::Conflict { outcome: ConflictOutcome::Resolved, .. });
    let mut resolved = 0;
    for _ in 0..60 {
        world.run_for(millis(500));
        let before = std::mem::replace(&mut resolved, count(&world, is_resolved));
        assert!(resolved - before <= 6, "{before} to {resolved}");
    }
    assert_eq!(resolved, 10);
}
