//! Queries over items, and their plans.

use std::time::Instant;

use orrery_gateway::query::{ItemQuery, over_items};
use orrery_model::{Error, Reply};

use super::request::DataRequest;
use crate::answer::Answer;
use crate::{headers, query};

pub async fn run(request: &DataRequest<'_>) -> Result<Answer, Error> {
    let (started, DataRequest { partitions, headers, body }) = (Instant::now(), request);
    let (body, page, scope) = (&query::specification(headers, body), &headers.page()?, request.scope()?);
    let cross_partition = query::may_span(headers, &scope);
    let continuation_bytes_max = headers.continuation_kilobytes.map(continuation_bytes_max).transpose()?.flatten();
    let page = over_items(partitions, ItemQuery { body, scope, cross_partition, page, continuation_bytes_max }).await?;
    Ok(query::answer(page, Some(partitions.rid()), "Documents", headers, started.elapsed()))
}

/// Zero stands for no limit.
fn continuation_bytes_max(kilobytes: &str) -> Result<Option<usize>, Error> {
    match kilobytes.parse::<usize>() {
        Ok(kilobytes) => Ok((kilobytes > 0).then(|| kilobytes.saturating_mul(1024))),
        Err(_) => Err(headers::invalid("x-ms-documentdb-responsecontinuationtokenlimitinkb", kilobytes, "a number")),
    }
}

pub fn plan(DataRequest { partitions, headers, body }: &DataRequest<'_>) -> Result<Reply, Error> {
    let body = query::specification(headers, body);
    Ok(Reply::new(200, orrery_gateway::query::plan(partitions, &body, headers.query_features)?))
}
