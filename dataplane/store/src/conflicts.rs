//! The conflicts feed.

use orrery_model::Conflict;

use crate::{Direction, Result, RowKey, Table, View, codec};

pub fn row_key(rid: u64) -> RowKey {
    Table::Conflict.key().number(rid)
}

pub fn get(view: &dyn View, rid: u64) -> Result<Option<Conflict>> {
    view.get(&row_key(rid))?.map(|value| codec::decode(&value)).transpose()
}

/// The entries from a rid on, in the order of their rids.
pub fn read_from(view: &dyn View, rid: u64) -> impl Iterator<Item = Result<Conflict>> {
    view.scan(&Table::Conflict.range().starting_at(row_key(rid)), Direction::Forward).map(|row| codec::decode(&row?.1))
}
