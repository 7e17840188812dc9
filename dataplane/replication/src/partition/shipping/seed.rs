//! Copies a partition's confirmed rows to a region that the log no longer reaches back to.
//!
//! The rows come from one view, a piece at a time, and gather in a table that no reader knows. The region goes on
//! serving and taking writes until the last has arrived. Then a repair puts them in force; its outbox is untouched.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::Lsn;
use orrery_store::changes::Shadow;
use orrery_store::{KeyRange, Result, RowKey, Table, View, codec};

use crate::env::Env;
use crate::group::{Ticket, read_chunk};
use crate::message::{PieceId, SeedPiece};
use crate::partition::ledger::{Ledger, next_rows};
use crate::state::{Goal, Progress, SeedEnd};
use crate::tuning::millis;

const RESEND_AFTER: Duration = millis(1_000);
const GIVE_UP_AFTER: Duration = millis(6_000);

pub fn confirmed_tables() -> KeyRange {
    KeyRange { start: Table::Control.key().into(), end: Table::Tombstone.range().end }
}

pub fn seed_row_key(confirmed_key: &[u8]) -> RowKey {
    Table::Seed.key().raw(confirmed_key)
}

pub struct SeedSender {
    view: Arc<dyn View>,
    end: SeedEnd,
    /// What is left to read, the last first. Shadows follow the items, and correct those that are tentative.
    remaining: Vec<KeyRange>,
    /// The piece that has not been acknowledged.
    piece: SeedPiece,
    read_at: Duration,
    sent_at: Option<Duration>,
}

impl SeedSender {
    pub fn start(env: &mut Env, view: Arc<dyn View>, progress: &Progress) -> Result<SeedSender> {
        let mut seeding = SeedSender {
            view,
            end: SeedEnd { lsn: progress.lsn, judged: progress.judged.clone(), clock: progress.clock },
            remaining: vec![Table::Shadow.range(), confirmed_tables()],
            piece: SeedPiece { id: PieceId { transfer: env.nonce(), number: 0 }, rows: Vec::new(), end: None },
            read_at: env.now,
            sent_at: None,
        };
        seeding.read_next(env)?;
        Ok(seeding)
    }

    pub fn lsn(&self) -> Lsn {
        self.end.lsn
    }

    pub fn awaits(&self, stored: PieceId) -> bool {
        self.piece.id == stored
    }

    pub fn has_failed(&self, env: &Env) -> bool {
        env.since(self.read_at) > GIVE_UP_AFTER
    }

    /// Says whether there was another piece.
    pub fn read_next(&mut self, env: &Env) -> Result<bool> {
        let Some(range) = self.remaining.pop() else { return Ok(false) };
        let (rows, is_last) = read_chunk(&*self.view, &range, env.tuning.chunk_bytes)?;
        self.remaining.extend(rows.last().filter(|_| !is_last).map(|(key, _)| range.after(key)));
        self.piece.id.number += 1;
        (self.piece.rows, self.piece.end) = (rows, self.remaining.is_empty().then(|| self.end.clone()));
        (self.read_at, self.sent_at) = (env.now, None);
        Ok(true)
    }

    pub fn piece_due(&mut self, env: &Env) -> Option<SeedPiece> {
        self.sent_at.is_none_or(|sent_at| env.since(sent_at) > RESEND_AFTER).then(|| {
            self.sent_at = Some(env.now);
            self.piece.clone()
        })
    }
}

/// The receiving side. It lives in the leader's memory, so a new leader starts a transfer over.
#[derive(Default)]
pub struct SeedReceiver {
    /// The last piece that was taken, the proposal that stores it, and when it came.
    taken: Option<(PieceId, Ticket, Duration)>,
    /// How far the rows of an abandoned transfer have been deleted.
    discarded: Bytes,
}

impl SeedReceiver {
    pub fn abandon(&mut self) {
        self.taken = None;
    }

    pub fn stored(&self, ledger: &Ledger) -> Option<PieceId> {
        self.taken.filter(|(_, ticket, _)| ledger.staging.is_applied(*ticket)).map(|(id, ..)| id)
    }

    /// `fork` is the last index that this log shares with the sender's, if it has entries beyond that.
    pub fn hear(&mut self, env: &Env, ledger: &mut Ledger, piece: SeedPiece, fork: Option<u64>) -> Result<()> {
        let PieceId { transfer, number } = piece.id;
        if number == 1 {
            self.taken.take_if(|(id, ..)| id.transfer != transfer);
        }
        let is_next = match self.taken {
            Some((id, ..)) => id.transfer == transfer && id.number + 1 == number,
            None => number == 1 && !ledger.progress().has_seed_rows,
        };
        // No replica can refuse what its leader stores.
        if !is_next || env.full_disk.is_some() {
            return Ok(());
        }
        for (key, value) in piece.rows {
            if Table::Shadow.holds(&key) {
                let confirmed = codec::decode::<Shadow>(&value)?.confirmed;
                ledger
                    .rows()
                    .set(seed_row_key(&Table::Item.key().raw(&key[1..])), confirmed.as_ref().map(codec::encode));
            } else {
                ledger.rows().put(seed_row_key(&key), value);
            }
        }
        ledger.progress_mut().has_seed_rows = true;
        self.taken = Some((piece.id, ledger.ticket(), env.now));
        // The log may have caught up meanwhile, and what it has acknowledged must not be taken back.
        if let Some(end) = piece.end.filter(|end| end.lsn > ledger.progress().lsn || fork.is_some()) {
            tracing::info!(partition = %ledger.partition, "replacing this region's copy with a seed");
            let judged = end.judged.get(&ledger.region).copied().unwrap_or_default();
            ledger.progress_mut().written = ledger.progress().written.max(judged);
            ledger.set_fork(fork);
            ledger.start_repair(Goal::Prune(end));
        }
        Ok(())
    }

    /// Deletes some of the rows of a transfer that did not finish. Not to be called during a repair.
    pub fn clean_up(&mut self, env: &Env, ledger: &mut Ledger) -> Result<()> {
        self.taken.take_if(|(.., heard_at)| env.since(*heard_at) > GIVE_UP_AFTER);
        if self.taken.is_none() && ledger.progress().has_seed_rows {
            let rows = next_rows(&ledger.rows(), &Table::Seed.range().after(&self.discarded))?;
            self.discarded = rows.last().map(|(key, _)| key.clone()).unwrap_or_default();
            ledger.progress_mut().has_seed_rows = !rows.is_empty();
            rows.into_iter().for_each(|(key, _)| ledger.rows().delete(key));
        }
        Ok(())
    }
}
