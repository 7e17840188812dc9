//! Runs `cases.yaml` twice: as an API server would, on the bare text with the CRD's defaults and CEL, and as the
//! operator and `orrery dev` do, through the Rust types.

use std::collections::BTreeSet;

use kube_core::cel::{Validator, apply_defaults, compile_schema};
use orrery_crds::{API_VERSION, Container, CosmosAccount, Kind, validate};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::generated::schema;

#[derive(Deserialize)]
struct Table {
    base: Value,
    cases: Vec<Case>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: Option<String>,
    was: Option<Value>,
    spec: Value,
    refused: Option<String>,
}

fn check<K: Kind>(kind: &str) {
    let tables: Value = yaml_serde::from_str(include_str!("cases.yaml")).unwrap();
    let table = Table::deserialize(&tables[kind]).unwrap();
    let schema = schema::<K>();
    let compiled = compile_schema(&schema);
    let mut refusals = BTreeSet::new();
    for case in &table.cases {
        let resource = |fields: &Value| {
            let mut spec = table.base.as_object().unwrap().clone();
            spec.extend(fields.as_object().unwrap().clone());
            let name = case.name.as_deref().unwrap_or("orders");
            json!({"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": spec})
        };
        let (new, old) = (resource(&case.spec), case.was.as_ref().map(resource));

        let defaulted = |resource: &Value| apply_defaults(&schema, resource);
        let by_server =
            Validator::new().validate_compiled(&compiled, &defaulted(&new), old.as_ref().map(defaulted).as_ref());
        let by_server = by_server.err().map(|errors| errors.into_vec()).unwrap_or_default();
        let typed = |resource: &Value| K::deserialize(resource).unwrap();
        let by_types =
            validate(&typed(&new), old.as_ref().map(typed).as_ref()).err().map(|it| it.0).unwrap_or_default();

        let messages = BTreeSet::from_iter(by_server.iter().map(|error| &error.message));
        assert_eq!(messages, by_types.iter().map(|problem| &problem.message).collect(), "{case:?}");
        match (&case.refused, &by_types[..]) {
            (None, []) => {}
            (Some(start), [problem]) if problem.to_string().starts_with(start) => {}
            _ => panic!("{case:?} gave {by_types:#?}"),
        }
        refusals.extend(by_server.into_iter().map(|error| (error.rule, error.message)));
    }
    for rule in K::rules() {
        assert!(refusals.contains(&(rule.cel.clone(), rule.message.clone())), "no case breaks {rule:?}");
    }
}

#[test]
fn accounts_are_judged_alike_by_cel_and_by_the_types() {
    check::<CosmosAccount>("CosmosAccount");
}

#[test]
fn containers_are_judged_alike_by_cel_and_by_the_types() {
    check::<Container>("Container");
}
