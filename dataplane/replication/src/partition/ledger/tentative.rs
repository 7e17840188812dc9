//! This region's writes that the hub has not confirmed.
//!
//! Each stays in the *outbox*, in its original form, until every member has its verdict. Meanwhile readers see it, and
//! the confirmed version of the item stands behind it as a *shadow*. When the confirmed version moves on underneath,
//! the item has a *clash*: it shows something that its readers may already know to be outdated.

use bytes::Bytes;
use orrery_model::item::ChangeKind;
use orrery_model::{Epk, Item, ItemChange, Timestamp};
use orrery_store::changes::Shadow;
use orrery_store::{Result, Table, changes, codec, items};

use super::{Ledger, etag_of};
use crate::state::{Write, kind_of, outbox_key, read_outbox};

impl Ledger {
    pub fn shadow(&mut self, key: &Epk, id: &str) -> Result<Option<Shadow>> {
        if self.progress().counts.shadows == 0 { Ok(None) } else { changes::shadow(&self.rows(), key, id) }
    }

    fn set_shadow(&mut self, key: &Epk, id: &str, shadow: Option<&Shadow>) -> Result<()> {
        self.set_row(items::row_key(Table::Shadow, key, id), shadow.map(codec::encode)).map(drop)
    }

    fn set_clash(&mut self, key: &Epk, id: &str, clashes: bool) -> Result<()> {
        if clashes || self.progress().counts.clashes > 0 {
            self.set_row(items::row_key(Table::Clash, key, id), clashes.then(Bytes::new))?;
        }
        Ok(())
    }

    pub fn write_tentatively(&mut self, key: &Epk, written: Timestamp, changes: Vec<ItemChange>) -> Result<()> {
        let sequence = self.progress().written + 1;
        for ItemChange { id, before, after, .. } in &changes {
            // A script ran on a snapshot, which the confirmed log may have overtaken since.
            let visible = items::get(&self.rows(), key, id)?;
            if etag_of(visible.as_ref()) != etag_of(before.as_ref()) {
                self.set_clash(key, id, true)?;
            }
            let confirmed = self.shadow(key, id)?.map_or_else(|| visible.clone(), |shadow| shadow.confirmed);
            self.set_shadow(key, id, Some(&Shadow { confirmed, sequence }))?;
            self.show(key, id, visible.as_ref(), after.as_ref())?;
        }
        let progress = self.progress_mut();
        (progress.written, progress.last_mergeable) = (sequence, sequence);
        self.put_in_outbox(Write { sequence, written, mergeable: true, key: key.clone(), changes });
        Ok(())
    }

    pub fn put_in_outbox(&mut self, mut write: Write) {
        // Of a version that was replaced, a verdict needs only the identity.
        for change in write.changes.iter_mut().filter(|change| kind_of(change) == ChangeKind::Replace) {
            change.before.iter_mut().for_each(|before| before.body.clear());
        }
        let progress = self.progress_mut();
        let was_empty = progress.outbox_after >= progress.outbox_last;
        if was_empty || write.sequence <= progress.outbox_after {
            progress.outbox_after = write.sequence - 1;
        }
        if was_empty || write.sequence > progress.outbox_last {
            progress.outbox_last = write.sequence;
        }
        self.rows().put(outbox_key(write.sequence), codec::encode(&write));
    }

    /// Changes the confirmed version behind a tentative one, and returns the one that it replaces.
    pub(super) fn set_shadowed(
        &mut self,
        key: &Epk,
        id: &str,
        mut shadow: Shadow,
        after: Option<&Item>,
    ) -> Result<Option<Item>> {
        let before = std::mem::replace(&mut shadow.confirmed, after.cloned());
        if etag_of(before.as_ref()) != etag_of(after) {
            self.set_clash(key, id, true)?;
        }
        self.set_shadow(key, id, Some(&shadow))?;
        Ok(before)
    }

    /// Called once the entry with the verdict on one of this region's writes has changed the confirmed versions.
    pub(super) fn follow_verdict(&mut self, sequence: u64) -> Result<()> {
        if self.progress().counts.shadows == 0 {
            return Ok(());
        }
        let Write { key, changes, .. } = read_outbox(&self.rows(), sequence)?;
        for ItemChange { id, after, .. } in changes {
            match self.shadow(&key, &id)? {
                Some(shadow) if shadow.sequence <= sequence => self.drop_shadow(&key, &id, shadow)?,
                // Later writes build on this one, so they are sound exactly if it stands.
                Some(shadow) => {
                    self.set_clash(&key, &id, etag_of(shadow.confirmed.as_ref()) != etag_of(after.as_ref()))?
                }
                None => {}
            }
        }
        Ok(())
    }

    /// Shows the confirmed version again.
    pub fn drop_shadow(&mut self, key: &Epk, id: &str, shadow: Shadow) -> Result<()> {
        let visible = items::get(&self.rows(), key, id)?;
        self.show(key, id, visible.as_ref(), shadow.confirmed.as_ref())?;
        self.set_clash(key, id, false)?;
        self.set_shadow(key, id, None)
    }
}
