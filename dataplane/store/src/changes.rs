//! The confirmed version of each item, and the order in which those last changed. Tentative writes are not in it,
//! so it reads the same in every region.

use orrery_model::{Epk, Item, Lsn};
use serde::{Deserialize, Serialize};

use crate::{Direction, KeyReader, Result, RowKey, Table, View, codec, items};

/// Stands beside an item that has a tentative version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shadow {
    pub confirmed: Option<Item>,
    /// The newest write of this region to the item. Its verdict removes the shadow.
    pub sequence: u64,
}

pub fn shadow(view: &dyn View, key: &Epk, id: &str) -> Result<Option<Shadow>> {
    view.get(&items::row_key(Table::Shadow, key, id))?.map(|value| codec::decode(&value)).transpose()
}

pub fn confirmed_item(view: &dyn View, key: &Epk, id: &str) -> Result<Option<Item>> {
    shadow(view, key, id)?.map_or_else(|| items::get(view, key, id), |shadow| Ok(shadow.confirmed))
}

pub fn feed_key(lsn: Lsn, key: &Epk, id: &str) -> RowKey {
    Table::Feed.key().number(lsn.0).epk(key).raw(id.as_bytes())
}

/// The confirmed items whose last change lies beyond `lsn`, oldest first.
pub fn changed_after(view: &dyn View, lsn: Lsn) -> impl Iterator<Item = Result<(Lsn, Epk, String)>> {
    let range = Table::Feed.range().starting_at(Table::Feed.key().number(lsn.0.saturating_add(1)));
    view.scan(&range, Direction::Forward).map(|row| {
        let (key, _) = row?;
        let mut reader = KeyReader::new(&key);
        Ok((Lsn(reader.number()?), reader.epk()?, reader.text()?.to_owned()))
    })
}
