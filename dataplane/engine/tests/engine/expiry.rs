//! Time to live.

use serde_json::{Value, json};

use crate::partition::{Inspect, Partition};

fn with_three_items(default_ttl: Value) -> Partition {
    let mut partition = Partition::with(json!({"defaultTtl": default_ttl}));
    partition.create(json!({"id": "default"}));
    partition.create(json!({"id": "five", "ttl": 5}));
    partition.create(json!({"id": "never", "ttl": -1}));
    partition
}

#[test]
fn an_items_ttl_overrides_the_default_while_expiry_is_on() {
    for (default_ttl, after_five, after_ten) in [
        (json!(null), &["default", "five", "never"][..], &["default", "five", "never"][..]),
        (json!(-1), &["default", "never"], &["default", "never"]),
        (json!(10), &["default", "never"], &["never"]),
    ] {
        let mut partition = with_three_items(default_ttl);
        partition.wait(4);
        assert_eq!((partition.ids().len(), partition.purge().len()), (3, 0));
        partition.wait(1);
        assert_eq!(partition.ids(), after_five);
        partition.wait(5);
        assert_eq!(partition.ids(), after_ten);
        assert_eq!(partition.purge().len(), 3 - after_ten.len());
        assert!(partition.purge().is_empty());
    }
}

#[test]
fn a_write_restarts_the_clock_and_an_expired_id_is_free() {
    let mut partition = with_three_items(json!(10));
    let expired = partition.stored("five").unwrap();
    partition.wait(9);
    partition.patch("default", json!([{"op": "set", "path": "/n", "value": 1}]));
    partition.read("five").assert_refused(404, "five");
    assert_eq!(partition.create(json!({"id": "five"})).status, 201);
    assert_ne!(partition.stored("five").unwrap().rid, expired.rid);
    partition.wait(9);
    assert!(partition.purge().is_empty());
    partition.wait(1);
    assert_eq!(partition.purge(), ["default", "five"]);
}

#[test]
fn an_invalid_ttl_is_refused_only_while_expiry_is_on() {
    let (mut on, mut off) = (Partition::with(json!({"defaultTtl": -1})), Partition::new());
    for ttl in [json!(0), json!(-2), json!(null), json!(1.5), json!("1"), json!(1_u64 << 31)] {
        on.upsert(json!({"id": "x", "ttl": ttl})).assert_refused(400, "ttl");
        assert_eq!(off.upsert(json!({"id": "x", "ttl": ttl})).json()["ttl"], ttl);
    }
}

#[test]
fn a_new_default_applies_to_items_written_before_and_during_the_rebuild() {
    let mut partition = Partition::with(json!({"defaultTtl": 5}));
    for n in 0..1100 {
        partition.create(json!({"id": n.to_string()}));
    }
    partition.redefine("defaultTtl", json!(20));
    partition.wait(10);
    assert!(partition.purge().is_empty(), "nothing goes under the old default");
    let mut steps = 0;
    while partition.upkeep() {
        partition.upsert(json!({"id": steps.to_string()}));
        steps += 1;
    }
    assert!(steps > 2 && partition.purge().is_empty());
    partition.wait(10);
    assert_eq!(partition.purge().len(), 1100 - steps);
    partition.wait(10);
    assert_eq!(partition.purge().len(), steps);
}

#[test]
fn turning_expiry_on_honours_ttls_that_were_written_while_it_was_off() {
    let mut partition = with_three_items(json!(null));
    partition.wait(6);
    partition.redefine("defaultTtl", json!(-1));
    assert_eq!(partition.ids(), ["default", "never"]);
    while partition.upkeep() {}
    assert_eq!(partition.purge(), ["five"]);
}
