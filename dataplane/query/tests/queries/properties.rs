//! A query's result depends on the items alone: not on indexes, page sizes, allowances of work or partitions.

use orrery_model::request::ItemOperation;
use orrery_query::Effort;
use serde_json::{Value, json};

use crate::container::{Container, Options, rows_of};
use crate::generate::{Random, for_each_seed};

const QUERIES_PER_SEED: usize = 25;

fn container(partitions: u32, policy: Value) -> Container {
    let computed = json!([{"name": "twice", "query": "SELECT VALUE c.n * 2 FROM c"}]);
    Container::new(partitions, json!({"indexingPolicy": policy, "computedProperties": computed, "defaultTtl": -1}))
}

fn unindexed() -> Container {
    container(1, json!({"indexingMode": "none"}))
}

/// The same writes to each container: items are made, replaced, deleted and left to expire.
fn write(random: &mut Random, count: usize, containers: &mut [&mut Container]) {
    for _ in 0..count {
        let (mut item, is_deleted) = (random.item(250), random.one_in(8));
        if random.one_in(12) {
            item["ttl"] = 1.into();
        }
        for container in containers.iter() {
            let reply = if is_deleted { container.delete(&item) } else { container.put(&item) };
            assert!(matches!(reply.status, 200 | 201 | 204 | 404), "{reply:?}");
        }
    }
    containers.iter_mut().for_each(|container| container.now.0 += 2_000_000);
}

fn windowed(random: &mut Random) -> Value {
    let query = random.query();
    let window = format!(" OFFSET {} LIMIT {}", random.below(20), random.below(30));
    json!({"query": if random.one_in(4) { query + &window } else { query }})
}

/// Pages and allowances small enough for every way of stopping and resuming to be taken.
fn cramped(random: &mut Random) -> Options {
    let effort =
        Effort { partition_steps: random.pick(&[1, 700, 5000, 100_000]), page_rounds: 3, rounds_max: 10_000_000 };
    Options { page_size: random.pick(&[2, 7, 30, 1000]), effort, is_late: random.one_in(4), ..Options::default() }
}

#[track_caller]
fn assert_same(body: &Value, how: &dyn std::fmt::Debug, got: &[Value], expected: &[Value]) {
    let at = got.iter().zip(expected).take_while(|(got, expected)| got == expected).count();
    let (counts, rows) = ((got.len(), expected.len()), (got.get(at), expected.get(at)));
    assert!(got == expected, "{body}\n{how:?}\n(got, expected) have {counts:?} rows, and row {at} is {rows:?}");
}

#[test]
fn indexed_equals_scanned() {
    for_each_seed(16, |random| {
        let policy = random.policy();
        let (mut plain, mut indexed) = (unindexed(), container(1, policy.clone()));
        let count = random.pick(&[20, 300]);
        write(random, count, &mut [&mut plain, &mut indexed]);
        for _ in 0..QUERIES_PER_SEED {
            let body = windowed(random);
            let scope =
                if random.one_in(5) { plain.scope(&json!([random.below(6)])) } else { Options::default().scope };
            let options = Options { scope, ..Options::default() };
            assert_same(&body, &policy, &indexed.rows(&body, &options).unwrap(), &plain.rows(&body, &options).unwrap());
        }
    });
}

#[test]
fn paged_equals_whole() {
    for_each_seed(10, |random| {
        let policy = random.policy();
        let mut container = container(1, policy.clone());
        write(random, 200, &mut [&mut container]);
        for _ in 0..QUERIES_PER_SEED {
            let (body, options) = (windowed(random), cramped(random));
            let whole = container.rows(&body, &Options::default()).unwrap();
            assert_same(&body, &(&options, &policy), &container.rows(&body, &options).unwrap(), &whole);
        }
    });
}

#[test]
fn one_partition_equals_many_even_when_they_change_between_pages() {
    for_each_seed(8, |random| {
        let (mut one, mut many) = (unindexed(), container(4, random.policy()));
        write(random, 120, &mut [&mut one, &mut many]);
        for _ in 0..QUERIES_PER_SEED {
            let (body, options) = (windowed(random), cramped(random));
            let mut page = many.page(&body, &options, None).unwrap();
            let mut rows = rows_of(&page);
            if page.continuation.is_some() && random.one_in(3) {
                many.redefine("indexingPolicy", random.policy());
                many.repartition(2 + random.below(9) as u32);
            }
            while page.continuation.is_some() {
                page = many.page(&body, &options, page.continuation).unwrap();
                rows.extend(rows_of(&page));
            }
            assert_same(&body, &options, &rows, &one.rows(&body, &Options::default()).unwrap());
        }
    });
}

/// The model is the same query over a parameter, which runs as plain nested loops, with no positions at all.
#[test]
fn partitions_agree_with_nested_loops() {
    for_each_seed(6, |random| {
        let mut container = container(3, random.policy());
        write(random, 60, &mut [&mut container]);
        let items = container.query("SELECT c.id, c.pk, c.a, c.b, c.n, c.o, c.tags, c.twice FROM c").unwrap();
        for _ in 0..QUERIES_PER_SEED {
            let query = random.query();
            let in_memory = format!(
                "SELECT VALUE x FROM ({}) x",
                query.replacen("FROM c", "FROM (SELECT VALUE @items) i JOIN c IN i", 1)
            );
            let body = json!({"query": in_memory, "parameters": [{"name": "@items", "value": items}]});
            let mut both = [container.query(&query).unwrap(), container.rows(&body, &Options::default()).unwrap()];
            // Only an ascending sort of items settles ties alike in both.
            if !query.contains("ORDER BY") || query.contains("DESC") || query.contains("DISTINCT") {
                both.iter_mut().for_each(|rows| rows.sort_by_cached_key(Value::to_string));
            }
            assert_same(&query.into(), &(), &both[0], &both[1]);
        }
    });
}

#[test]
fn results_stay_right_while_policies_change_and_the_index_ends_as_if_new() {
    for_each_seed(4, |random| {
        let (mut plain, mut changing) = (unindexed(), container(1, random.policy()));
        write(random, 400, &mut [&mut plain, &mut changing]);
        for _ in 0..16 {
            if !random.one_in(3) {
                changing.redefine("indexingPolicy", random.policy());
            }
            if random.one_in(4) {
                let query = format!("SELECT VALUE c.n * {} FROM c", random.below(3));
                let computed = json!([{"name": "twice", "query": query}]);
                [&mut plain, &mut changing]
                    .into_iter()
                    .for_each(|own| own.redefine("computedProperties", computed.clone()));
            }
            if random.one_in(2) {
                changing.upkeep();
            }
            write(random, 10, &mut [&mut plain, &mut changing]);
            for _ in 0..3 {
                let (body, whole) = (windowed(random), Options::default());
                assert_same(&body, &(), &changing.rows(&body, &whole).unwrap(), &plain.rows(&body, &whole).unwrap());
            }
        }
        while changing.upkeep() {}
        let rebuilt = changing.index_rows();
        changing.repartition(1);
        assert!(rebuilt == changing.index_rows());
    });
}

#[test]
fn results_stay_right_while_costly_items_are_indexed_in_slices_and_the_index_ends_as_if_new() {
    for_each_seed(12, |random| {
        let (mut plain, mut lagging) = (unindexed(), container(1, random.policy()));
        lagging.entries_max = Some([0, 4, 9][random.below(3)]);
        for round in 0..40 {
            let count = if round == 30 && random.one_in(3) { 400 } else { 4 };
            write(random, count, &mut [&mut plain, &mut lagging]);
            if random.one_in(8) {
                lagging.redefine("indexingPolicy", random.policy());
            }
            for _ in 0..random.below(60) {
                lagging.index_some(1 + random.below(6));
                lagging.upkeep();
            }
            for _ in 0..3 {
                let (body, whole) = (windowed(random), Options::default());
                assert_same(&body, &(), &lagging.rows(&body, &whole).unwrap(), &plain.rows(&body, &whole).unwrap());
            }
        }
        while lagging.index_some(5) | lagging.upkeep() {}
        let caught_up = lagging.index_rows();
        lagging.entries_max = None;
        lagging.repartition(1);
        assert!(caught_up == lagging.index_rows());
    });
}

#[test]
fn deleting_each_page_as_it_comes_loses_no_row_among_ties() {
    for order in ["", "ORDER BY c.tie", "ORDER BY c.tie DESC", "ORDER BY c.absent", "ORDER BY c.tie, c.absent DESC"] {
        let container = Container::new(3, json!({}));
        (0..90).for_each(|at| drop(container.put(&json!({"id": at.to_string(), "pk": at, "tie": at % 2}))));
        let (body, options) =
            (json!({"query": format!("SELECT * FROM c {order}")}), Options { page_size: 7, ..Options::default() });
        let (mut continuation, mut deleted) = (None, 0);
        loop {
            let page = container.page(&body, &options, continuation).unwrap();
            rows_of(&page).iter().for_each(|item| assert_eq!(container.delete(item).status, 204));
            (deleted, continuation) = (deleted + page.rows.len(), page.continuation);
            if continuation.is_none() {
                break;
            }
        }
        assert_eq!(deleted, 90, "{order}");
    }
}

#[test]
fn of_two_properties_with_one_name_the_later_counts_with_an_index_and_without() {
    for container in [unindexed(), Container::new(1, json!({}))] {
        let body = r#"{"id":"x","pk":1,"a":1,"a":2,"b":3}"#.into();
        assert_eq!(container.change(&json!({"pk": 1}), ItemOperation::Create { body }).status, 201);
        assert_eq!(container.query("SELECT VALUE [c.a, c.b] FROM c WHERE c.a = 2").unwrap(), [json!([2, 3])]);
        assert!(container.query("SELECT * FROM c WHERE c.a = 1").unwrap().is_empty());
    }
}
