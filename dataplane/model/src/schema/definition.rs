//! Reads the body that creates or replaces a container, and refuses changes to what is fixed at creation.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::indexing::IndexingInput;
use super::{
    ComputedProperty, ConflictPolicy, Container, ContainerSettings, KeyHash, PartitionKeyDefinition, VectorEmbedding,
    input,
};
use crate::document::is_system_property;
use crate::{Error, path};

const KEY_LEVELS_MAX: usize = 3;
const UNIQUE_KEYS_MAX: usize = 10;
const UNIQUE_KEY_PATHS_MAX: usize = 16;
const COMPUTED_PROPERTIES_MAX: usize = 20;
const RETENTION_MINUTES_MAX: u32 = 30 * 24 * 60;

/// A container is refused when it has one of these, since it would not behave as asked.
const UNSUPPORTED: [&str; 5] = [
    "analyticalStorageTtl",
    "clientEncryptionPolicy",
    "dataMaskingPolicy",
    "globalSecondaryIndexDefinition",
    "materializedViewDefinition",
];

/// A valid definition, with its defaults filled in.
pub struct Definition {
    pub settings: ContainerSettings,
    /// As a read returns them.
    pub properties: Map<String, Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ContainerInput {
    partition_key: KeyInput,
    indexing_policy: Option<IndexingInput>,
    default_ttl: Option<i32>,
    unique_key_policy: Option<UniqueKeysInput>,
    conflict_resolution_policy: Option<ConflictsInput>,
    computed_properties: Option<Vec<ComputedProperty>>,
    change_feed_policy: Option<ChangeFeedInput>,
    geospatial_config: Option<GeospatialInput>,
    vector_embedding_policy: Option<VectorsInput>,
    full_text_policy: Option<Map<String, Value>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct KeyInput {
    paths: Vec<String>,
    kind: Option<String>,
    version: Option<u8>,
    system_key: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct UniqueKeysInput {
    unique_keys: Option<Vec<UniqueKeyInput>>,
}

#[derive(Deserialize)]
struct UniqueKeyInput {
    paths: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct ConflictsInput {
    mode: Option<String>,
    conflict_resolution_path: Option<String>,
    conflict_resolution_procedure: Option<String>,
    deletes: Option<String>,
    record_losers: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ChangeFeedInput {
    retention_duration: Option<u32>,
}

#[derive(Deserialize)]
struct GeospatialInput {
    r#type: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct VectorsInput {
    vector_embeddings: Option<Vec<VectorInput>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct VectorInput {
    path: String,
    distance_function: Option<String>,
}

impl Definition {
    pub fn read(body: &Value) -> Result<Definition, Error> {
        let given: ContainerInput = input::fields(body)?;
        if let Some(field) = UNSUPPORTED.iter().find(|field| !body[**field].is_null() && body[**field] != 0) {
            return Err(Error::bad_request(format!("Orrery does not support {field}. Leave it out.")));
        }
        if given.default_ttl.is_some_and(|seconds| seconds < 1 && seconds != -1) {
            return Err(input::invalid("defaultTtl must be -1, or from 1 to 2147483647 seconds"));
        }
        let retention = given.change_feed_policy.and_then(|policy| policy.retention_duration);
        input::at_most(
            retention.unwrap_or(0) as usize,
            RETENTION_MINUTES_MAX as usize,
            "minutes of retentionDuration",
        )?;
        let geospatial = given.geospatial_config.as_ref().map_or("Geography", |config| &config.r#type);
        let systems = [("Geography", "Geography"), ("Geometry", "Geometry")];
        let geospatial = input::choice("geospatialConfig.type", geospatial, &systems)?;

        let (partition_key, shown_key) = given.partition_key.read()?;
        let (indexing, shown_indexing) = given.indexing_policy.unwrap_or_default().read()?;
        let (conflicts, shown_conflicts) = given.conflict_resolution_policy.unwrap_or_default().read()?;
        let unique_keys = given.unique_key_policy.map(UniqueKeysInput::read).transpose()?.unwrap_or_default();
        let shown_unique_keys = (!unique_keys.is_empty())
            .then(|| json!({"uniqueKeys": unique_keys.iter().map(|paths| json!({"paths": paths})).collect::<Value>()}));
        let computed_properties = given.computed_properties.unwrap_or_default();
        check_computed(&computed_properties)?;

        let properties = input::object([
            ("indexingPolicy", shown_indexing),
            ("partitionKey", shown_key),
            ("defaultTtl", given.default_ttl.into()),
            ("uniqueKeyPolicy", shown_unique_keys.into()),
            ("conflictResolutionPolicy", shown_conflicts),
            ("geospatialConfig", json!({"type": geospatial})),
            ("computedProperties", (!computed_properties.is_empty()).then(|| json!(computed_properties)).into()),
            ("changeFeedPolicy", retention.map(|minutes| json!({"retentionDuration": minutes})).into()),
            ("vectorEmbeddingPolicy", body["vectorEmbeddingPolicy"].clone()),
            ("fullTextPolicy", given.full_text_policy.into()),
        ]);
        let settings = ContainerSettings {
            partition_key,
            indexing,
            unique_keys,
            default_ttl: given.default_ttl,
            conflicts,
            computed_properties,
            change_retention_minutes: retention.filter(|minutes| *minutes > 0),
            drainer: None,
            geometry: geospatial == "Geometry",
            vector_embeddings: given.vector_embedding_policy.map(VectorsInput::read).transpose()?.unwrap_or_default(),
        };
        Ok(Definition { settings, properties })
    }

    /// Makes this the next definition of `container`, whose properties are `shown`.
    pub fn succeed(&mut self, container: &Container, shown: &Map<String, Value>) -> Result<(), Error> {
        let (old, new) = (&container.settings, &mut self.settings);
        let unordered = |keys: &[Vec<String>]| keys.iter().cloned().collect::<BTreeSet<_>>();
        let fixed = [
            ("partitionKey", old.partition_key == new.partition_key),
            ("uniqueKeyPolicy", unordered(&old.unique_keys) == unordered(&new.unique_keys)),
            ("conflictResolutionPolicy", old.conflicts == new.conflicts),
        ];
        if let Some((field, _)) = fixed.iter().find(|(_, same)| !same) {
            return Err(Error::bad_request(format!(
                "The {field} of container {:?} is fixed at creation and cannot be changed. To migrate, create a new \
                 container with the {field} you want, fill it from this one's change feed, and move clients to it.",
                container.name
            )));
        }
        new.unique_keys.clone_from(&old.unique_keys);
        // Retention that no policy states was started by a reader, who would lose its place if it stopped.
        if !shown.contains_key("changeFeedPolicy") && !self.properties.contains_key("changeFeedPolicy") {
            new.change_retention_minutes = old.change_retention_minutes;
        }
        Ok(())
    }
}

/// Fills in the fixed settings that a replacement leaves out. SDKs send only those that they know or were given.
pub fn keep_fixed(body: &mut Value, shown: &Map<String, Value>) {
    let Some(body) = body.as_object_mut() else { return };
    for field in ["partitionKey", "uniqueKeyPolicy", "conflictResolutionPolicy"] {
        match (shown.get(field), body.entry(field).or_insert(Value::Null)) {
            (Some(old), new @ Value::Null) => *new = old.clone(),
            (Some(Value::Object(old)), Value::Object(new)) if !changes_mode(old, new) => {
                for (name, value) in old {
                    new.entry(name).or_insert_with(|| value.clone());
                }
            }
            _ => {}
        }
    }
}

/// Then the old policy's other fields do not belong in the new one.
fn changes_mode(old: &Map<String, Value>, new: &Map<String, Value>) -> bool {
    let mode = |policy: &Map<String, Value>| Some(policy.get("mode")?.as_str()?.to_ascii_lowercase());
    mode(new).is_some_and(|new| Some(new) != mode(old))
}

impl KeyInput {
    fn read(self) -> Result<(PartitionKeyDefinition, Value), Error> {
        let hierarchical = match &self.kind {
            Some(kind) => input::choice("partitionKey.kind", kind, &[("Hash", false), ("MultiHash", true)])?,
            None => self.paths.len() > 1,
        };
        let (kind, levels_max) = if hierarchical { ("MultiHash", KEY_LEVELS_MAX) } else { ("Hash", 1) };
        if self.paths.len() > levels_max {
            return Err(Error::bad_request(format!(
                "Too many partition key paths ({}) specified. A maximum of {levels_max} is allowed with kind {kind}.",
                self.paths.len()
            )));
        }
        check_paths(&self.paths, "partition key path")?;
        if let Some(system) = self.paths.iter().find(|at| path::segments(at).next().is_some_and(is_system_property)) {
            return Err(input::invalid(format_args!("the partition key cannot be the system property {system}")));
        }
        let (hash, version) = match (hierarchical, self.version) {
            (false, None | Some(1)) => (KeyHash::V1, self.version),
            (false, Some(2)) => (KeyHash::V2, Some(2)),
            (true, None | Some(2)) => (KeyHash::Hierarchical, Some(2)),
            _ => return Err(input::invalid("partitionKey.version must be 1 or 2, and 2 with kind MultiHash")),
        };
        let shown = input::object([
            ("paths", self.paths.clone().into()),
            ("kind", kind.into()),
            ("version", version.into()),
            ("systemKey", self.system_key.into()),
        ]);
        Ok((PartitionKeyDefinition { paths: self.paths, hash }, shown.into()))
    }
}

impl UniqueKeysInput {
    fn read(self) -> Result<Vec<Vec<String>>, Error> {
        let keys: Vec<Vec<String>> = self.unique_keys.into_iter().flatten().map(|key| key.paths).collect();
        input::at_most(keys.len(), UNIQUE_KEYS_MAX, "unique keys")?;
        for paths in &keys {
            input::at_most(paths.len(), UNIQUE_KEY_PATHS_MAX, "paths in a unique key")?;
            check_paths(paths, "unique key path")?;
        }
        Ok(keys)
    }
}

impl VectorsInput {
    fn read(self) -> Result<Vec<VectorEmbedding>, Error> {
        let functions = ["cosine", "dotproduct", "euclidean"].map(|name| (name, name));
        let read = |VectorInput { path, distance_function }| {
            path::check(&path, "vector embedding path")?;
            let function =
                input::choice("distanceFunction", distance_function.as_deref().unwrap_or("cosine"), &functions)?;
            Ok(VectorEmbedding { path, distance_function: function.into() })
        };
        self.vector_embeddings.into_iter().flatten().map(read).collect()
    }
}

impl ConflictsInput {
    fn read(self) -> Result<(ConflictPolicy, Value), Error> {
        let mode = self.mode.as_deref().unwrap_or("LastWriterWins");
        let custom =
            input::choice("conflictResolutionPolicy.mode", mode, &[("LastWriterWins", false), ("Custom", true)])?;
        let deletes = self.deletes.as_deref().unwrap_or("Win");
        let deletes_by_path =
            input::choice("conflictResolutionPolicy.deletes", deletes, &[("Win", false), ("ByPath", true)])?;
        let record_losers = self.record_losers.unwrap_or(false);
        let link = self.conflict_resolution_procedure.unwrap_or_default();
        let path = self.conflict_resolution_path.filter(|path| !path.is_empty());

        let (policy, mode, path) = if custom {
            if deletes_by_path || record_losers || path.is_some_and(|path| path != "/_ts") {
                return Err(input::invalid(
                    "conflictResolutionPath, deletes and recordLosers need mode LastWriterWins",
                ));
            }
            (ConflictPolicy::Custom { procedure: procedure_id(&link)? }, "Custom", String::new())
        } else {
            if !link.is_empty() {
                return Err(input::invalid("conflictResolutionProcedure needs mode Custom"));
            }
            let path = path.unwrap_or_else(|| "/_ts".into());
            path::check(&path, "conflictResolutionPath")?;
            (
                ConflictPolicy::LastWriterWins { path: path.clone(), deletes_by_path, record_losers },
                "LastWriterWins",
                path,
            )
        };
        let shown = input::object([
            ("mode", mode.into()),
            ("conflictResolutionPath", path.into()),
            ("conflictResolutionProcedure", link.into()),
            ("deletes", deletes_by_path.then_some("ByPath").into()),
            ("recordLosers", record_losers.then_some(true).into()),
        ]);
        Ok((policy, shown.into()))
    }
}

/// From a link to the procedure, or its bare id.
fn procedure_id(link: &str) -> Result<Option<String>, Error> {
    match link.trim_matches('/').split('/').collect::<Vec<_>>()[..] {
        [""] => Ok(None),
        [id] | ["dbs", _, "colls", _, "sprocs", id] => Ok(Some(id.into())),
        _ => {
            Err(input::invalid("conflictResolutionProcedure must have the form dbs/DATABASE/colls/CONTAINER/sprocs/ID"))
        }
    }
}

fn check_paths(paths: &[String], what: &str) -> Result<(), Error> {
    if paths.is_empty() {
        return Err(input::invalid(format_args!("at least one {what} is needed")));
    }
    if let Some((_, twice)) = paths.iter().enumerate().find(|(index, path)| paths[..*index].contains(path)) {
        return Err(input::invalid(format_args!("the {what} {twice:?} is given twice")));
    }
    paths.iter().try_for_each(|at| path::check(at, what))
}

fn check_computed(properties: &[ComputedProperty]) -> Result<(), Error> {
    input::at_most(properties.len(), COMPUTED_PROPERTIES_MAX, "computed properties")?;
    for (index, ComputedProperty { name, .. }) in properties.iter().enumerate() {
        if name.is_empty() || name == "id" || is_system_property(name) {
            return Err(input::invalid(format_args!("a computed property cannot be named {name:?}")));
        }
        if properties[..index].iter().any(|earlier| earlier.name == *name) {
            return Err(input::invalid(format_args!("two computed properties are named {name:?}")));
        }
    }
    Ok(())
}
