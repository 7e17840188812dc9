//! The tables that follow from the items: rids, unique keys, expiry and indexes.

use orrery_model::schema::Container;
use orrery_model::{Epk, Item, Timestamp};

use crate::{Result, Staged, View};

/// What a container's definition asks to be derived from each item, worked out once.
#[derive(Debug)]
pub struct Derived {}

impl Derived {
    pub fn new(_container: &Container) -> Derived {
        Derived {}
    }

    /// Stages the rows that change when `after` replaces `before`.
    pub fn update(
        &self,
        _rows: &mut Staged<'_>,
        _key: &Epk,
        _id: &str,
        _before: Option<&Item>,
        _after: Option<&Item>,
    ) -> Result<()> {
        Ok(())
    }

    /// Called when this definition comes into force, before any item is written under it. `previous` is `None` for
    /// a partition that has no items. A definition can also come back, when a failover undoes a change.
    pub fn adopt(&self, _rows: &mut Staged<'_>, _previous: Option<&Derived>) -> Result<()> {
        Ok(())
    }

    /// Does a bounded part of the work that `adopt` left, and says whether any remains.
    pub fn upkeep(&self, _rows: &mut Staged<'_>) -> Result<bool> {
        Ok(false)
    }

    /// Up to `count_max` items that have expired.
    pub fn expired(&self, _view: &dyn View, _now: Timestamp, _count_max: usize) -> Result<Vec<(Epk, String)>> {
        Ok(Vec::new())
    }

    /// The other items, expired ones too, with which `item` would share a unique key.
    pub fn unique_clashes(&self, _view: &dyn View, _key: &Epk, _id: &str, _item: &Item) -> Result<Vec<(String, Item)>> {
        Ok(Vec::new())
    }

    pub fn has_expired(&self, _item: &Item, _now: Timestamp) -> bool {
        false
    }
}
