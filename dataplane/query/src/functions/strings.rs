//! Functions of strings. Positions and lengths count Unicode characters.

use std::borrow::Cow;
use std::collections::BTreeSet;

use super::definition::Body::{Linear, Metered};
use super::definition::{Context, Function, MANY, count, function, optional};
use crate::Result;
use crate::budget::{check_string, check_substrings};
use crate::operators;
use crate::value::Value;

/// REPLICATE is undefined beyond this many characters.
const REPLICATED_MAX: usize = 10_000;

pub static ALL: &[Function] = &[
    function(
        "CONCAT",
        2,
        MANY,
        Linear(|args| args.iter().map(Value::as_str).collect::<Option<String>>().map(Value::from)),
    ),
    function("CONTAINS", 2, 3, Linear(|args| test(args, |text, part| text.contains(part)))),
    function("STARTSWITH", 2, 3, Linear(|args| test(args, |text, part| text.starts_with(part)))),
    function("ENDSWITH", 2, 3, Linear(|args| test(args, |text, part| text.ends_with(part)))),
    function("STRINGEQUALS", 2, 3, Linear(|args| test(args, |text, other| text == other))),
    function("CONTAINS_ALL_CI", 2, MANY, Metered(|context, args| search(context, args, lower, true))),
    function("CONTAINS_ALL_CS", 2, MANY, Metered(|context, args| search(context, args, str::to_owned, true))),
    function("CONTAINS_ANY_CI", 2, MANY, Metered(|context, args| search(context, args, lower, false))),
    function("CONTAINS_ANY_CS", 2, MANY, Metered(|context, args| search(context, args, str::to_owned, false))),
    function("FULLTEXTCONTAINS", 2, 2, Metered(|context, args| search(context, args, words, true))),
    function("FULLTEXTCONTAINSALL", 2, MANY, Metered(|context, args| search(context, args, words, true))),
    function("FULLTEXTCONTAINSANY", 2, MANY, Metered(|context, args| search(context, args, words, false))),
    function("INDEX_OF", 2, 3, Linear(index_of)),
    function("LASTINDEXOF", 2, 3, Linear(last_index_of)),
    function("LEFT", 2, 2, Linear(|args| Some(split(args[0].as_str()?, count(&args[1])?).0.into()))),
    function("RIGHT", 2, 2, Linear(right)),
    function("SUBSTRING", 2, 3, Linear(substring)),
    function("SUBSTRINGBEFORE", 2, 2, Linear(|args| Some(around(args, Occurrence::First)?.0.into()))),
    function("SUBSTRINGAFTER", 2, 2, Linear(|args| Some(around(args, Occurrence::First)?.1.into()))),
    function("LASTSUBSTRINGBEFORE", 2, 2, Linear(|args| Some(around(args, Occurrence::Last)?.0.into()))),
    function("LASTSUBSTRINGAFTER", 2, 2, Linear(|args| Some(around(args, Occurrence::Last)?.1.into()))),
    function("LENGTH", 1, 1, Linear(|args| Some(args[0].as_str()?.chars().count().into()))),
    function("LOWER", 1, 1, Linear(|args| Some(lower(args[0].as_str()?).into()))),
    function("UPPER", 1, 1, Linear(|args| Some(upper(args[0].as_str()?).into()))),
    function("LTRIM", 1, 2, Linear(|args| trim(args, |text, is_cut| text.trim_start_matches(is_cut)))),
    function("RTRIM", 1, 2, Linear(|args| trim(args, |text, is_cut| text.trim_end_matches(is_cut)))),
    function("TRIM", 1, 2, Linear(|args| trim(args, |text, is_cut| text.trim_matches(is_cut)))),
    function("REPLACE", 3, 3, Metered(replace)),
    function("REPLICATE", 2, 2, Linear(replicate)),
    function("REVERSE", 1, 1, Linear(|args| Some(args[0].as_str()?.chars().rev().collect::<String>().into()))),
    function("STRINGJOIN", 2, 2, Metered(join)),
    function("STRINGSPLIT", 2, 2, Metered(split_all)),
];

/// Case is mapped a character at a time, whatever the language and the neighbours, so lengths do not change.
fn lower(text: &str) -> String {
    text.chars().map(|character| character.to_lowercase().next().unwrap_or(character)).collect()
}

fn upper(text: &str) -> String {
    let map = |character: char| match character.to_uppercase() {
        mut mapped if mapped.len() == 1 => mapped.next().unwrap_or(character),
        _ => character,
    };
    text.chars().map(map).collect()
}

/// The words of a text in lower case, each between spaces, so that a phrase is found only as whole words.
fn words(text: &str) -> String {
    let words = text.split(|character: char| !character.is_alphanumeric()).filter(|word| !word.is_empty());
    format!(" {} ", lower(&words.collect::<Vec<_>>().join(" ")))
}

fn test(args: &[Value], holds: fn(&str, &str) -> bool) -> Option<Value> {
    let ignores_case = optional(args, 2, false, Value::as_bool)?;
    let read =
        |at: usize| args[at].as_str().map(|text| if ignores_case { Cow::Owned(lower(text)) } else { text.into() });
    Some(holds(&read(0)?, &read(1)?).into())
}

fn search(context: &mut Context, args: &[Value], normal: fn(&str) -> String, needs_all: bool) -> Result<Value> {
    context.budget.spend_on_reading(args[0].weight() * args.len())?;
    let Some(text) = args[0].as_str().map(normal) else { return Ok(Value::Undefined) };
    let found = args[1..].iter().map(|part| Some(text.contains(&normal(part.as_str()?))));
    Ok(if needs_all { operators::all(found) } else { operators::any(found) }.into())
}

/// The first `characters` of a text, and the rest.
fn split(text: &str, characters: usize) -> (&str, &str) {
    text.split_at(text.char_indices().nth(characters).map_or(text.len(), |(at, _)| at))
}

fn position(text: &str, byte: Option<usize>) -> Value {
    byte.map_or(Value::from(-1_i64), |byte| text[..byte].chars().count().into())
}

fn index_of(args: &[Value]) -> Option<Value> {
    let (text, part) = (args[0].as_str()?, args[1].as_str()?);
    let (skipped, rest) = split(text, optional(args, 2, 0, count)?);
    Some(position(text, rest.find(part).map(|at| skipped.len() + at)))
}

/// The third argument is the last character that the match may take.
fn last_index_of(args: &[Value]) -> Option<Value> {
    let (text, part) = (args[0].as_str()?, args[1].as_str()?);
    let searched = split(text, optional(args, 2, text.len(), count)?.saturating_add(1)).0;
    Some(position(text, searched.rfind(part)))
}

fn right(args: &[Value]) -> Option<Value> {
    let text = args[0].as_str()?;
    Some(split(text, text.chars().count().saturating_sub(count(&args[1])?)).1.into())
}

fn substring(args: &[Value]) -> Option<Value> {
    let rest = split(args[0].as_str()?, count(&args[1])?).1;
    Some(split(rest, optional(args, 2, rest.len(), count)?).0.into())
}

/// What stands before and after a delimiter. Both are empty when the text has none, as in XPath.
enum Occurrence {
    First,
    Last,
}

fn around(args: &[Value], occurrence: Occurrence) -> Option<(&str, &str)> {
    let (text, separator) = (args[0].as_str()?, args[1].as_str()?);
    let parts = match occurrence {
        Occurrence::First => text.split_once(separator),
        Occurrence::Last => text.rsplit_once(separator),
    };
    Some(parts.unwrap_or_default())
}

type Trim = for<'t> fn(&'t str, &dyn Fn(char) -> bool) -> &'t str;

/// The second argument is a set of characters, not a prefix or suffix.
fn trim(args: &[Value], cut: Trim) -> Option<Value> {
    let text = args[0].as_str()?;
    let Some(characters) = args.get(1) else { return Some(cut(text, &char::is_whitespace).into()) };
    let characters: BTreeSet<char> = characters.as_str()?.chars().collect();
    Some(cut(text, &|character| characters.contains(&character)).into())
}

fn replace(_: &mut Context, args: &[Value]) -> Result<Value> {
    let [Value::String(text), Value::String(old), Value::String(new)] = args else { return Ok(Value::Undefined) };
    if old.is_empty() {
        return Ok(args[0].clone());
    }
    check_string(text.matches(&**old).count() * new.len())?;
    Ok(text.replace(&**old, new).into())
}

fn replicate(args: &[Value]) -> Option<Value> {
    let (text, times) =
        (args[0].as_str()?, args[1].as_f64().filter(|times| (0.0..f64::INFINITY).contains(times))? as usize);
    (text.chars().count().checked_mul(times)? <= REPLICATED_MAX).then(|| text.repeat(times).into())
}

fn join(_: &mut Context, args: &[Value]) -> Result<Value> {
    let [Value::Array(parts), Value::String(separator)] = args else { return Ok(Value::Undefined) };
    check_string(parts.len().saturating_sub(1) * separator.len())?;
    Ok(parts.iter().map(Value::as_str).collect::<Option<Vec<_>>>().map(|parts| parts.join(separator)).into())
}

fn split_all(_: &mut Context, args: &[Value]) -> Result<Value> {
    let [Value::String(text), Value::String(separator)] = args else { return Ok(Value::Undefined) };
    if separator.is_empty() {
        return Ok(Value::array([args[0].clone()]));
    }
    check_substrings(text.matches(&**separator).count())?;
    Ok(Value::array(text.split(&**separator).map(Value::from)))
}
