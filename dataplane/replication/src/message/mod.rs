//! What nodes say to each other.
//!
//! Any message may be lost, delayed, reordered or duplicated, so each is either repeated until its effect shows or is
//! safe to lose. Each names what makes it current: a Raft term, a hub's epoch, or the round that it answers. The one
//! that is not safe to repeat is a forwarded write. Its sender never repeats it unasked, and the receiver drops a
//! second copy of any [`Envelope`].
//!
//! During an upgrade, nodes of the first release (data format 1) run beside later ones. So the encoding of a message
//! that they know never changes, and new kinds go at the end of their enums. Such a node is known by its envelopes,
//! which lack a [`Stamp`], and is sent none of the new kinds. The encoding is positional: a field added to an old
//! message would be misread, not skipped.

mod call;
mod describe;
mod group;
mod region;
mod report;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::account::{CatalogId, DiskId};
use orrery_model::{Operation, PartitionId, RegionId};
use orrery_store::codec;
use serde::{Deserialize, Serialize};

pub use self::call::{
    Answer, Ask, Caller, CatalogCall, LeaderHint, SPLITTING, container_gone, foreign_token, overloaded, range_gone,
};
pub use self::describe::Topic;
pub use self::group::{Extent, GroupMessage, Piece, RaftEntry, RaftMessage, Standing};
pub use self::region::{Ack, Append, Fork, Order, PieceId, Position, RegionMessage, SeedPiece};
pub use self::report::{DuplicateReport, Grant, Health, PartitionReport, PeerReport, Report, Resting, Sums};
use crate::ids::{GroupId, NodeId, ReplicaId};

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
    /// Goes with each report.
    Resting(Box<Resting>),
    /// From the catalog's leader: the version of the resting partitions' reports that it has.
    RestingKnown(u64),
}

impl Message {
    /// What a node of format 1 can be told of it.
    pub fn in_format_1(self) -> Option<Message> {
        match self {
            Message::Health(_) | Message::Marks(_) | Message::Outvoted { .. } | Message::Fenced => None,
            Message::Resting(_) | Message::RestingKnown(_) => None,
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

/// In hundredths of a request unit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Spending {
    pub partition: PartitionId,
    pub charge: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub boot: u64,
    pub syncs: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Stamp {
    pub started: u64,
    pub syncs: u64,
    pub of_receiver: Option<Mark>,
}
