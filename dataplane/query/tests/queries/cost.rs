//! How much of the store a query reads, and which queries are brief enough for the thread that took the request.

use serde_json::{Value, json};

use crate::container::{Container, Cost};

const TEN_ROWS: [&str; 3] = [
    "SELECT * FROM c WHERE c.batch = 7",
    "SELECT * FROM c WHERE c.rank BETWEEN 70 AND 79",
    "SELECT TOP 10 * FROM c WHERE c.rank >= 70 ORDER BY c.rank",
];
/// To see whether an index is being rebuilt.
const LOOKUPS_PER_QUERY: usize = 1;

fn fill(container: &Container, filling: &Value) {
    for at in 0..500 {
        container.put(&json!({"id": at.to_string(), "pk": at, "batch": at / 10, "rank": at, "filling": filling}));
    }
}

fn text() -> Value {
    "x".repeat(1000).into()
}

fn cost(container: &Container, query: &str) -> Cost {
    container.query(query).unwrap();
    container.last_cost.get()
}

#[test]
fn a_row_takes_one_lookup_while_its_item_has_few_entries_and_two_otherwise() {
    let container = Container::new(1, json!({}));
    for (filling, lookups_per_row) in [(text(), 1), ((0..200).collect(), 2), (text(), 1)] {
        fill(&container, &filling);
        for query in TEN_ROWS {
            assert_eq!(container.query(query).unwrap().len(), 10);
            assert_eq!(container.last_cost.get().lookups, LOOKUPS_PER_QUERY + 10 * lookups_per_row, "{query}");
        }
    }
}

#[test]
fn copies_of_an_address_add_at_most_a_quarter_to_an_item() {
    for (id_bytes, elements) in [(1, 0), (40, 0), (1000, 0), (1, 5), (1, 5000)] {
        let (container, id) = (Container::new(1, json!({})), "i".repeat(id_bytes));
        let stored = container.put(&json!({"id": id, "pk": 1, "text": text(), "list": Vec::from_iter(0..elements)}));
        let copies: usize = container.index_rows().values().map(|address| address.len()).sum();
        assert!(stored.status == 201 && copies <= stored.body.len() / 4, "{id_bytes}, {elements}: {copies}");
    }
}

#[test]
fn a_few_indexed_rows_are_brief_and_a_scan_is_given_up_early() {
    let container = Container::new(1, json!({}));
    fill(&container, &text());
    for query in TEN_ROWS {
        assert!(cost(&container, query).is_brief, "{query}");
    }
    let scan = cost(&container, "SELECT * FROM c WHERE c.rank + 1 = 499");
    assert!(!scan.is_brief && scan.lookups > 499 && scan.brief_lookups < 30, "{scan:?}");
}

#[test]
fn one_item_is_not_brief_when_it_is_large_or_its_query_is_dear() {
    let mut container = Container::new(1, json!({}));
    container.add_script(true, "same", "function (value) { return value; }");
    container.put(&json!({"id": "small", "pk": 1, "list": Vec::from_iter(0..100)}));
    container.put(&json!({"id": "large", "pk": 1, "text": "x".repeat(100_000)}));
    assert!(cost(&container, "SELECT VALUE c.pk FROM c WHERE c.id = 'small'").is_brief);
    for query in [
        "SELECT VALUE c.pk FROM c WHERE c.id = 'large'",
        "SELECT VALUE udf.same(c.pk) FROM c WHERE c.id = 'small'",
        "SELECT VALUE RegexMatch(c.id, 's.*l') FROM c WHERE c.id = 'small'",
        "SELECT VALUE COUNT(1) FROM c JOIN a IN c.list JOIN b IN c.list WHERE c.id = 'small'",
        &format!("SELECT VALUE c.pk FROM c WHERE c.id IN ('small', '{}')", "x".repeat(10_000)),
    ] {
        assert!(!cost(&container, query).is_brief, "{query:.80}");
    }
}
