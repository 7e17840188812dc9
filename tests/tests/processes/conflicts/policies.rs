//! Every type of conflict under every policy.

use orrery_tests::{Dev, wait_for};
use serde_json::{Value, json};

use super::{HUB, KEY, REGIONS, SATELLITE, account, container, converge, item, put, write};

const HIGHEST: &str = "function (incoming, existing, isTombstone, clashing) {
  const [winner] = [incoming, existing, ...clashing].filter((version) => version).sort((a, b) => b.n - a.n);
  for (const other of clashing) if (other.id !== winner.id) __.deleteDocument(other._self);
  __.upsertDocument(__.getSelfLink(), winner);
}";
const EXISTING: [&str; 6] = ["hubHigher", "hubLower", "hubDeletes", "otherDeletes", "patched", "batched"];
/// One for each id that both regions write, apart from `patched`, and one for the unique key.
const CONFLICTS: usize = 7;

fn with_procedure(body: &str, name: &str) -> Value {
    let link = format!("dbs/shop/colls/{name}/sprocs/merge");
    json!({
        "conflictResolutionPolicy": {"mode": "Custom", "conflictResolutionProcedure": link},
        "storedProcedures": [{"id": "merge", "body": body}],
    })
}

/// The hub writes first, so the satellite's versions are the later ones.
fn write_both_sides(dev: &Dev, name: &str) {
    let things = container(name);
    for (region, own, other) in [(HUB, 2, 1), (SATELLITE, 1, 2)] {
        let (side, deleted, updated) =
            if region == HUB { ("hub", "hubDeletes", "otherDeletes") } else { ("other", "otherDeletes", "hubDeletes") };
        for version in [item("inserted", own), item("hubHigher", own), item("hubLower", other), item(updated, 5)] {
            put(dev, region, name, &version);
        }
        write(dev, region, things.delete(KEY, deleted));
        put(dev, region, name, &json!({"id": format!("{side}Unique"), "pk": KEY, "code": "wanted", "n": own}));
        let patch = json!([{"op": "set", "path": format!("/{side}"), "value": true}]);
        write(dev, region, things.patch(KEY, "patched", patch.to_string()));
        let batch = [item("batched", own), item(&format!("{side}Batched"), 9)];
        let batch = batch.map(|item| json!({"operationType": "Upsert", "resourceBody": item}));
        write(dev, region, things.batch(KEY, json!(batch).to_string()));
    }
}

/// The items that conflicts left, with those that had none.
fn survivors(mut contested: Value) -> Value {
    (contested["patched"], contested["hubBatched"], contested["otherBatched"]) = (0.into(), 9.into(), 9.into());
    contested
}

#[test]
fn each_policy_settles_each_type_of_conflict_alike_in_three_regions() {
    let policy = |policy: Value| json!({"conflictResolutionPolicy": policy});
    let by_n = |field: &str, value: Value| policy(json!({"conflictResolutionPath": "/n", field: value}));
    let later = json!({"inserted": 1, "hubHigher": 1, "hubLower": 2, "otherUnique": 1, "batched": 1});
    let higher = json!({"inserted": 2, "hubHigher": 2, "hubLower": 2, "hubUnique": 2, "batched": 2});
    let hubs = json!({"inserted": 2, "hubHigher": 2, "hubLower": 1, "hubUnique": 2, "batched": 2, "otherDeletes": 5});
    let and = |numbers: &Value, ids: &[&str]| {
        let mut numbers = numbers.clone();
        ids.iter().for_each(|id| numbers[id] = 5.into());
        numbers
    };
    let undeleted = and(&higher, &["hubDeletes", "otherDeletes"]);
    let missing =
        policy(json!({"mode": "Custom", "conflictResolutionProcedure": "dbs/shop/colls/missing/sprocs/none"}));
    let cases = [
        ("default", json!({}), later.clone(), 0),
        ("timed-deletes", policy(json!({"deletes": "ByPath"})), and(&later, &["hubDeletes"]), 0),
        ("recorded", by_n("recordLosers", true.into()), higher, CONFLICTS),
        ("ranked-deletes", by_n("deletes", "ByPath".into()), undeleted.clone(), 0),
        ("procedure", with_procedure(HIGHEST, "procedure"), undeleted, 0),
        ("throwing", with_procedure("function () { throw 'no'; }", "throwing"), hubs.clone(), CONFLICTS),
        ("missing", missing, hubs.clone(), CONFLICTS),
        ("manual", policy(json!({"mode": "Custom"})), hubs, CONFLICTS),
    ];
    let account = cases.iter().fold(account(3), |account, (name, fields, ..)| {
        let mut fields = fields.clone();
        fields["uniqueKeyPolicy"] = json!({"uniqueKeys": [{"paths": ["/code"]}]});
        account.container(name, fields)
    });
    let dev = Dev::start(&account.yaml());
    for (name, ..) in &cases {
        EXISTING.iter().for_each(|id| put(&dev, HUB, name, &item(id, 0)));
        converge(&dev, 3, name, &EXISTING.iter().map(|id| (*id, 0)).collect(), 0);
    }

    dev.fault(&["cut", REGIONS[SATELLITE]]);
    cases.iter().for_each(|(name, ..)| write_both_sides(&dev, name));
    dev.fault(&["heal"]);
    for (name, _, contested, depth) in &cases {
        let contents = converge(&dev, 3, name, &survivors(contested.clone()), *depth);
        let patched = contents.items.iter().find(|item| item["id"] == "patched").unwrap();
        assert!(patched["hub"] == true && patched["other"] == true, "{name}: {patched}");
    }
    let discarded = || dev.metric(r#"orrery_lww_discarded_writes_total{container="default"}"#) as usize;
    wait_for("discarded writes to be counted", || (discarded() == CONFLICTS).then_some(()));

    // The feed is as durable as the items, and any region can remove an entry from all.
    let (name, _, contested, _) = cases.last().unwrap();
    let contents = converge(&dev, 3, name, &survivors(contested.clone()), CONFLICTS);
    let describe =
        |(entry, loser): (&Value, Value)| format!("{} {} {}", entry["operationType"], loser["id"], loser["n"]);
    let mut entries: Vec<_> = contents.feed.iter().zip(contents.losers()).map(describe).collect();
    entries.sort();
    assert_eq!(
        entries.join(", ").replace('"', ""),
        "create inserted 1, create otherUnique 1, delete otherDeletes 0, \
         replace batched 1, replace hubDeletes 5, replace hubHigher 1, replace hubLower 2"
    );
    write(&dev, SATELLITE, container(name).delete_conflict(KEY, contents.feed[0]["id"].as_str().unwrap()));
    converge(&dev, 3, name, &contents.numbers(), CONFLICTS - 1);
}

#[test]
fn a_procedure_that_loops_stalls_nothing_and_one_that_draws_lots_converges() {
    let lots = "function (incoming) { __.upsertDocument(__.getSelfLink(), {...incoming, n: 3, lot: Math.random()}); }";
    let account = account(2).container("looping", with_procedure("function () { for (;;); }", "looping"));
    let dev = Dev::start(&account.container("lots", with_procedure(lots, "lots")).yaml());
    dev.fault(&["cut", REGIONS[SATELLITE]]);
    for name in ["looping", "lots"] {
        put(&dev, HUB, name, &item("x", 1));
        put(&dev, SATELLITE, name, &item("x", 2));
        put(&dev, SATELLITE, name, &item("after", 0));
    }
    dev.fault(&["heal"]);
    assert!(converge(&dev, 2, "lots", &json!({"x": 3, "after": 0}), 0).items[1]["lot"].is_f64());
    assert_eq!(converge(&dev, 2, "looping", &json!({"x": 1, "after": 0}), 1).losers()[0]["n"], 2);
}
