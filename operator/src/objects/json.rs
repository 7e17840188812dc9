//! Combines and compares objects as JSON.

use serde::Serialize;
use serde_json::{Value, json};

/// Adds the fields of `from` to `into`, at any depth. A null stands for a field that is left out.
pub fn merge(into: &mut Value, from: Value) {
    match from {
        Value::Object(fields) => {
            if !into.is_object() {
                *into = json!({});
            }
            for (name, field) in fields.into_iter().filter(|(_, field)| !field.is_null()) {
                merge(&mut into[name], field);
            }
        }
        Value::Array(items) => *into = items.into_iter().filter(|item| !item.is_null()).map(without_nulls).collect(),
        other => *into = other,
    }
}

pub fn without_nulls(value: Value) -> Value {
    let mut clean = Value::Null;
    merge(&mut clean, value);
    clean
}

/// Whether `observed` has every field of `desired`. An API server adds defaults, and drops what is empty.
pub fn satisfies(observed: &Value, desired: &Value) -> bool {
    match desired {
        Value::Object(fields) => fields.iter().all(|(name, field)| satisfies(&observed[name], field)),
        Value::Array(items) => {
            let observed = observed.as_array().map_or(&[][..], Vec::as_slice);
            observed.len() == items.len() && observed.iter().zip(items).all(|(have, want)| satisfies(have, want))
        }
        _ => observed == desired,
    }
}

pub fn digest(value: &impl Serialize) -> String {
    hex::encode(&ring::digest::digest(&ring::digest::SHA256, json!(value).to_string().as_bytes()).as_ref()[..12])
}
