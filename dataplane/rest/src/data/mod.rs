//! Requests for what a container's partitions hold.

mod batch;
mod bulk;
mod change_feed;
mod conflicts;
mod export;
mod item;
mod query;
mod ranges;
mod request;
mod usage;

use bytes::Bytes;
use orrery_gateway::{Data, Exchange, Stop, paging};
use orrery_model::{Error, Operation, Reply};

use self::request::DataRequest;
pub use self::usage::report_usage;
#[cfg(test)]
pub use self::{change_feed::start_of, ranges::scope_of};
use crate::answer::{self, Answer};
use crate::headers::Headers;

pub async fn answer(
    exchange: &Exchange<'_>,
    headers: &Headers<'_>,
    body: &Bytes,
    action: Data,
) -> Result<Answer, Stop> {
    let request = DataRequest::open(exchange, headers, body)?;
    let outcome = match action {
        Data::Item(verb) => item::run(&request, verb).await.map(Answer::from),
        // Boxed, so that a point operation does not carry the state of all these around.
        other => Box::pin(answer_other(&request, other)).await,
    };
    let mut answer = match outcome {
        Ok(answer) => Stop::check_routing(&answer.reply).and(Ok(answer))?,
        Err(Stop::Refused(refusal)) => refusal.into(),
        Err(doubt) => return Err(doubt),
    };
    request.annotate(&mut answer);
    Ok(answer)
}

async fn answer_other(request: &DataRequest<'_>, action: Data) -> Result<Answer, Stop> {
    Ok(match action {
        Data::Item(verb) => item::run(request, verb).await?.into(),
        Data::Procedure => item::run_procedure(request).await?.into(),
        Data::DeleteKey => item::delete_key(request).await?.into(),
        Data::Batch => batch::run(request).await?.into(),
        Data::Bulk => bulk::run(request).await?.into(),
        Data::List => list(request).await?.into(),
        Data::ChangeFeed => change_feed::read(request).await?.into(),
        Data::Query => query::run(request).await?,
        Data::QueryPlan => query::plan(request)?.into(),
        Data::Ranges => ranges::list(&request.partitions, request.headers).into(),
        Data::Export => export::read(request).await?.into(),
        Data::ListConflicts => conflicts::list(request).await?.into(),
        Data::QueryConflicts => conflicts::search(request).await?,
        Data::ReadConflict => conflicts::read(request).await?.into(),
        Data::DeleteConflict => conflicts::delete(request).await?.into(),
    })
}

async fn list(request: &DataRequest<'_>) -> Result<Reply, Error> {
    let reply = paging::walk(&request.partitions, &request.scope()?, request.headers.page()?, Operation::List).await?;
    Ok(answer::envelop(reply, Some(request.partitions.rid()), "Documents"))
}
