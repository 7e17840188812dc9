use std::fs;

use orrery_crds::manifest::to_yaml;
use orrery_crds::{Container, CosmosAccount, Kind, definition, reference};
use serde_json::Value;

use crate::in_repository;

fn assert_current(path: &str, expected: &str) {
    if std::env::var_os("ORRERY_BLESS").is_some() {
        fs::write(in_repository(path), expected).unwrap();
    }
    let committed = fs::read_to_string(in_repository(path)).unwrap_or_default();
    assert!(committed == expected, "{path} is out of date: run this test again with ORRERY_BLESS=1");
}

#[test]
fn each_generated_file_is_current() {
    for (name, crd) in [("cosmosaccounts", definition::<CosmosAccount>()), ("containers", definition::<Container>())] {
        let text = format!("# Generated from crds/src. Do not edit.\n---\n{}", to_yaml(&crd));
        assert_current(&format!("crds/{name}.yaml"), &text);
        assert_current(&format!("charts/orrery/crds/{name}.yaml"), &text);
    }
    assert_current("docs/resources.md", &reference::markdown());
}

pub fn schema<K: Kind>() -> Value {
    definition::<K>()["spec"]["versions"][0]["schema"]["openAPIV3Schema"].clone()
}

fn walk(schema: &Value, path: &str, in_unbounded_list: bool) {
    let is_unbounded = match schema["type"].as_str() {
        Some("array") => schema["maxItems"].is_null(),
        Some("string") => schema["maxLength"].is_null(),
        _ => false,
    };
    let has_rules = schema.get("x-kubernetes-validations").is_some();
    assert!(!has_rules || !(is_unbounded || in_unbounded_list), "{path} has a rule whose cost has no bound");
    if let Some(items) = schema.get("items") {
        walk(items, &format!("{path}[]"), in_unbounded_list || is_unbounded);
    }
    for (name, field) in schema["properties"].as_object().into_iter().flatten().filter(|(name, _)| *name != "metadata")
    {
        assert!(field["description"].is_string(), "{path}.{name} has no description");
        walk(field, &format!("{path}.{name}"), in_unbounded_list);
    }
}

#[test]
fn every_field_is_described_and_every_rule_is_bounded() {
    walk(&schema::<CosmosAccount>(), "CosmosAccount", false);
    walk(&schema::<Container>(), "Container", false);
}
