//! What the replica sets of one partition say to each other across regions, and how they find each other's leaders.

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_model::{Epk, Lsn, PartitionId, RegionId};
use orrery_store::log::Entry;
use serde::{Deserialize, Serialize};

use super::freshness::Position;
use super::rewind::Stints;
use super::seed::{PieceId, SeedPiece};
use super::state::Epochs;
use super::tentative::Write;
use crate::env::Env;
use crate::ids::NodeId;
use crate::message::Message;
use crate::tuning::millis;

/// After this long without a word from a leader, another replica may have taken its place.
const CONTACT_FRESH: Duration = millis(1_200);
/// After this long a lower term is believed too. The region's disks may have gone back in time.
const TERM_BINDS_FOR: Duration = millis(5_000);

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
    /// An acknowledgement, with the run of the [stint](super::rewind) that its position belongs to.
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

/// A leader's address book.
pub struct Contacts {
    partition: PartitionId,
    own: RegionId,
    term: u64,
    leaders: BTreeMap<RegionId, Contact>,
}

struct Contact {
    node: NodeId,
    term: u64,
    heard_at: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Deposed,
    Known,
    /// It knows nothing of what was sent to the leader before it.
    New,
}

impl Contacts {
    pub fn new(partition: PartitionId, own: RegionId, term: u64) -> Contacts {
        Contacts { partition, own, term, leaders: BTreeMap::new() }
    }

    pub fn hear(&mut self, env: &Env, region: RegionId, node: NodeId, term: u64) -> Sender {
        let known = self.leaders.get(&region).map(|contact| contact.term);
        if known > Some(term) && env.since(self.leaders[&region].heard_at) < TERM_BINDS_FOR {
            return Sender::Deposed;
        }
        self.leaders.insert(region, Contact { node, term, heard_at: env.now });
        if known == Some(term) { Sender::Known } else { Sender::New }
    }

    fn leader(&self, env: &Env, region: RegionId) -> Option<NodeId> {
        let contact = self.leaders.get(&region)?;
        (env.since(contact.heard_at) < CONTACT_FRESH && env.mailbox.is_linked(contact.node)).then_some(contact.node)
    }

    /// Large messages wait for this, so that they are not sent four times.
    pub fn knows_leader(&self, env: &Env, region: RegionId) -> bool {
        self.leader(env, region).is_some()
    }

    /// To the region's leader, or else to all of its replicas.
    pub fn send(&self, env: &mut Env, region: RegionId, body: RegionMessage) {
        let message = Message::Region { partition: self.partition, from: self.own, term: self.term, body };
        if let Some(node) = self.leader(env, region) {
            return env.mailbox.send(node, message);
        }
        for replica in env.catalog.replica_set(self.partition, region).into_iter().flat_map(|set| set.replicas()) {
            env.mailbox.send(replica.node(), message.clone());
        }
    }
}
