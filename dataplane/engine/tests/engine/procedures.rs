//! Stored procedures and the server-side API.

use orrery_model::{Operation, Reply};
use serde_json::{Value, json};

use crate::partition::{Inspect, Partition};

/// Runs statements that may use `link`, the container's self link, and `answer`, which sets the response.
fn run(partition: &mut Partition, statements: &str) -> Reply {
    let prelude = "const link = __.getSelfLink(), answer = (body) => getContext().getResponse().setBody(body);";
    execute(partition, &format!("function () {{ {prelude}\n{statements} }}"), "")
}

fn execute(partition: &mut Partition, source: &str, arguments: &str) -> Reply {
    partition.add_procedure("p", source);
    partition.run(Operation::Procedure { id: "p".into(), arguments: arguments.to_owned().into(), log: true })
}

fn with_numbers(count: u32) -> Partition {
    let mut partition = Partition::new();
    for n in 0..count {
        partition.create(json!({"id": n.to_string(), "n": n, "tags": [n, [n]]}));
    }
    partition.upsert(json!({"id": "elsewhere", "pk": "b", "n": 99}));
    partition
}

#[test]
fn arguments_come_in_and_the_response_and_log_go_out() {
    let mut partition = Partition::new();
    let echo = "function (...all) { console.log('got %d', all.length); __.response.setBody(all); }";
    for (arguments, echoed) in [("", "[]"), ("[1, {\"a\": null}]", r#"[1,{"a":null}]"#), ("\"one\"", r#"["one"]"#)] {
        assert_eq!(execute(&mut partition, echo, arguments).text(), echoed);
    }
    assert_eq!(execute(&mut partition, echo, "[1]").script_log.as_deref(), Some("got 1"));
    execute(&mut partition, echo, "[1").assert_refused(400, "must be JSON");
    assert_eq!(run(&mut partition, "").text(), "");
    let missing = Operation::Procedure { id: "missing".into(), arguments: "".into(), log: false };
    partition.run(missing).assert_refused(404, "missing");
}

#[test]
fn a_procedure_reads_its_own_writes_through_every_kind_of_link() {
    let mut partition = Partition::new();
    let reply = run(
        &mut partition,
        r#"__.createDocument(link, {id: "x", pk: "a", n: 1}, (_, created) =>
          __.replaceDocument(created._self, {...created, n: 2}, {etag: created._etag}, () =>
            __.readDocument(`${__.getAltLink()}/docs/x`, (_, byName) =>
              __.upsertDocument(__.getAltLink(), {pk: "a"}, (_, generated) =>
                __.readDocument(`${link}docs/${generated.id}`, (_, byId) =>
                  __.deleteDocument(byId._self, () =>
                    __.readDocuments(link, (_, all) => answer([byName.n, byId.id.length, all.length]))))))));"#,
    );
    assert_eq!(reply.json(), json!([2, 36, 1]));
    assert_eq!(partition.read("x").own(), json!({"n": 2}));
}

#[test]
fn a_refusal_reaches_the_callback_with_its_number() {
    let mut partition = with_numbers(1);
    for (call, number) in [
        ("createDocument(link, {id: '0', pk: 'a'}", 409),
        ("createDocument(link, {id: 'x', pk: 'b'}", 400),
        ("createDocument(link, {pk: 'a'}, {disableAutomaticIdGeneration: true}", 400),
        ("createDocument('dbs/db/colls/other', {id: 'x', pk: 'a'}", 400),
        ("readDocument(link + 'docs/elsewhere'", 404),
        ("deleteDocument(link + 'docs/0', {etag: 'stale'}", 412),
        ("queryDocuments(link, 'SELECT FROM'", 400),
    ] {
        assert_eq!(
            run(&mut partition, &format!("__.{call}, (error) => answer(error.number));")).json(),
            number,
            "{call}"
        );
    }
}

#[test]
fn any_failure_undoes_every_write() {
    let mut partition = Partition::new();
    for (failure, words) in [
        ("throw new Error('no stock');", "no stock"),
        ("throw 'plain text';", "plain text"),
        ("try { getContext().abort(new Error('aborted')); } catch {}", "aborted"),
        ("__.createDocument(link, {id: 'x', pk: 'a'});", "already exists"),
        ("Promise.reject(new Error('unhandled'));", "unhandled"),
        ("(function deeper() { deeper(); })();", "stack"),
    ] {
        let statements = format!("__.createDocument(link, {{id: 'x', pk: 'a'}}, () => {{ {failure} }});");
        run(&mut partition, &statements).assert_refused(400, words);
        assert!(partition.ids().is_empty());
    }
    let too_much = "__.createDocument(link, {id: 'x', pk: 'a'}); answer('x'.repeat(5 << 20));";
    run(&mut partition, too_much).assert_refused(413, "response");
}

#[test]
fn queries_page_through_the_logical_partition_and_see_its_writes() {
    let reply = run(
        &mut with_numbers(5),
        r#"const pages = [], query = {query: "SELECT VALUE c.n FROM c WHERE c.n >= @n ORDER BY c.n DESC", parameters: [{name: "@n", value: 1}]};
        const next = (continuation) => __.queryDocuments(link, query, {pageSize: 2, continuation}, (error, rows, options) => {
          if (error) throw error;
          pages.push(rows);
          options.continuation ? next(options.continuation) : answer(pages);
        });
        __.createDocument(link, {id: "new", pk: "a", n: 7}, () => next());"#,
    );
    assert_eq!(reply.json(), json!([[7, 4], [3, 2], [1]]));
}

#[test]
fn the_javascript_query_api_chains() {
    let mut partition = with_numbers(3);
    for (expression, rows) in [
        ("__.pluck('n')", json!([0, 1, 2])),
        ("__.map((item) => item.id, {pageSize: 2})", json!(["0", "1"])),
        (
            "__.chain().filter((item) => item.n > 0).sortByDescending((item) => item.n).pluck('id').value()",
            json!(["2", "1"]),
        ),
        ("__.chain().pluck('tags').flatten().value()", json!([0, 0, 1, 1, 2, 2])),
        ("__.unwind((item) => item.tags[1], (item, tag) => item.id + tag, {})", json!(["00", "11", "22"])),
        ("__.filter((item) => item.n == 2, (_, items) => answer(items.length))", json!(1)),
    ] {
        assert_eq!(run(&mut partition, &format!("{expression};")).json(), rows, "{expression}");
    }
}

#[test]
fn integers_of_64_bits_pass_through_a_script() {
    let mut partition = Partition::new();
    let (a, b) = (i64::MAX, i64::MAX - 1);
    partition.create(json!({"id": "x", "a": a, "b": b, "c": [u64::MAX], "n": 1}));
    run(
        &mut partition,
        "__.readDocument(link + 'docs/x', (_, item) => { item.n++; __.replaceDocument(item._self, item); });",
    );
    assert_eq!(partition.read("x").own(), json!({"a": a, "b": b, "c": [u64::MAX], "n": 2}));
}

#[test]
fn calls_are_turned_down_before_a_transaction_grows_too_large() {
    let mut partition = Partition::with(json!({"indexingPolicy": {"indexingMode": "none", "automatic": false}}));
    let reply = run(
        &mut partition,
        "const v = 'x'.repeat(1 << 20), next = (n) => __.createDocument(link, {pk: 'a', v}, () => next(n + 1)) || answer(n);
        next(0);",
    );
    assert_eq!(reply.json(), Value::from(4));
}
