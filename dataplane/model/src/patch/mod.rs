//! Partial updates: the six operations of PATCH, on the text of an item. What they do not touch keeps its bytes.

mod tree;

use serde::Deserialize;
use serde_json::value::RawValue;

use self::tree::{ABSENT, InArray, Node};
use crate::document::is_system_property;
use crate::item::PatchedPath;
use crate::{Error, json};

pub const OPERATIONS_MAX: usize = 10;

pub type Path = Vec<String>;

#[derive(Debug)]
pub struct Patch<'a> {
    /// A query of the form `from c where ...`, which the item must satisfy.
    pub condition: Option<String>,
    operations: Vec<Operation<'a>>,
}

#[derive(Debug)]
struct Operation<'a> {
    /// How messages name it.
    label: String,
    path: Path,
    action: Action<'a>,
}

#[derive(Debug)]
enum Action<'a> {
    Add(&'a str),
    Set(&'a str),
    Replace(&'a str),
    Remove,
    Increment(&'a str),
    Move { from: Path },
}

#[derive(Deserialize)]
struct Request<'a> {
    condition: Option<String>,
    #[serde(borrow)]
    operations: &'a RawValue,
}

impl<'a> Patch<'a> {
    /// Takes `{"operations": [...], "condition": ...}`, or the bare array that the JavaScript SDK may send.
    pub fn parse(body: &'a [u8]) -> Result<Patch<'a>, Error> {
        let invalid = |error: &dyn std::fmt::Display| Error::bad_request(format!("The patch is not valid: {error}."));
        let text = str::from_utf8(body).map_err(|error| invalid(&error))?;
        let (condition, operations) = if text.trim_start().starts_with('[') {
            (None, text)
        } else {
            let request: Request = serde_json::from_str(text).map_err(|error| invalid(&error))?;
            (request.condition.filter(|condition| !condition.is_empty()), request.operations.get())
        };
        let operations = json::elements(operations).map_err(|error| invalid(&error))?;
        if !(1..=OPERATIONS_MAX).contains(&operations.len()) {
            let count = operations.len();
            return Err(invalid(&format!("it has {count} operations, and must have from 1 to {OPERATIONS_MAX}")));
        }
        let parse = |(index, text)| {
            Operation::parse(index + 1, text).map_err(|reason| invalid(&format!("operation {} {reason}", index + 1)))
        };
        Ok(Patch { condition, operations: operations.into_iter().enumerate().map(parse).collect::<Result<_, _>>()? })
    }

    /// Every path that an operation writes to or removes.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.operations.iter().flat_map(Operation::paths)
    }

    /// The patched item, and the places that were touched, each cut short where it enters an array.
    pub fn apply(&self, item: &str) -> Result<(String, Vec<Path>), Error> {
        let mut root = Node::text(item);
        let mut touched = Vec::new();
        for operation in &self.operations {
            touched.extend(operation.paths().map(|path| path[..root.depth_of_objects(path)].to_vec()));
            let failed = |reason| Error::bad_request(format!("Patch {} failed: {reason}.", operation.label));
            operation.apply(&mut root).map_err(failed)?;
        }
        Ok((root.render(item.len()), touched))
    }
}

/// The outermost of the touched places, with what stood there before the patches.
pub fn patched_paths(before: &[u8], mut touched: Vec<Path>) -> Vec<PatchedPath> {
    touched.sort();
    touched.dedup_by(|inner, outer| inner.starts_with(outer));
    let mut before = Node::text(str::from_utf8(before).unwrap_or_default());
    let with_old_value = |path: Path| PatchedPath { was: before.text_at(&path).map(Into::into), path };
    touched.into_iter().map(with_old_value).collect()
}

/// `committed` with the values that `incoming` has at the patched paths. `None` when `committed` no longer holds what
/// the patch found at one of them.
pub fn merge(committed: &[u8], incoming: &[u8], patched: &[PatchedPath]) -> Option<String> {
    let mut root = Node::text(str::from_utf8(committed).ok()?);
    let mut incoming = Node::text(str::from_utf8(incoming).ok()?);
    for PatchedPath { path, was } in patched {
        let present = root.text_at(path);
        if present.as_ref().map(String::as_bytes) != was.as_deref() || root.depth_of_objects(path) < path.len() {
            return None;
        }
        match incoming.text_at(path) {
            Some(value) => root.put(path, Node::Text(value.into()), InArray::Overwrite).ok()?,
            None if present.is_some() => drop(root.take(path).ok()?),
            None => {}
        }
    }
    Some(root.render(committed.len()))
}

impl<'a> Operation<'a> {
    fn parse(number: usize, text: &'a str) -> Result<Operation<'a>, String> {
        let members = json::members(text).map_err(|_| "is not an object")?;
        let value = || json::find(&members, &["value"]).ok_or("has no `value`");
        let string = |name: &str| {
            json::find(&members, &[name]).and_then(json::string).ok_or_else(|| format!("needs a string as `{name}`"))
        };
        let (name, pointer) = (string("op")?, string("path")?);
        let path = parse_pointer(&pointer)?;
        let action = match name.to_ascii_lowercase().as_str() {
            "add" => Action::Add(value()?),
            "set" => Action::Set(value()?),
            "replace" => Action::Replace(value()?),
            "remove" => Action::Remove,
            "incr" if json::number(value()?).is_none() || json::is_disputed(value()?) => {
                return Err("must increment by a number, and one that an item could hold".into());
            }
            "incr" => Action::Increment(value()?),
            "move" => Action::Move { from: parse_pointer(&string("from")?)? },
            _ => return Err(format!("is {name:?}, which is none of add, set, replace, remove, incr and move")),
        };
        Ok(Operation { label: format!("operation {number} ({name} {pointer})"), path, action })
    }

    fn paths(&self) -> impl Iterator<Item = &Path> {
        let from = if let Action::Move { from } = &self.action { Some(from) } else { None };
        from.into_iter().chain([&self.path])
    }

    fn apply(&self, root: &mut Node<'a>) -> Result<(), &'static str> {
        let path = &self.path;
        match &self.action {
            Action::Add(value) => root.put(path, Node::text(value), InArray::Insert),
            Action::Set(value) => root.put(path, Node::text(value), InArray::Overwrite),
            Action::Replace(value) => root.get(path).map(|node| *node = Node::text(value)).ok_or(ABSENT),
            Action::Remove => root.take(path).map(drop),
            Action::Increment(amount) => match root.get(path) {
                Some(Node::Text(present)) => sum(present, amount).map(|total| *present = total.into()),
                Some(_) => Err(NOT_A_NUMBER),
                None => root.put(path, Node::text(amount), InArray::Overwrite),
            },
            Action::Move { from } if from == path => root.get(from).map(drop).ok_or(ABSENT),
            Action::Move { from } if path.starts_with(from) => Err("`path` lies inside `from`"),
            Action::Move { from } => {
                let value = root.take(from).map_err(|_| "nothing is at `from`")?;
                root.put(path, value, InArray::Insert)
            }
        }
    }
}

const NOT_A_NUMBER: &str = "the value at the path is not a number";

fn parse_pointer(pointer: &str) -> Result<Path, String> {
    let segments = pointer.strip_prefix('/').ok_or_else(|| format!("has the path {pointer:?}, without a leading /"))?;
    if pointer.split('~').skip(1).any(|rest| !rest.starts_with(['0', '1'])) {
        return Err(format!("has the path {pointer:?}, in which ~ must be written as ~0"));
    }
    if segments.matches('/').count() > json::DEPTH_MAX {
        return Err("has a path that is deeper than any item".into());
    }
    let path: Path = segments.split('/').map(|segment| segment.replace("~1", "/").replace("~0", "~")).collect();
    if path[0] == "id" || is_system_property(&path[0]) {
        return Err(format!("would change the system property `{}`", path[0]));
    }
    Ok(path)
}

/// Exact for integers as long as the result has 64 bits.
fn sum(a: &str, b: &str) -> Result<String, &'static str> {
    let exact = a.parse::<i128>().ok().zip(b.parse().ok()).and_then(|(a, b)| a.checked_add(b));
    if let Some(total) = exact.filter(|total| (i64::MIN.into()..=u64::MAX.into()).contains(total)) {
        return Ok(total.to_string());
    }
    let total = json::number(a).zip(json::number(b)).map(|(a, b)| a + b).ok_or(NOT_A_NUMBER)?;
    let text = serde_json::Number::from_f64(total).ok_or("the sum is beyond the range of numbers")?.to_string();
    Ok(text.strip_suffix(".0").unwrap_or(&text).into())
}
