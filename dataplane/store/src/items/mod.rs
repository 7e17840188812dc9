//! The items that readers see.

pub(crate) mod rows;

use bytes::Bytes;
use orrery_model::{Epk, Item};

pub use self::rows::{at, get, locate, row_key};
use crate::derived::index::Allowance;
use crate::derived::{Change, Derived};
use crate::{Result, Staged, Table, codec};

/// Replaces `before`, which must be what is stored, and updates the derived tables with it.
pub fn write(
    rows: &mut Staged<'_>,
    derived: &Derived,
    allowance: &mut Allowance,
    (key, id): (&Epk, &str),
    before: Option<&Item>,
    after: Option<&Item>,
) -> Result<()> {
    let address = Bytes::from(row_key(Table::Item, key, id));
    rows.set(address.clone(), after.map(codec::encode));
    derived.update(rows, allowance, Change { key, id, address: &address, before, after })
}
