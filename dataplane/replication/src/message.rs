//! What nodes say to each other.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::account::{CatalogId, DiskId};
use orrery_model::{Error, PartitionId, RegionId, Reply, Request, SessionToken};
use orrery_store::{StoreError, codec};
use serde::{Deserialize, Serialize};

use crate::budget::Spending;
use crate::catalog::{CatalogCall, Grant, Report};
use crate::group::GroupMessage;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::partition::RegionMessage;

/// The messages from one node to another of one round of work.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub(crate) catalog: CatalogId,
    pub(crate) from_name: Arc<str>,
    /// `None` until the sender has been admitted.
    pub(crate) from: Option<NodeId>,
    /// `None` addresses whoever has the name.
    pub(crate) to: Option<NodeId>,
    /// Together they identify the envelope, so that a duplicate is dropped.
    pub(crate) boot: u64,
    pub(crate) sequence: u64,
    pub(crate) messages: Vec<Message>,
}

impl Envelope {
    pub fn encode(&self) -> Bytes {
        codec::encode(self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Envelope, StoreError> {
        codec::decode(bytes)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Group {
        group: GroupId,
        from: ReplicaId,
        to: ReplicaId,
        body: GroupMessage,
    },
    /// `term` is the sender's, in its own region's replica set.
    Region {
        partition: PartitionId,
        from: RegionId,
        term: u64,
        body: RegionMessage,
    },
    /// A write runs only on the leader of exactly `term`, so a copy that outlives a restart does nothing.
    Forward {
        attempt: u64,
        term: u64,
        ask: Ask,
    },
    Answer {
        attempt: u64,
        answer: Box<Answer>,
    },
    Report(Box<Report>),
    Grant(Grant),
    /// The catalog's leader asks who answers to a name.
    Hello {
        round: u64,
    },
    Identity {
        round: u64,
        disk: DiskId,
        node: Option<NodeId>,
    },
    Welcome {
        disk: DiskId,
        node: NodeId,
    },
    Ping {
        sent: Duration,
    },
    Pong {
        sent: Duration,
    },
    Spent(Vec<Spending>),
    /// The sender is about to stop: give it no requests and no leadership.
    Retiring,
}

impl Message {
    /// Roughly its size when encoded.
    pub fn weight(&self) -> usize {
        match self {
            Message::Group { body, .. } => body.weight(),
            Message::Region { body, .. } => body.weight(),
            Message::Forward { ask, .. } => postcard::experimental::serialized_size(ask).unwrap_or_default(),
            Message::Answer { answer, .. } => match &**answer {
                Answer::Done(reply) => reply.body.len(),
                _ => 0,
            },
            _ => 0,
        }
    }
}

/// A call on its way to the replica that can answer it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Ask {
    Item(Arc<Request>),
    Catalog(Arc<CatalogCall>),
}

/// Who waits for a replica's answer: one attempt of the router on this node or another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Caller {
    pub node: NodeId,
    pub attempt: u64,
}

/// All but `Done` promise that nothing was changed. Their error goes to the client if time runs out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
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
}

impl Answer {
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
pub(crate) struct LeaderHint {
    pub node: NodeId,
    pub term: u64,
}
