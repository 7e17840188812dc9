//! A Raft group's members, and positions in its log.

use bytes::Bytes;
use raft::eraftpb::{ConfState, Snapshot};
use serde::{Deserialize, Serialize};

use crate::ids::ReplicaId;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// Both ascending.
    pub voters: Vec<ReplicaId>,
    pub learners: Vec<ReplicaId>,
    /// The entry that made it so.
    pub index: u64,
}

impl Membership {
    pub fn new(mut voters: Vec<ReplicaId>, mut learners: Vec<ReplicaId>, index: u64) -> Membership {
        voters.sort();
        learners.sort();
        Membership { voters, learners, index }
    }

    pub fn all(&self) -> impl Iterator<Item = ReplicaId> {
        self.voters.iter().chain(&self.learners).copied()
    }

    pub fn same_members(&self, other: &Membership) -> bool {
        self.voters == other.voters && self.learners == other.learners
    }

    /// How many voters always include one of any majority: two of four.
    pub fn read_quorum(&self) -> usize {
        self.voters.len().div_ceil(2)
    }

    pub fn to_conf_state(&self) -> ConfState {
        let ids = |replicas: &[ReplicaId]| replicas.iter().map(|replica| replica.0).collect::<Vec<_>>();
        ConfState::from((ids(&self.voters), ids(&self.learners)))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPoint {
    pub index: u64,
    pub term: u64,
}

impl LogPoint {
    /// Orders logs by their last entries, as Raft's elections do.
    pub fn rank(self) -> (u64, u64) {
        (self.term, self.index)
    }
}

/// How far the replica's rows have followed the log. It is written in the same batch as they are.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Applied {
    pub point: LogPoint,
    pub membership: Membership,
}

impl Applied {
    pub fn to_snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot::default();
        let metadata = snapshot.mut_metadata();
        (metadata.index, metadata.term) = (self.point.index, self.point.term);
        metadata.set_conf_state(self.membership.to_conf_state());
        snapshot
    }
}

pub type RowChange = (Bytes, Option<Bytes>);
