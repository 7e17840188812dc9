//! Operations on one item or one logical partition.

use std::time::{Duration, Instant};

use orrery_model::request::{ItemOperation, Triggers};
use orrery_model::rid::Child;
use orrery_model::schema::ScriptKind;
use orrery_model::{Epk, Error, Operation, Reply, Rid, json};

use crate::auth::Confinement;
use crate::partitions::Partitions;
use crate::stop::Stop;
use crate::target::ItemVerb;

/// Less than SDKs wait for an answer.
const DELETE_KEY_TIMEOUT: Duration = Duration::from_secs(45);

/// For a request that has passed [`check_triggers`] and [`check_item`].
pub async fn run(partitions: &Partitions<'_>, key: Epk, operation: ItemOperation, triggers: Triggers) -> Reply {
    let operation = match named_rid(partitions) {
        Some(rid) => Operation::ItemByRid { rid, operation, triggers },
        None => Operation::Item { operation, triggers },
    };
    partitions.ask_key(key, operation).await
}

/// In a path that names its database, the last segment is an id even if it looks like a rid.
fn named_rid(partitions: &Partitions<'_>) -> Option<u64> {
    let (target, container) = (partitions.exchange.target, partitions.container);
    (target.segment(1) != container.database).then(|| Rid::parse_child(target.member(), container.id, Child::Item))?
}

pub fn check_triggers(partitions: &Partitions<'_>, triggers: &Triggers) -> Result<(), Stop> {
    let schema = partitions.exchange.catalog.schema();
    let is_missing = |id: &&String| schema.script(partitions.container.id, ScriptKind::Trigger, id).is_none();
    match triggers.pre.iter().chain(&triggers.post).find(is_missing) {
        // A 404 would read as if the item were missing.
        Some(id) => Err(Stop::Doubtful(Error::bad_request(format!("The container has no trigger \"{id:.255}\".")))),
        None => Ok(()),
    }
}

/// Keeps a resource token for one item to that item. The body counts too, because a replace can change the id.
pub async fn check_item(partitions: &Partitions<'_>, key: &Epk, verb: ItemVerb, body: &[u8]) -> Result<(), Error> {
    let Some(permitted) = partitions.exchange.confinement.item else { return Ok(()) };
    // Boxed, so that the many requests without such a token do not carry its state.
    Box::pin(compare_ids(partitions, key, verb, body, permitted)).await
}

async fn compare_ids(
    partitions: &Partitions<'_>,
    key: &Epk,
    verb: ItemVerb,
    body: &[u8],
    permitted: &str,
) -> Result<(), Error> {
    let id_of = async |rid: Option<u64>, segment: &str| {
        let Some(rid) = rid else { return Ok(Some(segment.to_owned())) };
        let read = ItemOperation::Read { id: String::new(), if_none_match: None };
        let read = Operation::ItemByRid { rid, operation: read, triggers: Triggers::default() };
        match partitions.ask_key(key.clone(), read).await {
            Reply { error: None | Some(Error { status: 404, substatus: 0, .. }), body, .. } => Ok(id_in(&body)),
            Reply { error: Some(error), .. } => Err(error),
        }
    };
    let permitted = id_of(Rid::parse_child(permitted, partitions.container.id, Child::Item), permitted).await?;
    let names_other = !matches!(verb, ItemVerb::Create | ItemVerb::Upsert)
        && id_of(named_rid(partitions), partitions.exchange.target.member()).await? != permitted;
    let writes_other =
        matches!(verb, ItemVerb::Create | ItemVerb::Upsert | ItemVerb::Replace) && id_in(body) != permitted;
    if permitted.is_none() || names_other || writes_other { Err(Confinement::other_item()) } else { Ok(()) }
}

pub fn id_in(item: &[u8]) -> Option<String> {
    let members = json::members(str::from_utf8(item).ok()?).ok()?;
    Some(json::string(json::find(&members, &["id"])?)?.into_owned())
}

/// Deletes in rounds, each a transaction, and answers once nothing is left.
pub async fn delete_key(partitions: &Partitions<'_>, key: Epk) -> Result<Reply, Error> {
    let (started, mut charge) = (Instant::now(), 0);
    let unfinished = |cause: &str| {
        Error::unknown_outcome(format!("Only some of the items were deleted. Send the request again to go on. {cause}"))
    };
    loop {
        let reply = partitions.ask_key(key.clone(), Operation::DeleteKey).await;
        match &reply.error {
            None if reply.continuation.is_none() => return Ok(Reply { charge: charge + reply.charge, ..reply }),
            None => charge += reply.charge,
            Some(_) if charge == 0 => return Ok(reply),
            Some(Error { retry_after_ms: Some(wait), .. }) => {
                tokio::time::sleep(Duration::from_millis((*wait).into()).min(Duration::from_secs(5))).await;
            }
            Some(error) => return Err(unfinished(&error.message)),
        }
        if started.elapsed() > DELETE_KEY_TIMEOUT {
            return Err(unfinished("There are too many for one request."));
        }
    }
}
