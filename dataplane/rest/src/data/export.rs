//! Pages of one partition as it was at one moment, which backups are made of.

use orrery_model::request::Scope;
use orrery_model::{Error, Operation, Reply};

use super::request::DataRequest;

pub async fn read(request: &DataRequest<'_>) -> Result<Reply, Error> {
    let DataRequest { partitions, headers, .. } = request;
    let (range, scope) = if headers.continuation.is_some() {
        // The range that was named may have split since. A continuation finds its own way, so any other will do.
        let range =
            *partitions.ranges().first().ok_or_else(|| Error::unavailable("The container has no partitions."))?;
        (range, Scope::Range(range.keys.clone()))
    } else {
        let [only] = <[_; 1]>::try_from(partitions.covering(&request.scope()?)).map_err(|_| {
            Error::bad_request(
                "An export is of one partition key range: name it in x-ms-documentdb-partitionkeyrangeid.",
            )
        })?;
        only
    };
    let continuation = headers.continuation.map(String::from);
    Ok(partitions
        .ask_once(range.id, scope, Operation::Export { continuation, accepts_stale: headers.accepts_stale })
        .await)
}
