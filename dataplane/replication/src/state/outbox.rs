//! The rows of a region's outbox: its own writes, kept until every member region has the verdict on them.

use orrery_model::item::ChangeKind;
use orrery_model::{Epk, ItemChange, Timestamp};
use orrery_store::{Result, RowKey, Table, View, codec};
use serde::{Deserialize, Serialize};

/// A client's write, as its origin made it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Write {
    pub sequence: u64,
    pub written: Timestamp,
    /// False for a write that a failover stranded, which goes to the conflicts feed whatever it meets.
    pub mergeable: bool,
    pub key: Epk,
    pub changes: Vec<ItemChange>,
}

pub fn kind_of(change: &ItemChange) -> ChangeKind {
    match (&change.before, &change.after) {
        (_, None) => ChangeKind::Delete,
        (Some(before), Some(after)) if before.rid == after.rid => ChangeKind::Replace,
        _ => ChangeKind::Create,
    }
}

pub fn outbox_key(sequence: u64) -> RowKey {
    Table::Outbox.key().number(sequence)
}

/// A write that was rightly discarded has no row. It is sent as an empty one, because sequence numbers are dense.
pub fn read_outbox(view: &dyn View, sequence: u64) -> Result<Write> {
    let row = view.get(&outbox_key(sequence))?;
    row.map_or_else(|| Ok(Write { sequence, ..Write::default() }), |row| codec::decode(&row))
}
