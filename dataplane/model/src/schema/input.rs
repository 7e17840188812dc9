//! Reads the JSON that users send, and names the field when it is wrong.

use std::fmt::Display;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::Error;

const NAME_CHARS_MAX: usize = 255;
/// Parts of a body are stored as they came, inside rows that must still be within the JSON parser's own limit.
const DEPTH_MAX: usize = 32;

pub fn invalid(cause: impl Display) -> Error {
    Error::bad_request(format!("One of the specified inputs is invalid: {cause}."))
}

pub fn json(body: &[u8]) -> Result<Value, Error> {
    serde_json::from_slice(body).map_err(|error| invalid(format_args!("the body is not JSON: {error}")))
}

/// Fields that `T` does not know are skipped, because clients send system properties back.
pub fn fields<T: DeserializeOwned>(body: &Value) -> Result<T, Error> {
    if !body.is_object() {
        return Err(invalid("the body is not a JSON object"));
    }
    at_most(depth(body), DEPTH_MAX, "levels of nesting")?;
    serde_path_to_error::deserialize(body).map_err(invalid)
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(elements) => 1 + elements.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// The `id` of a resource.
pub fn name(body: &Value) -> Result<&str, Error> {
    let name = body.get("id").and_then(Value::as_str).ok_or_else(|| invalid("`id` is missing or is not a string"))?;
    check_name(name).map(|()| name)
}

pub fn check_name(name: &str) -> Result<(), Error> {
    if name.is_empty() || name.chars().count() > NAME_CHARS_MAX {
        return Err(Error::bad_request(format!(
            "The input name '{name:.60}' is invalid. Ensure to provide a unique non-empty string less than \
             '{NAME_CHARS_MAX}' characters."
        )));
    }
    if name.ends_with(' ') || name.contains(|c: char| matches!(c, '/' | '\\' | '?' | '#') || c.is_control()) {
        return Err(Error::bad_request(format!(
            "The input name {name:?} is invalid. A name cannot end with a space or hold / \\ ? # or a control character."
        )));
    }
    Ok(())
}

/// The choice whose name is `given`, in any letter case.
pub fn choice<T: Copy>(field: &str, given: &str, choices: &[(&str, T)]) -> Result<T, Error> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(given));
    found.map(|(_, choice)| *choice).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
        invalid(format_args!("{field} is '{given:.60}', and must be one of {}", names.join(", ")))
    })
}

pub fn at_most(count: usize, max: usize, what: &str) -> Result<(), Error> {
    if count > max {
        return Err(invalid(format_args!("there are {count} {what}, and the limit is {max}")));
    }
    Ok(())
}

/// The members that have a value.
pub fn object<const N: usize>(members: [(&str, Value); N]) -> Map<String, Value> {
    members.into_iter().filter(|(_, value)| !value.is_null()).map(|(name, value)| (name.into(), value)).collect()
}
