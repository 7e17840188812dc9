//! Operations on one item or one logical partition.

use bytes::Bytes;
use orrery_gateway::{ItemVerb, Stop, items, schema, unsupported};
use orrery_model::request::{ItemOperation, Triggers};
use orrery_model::{Error, Operation, Reply};

use super::request::DataRequest;

/// The first byte of an item in the binary encoding of the .NET SDK.
const BINARY_JSON: u8 = 0x80;

pub async fn run(request: &DataRequest<'_>, verb: ItemVerb) -> Result<Reply, Stop> {
    let DataRequest { partitions, headers, body } = request;
    let key = request.key()?;
    // SDKs pass a request's options on to the reads that they make for it.
    let triggers = if verb == ItemVerb::Read { Triggers::default() } else { headers.triggers()? };
    items::check_triggers(partitions, &triggers)?;
    if body.first() == Some(&BINARY_JSON) {
        return Err(unsupported("the binary encoding of items. Send JSON text").into());
    }
    if headers.indexing_directive.is_some_and(|directive| directive.eq_ignore_ascii_case("Exclude")) {
        return Err(unsupported("x-ms-indexing-directive: Exclude. Exclude paths in the indexing policy").into());
    }
    items::check_item(partitions, &key, verb, body).await?;
    let (id, body) = (partitions.exchange.target.member().to_owned(), Bytes::clone(body));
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
    let mut reply = items::run(partitions, key, operation, triggers).await;
    if verb != ItemVerb::Read && headers.prefers_minimal() {
        reply.body = Bytes::new();
    }
    Ok(reply)
}

pub async fn run_procedure(request: &DataRequest<'_>) -> Result<Reply, Stop> {
    let DataRequest { partitions, headers, body } = request;
    let exchange = partitions.exchange;
    let key = request.key()?;
    headers.refuse_triggers("a stored procedure")?;
    let id = schema::find(exchange.catalog.schema(), &exchange.target.path, 0)?.name.to_string();
    let (arguments, log) = (Bytes::clone(body), headers.wants_script_log);
    Ok(partitions.ask_key(key, Operation::Procedure { id, arguments, log }).await)
}

pub async fn delete_key(request: &DataRequest<'_>) -> Result<Reply, Error> {
    request.headers.refuse_triggers("a delete by partition key")?;
    items::delete_key(&request.partitions, request.key()?).await
}
