//! The functions that take out or replace what a regular expression matches.

use regex::CaptureLocations;

use super::definition::Body::Metered;
use super::definition::{Context, Function, MANY, function, optional, whole};
use super::matching;
use crate::Result;
use crate::budget::{check_string, check_substrings};
use crate::value::Value;

pub static ALL: &[Function] = &[
    function(
        "REGEXEXTRACT",
        2,
        4,
        Metered(|context, args| Ok(extract(context, args, 1)?.and_then(|mut all| all.pop()).into())),
    ),
    function(
        "REGEXEXTRACTALL",
        2,
        4,
        Metered(|context, args| Ok(extract(context, args, MANY)?.map(Value::array).into())),
    ),
    function("REGEXREPLACE", 3, 4, Metered(|context, args| replace(context, args, 1))),
    function("REGEXREPLACEALL", 3, 4, Metered(|context, args| replace(context, args, MANY))),
];

enum Part<'t> {
    Text(&'t str),
    Group(usize),
}

/// `None` for a group that took no part in the match.
fn group_of<'t>(text: &'t str, groups: &CaptureLocations, number: usize) -> Option<&'t str> {
    groups.get(number).map(|(start, end)| &text[start..end])
}

fn extract(context: &mut Context, args: &[Value], count_max: usize) -> Result<Option<Vec<Value>>> {
    let number = optional(args, 3, 0, |number| usize::try_from(whole(number)?).ok());
    let Some((text, number)) = args[0].as_str().zip(number) else { return Ok(None) };
    let matcher = matching::regex(context, &args[1], args.get(2))?;
    let Some(matcher) = matcher.filter(|matcher| number < matcher.group_count()) else { return Ok(None) };
    let mut found = Vec::new();
    matcher.each_match(&mut context.budget, text, count_max, |_, groups| {
        found.extend(group_of(text, groups, number).map(Value::from));
        check_substrings(found.len())
    })?;
    Ok(Some(found))
}

fn replace(context: &mut Context, args: &[Value], count_max: usize) -> Result<Value> {
    let Some((text, replacement)) = args[0].as_str().zip(args[2].as_str()) else { return Ok(Value::Undefined) };
    let Some(matcher) = matching::regex(context, &args[1], args.get(3))? else { return Ok(Value::Undefined) };
    let parts = parts(replacement, matcher.group_count());
    let (mut written, mut copied_until) = (String::new(), 0);
    matcher.each_match(&mut context.budget, text, count_max, |budget, groups| {
        let (start, end) = groups.get(0).expect("a match is its own group zero");
        written.push_str(&text[std::mem::replace(&mut copied_until, end)..start]);
        budget.spend(parts.len() as u64)?;
        parts.iter().try_for_each(|part| {
            written.push_str(match part {
                Part::Text(literal) => literal,
                Part::Group(number) => group_of(text, groups, *number).unwrap_or_default(),
            });
            check_string(written.len())
        })
    })?;
    Ok((written + &text[copied_until..]).into())
}

/// `$1` and `${1}` stand for a group that the pattern has, and `$$` for `$`. Any other `$` is itself.
fn parts(mut replacement: &str, group_count: usize) -> Vec<Part<'_>> {
    let mut parts = Vec::new();
    while let Some((before, after)) = replacement.split_once('$') {
        let (part, rest) = match reference(after).filter(|(number, _)| *number < group_count) {
            Some((number, rest)) => (Part::Group(number), rest),
            None => (Part::Text("$"), after.strip_prefix('$').unwrap_or(after)),
        };
        parts.extend([Part::Text(before), part]);
        replacement = rest;
    }
    parts.push(Part::Text(replacement));
    parts
}

/// The number that a text starts with, bare or in braces, and what follows it.
fn reference(text: &str) -> Option<(usize, &str)> {
    let (inner, closing) = text.strip_prefix('{').map_or((text, ""), |inner| (inner, "}"));
    let rest = inner.trim_start_matches(|character: char| character.is_ascii_digit());
    Some((inner[..inner.len() - rest.len()].parse().ok()?, rest.strip_prefix(closing)?))
}
