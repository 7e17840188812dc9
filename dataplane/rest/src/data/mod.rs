//! Requests for what a container's partitions hold.

mod batch;
mod bulk;
mod change_feed;
mod conflicts;
mod export;
mod item;
mod list;
mod partitions;
mod patience;
mod query;
mod ranges;
mod usage;

use orrery_model::Error;
use orrery_model::error::substatus;

use self::partitions::Partitions;
pub use self::usage::report_usage;
#[cfg(test)]
pub use self::{change_feed::start_of, list::Cursor, ranges::scope_of};
use crate::answer::{Answer, Stop};
use crate::dispatch::Exchange;
use crate::route::Data;

pub async fn answer(exchange: &Exchange<'_>, action: Data) -> Result<Answer, Stop> {
    let partitions = Partitions::open(exchange)?;
    let outcome = match action {
        Data::Item(verb) => item::run(&partitions, verb).await.map(Answer::from),
        // Boxed, so that a point operation does not carry the state of all these around.
        other => Box::pin(answer_other(&partitions, other)).await,
    };
    let mut answer = match outcome {
        // No newer catalog would bring an export back, and there may be no leader to ask for one.
        Ok(Answer { reply: orrery_model::Reply { error: Some(gone @ Error { status: 410, .. }), .. }, .. })
            if gone.substatus != substatus::EXPORT_GONE =>
        {
            return Err(Stop::Doubtful(gone));
        }
        Ok(answer) => answer,
        Err(Stop::Refused(refusal)) => refusal.into(),
        Err(doubt) => return Err(doubt),
    };
    partitions.annotate(&mut answer);
    Ok(answer)
}

async fn answer_other(partitions: &Partitions<'_>, action: Data) -> Result<Answer, Stop> {
    Ok(match action {
        Data::Item(verb) => item::run(partitions, verb).await?.into(),
        Data::Procedure => item::run_procedure(partitions).await?.into(),
        Data::DeleteKey => item::delete_key(partitions).await?.into(),
        Data::Batch => batch::run(partitions).await?.into(),
        Data::Bulk => bulk::run(partitions).await?.into(),
        Data::List => list::items(partitions).await?.into(),
        Data::ChangeFeed => change_feed::read(partitions).await?.into(),
        Data::Query => query::run(partitions).await?,
        Data::QueryPlan => query::plan(partitions)?.into(),
        Data::Ranges => ranges::list(partitions).into(),
        Data::Export => export::read(partitions).await?.into(),
        Data::ListConflicts => conflicts::list(partitions).await?.into(),
        Data::QueryConflicts => conflicts::search(partitions).await?,
        Data::ReadConflict => conflicts::read(partitions).await?.into(),
        Data::DeleteConflict => conflicts::delete(partitions).await?.into(),
    })
}
