//! The tables that follow from the items: rids, unique keys, expiry and indexes.
//!
//! They change in the same write as the item, but for the index entries of a costly one. Those that depend on a setting
//! that can change are rebuilt in the background when it does.

mod change;
mod expiry;
pub mod index;
pub mod rids;
pub mod size;
mod unique;

use orrery_model::schema::Container;
use orrery_model::{Epk, Item, Timestamp};

pub(crate) use self::change::Change;
use self::expiry::Expiry;
use self::index::{Allowance, Index};
use self::unique::UniqueKeys;
use crate::{Result, Staged, View};

/// What a container's definition asks to be derived from each item, worked out once.
#[derive(Debug)]
pub struct Derived {
    unique_keys: UniqueKeys,
    expiry: Expiry,
    index: Index,
}

impl Derived {
    pub fn new(container: &Container) -> Derived {
        Derived {
            unique_keys: UniqueKeys::new(&container.settings.unique_keys),
            expiry: Expiry { default_ttl: container.settings.default_ttl },
            index: Index::new(container),
        }
    }

    /// Stages the rows that follow from the change.
    pub(crate) fn update(&self, rows: &mut Staged<'_>, allowance: &mut Allowance, change: Change<'_>) -> Result<()> {
        rids::update(rows, change);
        size::update(rows, change)?;
        self.unique_keys.update(rows, change);
        self.expiry.update(rows, change)?;
        self.index.update(rows, allowance, change.address, (change.before, change.after))
    }

    /// Called when this definition comes into force, before any item is written under it. `previous` is `None` for
    /// a partition that has no items. A definition can also come back, when a failover undoes a change.
    pub fn adopt(&self, rows: &mut Staged<'_>, previous: Option<&Derived>) -> Result<()> {
        if previous.is_some_and(|previous| previous.expiry != self.expiry) {
            expiry::start_rebuild(rows);
        }
        self.index.adopt(rows, previous.map(|previous| &previous.index))
    }

    /// Does a bounded part of the work that `adopt` left, and says whether any remains.
    pub fn upkeep(&self, rows: &mut Staged<'_>, allowance: &mut Allowance) -> Result<bool> {
        Ok(self.expiry.rebuild_step(rows)? | self.index.upkeep(rows, allowance)?)
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    /// Up to `count_max` items that have expired.
    pub fn expired(&self, view: &dyn View, now: Timestamp, count_max: usize) -> Result<Vec<(Epk, String)>> {
        self.expiry.due(view, now, count_max)
    }

    /// When the first item expires.
    pub fn next_expiry(&self, view: &dyn View) -> Result<Option<Timestamp>> {
        self.expiry.next(view)
    }

    pub fn has_unique_keys(&self) -> bool {
        !self.unique_keys.is_empty()
    }

    /// The other items, expired ones too, with which `item` would share a unique key.
    pub fn unique_clashes(&self, view: &dyn View, key: &Epk, id: &str, item: &Item) -> Result<Vec<(String, Item)>> {
        self.unique_keys.clashes(view, key, id, item)
    }

    pub fn has_expired(&self, item: &Item, now: Timestamp) -> bool {
        self.expiry.deadline(item).is_some_and(|deadline| deadline <= now)
    }
}
