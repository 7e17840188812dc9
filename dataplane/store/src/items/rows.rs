//! Where an item's row is, and reading it. The derived tables need no more of items than this.

use orrery_model::{Epk, Item};

use crate::{KeyReader, Result, RowKey, Table, View, codec};

pub fn row_key(table: Table, key: &Epk, id: impl AsRef<[u8]>) -> RowKey {
    table.key().epk(key).raw(id.as_ref())
}

/// The inverse of [`row_key`].
pub fn locate(row_key: &[u8]) -> Result<(Epk, String)> {
    let mut reader = KeyReader::new(row_key);
    Ok((reader.epk()?, reader.text()?.to_owned()))
}

/// Finds an item whether or not it has expired.
pub fn get(view: &dyn View, key: &Epk, id: &str) -> Result<Option<Item>> {
    at(view, &row_key(Table::Item, key, id))
}

/// An item's *address* is the key of its row.
pub fn at(view: &dyn View, address: &[u8]) -> Result<Option<Item>> {
    view.get(address)?.map(|value| codec::decode(&value)).transpose()
}
