//! What queries over items and over the other feeds share.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderName;
use orrery_model::request::Scope;
use orrery_model::{EpkRange, Error, Reply, Rid};
use orrery_query::QueryPage;

use crate::answer::{self, Answer};
use crate::headers::Headers;

const INDEX_METRICS: HeaderName = HeaderName::from_static("x-ms-cosmos-index-utilization");
const QUERY_METRICS: HeaderName = HeaderName::from_static("x-ms-documentdb-query-metrics");

/// The query and its parameters as JSON, also when the request is the bare text.
pub fn specification(headers: &Headers<'_>, body: &Bytes) -> Bytes {
    if headers.has_content_type("application/sql") {
        return serde_json::json!({"query": String::from_utf8_lossy(body)}).to_string().into();
    }
    body.clone()
}

pub async fn over_rows(headers: &Headers<'_>, body: &Bytes, rows: Vec<(u64, Bytes)>) -> Result<QueryPage, Error> {
    orrery_gateway::query::over_rows(specification(headers, body), rows, headers.page()?).await
}

/// The rows stand under `key`, as a feed of `parent`.
pub fn answer(page: QueryPage, parent: Option<Rid>, key: &str, headers: &Headers<'_>, elapsed: Duration) -> Answer {
    let rows = answer::page_reply(&page.rows, parent, key);
    let mut answer = Answer::from(Reply { charge: page.charge, continuation: page.continuation, ..rows });
    if headers.wants_query_metrics {
        answer.set(QUERY_METRICS, page.metrics.header(elapsed));
    }
    if headers.wants_index_metrics || headers.wants_index_metrics_v2 {
        answer.set(INDEX_METRICS, page.metrics.index_header(headers.wants_index_metrics_v2));
    }
    answer
}

/// Whether a query may read all of its scope: the request allows that, or has chosen the keys itself.
pub fn may_span(headers: &Headers<'_>, scope: &Scope) -> bool {
    headers.allows_cross_partition
        || *scope != Scope::Range(EpkRange::ALL)
        || headers.range_id.or(headers.start_epk).is_some()
}
