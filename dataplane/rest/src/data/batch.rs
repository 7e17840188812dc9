//! Transactional batches.

use std::collections::BTreeMap;

use orrery_model::{Error, Operation, Reply, batch};
use serde_json::value::RawValue;

use super::Partitions;
use crate::route::unsupported;

/// The first byte of a batch from the .NET SDK.
const HYBRID_ROW: u8 = 0x81;

pub async fn run(partitions: &Partitions<'_>) -> Result<Reply, Error> {
    let body = partitions.exchange.body.clone();
    check_encoding(partitions, &body)?;
    Ok(as_preferred(partitions, partitions.ask_key(partitions.key()?, Operation::Batch { body }).await))
}

/// A minimal response has the items that were read, and not those that were written.
pub fn as_preferred(partitions: &Partitions<'_>, reply: Reply) -> Reply {
    let minimal = || {
        let operations: Vec<&RawValue> = batch::operations(partitions.exchange.body).ok()?;
        let mut results: Vec<BTreeMap<&str, &RawValue>> = serde_json::from_slice(&reply.body).ok()?;
        for (operation, result) in operations.iter().zip(&mut results) {
            let kind = serde_json::from_str::<batch::Kind>(operation.get());
            if !kind.is_ok_and(|kind| kind.is("Read")) {
                result.remove("resourceBody");
            }
        }
        serde_json::to_vec(&results).ok()
    };
    match partitions.exchange.headers.prefers_minimal().then(minimal).flatten() {
        Some(body) => Reply { body: body.into(), ..reply },
        None => reply,
    }
}

pub fn check_encoding(partitions: &Partitions<'_>, body: &[u8]) -> Result<(), Error> {
    if body.first() == Some(&HYBRID_ROW) {
        return Err(unsupported("the binary HybridRow format, in which the .NET SDK sends batch and bulk requests"));
    }
    partitions.exchange.headers.refuse_triggers("a batch or bulk request")
}
