//! The messages within a Raft group, in our own encoding.
//!
//! The `raft` crate's protobuf parser can overflow the stack, so no peer's bytes reach it. Only the kinds of message
//! listed here can be decoded: a proposal from a peer cannot.

use bytes::Bytes;
use orrery_store::Row;
use raft::eraftpb::{Entry, EntryType, Message, MessageType};
use serde::{Deserialize, Serialize};

use crate::ids::ReplicaId;
use crate::state::{Applied, LogPoint, Membership};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum GroupMessage {
    /// `unneeded` is the index up to which every member has the log, as far as the sender knows.
    Raft {
        message: RaftMessage,
        unneeded: u64,
    },
    /// The sender has just created its replica of a new group, so an election can now succeed.
    Founded,
    AskExtent {
        round: u64,
    },
    Extent {
        round: u64,
        extent: Extent,
    },
    Piece(Box<Piece>),
    PieceStored {
        transfer: u64,
        number: u64,
    },
    AskStanding {
        round: u64,
    },
    Standing {
        round: u64,
        standing: Box<Standing>,
    },
    /// The sender's rows are damaged or void.
    Flawed,
    /// The answer to that, from a replica whose rows are neither.
    Sound {
        applied: u64,
    },
    AskRefill {
        transfer: u64,
    },
    /// Rows that were asked for, which leave the receiver's log as it is.
    RefillPiece(Box<Piece>),
    /// The group may lack entries that it once committed. It goes before each Raft message of a sender that knows so.
    MayHaveLost,
    /// That replica is in doubt, and may not know where to find the receiver.
    Introduce(ReplicaId),
    /// The leader of that term, whose log ends there, sends no more heartbeats until something happens.
    Quiet {
        term: u64,
        index: u64,
        unneeded: u64,
    },
}

impl GroupMessage {
    pub fn is_in_format_1(&self) -> bool {
        use GroupMessage::*;
        matches!(self, Raft { .. } | Founded | AskExtent { .. } | Extent { .. } | Piece(_) | PieceStored { .. })
    }
}

/// A message's kind is its place in this list.
const KINDS: [MessageType; 11] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgTimeoutNow,
    MessageType::MsgReadIndex,
    MessageType::MsgReadIndexResp,
];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RaftMessage {
    kind: u8,
    /// Not the sender when a follower passes on another's ReadIndex.
    from: u64,
    term: u64,
    log_term: u64,
    index: u64,
    commit: u64,
    commit_term: u64,
    reject: bool,
    reject_hint: u64,
    context: Bytes,
    entries: Vec<RaftEntry>,
}

impl RaftMessage {
    pub fn from_raft(message: Message) -> Option<RaftMessage> {
        Some(RaftMessage {
            kind: KINDS.iter().position(|kind| *kind == message.msg_type)? as u8,
            from: message.from,
            term: message.term,
            log_term: message.log_term,
            index: message.index,
            commit: message.commit,
            commit_term: message.commit_term,
            reject: message.reject,
            reject_hint: message.reject_hint,
            context: message.context,
            entries: message.entries.iter().map(RaftEntry::from).collect(),
        })
    }

    pub fn into_raft(self, to: u64) -> Option<Message> {
        let msg_type = *KINDS.get(usize::from(self.kind))?;
        if msg_type == MessageType::MsgReadIndex && (self.entries.len() != 1 || self.term != 0) {
            return None;
        }
        Some(Message {
            msg_type,
            to,
            from: self.from,
            term: self.term,
            log_term: self.log_term,
            index: self.index,
            commit: self.commit,
            commit_term: self.commit_term,
            reject: self.reject,
            reject_hint: self.reject_hint,
            context: self.context,
            entries: self.entries.into_iter().map(Entry::from).collect(),
            ..Message::default()
        })
    }
}

/// An entry as it travels and as it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RaftEntry {
    pub term: u64,
    pub index: u64,
    changes_membership: bool,
    context: Bytes,
    data: Bytes,
}

impl From<&Entry> for RaftEntry {
    fn from(entry: &Entry) -> RaftEntry {
        RaftEntry {
            term: entry.term,
            index: entry.index,
            changes_membership: entry.entry_type != EntryType::EntryNormal,
            context: entry.context.clone(),
            data: entry.data.clone(),
        }
    }
}

impl From<RaftEntry> for Entry {
    fn from(entry: RaftEntry) -> Entry {
        Entry {
            entry_type: if entry.changes_membership { EntryType::EntryConfChange } else { EntryType::EntryNormal },
            term: entry.term,
            index: entry.index,
            context: entry.context,
            data: entry.data,
            ..Entry::default()
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub last_index: u64,
    pub membership_index: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
    pub term: u64,
    pub last: LogPoint,
    pub membership: Membership,
    /// It has forgotten nothing, as far as can be known.
    pub is_sound: bool,
    /// It is not in doubt, and has reached its floor.
    pub is_settled: bool,
    pub has_lost_log: bool,
    pub is_forced: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Piece {
    pub term: u64,
    pub transfer: u64,
    pub number: u64,
    pub rows: Vec<Row>,
    /// On the last piece.
    pub applied: Option<Applied>,
}
