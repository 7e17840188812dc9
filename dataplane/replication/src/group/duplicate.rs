//! A second copy of a replica's rows on the same disk, so that two groups can be founded on them at once.
//!
//! It is filled a piece at a time, and every row that is applied meanwhile goes to it too. So once the last piece is
//! there, it equals the original at every moment. It lives in a scratch space, and a restart begins it again.

use orrery_store::{KeyRange, Packed, Result, Row, Space};

use super::log::RaftLog;
use super::snapshot::read_chunk;
use super::{Changes, FOUNDED, Group};
use crate::env::{Env, discard_scratch};
use crate::ids::{GroupId, ReplicaId};
use crate::state::{Applied, Membership, RowChange};

pub struct Duplicate {
    space: u32,
    /// What has not been copied yet.
    remaining: KeyRange,
}

impl Duplicate {
    pub fn mirror(&self, env: &mut Env, rows: &Packed) {
        for (key, value) in rows.rows().filter(|(key, _)| *key < self.remaining.start) {
            env.batch.set(Space::State(self.space), key, value);
        }
    }
}

/// Rows that belong to no replica, until one inherits them.
#[must_use]
pub struct DetachedRows(u32);

impl DetachedRows {
    pub fn discard(self, env: &mut Env) {
        discard_scratch(&mut env.batch, self.0);
    }
}

impl Group {
    pub fn has_begun_duplicate(&self) -> bool {
        self.duplicate.is_some()
    }

    pub fn has_whole_duplicate(&self) -> bool {
        self.duplicate.as_ref().is_some_and(|duplicate| duplicate.remaining.is_empty())
    }

    /// Copies the next rows, and returns them. Call only when everything applied is on the disk.
    pub fn extend_duplicate(&mut self, env: &mut Env, bytes_max: usize) -> Result<Vec<Row>> {
        let duplicate = self.duplicate.get_or_insert_with(|| Duplicate {
            space: env.registry.add_scratch(&mut env.batch),
            remaining: KeyRange::ALL,
        });
        let (rows, is_last) = read_chunk(&*self.view, &duplicate.remaining, bytes_max)?;
        duplicate.remaining = match rows.last().filter(|_| !is_last) {
            Some((key, _)) => KeyRange::ALL.after(key),
            None => KeyRange::ALL.starting_at(KeyRange::ALL.end),
        };
        for (key, value) in &rows {
            env.batch.put(Space::State(duplicate.space), key.clone(), value.clone());
        }
        Ok(rows)
    }

    pub fn discard_duplicate(&mut self, env: &mut Env) {
        if let Some(duplicate) = self.duplicate.take() {
            discard_scratch(&mut env.batch, duplicate.space);
        }
    }

    /// Gives up the rows and their whole duplicate, and is left with one row.
    pub fn divide(&mut self, env: &mut Env, (key, value): Row) -> Option<[DetachedRows; 2]> {
        let duplicate = self.duplicate.take_if(|duplicate| duplicate.remaining.is_empty())?;
        let original = env.registry.vacate(&mut env.batch, &mut self.record);
        env.batch.put(Space::State(self.record.state), key, value);
        self.view = env.disk.live(Space::State(self.record.state));
        self.changes = Changes::replacement();
        self.discard_unaccepted(env);
        self.end_refill(env);
        Some([DetachedRows(original), DetachedRows(duplicate.space)])
    }

    /// Founds a group on rows that every founder has alike, with one of them changed.
    pub fn inherit(
        env: &mut Env,
        (group, id): (GroupId, ReplicaId),
        membership: Membership,
        rows: DetachedRows,
        (key, value): RowChange,
    ) -> Result<Group> {
        let mut record = env.registry.add_replica(&mut env.batch, group, id);
        record.adopt_scratch(&mut env.batch, rows.0);
        env.batch.set(Space::State(record.state), key, value);
        let mut log = RaftLog::open(&*env.disk, record.log, &mut env.batch)?;
        log.restart_from(&mut env.batch, Applied { point: FOUNDED, membership });
        Group::start(env, record, log, Changes::replacement(), true)
    }
}
