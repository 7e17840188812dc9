//! Reads resources from files as people save them: YAML or JSON, in UTF-8 or UTF-16, several to a file or in a `List`,
//! among resources of other kinds. Every problem is reported with its file, its line and its field.

mod text;
mod yaml;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use serde_json::Value;

pub use self::yaml::to_yaml;
use crate::{API_VERSION, Container, CosmosAccount, FieldPath, GROUP, Kind, Problem, shape};

const FILE_BYTES_MAX: u64 = 16 << 20;
const PROBLEMS_SHOWN_MAX: usize = 20;
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];
const KINDS: [&str; 2] = ["CosmosAccount", "Container"];

/// Valid resources, with their defaults, in the order in which they were read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifests {
    pub accounts: Vec<CosmosAccount>,
    pub containers: Vec<Container>,
    /// The resources of other kinds, as `Kind name`.
    pub skipped: Vec<String>,
}

/// What is wrong with the files, a line each. Never empty.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ManifestError(Vec<String>);

impl fmt::Display for ManifestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0[..self.0.len().min(PROBLEMS_SHOWN_MAX)].join("\n"))?;
        if self.0.len() > PROBLEMS_SHOWN_MAX { f.write_str("\nand more") } else { Ok(()) }
    }
}

fn unreadable(path: &Path, error: &io::Error) -> ManifestError {
    ManifestError(vec![format!("{}: cannot be read: {error}", path.display())])
}

/// The files that `paths` stand for. A folder stands for the YAML and JSON files directly in it, as for `kubectl`.
pub fn files(paths: &[PathBuf]) -> Result<Vec<PathBuf>, ManifestError> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut found: Vec<PathBuf> = entries.map_err(|error| unreadable(path, &error))?;
        found.retain(|file| is_manifest(file));
        if found.is_empty() {
            return Err(ManifestError(vec![format!("{}: holds no .yaml, .yml or .json file", path.display())]));
        }
        found.sort();
        files.extend(found);
    }
    let mut seen = std::collections::BTreeSet::new();
    files.retain(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())));
    Ok(files)
}

/// Hidden files are left out: editors and archivers put their own beside the user's.
fn is_manifest(file: &Path) -> bool {
    let hidden = file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    let known = file.extension().is_some_and(|found| EXTENSIONS.iter().any(|known| found.eq_ignore_ascii_case(known)));
    known && !hidden && !file.is_dir()
}

/// Reads files and folders.
pub fn load(paths: &[PathBuf]) -> Result<Manifests, ManifestError> {
    let mut reader = Reader::default();
    for file in files(paths)? {
        let mut bytes = Vec::new();
        File::open(&file)
            .and_then(|opened| opened.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes))
            .map_err(|error| unreadable(&file, &error))?;
        reader.read_file(&file.display().to_string(), &bytes);
    }
    reader.finish()
}

/// Reads the contents of one file. `file` names it in messages.
pub fn parse(file: &str, bytes: &[u8]) -> Result<Manifests, ManifestError> {
    let mut reader = Reader::default();
    reader.read_file(file, bytes);
    reader.finish()
}

#[derive(Default)]
struct Reader {
    manifests: Manifests,
    /// The file of each resource, by kind, namespace and name.
    defined: BTreeMap<[String; 3], String>,
    errors: Vec<String>,
}

/// Where a resource stands.
#[derive(Clone)]
struct Place<'a> {
    file: &'a str,
    text: &'a str,
    document: usize,
    /// Not empty for an item of a `List`.
    within: FieldPath,
}

impl Reader {
    fn finish(self) -> Result<Manifests, ManifestError> {
        if self.errors.is_empty() { Ok(self.manifests) } else { Err(ManifestError(self.errors)) }
    }

    fn read_file(&mut self, file: &str, bytes: &[u8]) {
        if bytes.len() as u64 > FILE_BYTES_MAX {
            return self.errors.push(format!("{file}: is larger than {} MiB: split it", FILE_BYTES_MAX >> 20));
        }
        match text::decode(bytes).and_then(|text| Ok((yaml::documents(&text)?, text))) {
            Ok((documents, text)) => {
                for (document, value) in documents.into_iter().enumerate() {
                    self.read_value(value, &Place { file, text: &text, document, within: FieldPath::default() });
                }
            }
            Err(error) => self.errors.push(format!("{file}:{}: {}", error.line, error.message)),
        }
    }

    fn read_value(&mut self, mut value: Value, place: &Place<'_>) {
        let text_at = |pointer| value.pointer(pointer).and_then(Value::as_str).unwrap_or_default().to_owned();
        let (version, kind, name) = (text_at("/apiVersion"), text_at("/kind"), text_at("/metadata/name"));
        let namespace = text_at("/metadata/namespace");
        let title = format!("{} {}", kind.escape_debug(), name.escape_debug()).trim().to_owned();
        let complain = |field: &str, message: String| vec![Problem { path: FieldPath::parse(field), message }];

        let problems = match &mut value {
            Value::Null => return,
            Value::Array(items) => return self.read_items(std::mem::take(items), place.clone()),
            Value::Object(fields) if kind.ends_with("List") && fields.contains_key("items") => {
                let items = fields["items"].as_array_mut().map(std::mem::take).unwrap_or_default();
                return self.read_items(items, Place { within: place.within.field("items"), ..place.clone() });
            }
            Value::Object(_) if kind.is_empty() => complain("kind", format!("is required: add {}", KINDS.join(" or "))),
            Value::Object(_) if !is_meant_for_us(&version, &kind) => return self.manifests.skipped.push(title),
            Value::Object(_) if version != API_VERSION => complain("apiVersion", format!("must be {API_VERSION}")),
            Value::Object(_) if !KINDS.contains(&kind.as_str()) => {
                complain("kind", format!("unknown kind; {}", shape::hint(&kind, &KINDS)))
            }
            Value::Object(_) if name.is_empty() => complain("metadata.name", "is required, as text: add it".into()),
            Value::Object(_) => match self.defined.insert([kind.clone(), namespace, name], place.file.into()) {
                Some(first) => complain("metadata.name", format!("is already defined in {first}: remove one")),
                None if kind == "Container" => typed(value, &mut self.manifests.containers),
                None => typed(value, &mut self.manifests.accounts),
            },
            _ => complain("", "is not a resource, which has apiVersion, kind, metadata and spec".into()),
        };
        // Finding a line reads the file again, so stop once there is more than will be shown.
        let room = (PROBLEMS_SHOWN_MAX + 1).saturating_sub(self.errors.len());
        for problem in problems.into_iter().take(room) {
            let line = yaml::line_of(place.text, place.document, &place.within.join(&problem.path));
            let subject = if title.is_empty() { String::new() } else { format!("{title}: ") };
            self.errors.push(format!("{}:{line}: {subject}{problem}", place.file));
        }
    }

    fn read_items(&mut self, items: Vec<Value>, list: Place<'_>) {
        for (index, item) in items.into_iter().enumerate() {
            self.read_value(item, &Place { within: list.within.index(index), ..list.clone() });
        }
    }
}

/// Whether a resource is ours, perhaps misspelt. Other projects have a kind `Container` too.
fn is_meant_for_us(api_version: &str, kind: &str) -> bool {
    let group = api_version.split('/').next().unwrap_or_default().to_lowercase();
    let like_ours = group.len() < 2 * GROUP.len() && strsim::damerau_levenshtein(&group, GROUP) <= 2;
    like_ours || (KINDS.contains(&kind) && (group.contains("orrery") || !group.contains('.')))
}

/// Adds the resource to `valid`, or returns what is wrong with it.
fn typed<K: Kind>(mut value: Value, valid: &mut Vec<K>) -> Vec<Problem> {
    drop_nulls(&mut value);
    if let Err(invalid) = K::checker().check(&value, None) {
        return invalid.0;
    }
    // What a cluster added to an exported resource says nothing about the account that it describes.
    if let Some(fields) = value.as_object_mut() {
        fields.shift_remove("status");
    }
    if let Some(metadata) = value["metadata"].as_object_mut() {
        metadata.retain(|name, _| name == "name" || name == "namespace");
    }
    match serde_json::from_value(value) {
        Ok(resource) => {
            valid.push(resource);
            Vec::new()
        }
        Err(error) => vec![Problem { path: FieldPath::default(), message: error.to_string() }],
    }
}

/// A field with no value counts as absent, as it does for an API server.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}
