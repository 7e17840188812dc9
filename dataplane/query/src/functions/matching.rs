//! LIKE and REGEXMATCH.

use std::sync::Arc;

use super::definition::Body::Metered;
use super::definition::{Context, Function, function};
use crate::Result;
use crate::pattern::{Matcher, Pattern, escape_character};
use crate::value::Value;

pub static ALL: &[Function] = &[function("REGEXMATCH", 2, 3, Metered(regex_match))];

pub fn like(context: &mut Context, args: &[Value]) -> Result<Value> {
    match (args, escape_character(args.get(2))) {
        ([Value::String(text), Value::String(pattern), ..], Some(escape)) => {
            let matcher = context.patterns.matcher(&mut context.budget, Pattern::Like(pattern.clone(), escape))?;
            is_match(context, matcher, text)
        }
        _ => Ok(Value::Undefined),
    }
}

fn regex_match(context: &mut Context, args: &[Value]) -> Result<Value> {
    let Some(text) = args[0].as_str() else { return Ok(Value::Undefined) };
    let matcher = regex(context, &args[1], args.get(2))?;
    is_match(context, matcher, text)
}

fn is_match(context: &mut Context, matcher: Option<Arc<Matcher>>, text: &str) -> Result<Value> {
    Ok(matcher.map(|matcher| matcher.is_match(&mut context.budget, text)).transpose()?.into())
}

/// `None` makes the function that was given these undefined.
pub(super) fn regex(context: &mut Context, source: &Value, modifiers: Option<&Value>) -> Result<Option<Arc<Matcher>>> {
    match (source, modifiers.map_or(Some(""), Value::as_str)) {
        (Value::String(source), Some(modifiers)) => {
            context.patterns.matcher(&mut context.budget, Pattern::Regex(source.clone(), modifiers.into()))
        }
        _ => Ok(None),
    }
}
