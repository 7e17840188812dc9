//! Copies all of a replica's rows to a member that the log can no longer bring up to date.
//!
//! The rows come from one view of the disk and go, a piece at a time, into a scratch space that no reader knows. Only
//! when all have arrived does Raft hear of the snapshot, and the space goes live in one synced write.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_store::{Direction, KeyRange, Result, Row, Space, View};
use raft::SnapshotStatus;
use raft::eraftpb::{Message, MessageType};
use serde::{Deserialize, Serialize};

use super::log::Applied;
use super::{Group, GroupMessage, News};
use crate::api::Event;
use crate::env::Env;
use crate::ids::ReplicaId;
use crate::registry::discard_scratch;
use crate::tuning::millis;

const RESEND_AFTER: Duration = millis(700);
const GIVE_UP_AFTER: Duration = millis(3_000);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Piece {
    term: u64,
    transfer: u64,
    number: u64,
    pub rows: Vec<Row>,
    /// On the last piece.
    applied: Option<Applied>,
}

pub struct Outgoing {
    view: Arc<dyn View>,
    applied: Applied,
    /// The piece that has not been acknowledged.
    piece: Piece,
    first_sent: Duration,
    last_sent: Duration,
}

impl Outgoing {
    pub fn index(&self) -> u64 {
        self.applied.point.index
    }
}

pub struct Incoming {
    transfer: u64,
    space: u32,
    pieces: u64,
    last_heard: Duration,
    /// Set once Raft has accepted the snapshot, until it is installed.
    accepted: Option<Applied>,
}

/// Reads about `bytes_max` of rows, and says whether they are the last of the range.
pub fn read_chunk(view: &dyn View, range: &KeyRange, bytes_max: usize) -> Result<(Vec<Row>, bool)> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    for row in view.scan(range, Direction::Forward) {
        if bytes >= bytes_max {
            return Ok((rows, false));
        }
        let (key, value) = row?;
        bytes += key.len() + value.len();
        rows.push((key, value));
    }
    Ok((rows, true))
}

impl Group {
    /// Call only when everything applied is on the disk, so that the view matches the position.
    pub(super) fn start_snapshots(&mut self, env: &mut Env) -> Result<()> {
        for to in std::mem::take(&mut self.snapshots_wanted) {
            tracing::info!(group = %self.record.group, ?to, "sending a snapshot");
            let piece = Piece { term: self.term(), transfer: env.nonce(), number: 0, rows: Vec::new(), applied: None };
            let (view, applied) = (self.snapshot(env), self.raw.store().applied.clone());
            self.outgoing.insert(to, Outgoing { view, applied, piece, first_sent: env.now, last_sent: env.now });
            self.send_next_piece(env, to)?;
        }
        Ok(())
    }

    fn send_next_piece(&mut self, env: &mut Env, to: ReplicaId) -> Result<()> {
        let Some(outgoing) = self.outgoing.get_mut(&to) else { return Ok(()) };
        let piece = &mut outgoing.piece;
        let remaining = piece.rows.last().map_or(KeyRange::ALL, |(key, _)| KeyRange::ALL.after(key));
        let (rows, last) = read_chunk(&*outgoing.view, &remaining, env.tuning.chunk_bytes)?;
        (piece.rows, piece.applied) = (rows, last.then(|| outgoing.applied.clone()));
        piece.number += 1;
        (outgoing.first_sent, outgoing.last_sent) = (env.now, env.now);
        let message = GroupMessage::Piece(Box::new(piece.clone()));
        self.send(env, to, message);
        Ok(())
    }

    pub(super) fn hear_piece_stored(&mut self, env: &mut Env, from: ReplicaId, stored: (u64, u64)) -> Result<()> {
        let Some(Outgoing { piece, .. }) = self.outgoing.get(&from) else { return Ok(()) };
        if stored != (piece.transfer, piece.number) {
            return Ok(());
        }
        if piece.applied.is_none() {
            return self.send_next_piece(env, from);
        }
        self.outgoing.remove(&from);
        self.raw.report_snapshot(from.0, SnapshotStatus::Finish);
        Ok(())
    }

    pub(super) fn tick_snapshots(&mut self, env: &mut Env) {
        for (to, mut outgoing) in std::mem::take(&mut self.outgoing) {
            if env.since(outgoing.first_sent) > GIVE_UP_AFTER {
                self.raw.report_snapshot(to.0, SnapshotStatus::Failure);
                continue;
            }
            if env.since(outgoing.last_sent) > RESEND_AFTER {
                outgoing.last_sent = env.now;
                self.send(env, to, GroupMessage::Piece(Box::new(outgoing.piece.clone())));
            }
            self.outgoing.insert(to, outgoing);
        }
        let abandoned =
            |incoming: &Incoming| incoming.accepted.is_none() && env.since(incoming.last_heard) > GIVE_UP_AFTER;
        if self.incoming.as_ref().is_some_and(abandoned) {
            self.discard_incoming(env);
        }
    }

    pub(super) fn discard_incoming(&mut self, env: &mut Env) {
        if let Some(incoming) = self.incoming.take() {
            discard_scratch(&mut env.applied, incoming.space);
        }
    }

    pub(super) fn hear_piece(&mut self, env: &mut Env, from: ReplicaId, piece: Piece) {
        if piece.term < self.term() || self.incoming.as_ref().is_some_and(|incoming| incoming.accepted.is_some()) {
            return;
        }
        if piece.number == 1 && self.incoming.as_ref().is_none_or(|incoming| incoming.transfer != piece.transfer) {
            self.discard_incoming(env);
            let space = env.registry.add_scratch(&mut env.applied);
            self.incoming =
                Some(Incoming { transfer: piece.transfer, space, pieces: 0, last_heard: env.now, accepted: None });
        }
        let Some(incoming) = self.incoming.as_mut().filter(|incoming| incoming.transfer == piece.transfer) else {
            return;
        };
        if piece.number == incoming.pieces + 1 {
            (incoming.pieces, incoming.last_heard) = (piece.number, env.now);
            for (key, value) in piece.rows {
                env.applied.put(Space::State(incoming.space), key, value);
            }
            if let Some(applied) = piece.applied {
                self.offer_snapshot(env, from, piece.term, applied);
            }
        }
        self.send(env, from, GroupMessage::PieceStored { transfer: piece.transfer, number: piece.number });
    }

    fn offer_snapshot(&mut self, env: &mut Env, from: ReplicaId, term: u64, applied: Applied) {
        let mut message =
            Message { msg_type: MessageType::MsgSnapshot, from: from.0, to: self.id().0, term, ..Message::default() };
        message.set_snapshot(applied.to_snapshot());
        match (self.raw.step(message), self.raw.snap(), &mut self.incoming) {
            (Ok(()), Some(_), Some(incoming)) => incoming.accepted = Some(applied),
            _ => self.discard_incoming(env),
        }
    }

    /// Makes the accepted snapshot the replica's state, in the batch of applied rows.
    pub(super) fn install_snapshot(&mut self, env: &mut Env) {
        let Some(Incoming { space, accepted: Some(applied), .. }) = self.incoming.take() else {
            unreachable!("Raft hears only of snapshots that have arrived whole");
        };
        self.record.adopt_scratch(&mut env.applied, space);
        self.raw.mut_store().restart_from(&mut env.applied, applied);
        self.view = env.disk.live(Space::State(space));
        self.parts = Vec::<Bytes>::new();
        self.news = News::replacement();
        self.discard_duplicate(env);
        env.event(Event::SnapshotInstalled { partition: self.record.group.partition() });
    }
}
