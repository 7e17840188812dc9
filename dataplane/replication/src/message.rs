//! What nodes say to each other.
//!
//! Nodes of format 1 run beside later ones during an upgrade. So the encoding of a message that they know never changes,
//! new kinds go at the end of their enums, and a node that sends no [`Stamp`] is sent none of those.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::account::{CatalogId, DiskId};
use orrery_model::{Error, Operation, PartitionId, RegionId, Reply, Request, SessionToken};
use orrery_store::{StoreError, codec};
use serde::{Deserialize, Serialize};

use crate::budget::Spending;
use crate::catalog::{CatalogCall, Grant, Health, Report};
use crate::group::GroupMessage;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::marks::{Mark, Stamp};
use crate::partition::RegionMessage;

/// A transport must carry an envelope of this size, and none is larger. What one transaction can change bounds the
/// largest message, and only a message that is alone in its envelope is larger than a few MB.
pub const ENVELOPE_BYTES_MAX: usize = 32 << 20;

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
    /// It follows the rest, where format 1 does not look.
    #[serde(skip)]
    pub(crate) stamp: Option<Stamp>,
}

impl Envelope {
    pub fn encode(&self) -> Bytes {
        codec::encode(&(self, self.stamp))
    }

    pub fn encoded_bytes(&self) -> usize {
        codec::encoded_bytes(&(self, self.stamp))
    }

    pub fn decode(bytes: &[u8]) -> Result<Envelope, postcard::Error> {
        let (envelope, rest): (Envelope, _) = postcard::take_from_bytes(bytes)?;
        Ok(Envelope { stamp: if rest.is_empty() { None } else { postcard::from_bytes(rest)? }, ..envelope })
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
    /// Goes with each report.
    Health(Box<Health>),
    /// From the catalog's leader to those that may succeed it.
    Marks(Vec<(NodeId, Mark)>),
    /// Most replicas of the set agree on a digest at that index, and the receiver's differs.
    Outvoted {
        partition: PartitionId,
        index: u64,
    },
    /// A recovery has given the receiver up.
    Fenced,
}

impl Message {
    /// What a node of format 1 can be told of it.
    pub fn in_format_1(self) -> Option<Message> {
        match self {
            Message::Health(_) | Message::Marks(_) | Message::Outvoted { .. } | Message::Fenced => None,
            Message::Group { ref body, .. } => body.is_in_format_1().then_some(self),
            Message::Region { partition, from, term, body } => {
                Some(Message::Region { partition, from, term, body: body.in_format_1()? })
            }
            Message::Forward { ask: Ask::Item(ref request), .. } => {
                (!matches!(request.operation, Operation::Export { .. })).then_some(self)
            }
            Message::Answer { attempt, mut answer } => {
                if let Answer::Waived(reply) = *answer {
                    *answer = Answer::Done(reply);
                }
                Some(Message::Answer { attempt, answer })
            }
            _ => Some(self),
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

/// All but `Done` and `Waived` promise that nothing was changed. Their error goes to the client if time runs out.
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
pub(crate) struct LeaderHint {
    pub node: NodeId,
    pub term: u64,
}
