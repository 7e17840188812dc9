//! The conflicts feed.

use bytes::Bytes;
use orrery_model::request::{Page, Scope};
use orrery_model::rid::Child;
use orrery_model::{Epk, Error, Operation, Reply, Rid};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::paging::walk;
use crate::partitions::Partitions;

/// A query holds the whole feed in memory.
const QUERIED_BYTES_MAX: usize = 32 << 20;

#[derive(Deserialize)]
struct Entry {
    id: String,
    #[serde(rename = "_epk")]
    key: String,
}

impl Entry {
    fn read(json: &[u8]) -> Result<Entry, Error> {
        serde_json::from_slice(json).map_err(unreadable)
    }
}

fn unreadable(error: serde_json::Error) -> Error {
    Error::internal(format!("A partition lists conflicts in a form that this release cannot read: {error}."))
}

/// Every entry with its rid, in their order, and the charge for reading them.
pub async fn read_all(partitions: &Partitions<'_>, scope: &Scope) -> Result<(Vec<(u64, Bytes)>, u64), Error> {
    let (mut rows, mut bytes, mut charge): (Vec<(u64, Bytes)>, _, _) = (Vec::new(), 0, 0);
    let mut continuation = None;
    loop {
        let page = Page { items_max: Some(u32::MAX), continuation };
        let reply = walk(partitions, scope, page, Operation::ListConflicts).await?;
        (bytes, charge) = (bytes + reply.body.len(), charge + reply.charge);
        if bytes > QUERIED_BYTES_MAX {
            return Err(Error::bad_request(format!(
                "The conflicts feed holds over {} MB, which is too much to query. List it, or name a partition key.",
                QUERIED_BYTES_MAX >> 20
            )));
        }
        for row in serde_json::from_slice::<Vec<&RawValue>>(&reply.body).map_err(unreadable)? {
            let row = reply.body.slice_ref(row.get().as_bytes());
            rows.push((rid(partitions, &Entry::read(&row)?.id)?, row));
        }
        continuation = reply.continuation;
        if continuation.is_none() {
            break;
        }
    }
    rows.sort_unstable_by_key(|(rid, _)| *rid);
    Ok((rows, charge))
}

/// It asks each partition in scope, because the JavaScript SDK sends no partition key.
pub async fn read(partitions: &Partitions<'_>, rid: u64, scope: &Scope) -> Result<Reply, Error> {
    for (range, scope) in partitions.covering(scope) {
        let reply = partitions.ask(range.id, scope, Operation::ReadConflict { rid }).await;
        if !matches!(reply.error, Some(Error { status: 404, substatus: 0, .. })) {
            return Ok(reply);
        }
    }
    Err(missing())
}

/// The logical partition of an entry, which deleting it needs.
pub async fn key_of(partitions: &Partitions<'_>, rid: u64, scope: &Scope) -> Result<Epk, Error> {
    match read(partitions, rid, scope).await? {
        Reply { error: Some(error), .. } => Err(error),
        found => partitions.permitted(Epk::from_hex(&Entry::read(&found.body)?.key)?),
    }
}

pub fn rid(partitions: &Partitions<'_>, id: &str) -> Result<u64, Error> {
    Rid::parse_child(id, partitions.container.id, Child::Conflict).ok_or_else(missing)
}

fn missing() -> Error {
    Error::not_found("The conflicts feed has no such entry.")
}
