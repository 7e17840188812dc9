//! A call on its way from a router to a replica, and the answers that it can get.

use std::sync::Arc;

use bytes::Bytes;
use orrery_model::error::substatus;
use orrery_model::schema::Command;
use orrery_model::{Error, RegionId, Reply, Request, SessionToken};
use orrery_store::StoreError;
use serde::{Deserialize, Serialize};

use crate::ids::NodeId;

/// A call on its way to the replica that can answer it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Ask {
    Item(Arc<Request>),
    Catalog(Arc<CatalogCall>),
}

/// Who waits for a replica's answer: one attempt of the router on this node or another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    pub node: NodeId,
    pub attempt: u64,
}

/// All but `Done` and `Waived` promise that nothing was changed. Their error goes to the client if time runs out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Done(Reply),
    /// Ask again, or ask another replica.
    Retry {
        leader: Option<LeaderHint>,
        error: Error,
    },
    /// This region lacks something that the named one has. With `at_least`, the other must have come that far.
    Elsewhere {
        region: RegionId,
        at_least: Option<SessionToken>,
        error: Error,
    },
    /// `Done`, with a reply whose token was waived.
    Waived(Reply),
    /// Ask that node, whose replica has more.
    Refer(NodeId),
}

impl Answer {
    /// To a request that has met a fault of the store. Another replica is unlikely to share a bad block.
    pub fn of_fault(fault: &StoreError, has_other_replicas: bool) -> Answer {
        let reason = format!("No sound replica has served the request: {fault}.");
        match fault {
            StoreError::Corrupt(_) if has_other_replicas => Answer::retry(&reason),
            StoreError::Corrupt(_) => Error::unavailable(reason).into(),
            _ => Error::internal(format!("The request has met {fault}.")).into(),
        }
    }

    pub fn retry(reason: &str) -> Answer {
        Answer::Retry { leader: None, error: Error::unavailable(reason) }
    }
}

impl From<Error> for Answer {
    fn from(error: Error) -> Answer {
        Answer::Done(error.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeaderHint {
    pub node: NodeId,
    pub term: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CatalogCall {
    Schema(Command),
    /// A `Desire` as JSON.
    Desire(Bytes),
    Status,
}

pub fn foreign_token() -> Error {
    let message = "The read session is not available for the input session token: not even the region that would have \
                   issued it has come that far.";
    Error::not_found(message).with_substatus(substatus::SESSION_NOT_REACHED)
}

pub fn container_gone() -> Error {
    Error::new(410, "The container has been deleted.").with_substatus(substatus::NAME_CACHE_STALE)
}

pub fn range_gone() -> Error {
    Error::new(410, "The partition key range has split. Read the ranges again.").with_substatus(substatus::RANGE_GONE)
}

pub fn overloaded() -> Error {
    Error::throttled(substatus::OVERLOADED, 100, "Too many requests are waiting on this partition.")
}

pub const SPLITTING: &str = "The partition is splitting.";
