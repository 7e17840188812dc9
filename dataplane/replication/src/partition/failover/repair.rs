//! Brings a region's copy of a partition back to a state that the hub's log continues.
//!
//! A repair can be of any size, so it goes in steps, and its place is stored with each. It needs no other region, so a
//! new leader simply carries on. Nothing is served from the partition meanwhile.

use bytes::Bytes;
use orrery_model::{Item, ItemChange};
use orrery_store::log::{Cause, Entry, Logged};
use orrery_store::{Result, Table, View, codec, items};

use crate::api::Event;
use crate::partition::ledger::{Ledger, STEP_MAX, next_rows};
use crate::partition::shipping::{confirmed_tables, seed_row_key};
use crate::state::{Goal, Repair, SeedEnd, Write, outbox_key};

impl Ledger {
    pub fn step_repair(&mut self) -> Result<()> {
        let Some(Repair { goal, cursor }) = self.progress().repair.clone() else { return Ok(()) };
        let at = |goal, cursor| Some(Repair { goal, cursor });
        self.progress_mut().repair = if self.progress().counts.shadows > 0 {
            at(goal, self.hide_tentative(&cursor)?)
        } else {
            match &goal {
                Goal::Hide => self.renumber()?.then_some(Repair { goal, cursor }),
                Goal::Undo { keep, forced_epoch } => {
                    self.undo(*keep, *forced_epoch)?.then_some(Repair { goal, cursor })
                }
                Goal::Prune(_) if self.drop_log()? => at(goal, cursor),
                Goal::Prune(end) => match self.prune(&cursor)? {
                    Some(cursor) => at(goal, cursor),
                    None => at(Goal::Load(end.clone()), Bytes::new()),
                },
                Goal::Load(end) => self.load(&cursor, end)?.and_then(|cursor| at(goal, cursor)),
            }
        };
        Ok(())
    }

    /// Returns the cursor, which is empty again after the last shadow.
    fn hide_tentative(&mut self, cursor: &[u8]) -> Result<Bytes> {
        let mut last = Bytes::new();
        for (row_key, shadow) in next_rows(&self.rows(), &Table::Shadow.range().after(cursor))? {
            let (key, id) = items::locate(&row_key)?;
            self.drop_shadow(&key, &id, codec::decode(&shadow)?)?;
            last = row_key;
        }
        Ok(if self.progress().counts.shadows == 0 { Bytes::new() } else { last })
    }

    /// Says whether entries remain to be undone.
    fn undo(&mut self, keep: u64, forced_epoch: u32) -> Result<bool> {
        for _ in 0..STEP_MAX {
            let index = self.progress().lsn.index();
            if index <= keep.max(self.progress().trimmed) {
                return Ok(false);
            }
            let logged = codec::decode(&self.take_logged(index)?)?;
            self.undo_entry(logged, forced_epoch)?;
            let lsn = self.state().control().map(|control| control.epochs.lsn_at(index - 1)).unwrap_or_default();
            let progress = self.progress_mut();
            progress.lsn = lsn;
            (progress.stable, progress.floor) = (progress.stable.min(lsn), progress.floor.min(lsn.index()));
            if !self.staging.has_room() {
                break;
            }
        }
        Ok(true)
    }

    fn undo_entry(&mut self, logged: Logged, forced_epoch: u32) -> Result<()> {
        let Logged { entry: Entry { lsn, cause, key, items, rows, .. }, items_before, rows_before } = logged;
        let mut changes = Vec::with_capacity(items.len());
        for (version, before) in items.into_iter().zip(items_before) {
            self.set_confirmed(&key, &version.id, before.as_ref())?;
            self.set_row(items::row_key(Table::Reissue, &key, &version.id), Some(Bytes::new()))?;
            changes.push(ItemChange { id: version.id, before, after: version.item, patched: version.patched });
        }
        for ((row_key, _), before) in rows.into_iter().zip(rows_before).rev() {
            self.set_row(row_key, before)?;
        }
        let Cause::Write { id, written, strong } = cause else { return Ok(()) };
        self.progress_mut().judged.insert(id.origin, id.sequence - 1);
        // Under Strong, a write that the new hub lacks was never acknowledged, unless that hub was forced in.
        let is_owed = id.origin == self.region && !(strong && lsn.epoch() >= forced_epoch) && !changes.is_empty();
        if is_owed && self.rows().get(&outbox_key(id.sequence))?.is_none() {
            let mergeable = id.sequence <= self.progress().last_mergeable;
            if self.keys.contains(&key) {
                self.report(Event::Stranded { partition: self.partition });
            }
            self.put_in_outbox(Write { sequence: id.sequence, written, mergeable, key, changes });
        }
        Ok(())
    }

    /// Says whether there was anything to drop.
    fn drop_log(&mut self) -> Result<bool> {
        let (trimmed, last) = (self.progress().trimmed, self.progress().lsn.index());
        for index in (trimmed + 1..=last).take(STEP_MAX) {
            self.take_logged(index)?;
            self.progress_mut().trimmed = index;
        }
        Ok(trimmed < last)
    }

    /// Returns the cursor, or `None` at the end.
    fn prune(&mut self, cursor: &[u8]) -> Result<Option<Bytes>> {
        let rows = next_rows(&self.rows(), &confirmed_tables().after(cursor))?;
        for (key, _) in &rows {
            if self.rows().get(&seed_row_key(key))?.is_none() {
                self.set_confirmed_row(key.clone(), None)?;
            }
        }
        Ok(rows.last().map(|(key, _)| key.clone()))
    }

    /// Returns the cursor, or `None` once the seed is in force.
    fn load(&mut self, cursor: &[u8], end: &SeedEnd) -> Result<Option<Bytes>> {
        let rows = next_rows(&self.rows(), &Table::Seed.range().after(cursor))?;
        for (key, value) in &rows {
            self.set_confirmed_row(key.slice(1..), Some(value.clone()))?;
            self.rows().delete(key.clone());
        }
        if rows.is_empty() {
            self.observe_clock(end.clock);
            self.set_fork(None);
            let progress = self.progress_mut();
            (progress.lsn, progress.trimmed, progress.judged) = (end.lsn, end.lsn.index(), end.judged.clone());
            (progress.stable, progress.floor, progress.has_seed_rows) = Default::default();
            self.report(Event::Reseeded { partition: self.partition });
        }
        Ok(rows.last().map(|(key, _)| key.clone()))
    }

    fn set_confirmed_row(&mut self, row_key: Bytes, value: Option<Bytes>) -> Result<()> {
        if !Table::Item.holds(&row_key) {
            let is_conflict = Table::Conflict.holds(&row_key) || Table::Unresolved.holds(&row_key);
            let replaced =
                self.set_row(row_key, value.clone())?.filter(|own| is_conflict && Some(own) != value.as_ref());
            return replaced.iter().try_for_each(|own| self.rescue_conflict(own));
        }
        if self.rows().get(&row_key)? != value {
            let (key, id) = items::locate(&row_key)?;
            let item: Option<Item> = value.map(|value| codec::decode(&value)).transpose()?;
            let own = self.set_confirmed(&key, &id, item.as_ref())?;
            self.rescue_item(key, id, own, item)?;
        }
        Ok(())
    }
}
