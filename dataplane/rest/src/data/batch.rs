//! Transactional batches.

use std::collections::BTreeMap;

use orrery_gateway::unsupported;
use orrery_model::{Error, Operation, Reply, batch};
use serde_json::value::RawValue;

use super::request::DataRequest;

/// The first byte of a batch from the .NET SDK.
const HYBRID_ROW: u8 = 0x81;

pub async fn run(request: &DataRequest<'_>) -> Result<Reply, Error> {
    let body = request.body.clone();
    check_encoding(request)?;
    Ok(as_preferred(request, request.partitions.ask_key(request.key()?, Operation::Batch { body }).await))
}

/// A minimal response has the items that were read, and not those that were written.
pub fn as_preferred(request: &DataRequest<'_>, reply: Reply) -> Reply {
    let minimal = || {
        let operations: Vec<&RawValue> = batch::operations(request.body).ok()?;
        let mut results: Vec<BTreeMap<&str, &RawValue>> = serde_json::from_slice(&reply.body).ok()?;
        for (operation, result) in operations.iter().zip(&mut results) {
            let kind = serde_json::from_str::<batch::Kind>(operation.get());
            if !kind.is_ok_and(|kind| kind.is("Read")) {
                result.remove("resourceBody");
            }
        }
        serde_json::to_vec(&results).ok()
    };
    match request.headers.prefers_minimal().then(minimal).flatten() {
        Some(body) => Reply { body: body.into(), ..reply },
        None => reply,
    }
}

pub fn check_encoding(request: &DataRequest<'_>) -> Result<(), Error> {
    if request.body.first() == Some(&HYBRID_ROW) {
        return Err(unsupported("the binary HybridRow format, in which the .NET SDK sends batch and bulk requests"));
    }
    request.headers.refuse_triggers("a batch or bulk request")
}
