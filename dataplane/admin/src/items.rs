//! Requests to partitions, as the sidecar makes them: through the admin port of the node beside which it runs.

use std::time::Duration;

use orrery_model::request::Scope;
use orrery_model::{ConsistencyLevel, Epk, Error, Operation, PartitionId, Reply, Request, json};

use crate::client::{AdminClient, AdminError};

const THROTTLED_ATTEMPTS_MAX: usize = 20;

pub struct Stored {
    pub etag: String,
    pub json: String,
}

/// The sidecar spends the container's request units, and waits as any client must.
pub async fn call(
    node: &AdminClient,
    partition: PartitionId,
    scope: Scope,
    operation: Operation,
) -> Result<Reply, Error> {
    let level = ConsistencyLevel::Eventual;
    let request = Request { partition, scope, level, session: None, allow_tentative: false, operation };
    let mut attempts = 0;
    loop {
        let reply = node.item(&request).await.map_err(refusal)?;
        attempts += 1;
        match reply.error {
            None => return Ok(reply),
            Some(Error { retry_after_ms: Some(wait), .. }) if attempts < THROTTLED_ATTEMPTS_MAX => {
                tokio::time::sleep(Duration::from_millis(wait.into())).await;
            }
            Some(error) => return Err(error),
        }
    }
}

/// Reads in a batch, because that runs on the partition's leader, whatever the account's consistency level.
pub async fn read(node: &AdminClient, partition: PartitionId, key: &Epk, id: &str) -> Result<Option<Stored>, Error> {
    let body = format!(r#"[{{"operationType":"Read","id":{}}}]"#, json::quote(id)).into();
    let reply = call(node, partition, Scope::Key(key.clone()), Operation::Batch { body }).await?;
    let result = json::members(rows(&reply)?.first().ok_or_else(unreadable)?).map_err(|_| unreadable())?;
    let field = |name| json::find(&result, &[name]);
    match (field("statusCode"), field("eTag").and_then(json::string), field("resourceBody")) {
        (Some("404"), ..) => Ok(None),
        (_, Some(etag), Some(item)) => Ok(Some(Stored { etag: etag.into(), json: item.into() })),
        _ => Err(unreadable()),
    }
}

pub fn rows(reply: &Reply) -> Result<Vec<&str>, Error> {
    if reply.status == 304 {
        return Ok(Vec::new());
    }
    str::from_utf8(&reply.body).ok().and_then(|rows| json::elements(rows).ok()).ok_or_else(unreadable)
}

pub fn refusal(error: AdminError) -> Error {
    match error {
        AdminError::Refused(error) => error,
        other => Error::unknown_outcome(other.to_string()),
    }
}

pub fn unreadable() -> Error {
    Error::internal("The node answers in a form that this release cannot read.")
}
