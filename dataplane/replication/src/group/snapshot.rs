//! Copies all of a replica's rows to a member that the log can no longer bring up to date.
//!
//! The rows come from one view of the disk and go, a piece at a time, into a scratch space that no reader knows. Only
//! when all have arrived does Raft hear of the snapshot, and the space goes live in one synced write.
//!
//! A disk that has no room for both copies gives up the old one first, and holds the sender back until that is freed.

use std::sync::Arc;
use std::time::Duration;

use orrery_store::{Direction, KeyRange, Result, Row, Space, View};
use raft::SnapshotStatus;
use raft::eraftpb::{Message, MessageType};

use super::staging::Assembly;
use super::{Changes, Group};
use crate::api::Event;
use crate::env::{Env, discard_scratch};
use crate::ids::ReplicaId;
use crate::message::{GroupMessage, Piece};
use crate::state::Applied;
use crate::tuning::millis;

const RESEND_AFTER: Duration = millis(700);
const GIVE_UP_AFTER: Duration = millis(3_000);
/// How long a receiver without room holds its sender back.
const HOLD_MAX: Duration = millis(60_000);
/// The room that it needs for a piece, in chunks. What the disk has is known only some pieces later.
const ROOM_CHUNKS: u64 = 4;

pub struct Outgoing {
    view: Arc<dyn View>,
    applied: Applied,
    /// The piece that has not been acknowledged.
    piece: Piece,
    /// It was asked for, and Raft knows nothing of it.
    is_refill: bool,
    first_sent: Duration,
    last_sent: Duration,
}

impl Outgoing {
    pub fn index(&self) -> u64 {
        self.applied.point.index
    }

    fn message(&self) -> GroupMessage {
        let piece = Box::new(self.piece.clone());
        if self.is_refill { GroupMessage::RefillPiece(piece) } else { GroupMessage::Piece(piece) }
    }
}

pub struct Incoming {
    transfer: u64,
    space: u32,
    pieces: u64,
    last_heard: Duration,
    last_stored: Duration,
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
        let by_raft = std::mem::take(&mut self.snapshots_wanted).into_iter().map(|to| (to, None));
        let asked = std::mem::take(&mut self.refill.wanted).into_iter().map(|(to, transfer)| (to, Some(transfer)));
        for (to, asked) in by_raft.chain(asked) {
            if asked.is_some() && self.outgoing.get(&to).is_some_and(|outgoing| !outgoing.is_refill) {
                continue;
            }
            tracing::info!(group = %self.record.group, ?to, "sending a snapshot");
            let (term, transfer) = (self.term(), asked.unwrap_or_else(|| env.nonce()));
            let piece = Piece { term, transfer, number: 0, rows: Vec::new(), applied: None };
            let (view, applied, is_refill) = (self.snapshot(env), self.raw.store().applied.clone(), asked.is_some());
            let (first_sent, last_sent) = (env.now, env.now);
            self.outgoing.insert(to, Outgoing { view, applied, piece, is_refill, first_sent, last_sent });
            self.send_next_piece(env, to)?;
        }
        Ok(())
    }

    fn send_next_piece(&mut self, env: &mut Env, to: ReplicaId) -> Result<()> {
        let Some(mut outgoing) = self.outgoing.remove(&to) else { return Ok(()) };
        let piece = &mut outgoing.piece;
        let remaining = piece.rows.last().map_or(KeyRange::ALL, |(key, _)| KeyRange::ALL.after(key));
        let chunk = self.absorb_damage(env, read_chunk(&*outgoing.view, &remaining, env.tuning.chunk_bytes))?;
        let Some((rows, last)) = chunk.filter(|_| self.flaw().is_none()) else {
            self.raw.report_snapshot(to.0, SnapshotStatus::Failure);
            return Ok(());
        };
        (piece.rows, piece.applied) = (rows, last.then(|| outgoing.applied.clone()));
        piece.number += 1;
        (outgoing.first_sent, outgoing.last_sent) = (env.now, env.now);
        self.send(env, to, outgoing.message());
        self.outgoing.insert(to, outgoing);
        Ok(())
    }

    pub(super) fn hear_piece_stored(&mut self, env: &mut Env, from: ReplicaId, stored: (u64, u64)) -> Result<()> {
        let Some(Outgoing { piece, first_sent, .. }) = self.outgoing.get_mut(&from) else { return Ok(()) };
        // The receiver is waiting for room.
        if stored == (piece.transfer, piece.number - 1) {
            *first_sent = env.now;
        }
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
                self.send(env, to, outgoing.message());
            }
            self.outgoing.insert(to, outgoing);
        }
        if self.incoming.as_ref().is_some_and(|incoming| env.since(incoming.last_heard) > GIVE_UP_AFTER) {
            self.discard_unaccepted(env);
        }
    }

    pub(super) fn discard_unaccepted(&mut self, env: &mut Env) {
        if self.incoming.as_ref().is_some_and(|incoming| incoming.accepted.is_none()) {
            self.discard_incoming(env);
        }
    }

    pub(super) fn discard_incoming(&mut self, env: &mut Env) {
        if let Some(incoming) = self.incoming.take() {
            discard_scratch(&mut env.batch, incoming.space);
        }
    }

    pub(super) fn hear_piece(&mut self, env: &mut Env, from: ReplicaId, piece: Piece, is_refill: bool) {
        let Piece { term, transfer, number, rows, applied } = piece;
        let is_expected = if is_refill { self.has_asked_for(transfer) } else { term >= self.term() };
        let is_installing = self.incoming.as_ref().is_some_and(|incoming| incoming.accepted.is_some());
        if !is_expected || is_installing || self.is_in_doubt() {
            return;
        }
        let margin = ROOM_CHUNKS * env.tuning.chunk_bytes as u64;
        // The catalog is small, and a node can do nothing without it.
        let lacks_room =
            |env: &Env, bytes: u64| self.record.group.partition().is_some() && env.room_bytes < bytes + margin;
        let is_first = number == 1 && self.incoming.as_ref().is_none_or(|incoming| incoming.transfer != transfer);
        let must_wait = lacks_room(env, 0);
        if must_wait || (is_first && lacks_room(env, env.disk.bytes_in(Space::State(self.record.state)))) {
            self.give_up_rows(env, is_refill);
        }
        if is_first {
            self.discard_incoming(env);
            self.discard_replay(env);
            let (space, last_heard, last_stored) = (env.registry.add_scratch(&mut env.batch), env.now, env.now);
            self.incoming = Some(Incoming { transfer, space, pieces: 0, last_heard, last_stored, accepted: None });
        }
        let Some(incoming) = self.incoming.as_mut().filter(|incoming| incoming.transfer == transfer) else { return };
        if number == incoming.pieces + 1 && env.since(incoming.last_stored) < HOLD_MAX {
            incoming.last_heard = env.now;
            if !must_wait {
                (incoming.pieces, incoming.last_stored) = (number, env.now);
                rows.into_iter().for_each(|(key, value)| env.batch.put(Space::State(incoming.space), key, value));
            }
        }
        let (space, stored) = (incoming.space, incoming.pieces);
        self.send(env, from, GroupMessage::PieceStored { transfer, number: stored });
        match applied.filter(|_| stored == number) {
            Some(applied) if is_refill => {
                self.incoming = None;
                self.begin_replay(space, applied.point.index);
            }
            Some(applied) => self.offer_snapshot(env, from, term, applied),
            None => {}
        }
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
        self.raw.mut_store().restart_from(&mut env.batch, applied);
        self.assembly = Assembly::default();
        self.adopt_rows(env, space);
    }

    pub(super) fn adopt_rows(&mut self, env: &mut Env, space: u32) {
        self.record.adopt_scratch(&mut env.batch, space);
        self.view = env.disk.live(Space::State(space));
        self.changes = Changes::replacement();
        self.discard_duplicate(env);
        self.end_refill(env);
        env.event(Event::SnapshotInstalled { partition: self.record.group.partition() });
    }
}
