//! Checks a value against a CRD's schema, as an API server with strict field validation does, and suggests the
//! nearest valid name for one that is misspelt. It knows the keywords that our schemas use.

use serde_json::{Map, Value};

use crate::{FieldPath, Problem};

/// Adds to `problems` every way in which `value` departs from `schema`.
pub(crate) fn check(schema: &Value, value: &Value, path: &FieldPath, problems: &mut Vec<Problem>) {
    let expected = schema["type"].as_str().unwrap_or("int-or-string");
    let complaint = match (expected, value) {
        ("object", Value::Object(fields)) => return check_fields(schema, fields, path, problems),
        ("array", Value::Array(items)) => {
            for (index, item) in items.iter().enumerate() {
                check(&schema["items"], item, &path.index(index), problems);
            }
            outside(items.len() as i128, &schema["minItems"], &schema["maxItems"])
                .map(|bound| format!("the number of entries must be {bound}, and is {}", items.len()))
        }
        ("string", Value::String(text)) => check_text(schema, text),
        ("integer", Value::Number(number)) if let Some(number) = number.as_i128() => {
            outside(number, &schema["minimum"], &schema["maximum"])
                .map(|bound| format!("must be {bound}, not {number}"))
        }
        ("boolean", Value::Bool(_)) => None,
        ("int-or-string", Value::String(text)) => check_quantity(schema, text),
        ("int-or-string", Value::Number(number)) if number.is_i64() => None,
        _ => Some(wrong_type(expected, value)),
    };
    problems.extend(complaint.map(|message| Problem { path: path.clone(), message }));
}

fn check_fields(schema: &Value, fields: &Map<String, Value>, path: &FieldPath, problems: &mut Vec<Problem>) {
    let mut misspelt = Vec::new();
    for (name, value) in fields {
        if let Some(field_schema) = schema["properties"].get(name).or(schema.get("additionalProperties")) {
            check(field_schema, value, &path.field(name), problems);
        } else if let Some(known) = schema["properties"].as_object() {
            let known: Vec<&str> = known.keys().map(String::as_str).collect();
            misspelt.extend(nearest(name, &known));
            problems
                .push(Problem { path: path.field(name), message: format!("unknown field; {}", hint(name, &known)) });
        }
    }
    for name in strings(&schema["required"]) {
        if !fields.contains_key(name) && !misspelt.contains(&name) {
            problems.push(Problem { path: path.field(name), message: "is required: add it".into() });
        }
    }
}

fn check_text(schema: &Value, text: &str) -> Option<String> {
    let allowed = strings(&schema["enum"]);
    if !allowed.is_empty() && !allowed.contains(&text) {
        return Some(format!("unknown value {}; {}", quoted(text), hint(text, &allowed)));
    }
    let length = text.chars().count();
    outside(length as i128, &schema["minLength"], &schema["maxLength"])
        .map(|bound| format!("the number of characters must be {bound}, and is {length}"))
}

fn check_quantity(schema: &Value, text: &str) -> Option<String> {
    let pattern = regex::Regex::new(schema["pattern"].as_str()?).ok()?;
    (!pattern.is_match(text)).then(|| format!("must be a quantity such as 500m, 2 or 2Gi, not {}", quoted(text)))
}

/// The bound that `number` breaks, in words.
fn outside(number: i128, least: &Value, most: &Value) -> Option<String> {
    let bound = |value: &Value| value.as_f64().map(|bound| bound as i128);
    match (bound(least), bound(most)) {
        (Some(least), _) if number < least => Some(format!("at least {least}")),
        (_, Some(most)) if number > most => Some(format!("at most {most}")),
        _ => None,
    }
}

fn wrong_type(expected: &str, found: &Value) -> String {
    let wanted = match expected {
        "object" => "a mapping of fields",
        "array" => "a list",
        "integer" => "a whole number",
        "boolean" => "true or false",
        "string" => "text",
        _ => "text or a whole number",
    };
    match found {
        Value::Null => format!("must be {wanted}, and is empty"),
        Value::Array(_) => format!("must be {wanted}, not a list"),
        Value::Object(_) => format!("must be {wanted}, not a mapping"),
        Value::String(text) => format!("must be {wanted}, not the text {}", quoted(text)),
        _ if wanted.starts_with("text") => format!("must be {wanted}: put {found} in quotes"),
        _ => format!("must be {wanted}, not {found}"),
    }
}

fn strings(list: &Value) -> Vec<&str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

/// The start of a user's text, safe to print on one line.
fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(80).collect::<String>())
}

pub(crate) fn nearest<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let name: String = name.chars().take(80).flat_map(char::to_lowercase).collect();
    let likeness = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        // A part of a name, such as `consistencyLevel` or `priority`, is far away by edits but plainly meant.
        let partial = name.len() >= 3 && (candidate.contains(&name) || name.contains(&candidate));
        strsim::normalized_damerau_levenshtein(&name, &candidate) + if partial { 0.4 } else { 0.0 }
    };
    let best = known.iter().map(|&candidate| (likeness(candidate), candidate)).max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|(likeness, _)| *likeness >= 0.5).map(|(_, candidate)| candidate)
}

pub(crate) fn hint(name: &str, known: &[&str]) -> String {
    match nearest(name, known) {
        Some(nearest) => format!("did you mean {nearest}?"),
        None => format!("use one of {}", known.join(", ")),
    }
}
