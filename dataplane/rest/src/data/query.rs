//! Queries over items, and their plans. The query crate does the work, and reads partitions through the gateway.

use std::time::Instant;

use orrery_model::{EpkRange, Error, Reply};
use orrery_query::{LIGHT_BODY_BYTES_MAX, Query};

use super::Partitions;
use crate::answer::Answer;
use crate::{headers, query};

pub async fn run(partitions: &Partitions<'_>) -> Result<Answer, Error> {
    let (started, headers) = (Instant::now(), partitions.exchange.headers);
    let (body, page, ranges) = (query::specification(partitions.exchange), headers.page()?, partitions.ranges());
    let keys: Vec<EpkRange> = ranges.iter().map(|range| range.keys.clone()).collect();
    let scope = partitions.scope()?;
    let request = Query {
        container: partitions.container,
        body: &body,
        cross_partition: query::may_span(headers, &scope),
        scope,
        ranges: &keys,
        page: &page,
        continuation_bytes_max: headers.continuation_kilobytes.map(continuation_bytes_max).transpose()?.flatten(),
        now: headers::now(),
        heavy: |work| tokio::task::block_in_place(work),
    };
    let ask = |index: usize, scope, operation| partitions.ask(ranges[index].id, scope, operation);
    let page = orrery_query::execute(request, ask).await?;
    Ok(query::answer(page, Some(partitions.rid()), "Documents", headers, started.elapsed()))
}

/// Zero stands for no limit.
fn continuation_bytes_max(kilobytes: &str) -> Result<Option<usize>, Error> {
    match kilobytes.parse::<usize>() {
        Ok(kilobytes) => Ok((kilobytes > 0).then(|| kilobytes.saturating_mul(1024))),
        Err(_) => Err(headers::invalid("x-ms-documentdb-responsecontinuationtokenlimitinkb", kilobytes, "a number")),
    }
}

pub fn plan(partitions: &Partitions<'_>) -> Result<Reply, Error> {
    let (body, features) = (query::specification(partitions.exchange), partitions.exchange.headers.query_features);
    let plan = || orrery_query::plan(&body, &partitions.container.settings, features);
    Ok(Reply::new(200, if body.len() > LIGHT_BODY_BYTES_MAX { tokio::task::block_in_place(plan) } else { plan() }?))
}
