//! The limits of the sandbox, seen through functions that cannot reach a container.

use std::time::Duration;

use orrery_model::Error;
use orrery_script::{Functions, ScriptError};

/// Never reached, however busy the machine.
const AMPLE: Duration = Duration::from_secs(60);
const SHORT: Duration = Duration::from_millis(100);

fn call(source: &str, arguments: &[&str]) -> Result<Option<String>, ScriptError> {
    let arguments: Vec<_> = arguments.iter().map(|json| Some(json.to_string())).collect();
    Functions::new(AMPLE).call("f", source, &arguments)
}

#[track_caller]
fn thrown(source: &str) -> String {
    match call(source, &[]) {
        Err(ScriptError::Threw { description, .. }) => description,
        other => panic!("{source} gave {other:?}"),
    }
}

#[test]
fn a_function_may_be_written_in_any_usual_way() {
    for source in [
        "function (a) { return a + 1; }",
        "function other(a) { return a + 1; };",
        "// A comment first.\nfunction main(a) { return helper(a); }\nfunction helper(a) { return a + 1; } // And last.",
        "function helper(a) { return a + 1; }\nfunction f(a) { return helper(a); }",
        "function m(a){return h(a)}function h(a){return a>1?a:m(a+1)}",
        "/* Minified. */function(a){return h(a)}function h(a){return a+1}",
        "(a) => a + 1",
        "async function f(a) { return await a + 1; }",
        "function (a) { undeclared = a + 1; return undeclared; }",
    ] {
        assert_eq!(call(source, &["1"]), Ok(Some("2".into())), "{source}");
    }
    assert!(thrown("function ( {").contains("SyntaxError"));
    assert!(thrown("42").contains("must start with a function"));
}

#[test]
fn undefined_is_not_null_and_long_integers_survive() {
    let functions = Functions::new(AMPLE);
    for value in [None, Some("null"), Some("[9223372036854775807,9223372036854775806,0.1,5e-324,\"é😀\"]")] {
        let value = value.map(String::from);
        assert_eq!(functions.call("same", "(value) => value", std::slice::from_ref(&value)), Ok(value));
    }
}

#[test]
fn there_is_no_way_out() {
    for name in ["require", "process", "std", "os", "fetch", "XMLHttpRequest", "setTimeout", "getContext", "natives"] {
        assert_eq!(call(&format!("() => typeof {name}"), &[]), Ok(Some("\"undefined\"".into())), "{name}");
    }
    assert!(thrown("() => import('os')").contains("could not load module"));
}

#[test]
fn nothing_outlives_a_run() {
    let source = "() => (Object.prototype.runs = (({}).runs ?? 0) + 1)";
    assert_eq!([call(source, &[]), call(source, &[])], [Ok(Some("1".into())), Ok(Some("1".into()))]);
}

#[test]
fn time_runs_out_however_a_script_spends_it() {
    for source in [
        "() => { for (;;); }",
        "() => { for (;;) try { for (;;); } catch {} finally { continue; } }",
        "async () => { for (;;) await null; }",
        "() => /(a+)+$/.test('a'.repeat(64) + 'b')",
        "() => ({ toJSON() { for (;;); } })",
        "() => { throw { toJSON() { for (;;); } }; }",
    ] {
        assert_eq!(Functions::new(SHORT).call("f", source, &[]), Err(ScriptError::OutOfTime(SHORT)), "{source}");
    }
}

#[test]
fn memory_and_stack_run_out_without_harm() {
    assert!(thrown("() => { const all = []; for (;;) all.push(new Uint8Array(8 << 20)); }").contains("memory"));
    assert!(thrown("function f() { f(); }").contains("stack"));
    assert!(
        thrown("() => { let deep = []; for (let i = 0; i < 2e4; i++) deep = [deep]; return deep; }").contains("stack")
    );
    assert!(call(&"(".repeat(100_000), &[]).is_err());
}

#[test]
fn what_was_thrown_is_described_and_its_number_is_the_substatus() {
    assert_eq!(thrown("() => { throw { code: 7 }; }"), r#"{"code":7}"#);
    assert!(thrown("() => { throw 'é'.repeat(1e5); }").len() <= 4096);
    for (number, substatus) in [(409, 409), (1002, 0)] {
        let error = Error::from(call(&format!("() => {{ throw new Error({number}, 'taken'); }}"), &[]).unwrap_err());
        assert!(error.status == 400 && error.substatus == substatus && error.message.contains("taken"), "{error:?}");
    }
}
