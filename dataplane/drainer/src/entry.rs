//! One attempt at one entry: read the committed item, merge, and commit if the item has not changed meanwhile.

use orrery_model::Error;
use orrery_model::error::substatus;

use crate::feed::{Entry, Feed};
use crate::log::LOG_TARGET;
use crate::merge::Merger;

/// How often a merge is done again at once because the item changed under it.
const MERGES_MAX: usize = 5;

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// By this drainer or by someone else.
    Gone,
    /// Through no fault of the entry or the merge, such as a change of leader.
    Postponed,
    Failed,
}

enum Setback {
    /// With the reason.
    Failed(String),
    Postponed(Error),
    AlreadyGone,
}

impl From<Error> for Setback {
    fn from(error: Error) -> Setback {
        match (error.status, error.substatus) {
            (404, 0) => Setback::AlreadyGone,
            (400 | 409 | 413, _) | (403, substatus::LOGICAL_PARTITION_FULL) => {
                Setback::Failed(format!("the merged item was refused: {error}"))
            }
            _ => Setback::Postponed(error),
        }
    }
}

pub async fn attempt(feed: &Feed, merger: &Merger, entry: &Entry) -> Verdict {
    let (database, container) = (&feed.container.database, &feed.container.name);
    match merge_and_commit(feed, merger, entry).await {
        Ok(()) => {
            feed.report(None).await;
            Verdict::Gone
        }
        Err(Setback::AlreadyGone) => Verdict::Gone,
        Err(Setback::Postponed(error)) => {
            tracing::debug!(target: LOG_TARGET, database, container, entry = entry.id, %error, "a conflict is put off");
            Verdict::Postponed
        }
        Err(Setback::Failed(reason)) => {
            let entry = &entry.id;
            tracing::warn!(target: LOG_TARGET, database, container, entry, reason, "a conflict stays in the feed");
            feed.report(Some(reason)).await;
            Verdict::Failed
        }
    }
}

async fn merge_and_commit(feed: &Feed, merger: &Merger, entry: &Entry) -> Result<(), Setback> {
    for _ in 0..MERGES_MAX {
        let committed = feed.committed(entry).await?;
        let committed_json = committed.as_ref().map(|committed| committed.json.as_str());
        let outcome = merger.merge(entry, committed_json).await.map_err(Setback::Failed)?;
        match feed.commit(entry, committed, outcome).await {
            Err(Error { status: 412, .. }) => {}
            committed => return Ok(committed?),
        }
    }
    Err(Setback::Failed(format!("the item changed during each of {MERGES_MAX} merges")))
}
