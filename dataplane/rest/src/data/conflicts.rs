//! The conflicts feed.

use std::time::Instant;

use bytes::Bytes;
use orrery_model::request::Page;
use orrery_model::rid::Child;
use orrery_model::{Epk, Error, Operation, Reply, Rid};
use orrery_query::QueryPage;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Partitions;
use super::list::walk;
use crate::answer::{self, Answer};
use crate::query;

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

pub async fn list(partitions: &Partitions<'_>) -> Result<Reply, Error> {
    let page = partitions.exchange.headers.page()?;
    let reply = walk(partitions, &partitions.scope()?, page, Operation::ListConflicts).await?;
    Ok(answer::envelop(reply, Some(partitions.rid()), "Conflicts"))
}

pub async fn search(partitions: &Partitions<'_>) -> Result<Answer, Error> {
    let (started, scope) = (Instant::now(), partitions.scope()?);
    if !query::may_span(partitions.exchange.headers, &scope) {
        return Err(orrery_query::cross_partition_disabled());
    }
    let (mut rows, mut bytes, mut charge): (Vec<(u64, Bytes)>, _, _) = (Vec::new(), 0, 0);
    let mut continuation = None;
    loop {
        let page = Page { items_max: Some(u32::MAX), continuation };
        let reply = walk(partitions, &scope, page, Operation::ListConflicts).await?;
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
    let page = QueryPage { charge, ..query::over_rows(partitions.exchange, rows).await? };
    Ok(query::answer(page, Some(partitions.rid()), "Conflicts", partitions.exchange.headers, started.elapsed()))
}

/// Without a partition key it asks each partition, because the JavaScript SDK sends none.
pub async fn read(partitions: &Partitions<'_>) -> Result<Reply, Error> {
    let rid = rid(partitions, partitions.exchange.route.member())?;
    for (range, scope) in partitions.covering(&partitions.scope()?) {
        let reply = partitions.ask(range.id, scope, Operation::ReadConflict { rid }).await;
        if !matches!(reply.error, Some(Error { status: 404, substatus: 0, .. })) {
            return Ok(reply);
        }
    }
    Err(missing())
}

pub async fn delete(partitions: &Partitions<'_>) -> Result<Reply, Error> {
    let rid = rid(partitions, partitions.exchange.route.member())?;
    let key = match partitions.exchange.headers.partition_key {
        Some(_) => partitions.key()?,
        None => match read(partitions).await? {
            Reply { error: Some(error), .. } => return Err(error),
            found => partitions.permitted(Epk::from_hex(&Entry::read(&found.body)?.key)?)?,
        },
    };
    Ok(partitions.ask_key(key, Operation::DeleteConflict { rid }).await)
}

fn rid(partitions: &Partitions<'_>, id: &str) -> Result<u64, Error> {
    Rid::parse_child(id, partitions.container.id, Child::Conflict).ok_or_else(missing)
}

fn missing() -> Error {
    Error::not_found("The conflicts feed has no such entry.")
}
