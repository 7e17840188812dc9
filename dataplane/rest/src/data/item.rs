//! Operations on one item or one logical partition.

use std::time::{Duration, Instant};

use bytes::Bytes;
use orrery_model::request::{ItemOperation, Triggers};
use orrery_model::rid::Child;
use orrery_model::schema::ScriptKind;
use orrery_model::{Epk, Error, Operation, Reply, Rid, json};

use super::Partitions;
use crate::answer::Stop;
use crate::auth::Confinement;
use crate::resources;
use crate::route::{ItemVerb, unsupported};

/// Less than SDKs wait for an answer.
const DELETE_KEY_TIMEOUT: Duration = Duration::from_secs(45);
/// The first byte of an item in the binary encoding of the .NET SDK.
const BINARY_JSON: u8 = 0x80;

pub async fn run(partitions: &Partitions<'_>, verb: ItemVerb) -> Result<Reply, Stop> {
    let exchange = partitions.exchange;
    let (headers, segment) = (exchange.headers, exchange.route.member());
    let key = partitions.key()?;
    // SDKs pass a request's options on to the reads that they make for it.
    let triggers = if verb == ItemVerb::Read { Triggers::default() } else { headers.triggers()? };
    check_triggers(partitions, &triggers)?;
    if exchange.body.first() == Some(&BINARY_JSON) {
        return Err(unsupported("the binary encoding of items. Send JSON text").into());
    }
    if headers.indexing_directive.is_some_and(|directive| directive.eq_ignore_ascii_case("Exclude")) {
        return Err(unsupported("x-ms-indexing-directive: Exclude. Exclude paths in the indexing policy").into());
    }
    let rid = named_rid(partitions);
    if let Some(permitted) = exchange.confinement.item {
        Box::pin(check_item(partitions, &key, verb, rid, permitted)).await?;
    }

    let (id, body) = (segment.to_owned(), exchange.body.clone());
    let (if_match, if_none_match) = (headers.if_match.map(String::from), headers.if_none_match.map(String::from));
    let operation = match verb {
        ItemVerb::Replace | ItemVerb::Patch | ItemVerb::Delete if if_none_match.is_some() => {
            return Err(unsupported("If-None-Match on a replace, patch or delete. Use If-Match").into());
        }
        ItemVerb::Read => ItemOperation::Read { id, if_none_match },
        ItemVerb::Create => ItemOperation::Create { body },
        ItemVerb::Upsert => ItemOperation::Upsert { body, if_match, if_none_match },
        ItemVerb::Replace => ItemOperation::Replace { id, body, if_match },
        ItemVerb::Patch => ItemOperation::Patch { id, body, if_match },
        ItemVerb::Delete => ItemOperation::Delete { id, if_match },
    };
    let operation = match rid {
        Some(rid) => Operation::ItemByRid { rid, operation, triggers },
        None => Operation::Item { operation, triggers },
    };
    let mut reply = partitions.ask_key(key, operation).await;
    if verb != ItemVerb::Read && headers.prefers_minimal() {
        reply.body = Bytes::new();
    }
    Ok(reply)
}

/// In a path that names its database, the last segment is an id even if it looks like a rid.
fn named_rid(partitions: &Partitions<'_>) -> Option<u64> {
    let (route, container) = (partitions.exchange.route, partitions.container);
    (route.segment(1) != container.database).then(|| Rid::parse_child(route.member(), container.id, Child::Item))?
}

fn check_triggers(partitions: &Partitions<'_>, triggers: &Triggers) -> Result<(), Stop> {
    let schema = partitions.exchange.catalog.schema();
    let is_missing = |id: &&String| schema.script(partitions.container.id, ScriptKind::Trigger, id).is_none();
    match triggers.pre.iter().chain(&triggers.post).find(is_missing) {
        // A 404 would read as if the item were missing.
        Some(id) => Err(Stop::Doubtful(Error::bad_request(format!("The container has no trigger \"{id:.255}\".")))),
        None => Ok(()),
    }
}

/// Keeps a resource token for one item to that item. The body counts too, because a replace can change the id.
async fn check_item(
    partitions: &Partitions<'_>,
    key: &Epk,
    verb: ItemVerb,
    rid: Option<u64>,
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
    let exchange = partitions.exchange;
    let permitted = id_of(Rid::parse_child(permitted, partitions.container.id, Child::Item), permitted).await?;
    let names_other =
        !matches!(verb, ItemVerb::Create | ItemVerb::Upsert) && id_of(rid, exchange.route.member()).await? != permitted;
    let writes_other =
        matches!(verb, ItemVerb::Create | ItemVerb::Upsert | ItemVerb::Replace) && id_in(exchange.body) != permitted;
    if permitted.is_none() || names_other || writes_other { Err(Confinement::other_item()) } else { Ok(()) }
}

pub fn id_in(item: &[u8]) -> Option<String> {
    let members = json::members(str::from_utf8(item).ok()?).ok()?;
    Some(json::string(json::find(&members, &["id"])?)?.into_owned())
}

pub async fn run_procedure(partitions: &Partitions<'_>) -> Result<Reply, Stop> {
    let exchange = partitions.exchange;
    let key = partitions.key()?;
    exchange.headers.refuse_triggers("a stored procedure")?;
    let id = resources::find(exchange.catalog.schema(), &exchange.route.path, 0)?.name.to_string();
    let (arguments, log) = (exchange.body.clone(), exchange.headers.wants_script_log);
    Ok(partitions.ask_key(key, Operation::Procedure { id, arguments, log }).await)
}

/// Deletes in rounds, each a transaction, and answers once nothing is left.
pub async fn delete_key(partitions: &Partitions<'_>) -> Result<Reply, Error> {
    partitions.exchange.headers.refuse_triggers("a delete by partition key")?;
    let (key, started, mut charge) = (partitions.key()?, Instant::now(), 0);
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
