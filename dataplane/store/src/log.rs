//! The confirmed log: what the hub decided, in the order that every region applies it.

use bytes::Bytes;
use orrery_model::item::PatchedPath;
use orrery_model::{Epk, Item, Lsn, RegionId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Direction, Result, RowKey, Table, View, codec};

/// The identity of a client's write, which makes sending it again harmless.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteId {
    pub origin: RegionId,
    /// Dense from 1, for each partition and origin.
    pub sequence: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub lsn: Lsn,
    pub confirmed: Timestamp,
    pub cause: Cause,
    /// The logical partition that `items` belong to.
    pub key: Epk,
    pub items: Vec<Version>,
    /// Changes to the confirmed tables other than items.
    pub rows: Vec<(Bytes, Option<Bytes>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    /// The verdict on a client's write. It is logged even when nothing of the write survives.
    Write {
        id: WriteId,
        written: Timestamp,
        strong: bool,
    },
    Expiry,
    /// The work of a procedure or drainer on a conflict, or the removal of a feed entry.
    Resolution,
    /// The present state of an item of which change-feed readers may have seen a version that was undone.
    Reissue,
    /// A change of the partition's control row, or the removal of old tombstones.
    Housekeeping,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub id: String,
    /// `None` deletes.
    pub item: Option<Item>,
    pub patched: Option<Vec<PatchedPath>>,
}

/// An entry as a region keeps it, with the values that it replaced, in the same order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Logged {
    pub entry: Entry,
    pub items_before: Vec<Option<Item>>,
    pub rows_before: Vec<Option<Bytes>>,
}

pub fn row_key(index: u64) -> RowKey {
    Table::Log.key().number(index)
}

pub fn get(view: &dyn View, index: u64) -> Result<Option<Logged>> {
    view.get(&row_key(index))?.map(|value| codec::decode(&value)).transpose()
}

/// The entries that are kept, from an index on.
pub fn read_from(view: &dyn View, index: u64) -> impl Iterator<Item = Result<Logged>> {
    view.scan(&Table::Log.range().starting_at(row_key(index)), Direction::Forward).map(|row| codec::decode(&row?.1))
}
