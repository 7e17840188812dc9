//! A query that would pass a limit pages, or is refused by name.

use orrery_query::Effort;
use serde_json::json;

use crate::container::{Container, Options, rows_of};

fn filled(count: usize, text_bytes: usize) -> Container {
    let container = Container::new(2, json!({"indexingPolicy": {"indexingMode": "none"}}));
    for at in 0..count {
        let numbers: Vec<usize> = (0..100).collect();
        container.put(&json!({"id": at.to_string(), "pk": at, "numbers": numbers, "text": "x".repeat(text_bytes)}));
    }
    container
}

#[track_caller]
fn assert_refused(container: &Container, query: &str, words: &str) {
    let error = container.query(query).unwrap_err();
    assert!(error.status == 400 && error.message.contains(words), "{error:?}");
}

/// Test threads have the 2 MB of stack that a node's have.
#[test]
fn deep_and_long_expressions_are_refused_and_the_deepest_allowed_run() {
    let container = filled(1, 0);
    let nestings = [
        ("(", ")"),
        ("[", "]"),
        ("{a:", "}"),
        ("NOT ", ""),
        ("- ", ""),
        ("ABS(", ")"),
        ("(SELECT VALUE ", ")"),
        ("1+", ""),
        ("", ".a"),
        ("true?1:", ""),
    ];
    for (opening, closing) in nestings {
        let nested = |depth| format!("SELECT VALUE {}c.pk{} FROM c", opening.repeat(depth), closing.repeat(depth));
        assert_refused(&container, &nested(20_000), "nests deeper");
        let deepest = (1..700).rfind(|depth| container.query(&nested(*depth)).is_ok()).unwrap();
        assert!(deepest >= 24, "{opening} nests only {deepest} deep");
    }
    for operator in ["+", " OR ", ","] {
        assert_refused(&container, &format!("SELECT {}", vec!["1"; 100_000].join(operator)), "too long");
    }
    assert_refused(&container, &format!("SELECT '{}'", "x".repeat(600_000)), "the limit is 524288");
    let sources: String = (0..11).map(|at| format!(" JOIN n{at} IN c.none")).collect();
    assert_refused(&container, &format!("SELECT 1 FROM c{sources}"), "at most 10 JOINs");
    let calls: Vec<String> = (0..11).map(|at| format!("udf.f{at}(1)")).collect();
    assert_refused(&container, &format!("SELECT {}", calls.join(", ")), "at most 10 user-defined functions");
    let deep_parameter = format!(r#"{{"query":"SELECT 1","parameters":{}"#, "[".repeat(100_000));
    let plan = orrery_query::plan(deep_parameter.as_bytes(), &container.definition.settings, None);
    assert!(plan.unwrap_err().message.contains("nests deeper"));
}

#[test]
fn long_lists_of_terms_are_fine() {
    let container = filled(3, 0);
    let terms: Vec<String> = (2..5000).map(|at| format!("(c.pk = {at} AND c.id = '{at}')")).collect();
    assert_eq!(container.query(&format!("SELECT VALUE c.id FROM c WHERE {}", terms.join(" OR "))).unwrap(), ["2"]);
    let choices: Vec<String> = (2..20_000).map(|at| at.to_string()).collect();
    assert_eq!(
        container.query(&format!("SELECT VALUE c.id FROM c WHERE c.pk IN ({})", choices.join(","))).unwrap(),
        ["2"]
    );
}

#[test]
fn values_and_work_that_explode_are_refused() {
    let container = filled(1, 100_000);
    let doubled = |double: &str| {
        let joins =
            (1..10).map(|at| format!(" JOIN (SELECT VALUE {}) v{at}", double.replace('v', &format!("v{}", at - 1))));
        format!("SELECT VALUE v9 FROM c JOIN c.text v0{}", joins.collect::<String>())
    };
    assert_refused(&container, &doubled("v || v || v"), "makes a string of more than 4 MB");
    assert_refused(&container, &doubled("[v, v, v]"), "makes a value of more than 48 MB");
    assert_refused(&container, "SELECT VALUE REPLACE(c.text, 'x', c.text) FROM c", "makes a string");
    let joined =
        "SELECT VALUE COUNT(1) FROM c JOIN a IN c.numbers JOIN b IN c.numbers WHERE c.text || ToString(a + b) = ''";
    assert_refused(&container, joined, "steps for one item");
    for aggregate in ["MakeSet", "MAX"] {
        let query = format!("SELECT VALUE {aggregate}(c.text) FROM c JOIN a IN c.numbers JOIN b IN c.numbers");
        assert_refused(&container, &query, "steps for one item");
    }
}

#[test]
fn a_pattern_pays_for_its_size_and_for_all_that_each_search_reads() {
    let container = filled(1, 400_000);
    assert_refused(&container, "SELECT VALUE RegexMatch(c.text, 'x[xy]{15000}[a-c]') FROM c", "steps for one item");
    assert_refused(&container, "SELECT VALUE RegexExtractAll(c.text, '.*y|x') FROM c", "steps for one item");
    assert_refused(&container, "SELECT VALUE RegexReplaceAll(c.text, 'x', c.text) FROM c", "makes a string");
    let folded = r"SELECT VALUE RegexMatch(c.id, REPLICATE('[\\s\\S]', 1000), 'i') FROM c";
    assert_refused(&container, folded, "steps for one item");
    let many = container.query("SELECT VALUE ARRAY_LENGTH(RegexExtractAll(c.text, 'y+|x')) FROM c");
    assert_eq!(many.unwrap(), [400_000]);
}

#[test]
fn pages_of_large_items_stop_at_four_megabytes() {
    let container = filled(7, 1_200_000);
    for query in ["SELECT * FROM c", "SELECT * FROM c ORDER BY c.pk DESC"] {
        let pages = container.pages(&json!({"query": query}), &Options::default()).unwrap();
        assert_eq!(pages.iter().map(|page| page.rows.len()).collect::<Vec<_>>(), [3, 3, 1]);
    }
    assert_eq!(container.query("SELECT VALUE [c, c, c, c] FROM c").unwrap_err().status, 413);
}

#[test]
fn a_long_scan_or_aggregate_returns_empty_pages_and_a_long_sort_is_refused() {
    let container = filled(100, 0);
    let options =
        Options { effort: Effort { partition_steps: 500, page_rounds: 2, rounds_max: 4 }, ..Options::default() };
    for (query, row) in [("SELECT VALUE c.pk FROM c WHERE c.id = '99'", 99), ("SELECT VALUE SUM(c.pk) FROM c", 4950)] {
        let pages = container.pages(&json!({"query": query}), &options).unwrap();
        assert!(pages.len() > 3 && pages[0].rows.is_empty(), "{query}");
        assert_eq!(pages.iter().flat_map(rows_of).collect::<Vec<_>>(), [row]);
    }
    let error = container.rows(&json!({"query": "SELECT * FROM c ORDER BY c.pk"}), &options).unwrap_err();
    assert!(error.message.contains("index the paths"), "{error}");
}
