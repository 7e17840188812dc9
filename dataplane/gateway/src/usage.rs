//! How much each partition of a container holds.

use orrery_model::request::Scope;
use orrery_model::{Error, Operation};
use serde::Deserialize;

use crate::partitions::Partitions;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Usage {
    pub items: u64,
    pub bytes: u64,
    pub is_indexing: bool,
}

/// In the order of the ranges.
pub async fn read(partitions: &Partitions<'_>) -> Result<Vec<Usage>, Error> {
    let ranges = partitions.ranges();
    let mut usages = Vec::with_capacity(ranges.len());
    for range in &ranges {
        let reply = partitions.ask(range.id, Scope::Range(range.keys.clone()), Operation::Position).await;
        reply.error.map_or(Ok(()), Err)?;
        let unreadable = |error| Error::internal(format!("A partition's usage cannot be read: {error}."));
        usages.push(serde_json::from_slice::<Usage>(&reply.body).map_err(unreadable)?);
    }

    Ok(usages)
}
