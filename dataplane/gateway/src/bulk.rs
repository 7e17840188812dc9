//! Many operations in one request, which each stand or fall alone.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use futures::StreamExt;
use orrery_model::error::substatus;
use orrery_model::request::PAGE_BYTES_MAX;
use orrery_model::{Epk, Error, Operation, Reply};

use crate::partitions::Partitions;

/// How many operations of one request are in flight.
const CONCURRENCY: usize = 16;

pub struct BulkOperation {
    /// Its logical partition, which must be permitted, and its item's id. An error is its reply.
    pub address: Result<(Epk, Option<String>), Error>,
    /// A batch of one.
    pub batch: Bytes,
}

/// Gives a reply for each operation. Those that could affect one another run in their order, and the rest side by side.
/// Unless it `continues`, all run in order, and none after one that has failed.
pub async fn run(
    partitions: &Partitions<'_>,
    operations: Vec<BulkOperation>,
    continues: bool,
) -> Result<Vec<Reply>, Error> {
    let has_unique_keys = !partitions.container.settings.unique_keys.is_empty();
    let mut chains: BTreeMap<_, Vec<Step>> = BTreeMap::new();
    for (index, BulkOperation { address, batch }) in operations.into_iter().enumerate() {
        let chain = address.clone().ok().filter(|_| continues).map(|(key, id)| (key, id.filter(|_| !has_unique_keys)));
        chains.entry(chain).or_default().push(Step { index, key: address.map(|(key, _)| key), body: batch });
    }
    let bulk = Bulk { partitions, continues, reply_bytes: AtomicUsize::new(0) };
    let chains: Vec<_> = chains.into_values().map(|steps| bulk.run_chain(steps)).collect();
    let mut replies = futures::stream::iter(chains).buffer_unordered(CONCURRENCY).concat().await;
    replies.sort_by_key(|(index, _)| *index);

    // SDKs go to another region only when the whole request is refused.
    let is_turned_away = |(_, reply): &(usize, Reply)| reply.error.as_ref().is_some_and(is_sent_again);
    match replies.first().filter(|_| replies.iter().all(is_turned_away)).and_then(|(_, reply)| reply.error.clone()) {
        Some(error) => Err(error),
        None => Ok(replies.into_iter().map(|(_, reply)| reply).collect()),
    }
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
