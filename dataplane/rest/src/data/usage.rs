//! How much a container holds, for a read of it that asks for quota information or statistics.

use bytes::Bytes;
use http::HeaderName;
use orrery_gateway::usage::{self, Usage};
use orrery_gateway::{Exchange, Stop};
use serde_json::{Map, Value, json};

use super::request::DataRequest;
use crate::answer::Answer;
use crate::headers::Headers;

const INDEX_PROGRESS: HeaderName = HeaderName::from_static("x-ms-documentdb-collection-index-transformation-progress");
const QUOTA: HeaderName = HeaderName::from_static("x-ms-resource-quota");
const USAGE: HeaderName = HeaderName::from_static("x-ms-resource-usage");

pub async fn report_usage(
    exchange: &Exchange<'_>,
    headers: &Headers<'_>,
    document: &mut Map<String, Value>,
    answer: &mut Answer,
) -> Result<(), Stop> {
    let body = Bytes::new();
    let request = DataRequest::open(exchange, headers, &body)?;
    let (ranges, usages) = (request.partitions.ranges(), usage::read(&request.partitions).await?);
    if headers.wants_statistics {
        let statistics = ranges.iter().zip(&usages).map(|(range, Usage { items, bytes, .. })| {
            let (id, kilobytes) = (range.id.0.to_string(), bytes.div_ceil(1024));
            json!({"id": id, "sizeInKB": kilobytes, "documentCount": items, "partitionKeys": []})
        });
        document.insert("statistics".into(), statistics.collect());
    }
    if headers.wants_quota {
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
