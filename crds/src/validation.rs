//! Builds each CRD from its type and its rules, and validates resources against that very CRD.

use std::sync::LazyLock;

use kube_core::CustomResourceExt;
use kube_core::cel::{CompiledSchema, Validator, compile_schema};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::problem::{Invalid, Problem};
use crate::rules::{self, Rule};
use crate::{Container, CosmosAccount, FieldPath, shape};

const SCHEMA_POINTER: &str = "/spec/versions/0/schema/openAPIV3Schema";

/// One of our two resources.
pub trait Kind: CustomResourceExt + Serialize + DeserializeOwned {
    fn rules() -> Vec<Rule>;

    #[doc(hidden)]
    fn checker() -> &'static Checker;
}

impl Kind for CosmosAccount {
    fn rules() -> Vec<Rule> {
        rules::account()
    }

    fn checker() -> &'static Checker {
        static CHECKER: LazyLock<Checker> = LazyLock::new(Checker::new::<CosmosAccount>);
        &CHECKER
    }
}

impl Kind for Container {
    fn rules() -> Vec<Rule> {
        rules::container()
    }

    fn checker() -> &'static Checker {
        static CHECKER: LazyLock<Checker> = LazyLock::new(Checker::new::<Container>);
        &CHECKER
    }
}

/// The CustomResourceDefinition to install. Unlike `K::crd()`, it has the rules.
pub fn definition<K: Kind>() -> Value {
    let mut crd = json!(K::crd());
    let schema = crd.pointer_mut(SCHEMA_POINTER).expect("a derived CRD has a schema");
    tidy(schema);
    // Rules on the whole resource read its name, and their cost is estimated from this bound.
    schema["properties"]["metadata"] =
        json!({"type": "object", "properties": {"name": {"type": "string", "maxLength": 253}}});
    for rule in K::rules() {
        let fields = rule.scope.split('.').filter(|field| !field.is_empty());
        let pointer: String = fields.map(|field| format!("/properties/{}", field.replace("[]", "/items"))).collect();
        let scope = schema.pointer_mut(&pointer).and_then(Value::as_object_mut).expect("a rule's scope is a field");
        let mut entry = json!({"rule": rule.cel, "message": rule.message});
        if let Some(field) = rule.blame {
            entry["fieldPath"] = json!(format!(".{field}"));
        }
        if let Value::Array(entries) = scope.entry("x-kubernetes-validations").or_insert(json!([])) {
            entries.push(entry);
        }
    }
    crd
}

/// Removes from a derived schema what Kubernetes would misread.
fn tidy(schema: &mut Value) {
    let Some(node) = schema.as_object_mut() else { return };
    // An API server drops a null unless the field is nullable. Then `has()` in a rule means that there is a value.
    node.shift_remove("nullable");
    if let Some(Value::Array(values)) = node.get_mut("enum") {
        values.retain(|value| !value.is_null());
    }
    if node.get("format") == Some(&json!("uint32")) {
        node.insert("format".into(), json!("int32"));
    }
    for bound in ["minimum", "maximum"] {
        if let Some(number) = node.get(bound).and_then(Value::as_f64) {
            node.insert(bound.into(), json!(number as i64));
        }
    }
    if let Some(Value::String(description)) = node.get_mut("description") {
        *description = description.replace('\n', " ");
    }
    for (keyword, child) in node {
        match (keyword.as_str(), child) {
            ("properties", Value::Object(fields)) => fields.values_mut().for_each(tidy),
            ("items" | "additionalProperties", child) => tidy(child),
            _ => {}
        }
    }
}

/// A kind's schema, with its rules compiled.
#[doc(hidden)]
pub struct Checker {
    pub(crate) schema: Value,
    rules: CompiledSchema,
}

impl Checker {
    fn new<K: Kind>() -> Checker {
        let schema = definition::<K>().pointer(SCHEMA_POINTER).cloned().expect("a derived CRD has a schema");
        Checker { rules: compile_schema(&schema), schema }
    }

    /// Rules are evaluated only on a value of the right shape, whose size the schema bounds.
    pub(crate) fn check(&self, new: &Value, old: Option<&Value>) -> Result<(), Invalid> {
        let mut problems = Vec::new();
        shape::check(&self.schema, &without_server_fields(new), &FieldPath::default(), &mut problems);
        if problems.is_empty()
            && let Err(errors) = Validator::new().validate_compiled(&self.rules, new, old)
        {
            problems.extend(
                errors.into_iter().map(|e| Problem { path: FieldPath::parse(&e.field_path), message: e.message }),
            );
            problems.sort_by_cached_key(|problem| problem.path.to_string());
        }
        if problems.is_empty() { Ok(()) } else { Err(Invalid(problems)) }
    }
}

/// Without the parts that Kubernetes, not our schema, defines, and the status, which no user writes.
fn without_server_fields(resource: &Value) -> Value {
    let mut resource = resource.clone();
    if let Some(fields) = resource.as_object_mut() {
        fields.retain(|name, _| !["apiVersion", "kind", "status"].contains(&name.as_str()));
        if let Some(Value::Object(metadata)) = fields.get_mut("metadata") {
            metadata.retain(|name, _| name == "name");
        }
    }
    resource
}

/// Checks a resource as a current API server would. Given the version that it replaces, also checks the edit.
pub fn validate<K: Kind>(new: &K, old: Option<&K>) -> Result<(), Invalid> {
    K::checker().check(&json!(new), old.map(|old| json!(old)).as_ref())
}
