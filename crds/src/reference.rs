//! Writes `docs/resources.md` from the CRDs.

use serde_json::Value;

use crate::{Container, CosmosAccount, Kind};

const INTRODUCTION: &str = "\
# Resources

<!-- Generated from crds/src by `ORRERY_BLESS=1 cargo test --release -p orrery-crds`. -->

Both kinds are in `orrery.dev/v1alpha1`. `kubectl apply` and `orrery dev` check them against the same schema and rules.
`kubectl explain cosmosaccount.spec` prints these descriptions too, and [manifests/](../manifests) has examples.

`orrery dev` checks, but has no use for, the fields that only concern pods: `storage`, `image`, `imagePullSecrets`,
`resources`, `service`, `witness`, `keys`, `networkPolicy`, `backup`, `recover`, those of `tls` but `extraHosts`, and
those of a location but its name and priority.
";

pub fn markdown() -> String {
    [INTRODUCTION.to_owned(), section::<CosmosAccount>("CosmosAccount"), section::<Container>("Container")].join("\n")
}

fn section<K: Kind>(kind: &str) -> String {
    let schema = &K::checker().schema;
    let mut lines = vec![format!("## {kind}"), String::new(), description(schema).into()];
    for part in ["spec", "status"] {
        lines.push(format!("\n### {kind} {part}\n\n| Field | Type | Default | Meaning |\n|---|---|---|---|"));
        list_fields(&schema["properties"][part], "", &mut lines);
    }
    lines.push(format!("\n### {kind} rules\n\n| Field | Checked on | Message when broken |\n|---|---|---|"));
    for rule in K::rules() {
        let field = [rule.scope, rule.blame.unwrap_or_default()].join(".");
        let field = Some(field.trim_matches('.')).filter(|field| !field.is_empty()).unwrap_or("metadata.name");
        let when = if rule.cel.contains("oldSelf") { "edit" } else { "create, edit" };
        lines.push(format!("| `{field}` | {when} | {} |", rule.message.replace('\\', "\\\\").replace('*', "\\*")));
    }
    lines.join("\n") + "\n"
}

fn list_fields(schema: &Value, prefix: &str, lines: &mut Vec<String>) {
    if let Some(items) = schema.get("items") {
        return list_fields(items, &format!("{prefix}[]"), lines);
    }
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = if prefix.is_empty() { name.clone() } else { format!("{prefix}.{name}") };
        let required = schema["required"].as_array().is_some_and(|names| names.iter().any(|known| known == name));
        let default = match &field["default"] {
            _ if required => "required".into(),
            Value::Null | Value::Object(_) => String::new(),
            Value::String(text) => format!("`{text}`"),
            other => format!("`{other}`"),
        };
        lines.push(format!("| `{path}` | {} | {default} | {} |", type_name(field), description(field)));
        list_fields(field, &path, lines);
    }
}

fn description(schema: &Value) -> &str {
    schema["description"].as_str().unwrap_or_default()
}

fn type_name(schema: &Value) -> String {
    if let Some(values) = schema["enum"].as_array() {
        return values
            .iter()
            .filter_map(Value::as_str)
            .map(|value| format!("`{value}`"))
            .collect::<Vec<_>>()
            .join(", ");
    }
    match schema["type"].as_str().unwrap_or_default() {
        "integer" if schema["maximum"].is_number() => format!("{} to {}", schema["minimum"], schema["maximum"]),
        "array" if schema["maxItems"].is_number() => format!("list of up to {}", schema["maxItems"]),
        "array" => "list".into(),
        "object" if schema.get("additionalProperties").is_some() => "map".into(),
        other => other.into(),
    }
}
