//! The query language: its parser, functions, indexes and execution. No I/O.
//!
//! A request is parsed (`syntax`), bound (`bind`) and split into what partitions do and what is left (`program`). The
//! node that took it asks the partitions that the filter leaves possible (`need`), merges their rows and cuts a page
//! (`page`). Each partition compiles the same text, picks its candidates through its indexes (`partition`, [`index`])
//! and evaluates them (`eval`). For SDKs that do the merging themselves there are plans (`plan`).

mod aggregate;
mod bind;
mod bound;
mod budget;
mod clock;
mod collector;
mod condition;
mod error;
mod eval;
mod fetch;
mod functions;
mod hash;
pub mod index;
mod json;
mod limits;
mod metrics;
mod need;
mod operators;
mod page;
mod partition;
mod pattern;
mod plan;
mod program;
mod resources;
mod syntax;
mod value;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures::FutureExt;
use orrery_model::request::{Page, Scope};
use orrery_model::schema::Container;
use orrery_model::{EpkRange, Error, Operation, Reply, Timestamp, compact};
use serde::de::DeserializeOwned;

pub use self::bind::check_definition;
use self::bound::Input;
pub use self::condition::Condition;
use self::error::Result;
pub use self::eval::Udfs;
use self::fetch::{Fetched, Task, Work, decode};
pub use self::fetch::{is_on_credit, on_credit};
pub use self::limits::{Effort, LIGHT_BODY_BYTES_MAX};
pub use self::metrics::Metrics;
use self::need::routing;
pub use self::page::QueryPage;
use self::page::{Request, Target};
pub use self::partition::{Keys, Partition, Rids, Source};
pub use self::plan::plan;
use self::program::{Layout, Program};
pub use self::resources::query_resources;

/// A request for one page of a query of items.
pub struct Query<'a> {
    pub container: &'a Container,
    /// The JSON of the request: `query`, `parameters` and perhaps `resumeFilter`.
    pub body: &'a [u8],
    /// The keys that the request's headers confine it to.
    pub scope: Scope,
    /// The container's partitions, in the order of their keys.
    pub ranges: &'a [EpkRange],
    /// Whether it may leave the partition key open.
    pub cross_partition: bool,
    pub page: &'a Page,
    pub continuation_bytes_max: Option<usize>,
    pub now: Timestamp,
    /// Runs work that may take long in a way that does not hold up the caller's other tasks.
    pub heavy: fn(&mut dyn FnMut()),
    /// Once it says so, the page ends as soon as it has a continuation that loses no work.
    pub is_late: &'a (dyn Fn() -> bool + Sync),
}

/// Answers with one page. `ask` reads from the partition at that place in `query.ranges`.
pub async fn execute<Answer: Future<Output = Reply>>(
    query: Query<'_>,
    ask: impl Fn(usize, Scope, Operation) -> Answer,
) -> Result<QueryPage> {
    execute_with(Effort::DEFAULT, query, ask).await
}

/// [`execute`] with other allowances of work, so that tests can meet them on little data.
pub async fn execute_with<Answer: Future<Output = Reply>>(
    effort: Effort,
    query: Query<'_>,
    ask: impl Fn(usize, Scope, Operation) -> Answer,
) -> Result<QueryPage> {
    let is_long = query.body.len() > LIGHT_BODY_BYTES_MAX;
    let (request, targets) = maybe_heavy(query.heavy, is_long, || prepare(effort, &query))?;
    let mut answer = pin!(answer(&request, targets, &query, ask));
    poll_fn(|context| maybe_heavy(query.heavy, is_long || request.is_heavy(), || answer.as_mut().poll(context))).await
}

fn maybe_heavy<T>(heavy: fn(&mut dyn FnMut()), is_heavy: bool, mut work: impl FnMut() -> T) -> T {
    let mut outcome = None;
    if is_heavy {
        heavy(&mut || outcome = Some(work()));
    }
    outcome.unwrap_or_else(work)
}

fn prepare(effort: Effort, query: &Query<'_>) -> Result<(Request, Vec<Target>)> {
    let settings = &query.container.settings;
    let mut request = Request::new(query.body, settings, query.page, query.now, effort)?;
    request.continuation_bytes_max =
        request.continuation_bytes_max.min(query.continuation_bytes_max.unwrap_or(usize::MAX));
    let keys = routing::scopes(&request.program.head, &settings.partition_key);
    let mut targets = page::targets(query.ranges, &query.scope, keys.as_deref());
    let Program { head, layout, .. } = &request.program;
    // As on Azure, also while the container has one partition: a query must not begin to fail when that splits.
    let is_unconfined = keys.is_none() && head.input != Input::Nothing;
    if (targets.len() > 1 || is_unconfined) && !query.cross_partition {
        return Err(cross_partition_disabled());
    }
    if matches!(layout, Layout::Tuples) && head.order.is_empty() && query.container.initial_partitions > 1 {
        let sections = query.container.initial_ranges();
        for target in &mut targets {
            let first_key = &query.ranges[target.range].min;
            target.section = Some(sections.partition_point(|section| section.max <= *first_key) as u16);
        }
    }
    Ok((request, targets))
}

pub fn cross_partition_disabled() -> Error {
    Error::bad_request(
        "Cross partition query is required but disabled. Set x-ms-documentdb-query-enablecrosspartition to true, or \
         name a partition key.",
    )
}

async fn answer<Answer: Future<Output = Reply>>(
    request: &Request,
    mut targets: Vec<Target>,
    query: &Query<'_>,
    ask: impl Fn(usize, Scope, Operation) -> Answer,
) -> Result<QueryPage> {
    let body = Bytes::copy_from_slice(query.body);
    let send = |range, scope, work| {
        ask(range, scope, Operation::Query { request: compact::encode(&Task { body: body.clone(), work }) })
    };
    // Users' JavaScript runs only in partitions.
    if request.program.merges_with_udf() {
        let (Some(target), true) = (targets.pop(), targets.is_empty()) else {
            return Err(Error::bad_request(
                "Not supported across partitions: a user-defined function of an aggregate, or of the rows of a \
                 subquery in FROM that sorts, groups or limits them.",
            ));
        };
        let reply = send(target.range, target.scope, Work::Page(query.page.clone(), request.clock.now)).await;
        return Ok(QueryPage { charge: reply.charge, ..read(reply)? });
    }
    // What partitions charge is not only their work: a read of two replicas costs double.
    let surcharge = AtomicU64::new(0);
    let fetch = |range, scope, fetch| {
        send(range, scope, Work::Fetch(fetch)).map(|reply| {
            let charge = reply.charge;
            let fetched: Fetched = read(reply)?;
            surcharge.fetch_add(charge.saturating_sub(fetched.metrics.charge()), Ordering::Relaxed);
            Ok(fetched)
        })
    };
    let page = request.page(targets, fetch, eval::no_udfs, query.is_late).await?;
    Ok(QueryPage { charge: page.charge + surcharge.into_inner(), ..page })
}

fn read<T: DeserializeOwned>(reply: Reply) -> Result<T> {
    reply.error.map_or_else(|| decode(&reply.body), Err)
}
