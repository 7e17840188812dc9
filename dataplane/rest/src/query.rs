//! What queries over items and over the other feeds share.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderName;
use orrery_model::request::Scope;
use orrery_model::{EpkRange, Error, Reply, Rid};
use orrery_query::QueryPage;
use tokio::sync::Semaphore;

use crate::answer::{self, Answer};
use crate::dispatch::Exchange;
use crate::headers::{self, Headers};

const INDEX_METRICS: HeaderName = HeaderName::from_static("x-ms-cosmos-index-utilization");
const QUERY_METRICS: HeaderName = HeaderName::from_static("x-ms-documentdb-query-metrics");

/// Each may take a core and its limit of memory.
static HEAVY_WORK: Semaphore = Semaphore::const_new(2);

/// Runs work that may take long away from the threads that serve connections.
pub async fn aside<T: Send + 'static>(work: impl FnOnce() -> Result<T, Error> + Send + 'static) -> Result<T, Error> {
    let permit = HEAVY_WORK.acquire().await.expect("the semaphore is never closed");
    let outcome = tokio::task::spawn_blocking(move || (work(), permit).0).await;
    outcome.unwrap_or_else(|error| Err(Error::internal(format!("The request was cut short: {error}."))))
}

/// The query and its parameters as JSON, also when the request is the bare text.
pub fn specification(exchange: &Exchange<'_>) -> Bytes {
    if exchange.headers.has_content_type("application/sql") {
        return serde_json::json!({"query": String::from_utf8_lossy(exchange.body)}).to_string().into();
    }
    exchange.body.clone()
}

/// Queries rows that are all in memory. The number of each gives their order, which continuations rely on.
pub async fn over_rows(exchange: &Exchange<'_>, rows: Vec<(u64, Bytes)>) -> Result<QueryPage, Error> {
    let (body, page) = (specification(exchange), exchange.headers.page()?);
    aside(move || orrery_query::query_resources(&body, rows, &page, headers::now())).await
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
