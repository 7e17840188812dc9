//! Queries and their plans. The query crate does the work, and reads partitions through the gateway.

use std::time::{Duration, Instant};

use bytes::Bytes;
use orrery_model::request::{Page, Scope};
use orrery_model::{EpkRange, Error};
use orrery_query::{LIGHT_BODY_BYTES_MAX, Query, QueryPage};
use tokio::sync::Semaphore;

use crate::clock::now;
use crate::partitions::Partitions;

/// After this a page ends as soon as it can, empty if need be.
const PAGE_TIME: Duration = Duration::from_secs(4);

/// Each may take a core and its limit of memory.
static HEAVY_WORK: Semaphore = Semaphore::const_new(2);

pub struct ItemQuery<'a> {
    /// The text and its parameters, as JSON.
    pub body: &'a Bytes,
    /// It must be permitted.
    pub scope: Scope,
    /// Whether it may read all of its scope, if it names no key itself.
    pub cross_partition: bool,
    pub page: &'a Page,
    pub continuation_bytes_max: Option<usize>,
}

pub async fn over_items(partitions: &Partitions<'_>, query: ItemQuery<'_>) -> Result<QueryPage, Error> {
    let ItemQuery { body, scope, cross_partition, page, continuation_bytes_max } = query;
    let ranges = partitions.ranges();
    let keys: Vec<EpkRange> = ranges.iter().map(|range| range.keys.clone()).collect();
    let deadline = Instant::now() + PAGE_TIME;
    let query = Query {
        container: partitions.container,
        body,
        cross_partition,
        scope,
        ranges: &keys,
        page,
        continuation_bytes_max,
        now: now(),
        heavy: |work| tokio::task::block_in_place(work),
        is_late: &|| Instant::now() >= deadline,
    };
    orrery_query::execute(query, |index: usize, scope, operation| partitions.ask(ranges[index].id, scope, operation))
        .await
}

/// Queries rows that are all in memory. The number of each gives their order, which continuations rely on.
pub async fn over_rows(body: Bytes, rows: Vec<(u64, Bytes)>, page: Page) -> Result<QueryPage, Error> {
    aside(move || orrery_query::query_resources(&body, rows, &page, now())).await
}

/// For an SDK that runs the query across partitions itself, and has these `features`.
pub fn plan(partitions: &Partitions<'_>, body: &[u8], features: Option<&str>) -> Result<Bytes, Error> {
    let plan = || orrery_query::plan(body, &partitions.container.settings, features);
    Ok(if body.len() > LIGHT_BODY_BYTES_MAX { tokio::task::block_in_place(plan) } else { plan() }?.into())
}

/// Runs work that may take long away from the threads that serve connections.
pub(crate) async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let permit = HEAVY_WORK.acquire().await.expect("the semaphore is never closed");
    let outcome = tokio::task::spawn_blocking(move || (work(), permit).0).await;
    outcome.unwrap_or_else(|error| Err(Error::internal(format!("The request was cut short: {error}."))))
}
