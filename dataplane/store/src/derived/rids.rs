//! Items by rid, which is the order of their creation.
//!
//! Each item has two rows, written only when it is created or deleted: one orders the whole partition, and the other
//! orders the item's logical partition.

use bytes::Bytes;
use orrery_model::request::Scope;
use orrery_model::{Epk, EpkRange};

use super::change::Change;
use crate::items::rows as item_rows;
use crate::{Direction, KeyReader, Result, Row, RowKey, Staged, Table, View};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    /// Resumes a [`scan`] after this item, in this partition or in those that it splits into.
    pub position: Bytes,
    pub address: Bytes,
    pub rid: u64,
}

pub(super) fn update(rows: &mut Staged<'_>, Change { key, id, address, before, after }: Change<'_>) {
    let (before, after) = (before.map(|item| item.rid), after.map(|item| item.rid));
    if before == after {
        return;
    }
    if let Some(rid) = before {
        rows.delete(by_rid(rid));
        rows.delete(by_key(key, rid));
    }
    if let Some(rid) = after {
        rows.put(by_rid(rid), address.clone());
        rows.put(by_key(key, rid), id.to_owned());
    }
}

/// The value is the item's address.
fn by_rid(rid: u64) -> RowKey {
    Table::Rid.key().number(rid)
}

fn by_key(key: &Epk, rid: u64) -> RowKey {
    Table::KeyRid.key().epk(key).number(rid)
}

/// The id of the item that has this rid, whether or not it has expired.
pub fn find(view: &dyn View, key: &Epk, rid: u64) -> Result<Option<String>> {
    Ok(view.get(&by_key(key, rid))?.map(|id| String::from_utf8_lossy(&id).into_owned()))
}

/// Whether bytes from a client can be a [`Listed::position`].
pub fn is_position(position: &[u8]) -> bool {
    let mut reader = KeyReader::new(position);
    let starts_well = Table::Rid.holds(position) || (Table::KeyRid.holds(position) && reader.epk().is_ok());
    starts_well && reader.number().is_ok() && reader.rest().is_empty()
}

/// The items in a scope, expired ones too, in the order of their creation. Those below a hierarchical prefix come one
/// logical partition after another.
pub fn scan<'a>(
    view: &'a dyn View,
    scope: &Scope,
    after: Option<&[u8]>,
) -> impl Iterator<Item = Result<Listed>> + use<'a> {
    let is_by_key = after.map_or_else(|| is_narrow(scope), |position| Table::KeyRid.holds(position));
    let range = if is_by_key { Table::KeyRid.scope(scope) } else { Table::Rid.range() };
    let in_scope = Table::Item.scope(scope);
    view.scan(&range.after(after.unwrap_or_default()), Direction::Forward)
        .map(|row| read(row?))
        .filter(move |listed| listed.as_ref().map_or(true, |listed| in_scope.contains(&listed.address)))
}

/// The items from the rid `first` on, up or down: those of one logical partition, or else all.
pub fn from<'a>(
    view: &'a dyn View,
    key: Option<&Epk>,
    first: u64,
    direction: Direction,
) -> impl Iterator<Item = Result<Listed>> + use<'a> {
    let table = key.map_or_else(|| Table::Rid.key(), |key| Table::KeyRid.key().epk(key));
    let (first, all) = (table.clone().number(first), table.range());
    let range = if direction == Direction::Forward { all.starting_at(first) } else { all.before(first.raw(&[0])) };
    view.scan(&range, direction).map(|row| read(row?))
}

/// Of the item that has this rid, whether or not it has expired.
pub fn address(view: &dyn View, rid: u64) -> Result<Option<Bytes>> {
    view.get(&by_rid(rid))
}

/// A logical partition, or the keys below a hierarchical prefix, may be a tiny part of the partition.
pub fn is_narrow(scope: &Scope) -> bool {
    match scope {
        Scope::Key(_) => true,
        Scope::Range(range) => !range.min.0.is_empty() && *range == EpkRange::with_prefix(range.min.clone()),
    }
}

fn read((position, value): Row) -> Result<Listed> {
    let mut reader = KeyReader::new(&position);
    let address =
        if Table::Rid.holds(&position) { value } else { item_rows::row_key(Table::Item, &reader.epk()?, value).into() };
    let rid = reader.number()?;
    Ok(Listed { position, address, rid })
}
