//! The JSON that the workload writes, and the way back from it to keys, items and values.

use serde_json::{Value as Json, json};

use crate::history::{Change, ConflictEntry, ITEMS, Item, Key, Replica, Stored, Value, item_id};

/// The partition key of the container that the workload runs in. A [`Key`]'s value there is its text form.
pub const PARTITION_KEY_PATH: &str = "/key";

/// The path to give to last-writer-wins.
pub const RANK_PATH: &str = "/rank";

/// Each returns every item of a logical partition: by a scan, by a range of an index, and in the order of one.
pub(crate) const QUERIES: [&str; 3] =
    ["SELECT * FROM c", "SELECT * FROM c WHERE c[\"value\"] > 0", "SELECT * FROM c ORDER BY c.rank DESC"];

/// A conflict procedure that no two runs would agree on: it picks a side at random, and stores a random number.
pub const RESOLVER: &str = "function resolve(incoming, existing) {
  if (Math.random() < 0.5) return;
  if (incoming) __.upsertDocument(__.getSelfLink(), { ...incoming, roll: Math.random() });
  else if (existing) __.deleteDocument(existing._self);
}";

/// JSON that the workload did not write.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Unreadable(pub(crate) String);

impl Unreadable {
    pub(crate) fn new(expected: &str, found: &Json) -> Unreadable {
        Unreadable(format!("expected {expected}, found {:.200}", found.to_string()))
    }
}

pub(crate) fn parse(body: &[u8]) -> Result<Json, Unreadable> {
    serde_json::from_slice(body).map_err(|error| Unreadable(format!("the body is not JSON: {error}")))
}

/// The rows of a page, which may be a bare array or a REST envelope.
pub(crate) fn rows(page: &Json) -> Result<&[Json], Unreadable> {
    let rows = page.as_array().or_else(|| page.as_object()?.values().find_map(Json::as_array));
    rows.map(Vec::as_slice).ok_or_else(|| Unreadable::new("a page", page))
}

pub(crate) fn body(key: Key, item: Item, value: Value) -> Json {
    json!({ "id": item_id(item), "key": key.to_string(), "value": value.0, "rank": value.rank() })
}

/// One operation of a batch.
pub(crate) fn batch_entry(key: Key, change: Change, etag: Option<&str>) -> Json {
    let kind = match change {
        Change::Create { .. } => "Create",
        Change::Upsert { .. } => "Upsert",
        Change::Replace { .. } => "Replace",
        Change::Delete { .. } => "Delete",
    };
    let mut entry = json!({ "operationType": kind });
    if matches!(change, Change::Replace { .. } | Change::Delete { .. }) {
        entry["id"] = json!(item_id(change.item()));
    }
    if let Some(value) = change.value() {
        entry["resourceBody"] = body(key, change.item(), value);
    }
    if let Some(etag) = etag {
        entry["ifMatch"] = json!(etag);
    }
    entry
}

pub(crate) fn item_of(id: &Json) -> Result<Item, Unreadable> {
    let named = |item: &Item| id.as_str().is_some_and(|id| id.chars().eq([item_id(*item)]));
    (0..ITEMS).find(named).ok_or_else(|| Unreadable::new("an id of the workload", id))
}

pub(crate) fn identify(document: &Json) -> Result<(Key, Item, Value), Unreadable> {
    let key = document["key"].as_str().and_then(|key| key.strip_prefix('k')?.parse().ok());
    let value = document["value"].as_u64().and_then(|value| u32::try_from(value).ok());
    match (key, value) {
        (Some(key), Some(value)) => Ok((Key(key), item_of(&document["id"])?, Value(value))),
        _ => Err(Unreadable::new("an item of the workload", document)),
    }
}

impl Replica {
    pub fn new(name: impl Into<String>) -> Replica {
        Replica { name: name.into(), ..Replica::default() }
    }

    /// Takes an item as a read returns it.
    pub fn add_item(&mut self, json: &[u8]) -> Result<(), Unreadable> {
        self.insert_item(&parse(json)?)
    }

    /// Takes the body of one page of the container's items.
    pub fn add_items(&mut self, page: &[u8]) -> Result<(), Unreadable> {
        rows(&parse(page)?)?.iter().try_for_each(|document| self.insert_item(document))
    }

    /// Takes an entry of the conflicts feed: its id, and the version that it holds.
    pub fn add_conflict(&mut self, id: String, is_delete: bool, version: &[u8]) -> Result<(), Unreadable> {
        let (key, item, value) = identify(&parse(version)?)?;
        self.conflicts.insert(id, ConflictEntry { key, item, value, is_delete });
        Ok(())
    }

    /// Takes the body of one page of the conflicts feed.
    pub fn add_conflicts(&mut self, page: &[u8]) -> Result<(), Unreadable> {
        for entry in rows(&parse(page)?)? {
            let (Some(id), Some(content)) = (entry["id"].as_str(), entry["content"].as_str()) else {
                return Err(Unreadable::new("a conflict with an id and content", entry));
            };
            self.add_conflict(id.to_owned(), entry["operationType"] == "delete", content.as_bytes())?;
        }
        Ok(())
    }

    /// Whether the two hold the same, whatever their names.
    pub fn agrees_with(&self, other: &Replica) -> bool {
        self.items == other.items && self.conflicts == other.conflicts
    }

    fn insert_item(&mut self, document: &Json) -> Result<(), Unreadable> {
        let (key, item, value) = identify(document)?;
        self.items.insert((key, item), Stored { value, json: document.to_string() });
        Ok(())
    }
}
