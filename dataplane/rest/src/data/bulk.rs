//! Bulk requests, whose operations each stand or fall alone.

use bytes::Bytes;
use orrery_gateway::bulk::{self, BulkOperation};
use orrery_gateway::items::id_in;
use orrery_gateway::paging;
use orrery_model::{Epk, Error, Reply, batch};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::batch::{as_preferred, check_encoding};
use super::request::DataRequest;
use crate::headers;

/// What routing needs of one operation. The partition reads the rest.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an operation")]
struct Address<'a> {
    id: Option<String>,
    /// The JSON of the partition key header, as a string.
    partition_key: Option<String>,
    #[serde(borrow)]
    resource_body: Option<&'a RawValue>,
}

fn address(request: &DataRequest<'_>, operation: &RawValue) -> Result<(Epk, Option<String>), Error> {
    let Address { id, partition_key, resource_body } = serde_json::from_str(operation.get())
        .map_err(|error| Error::bad_request(format!("The operation is invalid: {error}.")))?;
    let key = match partition_key {
        Some(key) => request.key_from(&key)?,
        None => request.key()?,
    };
    let id = id.or_else(|| id_in(resource_body?.get().as_bytes()));
    Ok((key, id))
}

pub async fn run(request: &DataRequest<'_>) -> Result<Reply, Error> {
    check_encoding(request)?;
    let flag = |value: &str| headers::flag("x-ms-cosmos-batch-continue-on-error", value.as_bytes());
    let continues = request.headers.continue_on_error.map_or(Ok(true), flag)?;
    let decode = |operation: &RawValue| BulkOperation {
        address: address(request, operation),
        batch: format!("[{}]", operation.get()).into(),
    };
    let operations = batch::operations::<&RawValue>(request.body)?.into_iter().map(decode).collect();
    Ok(as_preferred(request, combine(&bulk::run(&request.partitions, operations, continues).await?)))
}

fn combine(replies: &[Reply]) -> Reply {
    let results: Vec<Bytes> = replies.iter().map(result).collect();
    let status = if replies.iter().all(|reply| reply.status == 200) { 200 } else { 207 };
    let charge = replies.iter().map(|reply| reply.charge).sum();
    Reply { status, charge, item_count: None, ..paging::rows_reply(&results) }
}

fn result(reply: &Reply) -> Bytes {
    let Some(error) = &reply.error else { return reply.body.slice(1..reply.body.len() - 1) };
    let mut result = json!({
        "statusCode": error.status,
        "subStatusCode": error.substatus,
        "requestCharge": reply.charge as f64 / 100.0,
        "message": error.message,
    });
    if let Some(wait) = error.retry_after_ms {
        result["retryAfterMilliseconds"] = wait.into();
    }
    result.to_string().into()
}
