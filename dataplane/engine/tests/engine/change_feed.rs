//! Both modes of the change feed.

use orrery_model::request::{FeedStart, Scope};
use orrery_model::{Lsn, Operation, Reply};
use orrery_store::changes::Shadow;
use orrery_store::{Table, codec, items, log};
use serde_json::json;

use crate::partition::{EVERYTHING, Inspect, Partition, START_SECONDS};

fn latest(partition: &mut Partition, start: FeedStart, items_max: u32) -> Reply {
    partition.run_in(&EVERYTHING, Operation::ChangeFeed { all_versions: false, start, items_max: Some(items_max) })
}

fn all_versions(partition: &mut Partition, start: FeedStart) -> Reply {
    partition.run_in(&EVERYTHING, Operation::ChangeFeed { all_versions: true, start, items_max: None })
}

fn after(reply: &Reply) -> FeedStart {
    FeedStart::After(Lsn(reply.etag.as_ref().unwrap().trim_matches('"').parse().unwrap()))
}

fn upsert_each(partition: &mut Partition, ids: &str) {
    for id in ids.chars() {
        partition.upsert(json!({"id": id}));
    }
}

fn retaining() -> Partition {
    Partition::with(json!({"changeFeedPolicy": {"retentionDuration": 10}, "defaultTtl": -1}))
}

#[test]
fn the_latest_versions_come_in_the_order_of_their_last_change() {
    let mut partition = Partition::new();
    assert_eq!(latest(&mut partition, FeedStart::Beginning, 2).status, 304);
    upsert_each(&mut partition, "wxyzw");
    partition.delete("y");

    let first = latest(&mut partition, FeedStart::Beginning, 2);
    assert_eq!(first.ids(), ["x", "z"]);
    assert_eq!(first.column("/_lsn"), json!([Lsn::new(1, 2).0, Lsn::new(1, 4).0]));
    let second = latest(&mut partition, after(&first), 2);
    assert_eq!(second.ids(), ["w"]);
    let end = latest(&mut partition, after(&second), 2);
    assert_eq!((end.status, &end.etag, end.body.len()), (304, &second.etag, 0));
    assert_eq!(latest(&mut partition, FeedStart::Now, 2).etag, end.etag);
    upsert_each(&mut partition, "x");
    assert_eq!(latest(&mut partition, after(&end), 2).ids(), ["x"]);
}

#[test]
fn a_transaction_is_not_divided_between_pages() {
    let mut partition = Partition::new();
    upsert_each(&mut partition, "w");
    partition.batch(
        ["x", "y", "z"].map(|id| json!({"operationType": "Create", "resourceBody": {"id": id, "pk": "a"}})).into(),
    );
    let first = latest(&mut partition, FeedStart::Beginning, 2);
    assert_eq!(first.ids(), ["w"]);
    assert_eq!(latest(&mut partition, after(&first), 2).ids(), ["x", "y", "z"]);
}

#[test]
fn a_start_time_skips_what_was_confirmed_before_it() {
    let mut partition = Partition::new();
    for ids in ["ab", "", "cd", "ea"] {
        upsert_each(&mut partition, ids);
        partition.wait(1);
    }
    let mut since = |seconds| latest(&mut partition, FeedStart::Since { epoch_seconds: START_SECONDS + seconds }, 100);
    for (seconds, ids) in [(0, "bcdea"), (1, "cdea"), (2, "cdea"), (3, "ea")] {
        assert_eq!(since(seconds).ids().concat(), ids);
    }
    assert_eq!(since(4).status, 304);
}

#[test]
fn a_key_has_a_feed_of_its_own() {
    let mut partition = retaining();
    let start = after(&all_versions(&mut partition, FeedStart::Now));
    partition.upsert(json!({"id": "x", "pk": "a"}));
    partition.upsert(json!({"id": "y", "pk": "b"}));
    for (all_versions, id) in [(false, "/id"), (true, "/current/id")] {
        let feed = Operation::ChangeFeed { all_versions, start, items_max: None };
        assert_eq!(partition.run_in(&Scope::Key(partition.key("b")), feed.clone()).column(id), json!(["y"]));
        assert_eq!(partition.run_in(&Scope::Key(partition.key("c")), feed).status, 304);
    }
}

#[test]
fn a_tentative_version_stays_out_of_the_feed() {
    let mut partition = Partition::new();
    partition.upsert(json!({"id": "x", "n": 1}));
    let (key, confirmed) = (partition.key("a"), partition.stored("x"));
    partition.write(|rows| {
        items::write(rows, &partition.derived, &mut <_>::default(), (&key, "x"), confirmed.as_ref(), None).unwrap();
        let shadow = Shadow { confirmed, sequence: 1 };
        rows.put(items::row_key(Table::Shadow, &key, "x"), codec::encode(&shadow));
    });
    assert_eq!(partition.read("x").status, 404);
    assert_eq!(latest(&mut partition, FeedStart::Beginning, 10).column("/n"), json!([1]));
}

#[test]
fn all_versions_has_every_change_with_deletes_and_expiry() {
    let mut partition = retaining();
    let start = after(&all_versions(&mut partition, FeedStart::Now));
    partition.upsert(json!({"id": "x", "n": 1}));
    partition.upsert(json!({"id": "x", "n": 2}));
    partition.delete("x");
    for _ in 0..2 {
        partition.upsert(json!({"id": "y", "n": 3, "ttl": 1}));
        partition.wait(1);
    }
    partition.purge();

    let feed = all_versions(&mut partition, start);
    let kinds = json!(["create", "replace", "delete", "create", "delete", "create", "delete"]);
    assert_eq!(feed.column("/metadata/operationType"), kinds);
    assert_eq!(feed.column("/current/n"), json!([1, 2, null, 3, null, 3, null]));
    assert_eq!(feed.column("/previous/n"), json!([null, 1, 2, null, 3, null, 3]));
    assert_eq!(feed.column("/metadata/timeToLiveExpired"), json!([null, null, null, null, true, null, true]));
    let deletion = json!({
        "operationType": "delete",
        "lsn": Lsn::new(1, 3).0,
        "crts": START_SECONDS,
        "previousImageLSN": Lsn::new(1, 2).0,
        "id": "x",
        "partitionKey": {"pk": "a"},
    });
    assert_eq!(feed.json()[2]["metadata"], deletion);
    assert_eq!(all_versions(&mut partition, after(&feed)).status, 304);
}

#[test]
fn all_versions_refuses_what_it_cannot_serve_whole() {
    all_versions(&mut Partition::new(), FeedStart::Now).assert_refused(400, "must be enabled");
    let mut partition = retaining();
    all_versions(&mut partition, FeedStart::Beginning).assert_refused(400, "from now");
    upsert_each(&mut partition, "wxyz");
    partition.write(|rows| (1..=2).for_each(|index| rows.delete(log::row_key(index))));
    partition.log_start = 3;
    all_versions(&mut partition, FeedStart::After(Lsn::new(1, 1))).assert_refused(400, "retentionDuration");
    assert_eq!(all_versions(&mut partition, FeedStart::After(Lsn::new(1, 2))).column("/current/id"), json!(["y", "z"]));
}

#[test]
fn a_position_that_a_failover_undid_misses_nothing_of_the_new_epoch() {
    let mut partition = retaining();
    upsert_each(&mut partition, "ab");
    partition.lsn = Lsn::new(2, 2);
    upsert_each(&mut partition, "cde");
    for undone in [3, 4, 50] {
        let start = FeedStart::After(Lsn::new(1, undone));
        assert_eq!(all_versions(&mut partition, start).column("/current/id"), json!(["c", "d", "e"]));
        assert_eq!(latest(&mut partition, start, 10).ids(), ["c", "d", "e"]);
    }
    let ahead = FeedStart::After(Lsn::new(3, 1));
    assert_eq!(after(&latest(&mut partition, ahead, 10)), ahead);
}
