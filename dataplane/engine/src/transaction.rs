//! Changes to the items of one logical partition, which later steps see and which are kept all together or not at all.

use std::cell::Cell;
use std::collections::BTreeMap;

use orrery_model::document::Document;
use orrery_model::error::substatus;
use orrery_model::patch::{self, Path};
use orrery_model::{Epk, Error, Item, ItemChange, Reply};
use orrery_store::derived::index::Allowance;
use orrery_store::derived::{rids, size};
use orrery_store::{Result, Staged, View, Writes, items};

use crate::context::Context;
use crate::outcome::{Attempt, Outcome};

/// Of the versions that a transaction writes and those that they replace. It must fit one entry of a Raft log.
pub const TRANSACTION_BYTES_MAX: usize = 8 << 20;
pub const LOGICAL_PARTITION_BYTES_MAX: u64 = 20 << 30;

pub(crate) struct Transaction<'a> {
    pub context: &'a Context<'a>,
    pub key: &'a Epk,
    base: &'a dyn View,
    changed: BTreeMap<String, Changed>,
    bytes: usize,
    /// Rows are worked out only for a step that needs more than an item by its id, which most requests never do.
    staged: Writes,
    /// The items that `staged` is behind on, each with the version that it has of them.
    unstaged: BTreeMap<String, Option<Item>>,
    allowance: Allowance,
    /// Counts down, to `None` once a patch has been refused for lack of it.
    patchable_bytes: Option<&'a Cell<Option<usize>>>,
}

struct Changed {
    /// How many other items were changed earlier.
    order: usize,
    before: Option<Item>,
    after: Option<Item>,
    /// Set while only patches have changed the item.
    touched: Option<Vec<Path>>,
}

/// An id and what is stored under it.
pub(crate) struct Slot {
    pub id: String,
    stored: Option<Item>,
    has_expired: bool,
}

impl Slot {
    pub fn live(&self) -> Option<&Item> {
        self.stored.as_ref().filter(|_| !self.has_expired)
    }

    pub fn existing(&self) -> std::result::Result<&Item, Error> {
        self.live()
            .ok_or_else(|| Error::not_found(format!("No item has the id {:?} in this logical partition.", self.id)))
    }
}

impl<'a> Transaction<'a> {
    pub fn new(context: &'a Context<'a>, base: &'a dyn View, key: &'a Epk) -> Transaction<'a> {
        let (changed, staged, unstaged, allowance) = Default::default();
        Transaction { context, key, base, changed, bytes: 0, staged, unstaged, allowance, patchable_bytes: None }
    }

    #[must_use]
    pub fn metered(self, patchable_bytes: &'a Cell<Option<usize>>) -> Transaction<'a> {
        Transaction { patchable_bytes: Some(patchable_bytes), ..self }
    }

    pub fn admit_patch(&self, item: &Item) -> std::result::Result<(), Error> {
        let Some(left) = self.patchable_bytes else { return Ok(()) };
        left.update(|left| left?.checked_sub(item.body.len()));
        left.get().map(drop).ok_or_else(|| Error::internal("The patch must run on a worker."))
    }

    pub fn slot(&self, id: &str) -> Result<Slot> {
        let stored = match self.changed.get(id) {
            Some(changed) => changed.after.clone(),
            None => items::get(self.base, self.key, id)?,
        };
        let has_expired = stored.as_ref().is_some_and(|item| self.context.derived.has_expired(item, self.context.now));
        Ok(Slot { id: id.to_owned(), stored, has_expired })
    }

    pub fn id_of(&mut self, rid: u64) -> Result<Option<String>> {
        let key = self.key;
        rids::find(&self.view()?, key, rid)
    }

    /// The partition as it would be if the transaction ended here.
    pub fn view(&mut self) -> Result<Staged<'_>> {
        let mut rows = Staged::new(self.base, &mut self.staged);
        for (id, before) in std::mem::take(&mut self.unstaged) {
            let after = self.changed.get(&id).and_then(|changed| changed.after.as_ref());
            items::write(
                &mut rows,
                self.context.derived,
                &mut self.allowance,
                (self.key, &id),
                before.as_ref(),
                after,
            )?;
        }
        Ok(rows)
    }

    /// The partition as the transaction found it.
    pub fn base(&self) -> &'a dyn View {
        self.base
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The version that storing the document in the slot would make. It continues the live item, if there is one.
    pub fn version(&self, slot: &Slot, document: Document<'_>) -> std::result::Result<Item, Error> {
        let Context { container, ids, now, .. } = *self.context;
        let definition = &container.settings.partition_key;
        definition.check_values(&document.key_values(definition)?, self.key)?;
        let ttl = document.ttl(container.settings.default_ttl.is_some())?;
        let (rid, etag) = (slot.live().map_or_else(|| ids.rid(), |item| item.rid), ids.etag());
        let body = document.into_body(container.id, rid, etag, now);
        Ok(Item { rid, etag, lineage: etag, written: now, ttl, lsn: <_>::default(), confirmed: <_>::default(), body })
    }

    /// The live items of other ids that hold one of this version's unique keys.
    pub fn unique_clashes(&mut self, id: &str, version: &Item) -> Result<Vec<(String, Item)>> {
        let (Context { derived, now, .. }, key) = (self.context, self.key);
        if !derived.has_unique_keys() {
            return Ok(Vec::new());
        }
        let mut clashes = derived.unique_clashes(&self.view()?, key, id, version)?;
        clashes.retain(|(_, other)| !derived.has_expired(other, *now));
        Ok(clashes)
    }

    /// Refuses a version that takes another item's unique key, or that grows a full logical partition. `replaced` is
    /// the slot whose item it takes the place of.
    pub fn admit(&mut self, replaced: &Slot, version: &Item) -> Attempt<()> {
        if let Some((holder, _)) = self.unique_clashes(&replaced.id, version)?.first() {
            let message = format!("Unique index constraint violation: the item {holder:?} has the same unique key.");
            return Err(Error::conflict(message).into());
        }
        let grows = version.body.len() > length(replaced.stored.as_ref());
        if grows && size::estimated_bytes(self.base, self.key)? >= LOGICAL_PARTITION_BYTES_MAX {
            let message =
                format!("The logical partition has reached its limit of {} GB.", LOGICAL_PARTITION_BYTES_MAX >> 30);
            return Err(Error::forbidden(message).with_substatus(substatus::LOGICAL_PARTITION_FULL).into());
        }
        self.check_room(replaced, Some(version))
    }

    pub fn check_room(&self, slot: &Slot, version: Option<&Item>) -> Attempt<()> {
        if self.bytes_with(slot, version) > TRANSACTION_BYTES_MAX {
            let limit = TRANSACTION_BYTES_MAX >> 20;
            let message =
                format!("One transaction can write and replace {limit} MB of items, and this one would pass that.");
            return Err(Error::new(413, message).into());
        }
        Ok(())
    }

    fn bytes_with(&self, slot: &Slot, version: Option<&Item>) -> usize {
        let stored = length(slot.stored.as_ref());
        let others = if self.changed.contains_key(&slot.id) { self.bytes - stored } else { self.bytes + stored };
        others + length(version)
    }

    /// Checks nothing. `touched` is set by a patch.
    pub fn set(&mut self, slot: Slot, version: Option<Item>, touched: Option<Vec<Path>>) {
        self.bytes = self.bytes_with(&slot, version.as_ref());
        let order = self.changed.len();
        let first = || Changed { order, before: slot.stored.clone(), after: None, touched: Some(Vec::new()) };
        let changed = self.changed.entry(slot.id.clone()).or_insert_with(first);
        changed.after = version;
        changed.touched = changed.touched.take().zip(touched).map(|(earlier, now)| [earlier, now].concat());
        self.unstaged.entry(slot.id).or_insert(slot.stored);
    }

    /// One for each id, in the order in which they were first changed.
    pub fn into_changes(self) -> Vec<ItemChange> {
        let mut changed: Vec<_> = self.changed.into_iter().collect();
        changed.retain(|(_, changed)| changed.before.is_some() || changed.after.is_some());
        changed.sort_unstable_by_key(|(_, changed)| changed.order);
        let net = |(id, Changed { before, after, touched, .. }): (String, Changed)| {
            let patched = before.as_ref().zip(touched).map(|(item, touched)| patch::patched_paths(&item.body, touched));
            ItemChange { id, before, after, patched }
        };
        changed.into_iter().map(net).collect()
    }

    pub fn commit(self, reply: Reply) -> Outcome {
        Outcome { reply, changes: self.into_changes(), removed_conflicts: Vec::new() }
    }
}

fn length(item: Option<&Item>) -> usize {
    item.map_or(0, |item| item.body.len())
}
