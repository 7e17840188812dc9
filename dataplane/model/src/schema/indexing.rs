//! Reads an `indexingPolicy`, and fills in its defaults.

use serde::Deserialize;
use serde_json::{Value, json};

use super::{CompositePath, IndexingPolicy, input};
use crate::{Error, path};

const PATHS_MAX: usize = 1500;
const COMPOSITES_MAX: usize = 100;
const COMPOSITE_PATHS_MAX: usize = 8;
const ETAG_PATH: &str = "/\"_etag\"/?";

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct IndexingInput {
    indexing_mode: Option<String>,
    automatic: Option<bool>,
    included_paths: Option<Vec<PathInput>>,
    excluded_paths: Option<Vec<PathInput>>,
    composite_indexes: Option<Vec<Vec<PathInput>>>,
    // The functions that these three would serve scan instead, so they are only stored.
    spatial_indexes: Option<Vec<Value>>,
    vector_indexes: Option<Vec<Value>>,
    full_text_indexes: Option<Vec<Value>>,
}

#[derive(Deserialize)]
struct PathInput {
    path: String,
    order: Option<String>,
}

impl IndexingInput {
    /// The policy, and its JSON as a read returns it.
    pub fn read(self) -> Result<(IndexingPolicy, Value), Error> {
        let mode = self.indexing_mode.as_deref().unwrap_or("consistent");
        let disabled = input::choice("indexingMode", mode, &[("consistent", false), ("lazy", false), ("none", true)])?;
        let mut included = patterns(self.included_paths, "includedPaths")?;
        let mut excluded = patterns(self.excluded_paths, "excludedPaths")?;
        let composites = self.composite_indexes.unwrap_or_default();
        input::at_most(composites.len(), COMPOSITES_MAX, "composite indexes")?;
        let composites: Vec<_> = composites.into_iter().map(composite).collect::<Result<_, _>>()?;

        if disabled {
            // A policy that was read, switched off and sent back still has the default paths.
            included.retain(|path| !is_root(path));
            excluded.retain(|path| !is_root(path) && path != ETAG_PATH);
            if !(included.is_empty() && excluded.is_empty() && composites.is_empty()) {
                return Err(input::invalid(
                    "with indexingMode none, the policy can list no paths or composite indexes",
                ));
            }
        } else {
            complete(&mut included, &mut excluded)?;
        }

        let paths = |paths: &[String]| paths.iter().map(|path| json!({"path": path})).collect();
        let shown_composites = composites.iter().map(|parts| parts.iter().map(shown_part).collect::<Value>());
        let shown = input::object([
            ("indexingMode", mode.to_ascii_lowercase().into()),
            ("automatic", self.automatic.unwrap_or(!disabled).into()),
            ("includedPaths", paths(&included)),
            ("excludedPaths", paths(&excluded)),
            ("compositeIndexes", (!composites.is_empty()).then(|| shown_composites.collect::<Value>()).into()),
            ("spatialIndexes", self.spatial_indexes.into()),
            ("vectorIndexes", self.vector_indexes.into()),
            ("fullTextIndexes", self.full_text_indexes.into()),
        ]);
        let policy = IndexingPolicy {
            disabled,
            included_paths: starred(included),
            excluded_paths: starred(excluded),
            composites,
        };
        Ok((policy, shown.into()))
    }
}

fn is_root(path: &str) -> bool {
    matches!(path, "/" | "/*")
}

/// `/` is an old spelling of `/*`.
fn starred(paths: Vec<String>) -> Vec<String> {
    paths.into_iter().map(|path| if is_root(&path) { "/*".into() } else { path }).collect()
}

/// Makes sure that the policy decides every path, and leaves out `_etag` unless it is asked for.
fn complete(included: &mut Vec<String>, excluded: &mut Vec<String>) -> Result<(), Error> {
    if let Some(both) = included.iter().find(|a| excluded.iter().any(|b| *a == b || (is_root(a) && is_root(b)))) {
        return Err(input::invalid(format_args!("the path {both:?} is both included and excluded")));
    }
    if !included.iter().chain(&*excluded).any(|path| is_root(path)) {
        if !included.is_empty() {
            return Err(input::invalid("the mandatory indexing path /* is in neither includedPaths nor excludedPaths"));
        }
        included.push("/*".into());
    }
    if !included.iter().chain(&*excluded).any(|path| path::segments(path).eq(["_etag", "?"])) {
        excluded.push(ETAG_PATH.into());
    }
    Ok(())
}

fn patterns(entries: Option<Vec<PathInput>>, field: &str) -> Result<Vec<String>, Error> {
    let paths: Vec<String> = entries.into_iter().flatten().map(|entry| entry.path).collect();
    input::at_most(paths.iter().filter(|path| *path != ETAG_PATH).count(), PATHS_MAX, field)?;
    for pattern in paths.iter().filter(|path| !is_root(path)) {
        let property = pattern.strip_suffix("/?").or_else(|| pattern.strip_suffix("/*"));
        if property.is_none_or(|property| path::check(&property.replace("/[]", "/0"), field).is_err()) {
            return Err(input::invalid(format_args!(
                "the path {pattern:?} in {field} must start with / and end in /? for a value or /* for all below it"
            )));
        }
    }
    Ok(paths)
}

fn composite(parts: Vec<PathInput>) -> Result<Vec<CompositePath>, Error> {
    if parts.len() < 2 {
        return Err(input::invalid("a composite index needs at least 2 paths"));
    }
    input::at_most(parts.len(), COMPOSITE_PATHS_MAX, "paths in a composite index")?;
    let read = |PathInput { path, order }| {
        path::check(&path, "composite index path")?;
        let order = order.as_deref().unwrap_or("ascending");
        let descending = input::choice("order", order, &[("ascending", false), ("descending", true)])?;
        Ok(CompositePath { path, descending })
    };
    parts.into_iter().map(read).collect()
}

fn shown_part(part: &CompositePath) -> Value {
    json!({"path": part.path, "order": if part.descending { "descending" } else { "ascending" }})
}
