//! What the replica sets of one partition say to each other across regions.

use std::time::Duration;

use orrery_model::{Epk, Lsn};
use orrery_store::Row;
use orrery_store::log::Entry;
use serde::{Deserialize, Serialize};

use crate::state::{Epochs, SeedEnd, Stints, Write};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RegionMessage {
    /// Under the authority of the hub of that epoch.
    Order {
        epoch: u32,
        order: Order,
    },
    Ack(Box<Ack>),
    /// To the sender of an order of an earlier epoch.
    Superseded {
        epoch: u32,
    },
    /// Writes for the hub to judge, in the order of their sequence numbers.
    Submit {
        epoch: u32,
        writes: Vec<Write>,
    },
    /// These two pass between any replicas, leaders or not.
    AskPosition {
        probe: u64,
    },
    Position(Position),
    /// An acknowledgement, with the run of the [stint](crate::state::Stints) that its position belongs to.
    AckIn {
        ack: Box<Ack>,
        run: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Heed no earlier hub, and say where you are.
    Fence,
    /// From a hub that is taking over: send me your log. The orders below then flow the other way.
    Pull,
    Append(Append),
    /// Your log has entries that mine does not.
    Undo {
        epochs: Epochs,
        forced_epoch: u32,
    },
    Seed(Box<SeedPiece>),
    /// `Undo`, with what shows a fork within one epoch.
    Fork(Box<Fork>),
    /// What an append would say of the receiver. It goes before a seed.
    Standing {
        floor: u64,
        judged: u64,
    },
}

/// The shape of the sender's log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fork {
    pub epochs: Epochs,
    pub stints: Stints,
    pub last: Lsn,
    pub forced_epoch: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Append {
    /// Rises when the sender goes back, so that it does so once for each gap.
    pub round: u64,
    pub after: Lsn,
    pub entries: Vec<Entry>,
    pub stable: Lsn,
    pub floor: u64,
    /// The receiver's last write that has a verdict.
    pub judged: u64,
}

/// Except for `gap`, it describes committed state.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ack {
    pub fence: u32,
    pub position: Lsn,
    /// The clients' writes up to there.
    pub writes: u64,
    /// The round of an append that did not follow on, and the position that it should have followed.
    pub gap: Option<(u64, Lsn)>,
    pub piece_stored: Option<PieceId>,
    pub is_repairing: bool,
    /// It has undone all that it can, and still has entries that the sender does not.
    pub wants_seed: bool,
    /// None of its writes that may yet be judged was made in ignorance of a delete up to here.
    pub horizon: Lsn,
    /// Of its oldest write without a verdict.
    pub backlog_age: Duration,
    /// Some of the items whose undone versions its change feed may have shown.
    pub reissue: Vec<(Epk, String)>,
}

impl RegionMessage {
    pub fn in_format_1(self) -> Option<RegionMessage> {
        Some(match self {
            RegionMessage::AckIn { ack, .. } => RegionMessage::Ack(ack),
            RegionMessage::Order { order: Order::Standing { .. }, .. } => return None,
            RegionMessage::Order { epoch, order: Order::Fork(fork) } => RegionMessage::Order {
                epoch,
                order: Order::Undo { epochs: fork.epochs, forced_epoch: fork.forced_epoch },
            },
            message => message,
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Position {
    pub probe: u64,
    pub lsn: Lsn,
    /// The answering region's last write.
    pub written: u64,
    /// From a hub that holds its lease: the age of its own view.
    pub hub_age: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PieceId {
    pub transfer: u64,
    pub number: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SeedPiece {
    pub id: PieceId,
    pub rows: Vec<Row>,
    /// On the last piece.
    pub end: Option<SeedEnd>,
}
