//! Bulk requests, whose operations each stand or fall alone.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures::StreamExt;
use orrery_model::error::substatus;
use orrery_model::request::PAGE_BYTES_MAX;
use orrery_model::{Epk, Error, Operation, Reply, batch};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::Partitions;
use super::batch::{as_preferred, check_encoding};
use super::item::id_in;
use crate::{answer, headers};

/// How many operations of one request are in flight.
const CONCURRENCY: usize = 16;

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

/// An operation's logical partition, and the item's id if operations on other ids cannot affect it.
fn address(partitions: &Partitions<'_>, operation: &RawValue) -> Result<(Epk, Option<String>), Error> {
    let settings = &partitions.container.settings;
    let Address { id, partition_key, resource_body } = serde_json::from_str(operation.get())
        .map_err(|error| Error::bad_request(format!("The operation is invalid: {error}.")))?;
    let key = match partition_key {
        Some(key) => partitions.permitted(settings.partition_key.epk_from_header(&key)?)?,
        None => partitions.key()?,
    };
    let id = id.or_else(|| id_in(resource_body?.get().as_bytes()));
    Ok((key, id.filter(|_| settings.unique_keys.is_empty())))
}

/// Each operation is a batch of one. Those that could affect one another run in their order, and the rest side by side.
pub async fn run(partitions: &Partitions<'_>) -> Result<Reply, Error> {
    let exchange = partitions.exchange;
    check_encoding(partitions, exchange.body)?;
    let flag = |value: &str| headers::flag("x-ms-cosmos-batch-continue-on-error", value.as_bytes());
    let continues = exchange.headers.continue_on_error.map_or(Ok(true), flag)?;
    let operations: Vec<&RawValue> = batch::operations(exchange.body)?;

    let mut chains: BTreeMap<_, Vec<Step>> = BTreeMap::new();
    for (index, operation) in operations.iter().enumerate() {
        let address = address(partitions, operation);
        let chain = address.as_ref().ok().filter(|_| continues).cloned();
        let body = format!("[{}]", operation.get()).into();
        chains.entry(chain).or_default().push(Step { index, key: address.map(|(key, _)| key), body });
    }
    let bulk = Bulk { partitions, continues, reply_bytes: AtomicUsize::new(0) };
    let chains: Vec<_> = chains.into_values().map(|steps| bulk.run_chain(steps)).collect();
    let mut replies = futures::stream::iter(chains).buffer_unordered(CONCURRENCY).concat().await;
    replies.sort_by_key(|(index, _)| *index);
    Ok(as_preferred(partitions, combine(replies.into_iter().map(|(_, reply)| reply).collect())?))
}

struct Step {
    index: usize,
    key: Result<Epk, Error>,
    body: Bytes,
}

struct Bulk<'a> {
    partitions: &'a Partitions<'a>,
    continues: bool,
    reply_bytes: AtomicUsize,
}

impl Bulk<'_> {
    async fn run_chain(&self, steps: Vec<Step>) -> Vec<(usize, Reply)> {
        let mut replies = Vec::with_capacity(steps.len());
        let mut halted: Option<Error> = None;
        for Step { index, key, body } in steps {
            let reply = match halted.map_or(key, Err).and_then(|key| self.check_room().and(Ok(key))) {
                Ok(key) => self.partitions.ask_key(key, Operation::Batch { body }).await,
                Err(refusal) => refusal.into(),
            };
            self.reply_bytes.fetch_add(reply.body.len(), Ordering::Relaxed);
            halted = match &reply.error {
                // The later operations must not overtake one that the client will send again.
                Some(error) if is_sent_again(error) => Some(error.clone()),
                _ if reply.status != 200 && !self.continues => Some(Error::new(424, "An earlier operation failed.")),
                _ => None,
            };
            replies.push((index, reply));
        }
        replies
    }

    fn check_room(&self) -> Result<(), Error> {
        if self.reply_bytes.load(Ordering::Relaxed) < PAGE_BYTES_MAX {
            return Ok(());
        }
        let message = "The response is full, so this operation was not run. Send it again.";
        Err(Error::new(413, message).with_substatus(substatus::RESPONSE_FULL))
    }
}

fn is_sent_again(error: &Error) -> bool {
    matches!(
        (error.status, error.substatus),
        (410 | 429 | 503, _)
            | (403, substatus::WRITE_FORBIDDEN | substatus::REGION_GONE)
            | (413, substatus::RESPONSE_FULL)
    )
}

fn combine(replies: Vec<Reply>) -> Result<Reply, Error> {
    // SDKs go to another region only when the whole request is refused.
    let is_turned_away = |reply: &Reply| reply.error.as_ref().is_some_and(is_sent_again);
    if let Some(error) = replies[0].error.as_ref().filter(|_| replies.iter().all(is_turned_away)) {
        return Err(error.clone());
    }
    let results: Vec<Bytes> = replies.iter().map(result).collect();
    let status = if replies.iter().all(|reply| reply.status == 200) { 200 } else { 207 };
    let charge = replies.iter().map(|reply| reply.charge).sum();
    Ok(Reply { status, charge, item_count: None, ..answer::rows_reply(&results) })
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
