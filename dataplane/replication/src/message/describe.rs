//! Messages in words, for the golden scripts and the trace of a simulated run.

use std::fmt::Write as _;

use orrery_model::Lsn;
use orrery_store::log::{Cause, Entry};
use orrery_store::{Table, codec};
use raft::eraftpb::{self, MessageType};

use super::{Answer, Ask, Envelope, GroupMessage, Message, Order, RegionMessage};
use crate::ids::GroupId;
use crate::state::{Catalog, Progress, SplitPhase};

/// The tables that tell what a Raft entry is about. The others follow from these.
const TABLES_SHOWN: [Table; 7] =
    [Table::Control, Table::Item, Table::Conflict, Table::Log, Table::Outbox, Table::Shadow, Table::Clash];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// Between a router and a replica.
    Call,
    /// Within one region's replica set of a partition.
    Raft,
    /// The same, to choose a leader.
    Election,
    /// Between the regions' replica sets of a partition.
    Region,
    /// The same, with no entry: the hub says where its log ends, and what is stable.
    Heartbeat,
}

impl Envelope {
    /// A line for each message about a partition, but for Raft's heartbeats. It shows no item's content.
    pub fn describe(&self, catalog: &Catalog) -> Vec<(Topic, String)> {
        let describe = |message: &Message| match message {
            Message::Group { group: GroupId::Partition(partition), body, .. } => {
                let topic = if is_of_election(body) { Topic::Election } else { Topic::Raft };
                Some((topic, format!("p{} raft: {}", partition.range.0, in_group(body)?)))
            }
            Message::Region { partition, body, .. } => {
                let is_bare =
                    matches!(body, RegionMessage::Order { order: Order::Append(one), .. } if one.entries.is_empty());
                let topic = if is_bare { Topic::Heartbeat } else { Topic::Region };
                Some((topic, format!("p{} {}", partition.range.0, between_regions(body, catalog)?)))
            }
            Message::Forward { term, ask: Ask::Item(request), .. } => {
                let what = match (&request.operation, term) {
                    (operation, _) if !operation.is_write() => "a read".into(),
                    (_, 0) => "a write, only to learn who leads".into(),
                    _ => format!("a write, to run in term {term} alone"),
                };
                Some((Topic::Call, format!("p{} forward {what}", request.partition.range.0)))
            }
            Message::Answer { answer, .. } => Some((Topic::Call, answered(answer, catalog))),
            _ => None,
        };
        self.messages.iter().filter_map(describe).collect()
    }
}

fn answered(answer: &Answer, catalog: &Catalog) -> String {
    match answer {
        Answer::Done(reply) | Answer::Waived(reply) => format!("answer {}", reply.status),
        Answer::Retry { error, .. } => format!("did nothing: {}", error.message),
        Answer::Elsewhere { region, .. } => format!("ask {}", catalog.topology.region_name(*region)),
        Answer::Refer(_) => "ask another replica".into(),
    }
}

fn is_of_election(message: &GroupMessage) -> bool {
    use MessageType::{MsgRequestPreVote, MsgRequestPreVoteResponse, MsgRequestVote, MsgRequestVoteResponse};
    let GroupMessage::Raft { message, .. } = message else { return matches!(message, GroupMessage::Founded) };
    let kind = message.clone().into_raft(0).map(|message| message.msg_type);
    matches!(kind, Some(MsgRequestPreVote | MsgRequestPreVoteResponse | MsgRequestVote | MsgRequestVoteResponse))
}

fn in_group(message: &GroupMessage) -> Option<String> {
    Some(match message {
        GroupMessage::Raft { message, .. } => in_raft(&message.clone().into_raft(0)?)?,
        GroupMessage::Founded => "my replica exists".into(),
        GroupMessage::AskExtent { .. } | GroupMessage::AskStanding { .. } => "where does your log end?".into(),
        GroupMessage::Extent { extent, .. } => format!("my log ends at {}", extent.last_index),
        GroupMessage::Standing { standing, .. } => format!("my log ends at {}", standing.last.index),
        GroupMessage::Piece(piece) | GroupMessage::RefillPiece(piece) => format!("snapshot piece {}", piece.number),
        GroupMessage::PieceStored { number, .. } => format!("stored piece {number}"),
        GroupMessage::MayHaveLost => "we may all have lost entries".into(),
        GroupMessage::Introduce(_) => "make yourself known to a replica in doubt".into(),
        GroupMessage::Quiet { .. } => return None,
        GroupMessage::Flawed => "my rows are damaged".into(),
        GroupMessage::Sound { .. } => "my rows are sound".into(),
        GroupMessage::AskRefill { .. } => "send me your rows".into(),
    })
}

fn in_raft(message: &eraftpb::Message) -> Option<String> {
    let eraftpb::Message { term, index, commit, reject, .. } = *message;
    let verdict = if reject { "refused" } else { "granted" };
    Some(match message.msg_type {
        MessageType::MsgAppend if message.entries.is_empty() => format!("commit {commit}"),
        MessageType::MsgAppend => format!("append {}", joined(message.entries.iter().map(raft_entry))),
        MessageType::MsgAppendResponse if reject => format!("I lack entry {index}"),
        MessageType::MsgAppendResponse => format!("{index} is on my disk"),
        MessageType::MsgRequestPreVote => format!("pre-vote for term {term}?"),
        MessageType::MsgRequestPreVoteResponse => format!("pre-vote {verdict}"),
        MessageType::MsgRequestVote => format!("vote for term {term}?"),
        MessageType::MsgRequestVoteResponse => format!("vote {verdict}"),
        MessageType::MsgTimeoutNow => "take over from me".into(),
        MessageType::MsgReadIndex => "read index?".into(),
        MessageType::MsgReadIndexResp => format!("read index {index}"),
        _ => return None,
    })
}

fn raft_entry(entry: &eraftpb::Entry) -> String {
    let rows: Vec<(&[u8], Option<&[u8]>)> = postcard::from_bytes(&entry.data).unwrap_or_default();
    let is_changed = |table: &&Table| rows.iter().any(|(key, _)| table.holds(key));
    let mut parts: Vec<_> = TABLES_SHOWN.iter().filter(is_changed).map(|table| format!("{table:?}")).collect();
    let progress = rows.iter().find(|(key, _)| Table::Progress.holds(key)).and_then(|(_, row)| *row);
    let progress = progress.and_then(|row| codec::decode::<Progress>(row).ok());
    parts.extend(progress.filter(|progress| progress.split_phase == SplitPhase::Frozen).map(|_| "freeze".into()));
    if parts.is_empty() { entry.index.to_string() } else { format!("{} [{}]", entry.index, parts.join(" ")) }
}

fn between_regions(message: &RegionMessage, catalog: &Catalog) -> Option<String> {
    Some(match message {
        RegionMessage::Order { epoch, order } => match order {
            Order::Fence => format!("fence at epoch {epoch}: where does your log end?"),
            Order::Pull => "pull: send me your log".into(),
            Order::Append(append) if append.entries.is_empty() => {
                format!("nothing after {}; stable {}", lsn(append.after), lsn(append.stable))
            }
            Order::Append(append) => {
                format!("ship {}", joined(append.entries.iter().map(|entry| confirmed_entry(entry, catalog))))
            }
            Order::Undo { .. } | Order::Fork(_) => "undo what my log lacks".into(),
            Order::Seed(piece) => format!("seed piece {}", piece.id.number),
            Order::Standing { .. } => return None,
        },
        RegionMessage::Ack(ack) | RegionMessage::AckIn { ack, .. } if ack.is_repairing => "repairing".into(),
        RegionMessage::Ack(ack) | RegionMessage::AckIn { ack, .. } => {
            format!("have {}, under epoch {}", lsn(ack.position), ack.fence)
        }
        RegionMessage::Superseded { epoch } => format!("epoch {epoch} has begun"),
        RegionMessage::Submit { writes, .. } => {
            format!("submit my write {}", joined(writes.iter().map(|write| write.sequence.to_string())))
        }
        RegionMessage::AskPosition { .. } => "where does your log end?".into(),
        RegionMessage::Position(position) => format!("my log ends at {}", lsn(position.lsn)),
    })
}

fn confirmed_entry(entry: &Entry, catalog: &Catalog) -> String {
    let mut text = match entry.cause {
        Cause::Write { id, .. } => format!("write {} of {}", id.sequence, catalog.topology.region_name(id.origin)),
        cause => format!("{cause:?}").to_lowercase(),
    };
    for version in &entry.items {
        let _ = write!(text, ", {} {:?}", if version.item.is_some() { "put" } else { "delete" }, version.id);
    }
    for table in TABLES_SHOWN.iter().filter(|table| entry.rows.iter().any(|(key, _)| table.holds(key))) {
        let _ = write!(text, ", {table:?} row");
    }
    format!("{} ({text})", lsn(entry.lsn))
}

fn lsn(lsn: Lsn) -> String {
    format!("{}.{}", lsn.epoch(), lsn.index())
}

fn joined(parts: impl Iterator<Item = String>) -> String {
    parts.collect::<Vec<_>>().join(", ")
}
