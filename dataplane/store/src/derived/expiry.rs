//! Items by the moment at which they expire: (deadline, key, id) → nothing.
//!
//! The table is a queue, and RocksDB steps over deleted rows one by one until it compacts them. So a *head* row holds
//! the key of the first live row, and no scan starts earlier.
//!
//! When the container's default changes, the table is rebuilt in small steps while items go on being written. A sweep
//! deletes every row, and then a backfill adds that of every item. The sweep may delete what a write meanwhile added,
//! but the backfill puts it back; and nothing writes under the old default, so none of its rows outlives the sweep.
//! Readers do not wait for any of this, since they work out an item's deadline from the item.

use bytes::Bytes;
use orrery_model::{Epk, Item, Timestamp};
use serde::{Deserialize, Serialize};

use super::change::Change;
use crate::items::rows as item_rows;
use crate::{Direction, KeyRange, KeyReader, Result, Row, RowKey, Staged, Table, View, codec};

/// A step of a rebuild runs on a lane.
const STEP_ROWS_MAX: usize = 512;
const STEP_BYTES_MAX: usize = 512 << 10;

/// How far a rebuild has come. Each holds the key of the last row that was dealt with.
#[derive(Serialize, Deserialize)]
enum Rebuild {
    Sweep(Bytes),
    Backfill(Bytes),
}

#[derive(Debug, PartialEq)]
pub(super) struct Expiry {
    pub default_ttl: Option<i32>,
}

impl Expiry {
    pub fn deadline(&self, item: &Item) -> Option<Timestamp> {
        let default = self.default_ttl?;
        let seconds = u64::try_from(item.ttl.unwrap_or(default)).ok()?;
        Some(Timestamp(item.written.0.saturating_add(seconds * 1_000_000)))
    }

    pub fn update(&self, rows: &mut Staged<'_>, Change { key, id, before, after, .. }: Change<'_>) -> Result<()> {
        let row_key = |item: &Item| {
            let deadline = self.deadline(item)?;
            Some(Bytes::from(Table::Expiry.key().number(deadline.0).epk(key).raw(id.as_bytes())))
        };
        let (removed, added) = (before.and_then(row_key), after.and_then(row_key));
        if removed == added {
            return Ok(());
        }
        let head = rows.get(&head_key())?;
        if let Some(removed) = &removed {
            rows.delete(removed.clone());
        }
        if let Some(added) = added {
            rows.put(added.clone(), Bytes::new());
            if head.as_ref().is_none_or(|head| added < *head) {
                rows.put(head_key(), added);
                return Ok(());
            }
        }
        if removed.is_some() && removed == head { advance_head(rows) } else { Ok(()) }
    }

    pub fn next(&self, view: &dyn View) -> Result<Option<Timestamp>> {
        let head = self.default_ttl.map(|_| view.get(&head_key())).transpose()?.flatten();
        head.map(|head| KeyReader::new(&head).number().map(Timestamp)).transpose()
    }

    pub fn due(&self, view: &dyn View, now: Timestamp, count_max: usize) -> Result<Vec<(Epk, String)>> {
        if self.default_ttl.is_none() || view.get(&rebuild_key())?.is_some() {
            return Ok(Vec::new());
        }
        let end = Bytes::from(Table::Expiry.key().number(now.0.saturating_add(1)));
        let Some(start) = view.get(&head_key())?.filter(|head| *head < end) else { return Ok(Vec::new()) };
        let locate = |row_key: &[u8]| {
            let mut reader = KeyReader::new(row_key);
            reader.number()?;
            Ok((reader.epk()?, reader.text()?.to_owned()))
        };
        view.scan(&KeyRange { start, end }, Direction::Forward).take(count_max).map(|row| locate(&row?.0)).collect()
    }

    /// Says whether work remains.
    pub fn rebuild_step(&self, rows: &mut Staged<'_>) -> Result<bool> {
        let Some(progress) = rows.get(&rebuild_key())? else { return Ok(false) };
        let next = match codec::decode(&progress)? {
            Rebuild::Sweep(last) => match sweep(rows, &last)? {
                Some(last) => Some(Rebuild::Sweep(last)),
                None => self.default_ttl.map(|_| Rebuild::Backfill(Bytes::new())),
            },
            Rebuild::Backfill(last) => self.backfill(rows, &last)?.map(Rebuild::Backfill),
        };
        rows.set(rebuild_key(), next.as_ref().map(codec::encode));
        Ok(next.is_some())
    }

    fn backfill(&self, rows: &mut Staged<'_>, last: &[u8]) -> Result<Option<Bytes>> {
        let (stored, resume) = next_rows(rows, &Table::Item.range().after(last))?;
        for (row_key, value) in stored {
            let ((key, id), item) = (item_rows::locate(&row_key)?, codec::decode::<Item>(&value)?);
            self.update(rows, Change { key: &key, id: &id, address: &row_key, before: None, after: Some(&item) })?;
        }
        Ok(resume)
    }
}

fn head_key() -> RowKey {
    Table::Upkeep.key().raw(b"eh")
}

/// The row is there only during a rebuild.
fn rebuild_key() -> RowKey {
    Table::Upkeep.key().raw(b"er")
}

/// For when the row that the head names may have been deleted.
fn advance_head(rows: &mut Staged<'_>) -> Result<()> {
    if let Some(head) = rows.get(&head_key())? {
        let first = rows.first(&Table::Expiry.range().starting_at(head))?;
        rows.set(head_key(), first.map(|(key, _)| key));
    }
    Ok(())
}

/// A rebuild that is under way starts again.
pub(super) fn start_rebuild(rows: &mut Staged<'_>) {
    rows.put(rebuild_key(), codec::encode(&Rebuild::Sweep(Bytes::new())));
}

fn sweep(rows: &mut Staged<'_>, last: &[u8]) -> Result<Option<Bytes>> {
    let (swept, resume) = next_rows(rows, &Table::Expiry.range().after(last))?;
    for (key, _) in swept {
        rows.delete(key);
    }
    advance_head(rows)?;
    Ok(resume)
}

/// One step's worth of rows and, unless they are the last, the key after which to go on.
fn next_rows(view: &dyn View, range: &KeyRange) -> Result<(Vec<Row>, Option<Bytes>)> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    for row in view.scan(range, Direction::Forward) {
        let (key, value) = row?;
        bytes += key.len() + value.len();
        rows.push((key.clone(), value));
        if rows.len() == STEP_ROWS_MAX || bytes >= STEP_BYTES_MAX {
            return Ok((rows, Some(key)));
        }
    }
    Ok((rows, None))
}
