//! How much a container holds, for a read of it that asks for quota information or statistics.

use http::HeaderName;
use orrery_model::request::Scope;
use orrery_model::{Error, Operation};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Partitions;
use crate::answer::{Answer, Stop};
use crate::dispatch::Exchange;

const INDEX_PROGRESS: HeaderName = HeaderName::from_static("x-ms-documentdb-collection-index-transformation-progress");
const QUOTA: HeaderName = HeaderName::from_static("x-ms-resource-quota");
const USAGE: HeaderName = HeaderName::from_static("x-ms-resource-usage");

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Usage {
    items: u64,
    bytes: u64,
    is_indexing: bool,
}

pub async fn report_usage(
    exchange: &Exchange<'_>,
    document: &mut Map<String, Value>,
    answer: &mut Answer,
) -> Result<(), Stop> {
    let partitions = Partitions::open(exchange)?;
    let ranges = partitions.ranges();
    let mut usages = Vec::with_capacity(ranges.len());
    for range in &ranges {
        let reply = partitions.ask(range.id, Scope::Range(range.keys.clone()), Operation::Position).await;
        reply.error.map_or(Ok(()), Err)?;
        let unreadable = |error| Error::internal(format!("A partition's usage cannot be read: {error}."));
        usages.push(serde_json::from_slice::<Usage>(&reply.body).map_err(unreadable)?);
    }

    if exchange.headers.wants_statistics {
        let statistics = ranges.iter().zip(&usages).map(|(range, Usage { items, bytes, .. })| {
            let (id, kilobytes) = (range.id.0.to_string(), bytes.div_ceil(1024));
            json!({"id": id, "sizeInKB": kilobytes, "documentCount": items, "partitionKeys": []})
        });
        document.insert("statistics".into(), statistics.collect());
    }
    if exchange.headers.wants_quota {
        let items: u64 = usages.iter().map(|usage| usage.items).sum();
        let kilobytes = usages.iter().map(|usage| usage.bytes).sum::<u64>().div_ceil(1024);
        let sizes = format!("documentSize={};documentsSize={kilobytes};collectionSize={kilobytes}", kilobytes >> 10);
        answer.set(USAGE, format!("{sizes};documentsCount={items};"));
        // Only the volumes bound a container.
        answer.set(QUOTA, "documentSize=-1;documentsSize=-1;collectionSize=-1;documentsCount=-1;".into());
        let indexed = usages.iter().filter(|usage| !usage.is_indexing).count();
        answer.set(INDEX_PROGRESS, (100 * indexed / usages.len().max(1)).to_string());
    }
    Ok(())
}
