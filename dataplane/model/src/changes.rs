//! Reads items and change-feed records as text, so that what is copied or backed up keeps every byte.

use std::borrow::Cow;

use crate::document::is_system_property;
use crate::json::{self, Member};
use crate::key::{KeyHash, KeyValue, PartitionKeyDefinition};
use crate::{Epk, Error, Lsn};

/// One record of the feed of all versions. Versions are JSON.
#[derive(Debug, PartialEq, Eq)]
pub struct Change<'a> {
    pub id: Cow<'a, str>,
    /// `None` for a delete.
    pub current: Option<&'a str>,
    pub previous: Option<&'a str>,
    /// Only for a delete that has no previous version: after a failover, the hub repeats that the item is not there.
    pub key: Option<Epk>,
}

impl<'a> Change<'a> {
    pub fn parse(record: &'a str) -> Option<Change<'a>> {
        let members = json::members(record).ok()?;
        let text = |path: &[&str]| json::string(json::find(&members, path)?);
        let is_delete = text(&["metadata", "operationType"])? == "delete";
        Some(Change {
            id: text(&[if is_delete { "metadata" } else { "current" }, "id"])?,
            current: json::find(&members, &["current"]).filter(|_| !is_delete),
            previous: json::find(&members, &["previous"]),
            key: text(&["metadata", "_epk"]).and_then(|key| Epk::from_hex(&key).ok()),
        })
    }

    /// An item of the feed of latest versions.
    pub fn of_item(item: &'a str) -> Option<Change<'a>> {
        Some(Change { id: id_of(item)?, current: Some(item), previous: None, key: None })
    }
}

pub fn id_of(item: &str) -> Option<Cow<'_, str>> {
    json::string(json::find(&json::members(item).ok()?, &["id"])?)
}

/// The position that a page of a change feed has as its etag.
pub fn position(etag: Option<&str>) -> Option<Lsn> {
    etag?.trim_matches('"').parse().ok().map(Lsn)
}

/// The keys under which an item may be stored. The first is its own. There are more when some levels of a
/// hierarchical key are missing, because a request may name each of those as null, as the Python SDK does.
pub fn possible_keys<'a>(item: &'a str, definition: &PartitionKeyDefinition) -> Result<Vec<Vec<KeyValue<'a>>>, Error> {
    let own = definition.values_in(&json::stored_members(item.as_bytes()))?;
    let is_ambiguous = definition.hash == KeyHash::Hierarchical && own.iter().any(|it| *it != KeyValue::Undefined);
    let missing: Vec<_> = (0..own.len()).filter(|level| is_ambiguous && own[*level] == KeyValue::Undefined).collect();
    let mut keys = vec![own];
    for level in missing {
        let count = keys.len();
        keys.extend_from_within(..);
        keys[count..].iter_mut().for_each(|key| key[level] = KeyValue::Null);
    }
    Ok(keys)
}

/// Whether two items differ in their system properties at most.
pub fn have_same_content(a: &str, b: &str) -> bool {
    fn content(item: &str) -> impl Iterator<Item = Member<'_>> {
        json::stored_members(item.as_bytes()).into_iter().filter(|member| !is_system_property(&member.name()))
    }
    content(a).eq(content(b))
}
