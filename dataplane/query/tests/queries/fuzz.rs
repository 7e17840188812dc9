//! No text makes the parser, the planner or a function panic. `ORRERY_SECONDS=600` fuzzes each for that long.

use serde_json::{Value, json};

use crate::container::{Container, Options};
use crate::generate::{Random, for_each_seed};

const SCRIPTS: [&str; 3] =
    [include_str!("../golden/functions"), include_str!("../golden/clauses"), include_str!("../golden/operators")];

const FRAGMENTS: &str = r#"SELECT VALUE DISTINCT TOP FROM JOIN IN WHERE GROUP ORDER BY DESC OFFSET LIMIT AS AND OR NOT BETWEEN
    LIKE ESCAPE EXISTS ARRAY udf. COUNT( ( ) [ ] { } , . : ? ?? * - ~ || >>> = != < @p @ c c.tags ' " \ \u \ud800 -- /* 0x 1e
    é 😀 $1 ;"#;

const ARGUMENTS: &str = r#"undefined null true 0 -1 1 2 0.5 64 -1e308 1e308 9223372036854775807 -9223372036854775807 NaN Infinity
    '' 'a' 'é😀é' '%[' '(?' '\\' 'yyyy' 'mm' 'ns' 'P1Y' 'ddddFFFFFFFFzzzz' '0001-01-01' '9999-12-31T23:59:59.9999999Z' [] [1,2]
    ['a',[]] {} {a:{}} c {type:'Point',coordinates:[180,90]} {type:'LineString',coordinates:[[0,0],[180,0]]}
    {type:'LineString',coordinates:[[1,1],[1,1]]} {type:'Polygon',coordinates:[[[0,0],[2,2],[2,0],[0,2],[0,0]]]}
    {type:'Polygon',coordinates:[[[170,0],[-170,0],[-170,90],[170,0]]]} {type:'MultiPoint',coordinates:[[0,-90],[0,0]]}"#;

fn container(is_planar: bool) -> Container {
    let container =
        Container::new(2, json!({"geospatialConfig": {"type": if is_planar { "Geometry" } else { "Geography" }}}));
    container.put(&json!({"id": "1", "pk": 1, "a": "é", "n": 2, "tags": [1, {"k": null}, []]}));
    container
}

/// The queries of the golden scripts.
fn examples() -> Vec<&'static str> {
    SCRIPTS
        .iter()
        .flat_map(|script| script.lines())
        .filter_map(|line| line.strip_prefix("> "))
        .filter(|line| line.starts_with("SELECT"))
        .collect()
}

fn mutated(random: &mut Random, examples: &[&str], fragments: &[&str]) -> String {
    let source = if random.one_in(2) { random.query() } else { random.pick(examples).to_owned() };
    let mut words: Vec<&str> = source.split_inclusive([' ', '(', ',', '.']).collect();
    for _ in 0..random.below(4) {
        let at = random.below(words.len());
        match random.below(5) {
            0 => words[at] = "",
            1 => words[at] = random.pick(fragments),
            2 => words.splice(at..at, [random.pick(fragments), " "]).for_each(drop),
            3 => words.insert(at, words[random.below(words.len())]),
            _ => words.truncate(at + 1),
        }
    }
    words.concat()
}

#[track_caller]
fn assert_answered(container: &Container, body: &Value) {
    if let Err(error) = container.rows(body, &Options::default()) {
        assert!(error.status == 400 && !error.message.is_empty(), "{body}: {error:?}");
    }
}

#[test]
fn a_damaged_query_is_answered_or_refused_and_its_rewritten_form_is_valid() {
    let (container, examples) = (container(false), examples());
    let fragments: Vec<&str> = FRAGMENTS.split_whitespace().chain(ARGUMENTS.split_whitespace()).collect();
    let plan = |body: &Value| orrery_query::plan(body.to_string().as_bytes(), &container.definition.settings, None);
    for_each_seed(4000, |random| {
        let mut body =
            json!({"query": mutated(random, &examples, &fragments), "parameters": [{"name": "@p", "value": 1}]});
        assert_answered(&container, &body);
        let Ok(plan) = plan(&body) else { return };
        let rewritten = serde_json::from_str::<Value>(&plan).unwrap()["queryInfo"]["rewrittenQuery"].take();
        let original = body["query"].take();
        body["query"] =
            rewritten.as_str().unwrap().replace("{documentdb-formattableorderbyquery-filter}", "true").into();
        if let Some(error) = container.rows(&body, &Options::default()).err().filter(|_| rewritten != "") {
            assert!(!error.message.contains(" at line "), "{original}\n{rewritten}\n{error}");
        }
    });
}

#[test]
fn every_function_takes_any_arguments() {
    let containers = [container(false), container(true)];
    let called = SCRIPTS[0].split('(').filter_map(|before| before.rsplit([' ', '[']).next());
    let mut names: Vec<&str> = called.filter(|name| name.starts_with(char::is_uppercase)).collect();
    names.sort_unstable();
    names.dedup();
    let arguments: Vec<&str> = ARGUMENTS.split_whitespace().collect();
    for_each_seed(8000, |random| {
        let name = random.pick(&names);
        let pool = if name.starts_with("ST_") { &arguments[arguments.len() - 8..] } else { &arguments };
        let given: Vec<&str> = (0..random.pick(&[1, 1, 2, 2, 2, 3, 3, 4, 7])).map(|_| random.pick(pool)).collect();
        let body = json!({"query": format!("SELECT VALUE IS_DEFINED({name}({})) FROM c", given.join(", "))});
        assert_answered(&containers[random.below(2)], &body);
    });
}

#[test]
fn a_damaged_continuation_is_refused() {
    let (container, options) = (container(false), Options { page_size: 1, ..Options::default() });
    let body = json!({"query": "SELECT VALUE t FROM t IN c.tags"});
    let token = container.page(&body, &options, None).unwrap().continuation.unwrap();
    for at in 0..token.len() {
        let changed = format!("{}{}{}", &token[..at], if &token[at..=at] == "A" { "w" } else { "A" }, &token[at + 1..]);
        for damaged in [changed, token[..at].to_owned()] {
            assert_eq!(container.page(&body, &options, Some(damaged)).unwrap_err().status, 400);
        }
    }
    let sorted = json!({"query": "SELECT * FROM c ORDER BY c.n"});
    assert!(container.page(&sorted, &options, Some(token)).unwrap_err().message.contains("another query"));
}
