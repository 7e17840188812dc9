//! The conflicts feed.

use std::time::Instant;

use orrery_gateway::{conflicts, paging};
use orrery_model::{Error, Operation, Reply};
use orrery_query::QueryPage;

use super::request::DataRequest;
use crate::answer::{self, Answer};
use crate::query;

pub async fn list(request: &DataRequest<'_>) -> Result<Reply, Error> {
    let (partitions, page) = (&request.partitions, request.headers.page()?);
    let reply = paging::walk(partitions, &request.scope()?, page, Operation::ListConflicts).await?;
    Ok(answer::envelop(reply, Some(partitions.rid()), "Conflicts"))
}

pub async fn search(request: &DataRequest<'_>) -> Result<Answer, Error> {
    let DataRequest { partitions, headers, body } = request;
    let (started, scope) = (Instant::now(), request.scope()?);
    if !query::may_span(headers, &scope) {
        return Err(orrery_query::cross_partition_disabled());
    }
    let (rows, charge) = conflicts::read_all(partitions, &scope).await?;
    let page = QueryPage { charge, ..query::over_rows(headers, body, rows).await? };
    Ok(query::answer(page, Some(partitions.rid()), "Conflicts", headers, started.elapsed()))
}

pub async fn read(request: &DataRequest<'_>) -> Result<Reply, Error> {
    conflicts::read(&request.partitions, rid(request)?, &request.scope()?).await
}

pub async fn delete(request: &DataRequest<'_>) -> Result<Reply, Error> {
    let (partitions, rid) = (&request.partitions, rid(request)?);
    let key = match request.headers.partition_key {
        Some(_) => request.key()?,
        None => conflicts::key_of(partitions, rid, &request.scope()?).await?,
    };
    Ok(partitions.ask_key(key, Operation::DeleteConflict { rid }).await)
}

fn rid(request: &DataRequest<'_>) -> Result<u64, Error> {
    conflicts::rid(&request.partitions, request.partitions.exchange.target.member())
}
