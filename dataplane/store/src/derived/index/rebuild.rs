//! Brings the index rows into line with a new definition.
//!
//! A rebuild visits every item in small steps while writes and queries go on. Until it
//! ends, a row lists the *earlier* definitions, and each item has the entries that one of those or the present one
//! gives it. So a write knows every entry that it may have to remove, and a query may use the indexes that all the
//! definitions share: adding one index does not slow the queries that use the others.

use bytes::Bytes;
use orrery_model::Item;
use orrery_query::index::Definition;
use serde::{Deserialize, Serialize};

use super::{Allowance, Index, backlog};
use crate::{Direction, Result, RowKey, Staged, Table, View, codec};

/// A step runs on a lane.
const STEP_ITEMS_MAX: usize = 128;
const STEP_BYTES_MAX: usize = 256 << 10;
const STEP_SWEPT_MAX: usize = 1024;
/// This leaves most of the backlog to writes.
const STEP_DEFERRED_MAX: usize = 8;
/// Each makes writes dearer. When a policy changes more often than this within one rebuild, all rows are swept away.
const EARLIER_MAX: usize = 4;

/// How far a rebuild has come. Each holds the key of the last row that was dealt with.
#[derive(Serialize, Deserialize)]
enum Progress {
    Sweep(Bytes),
    Items(Bytes),
}

impl Index {
    pub(crate) fn adopt(&self, rows: &mut Staged<'_>, previous: Option<&Index>) -> Result<()> {
        let Some(previous) = previous.filter(|previous| !previous.indexer.agrees_with(&self.indexer)) else {
            return Ok(());
        };
        let (known, mut earlier) = (previous.earlier(rows)?, Vec::new());
        for indexer in known.iter().chain([&previous.indexer]) {
            if !indexer.agrees_with(&self.indexer) && !earlier.contains(indexer.definition()) {
                earlier.push(indexer.definition().clone());
            }
        }
        // An item that a sweep has half passed has some of the entries of a definition that is forgotten.
        let was_sweeping = matches!(progress(rows)?, Some(Progress::Sweep(_)));
        let start = if was_sweeping || earlier.len() > EARLIER_MAX {
            earlier = vec![Definition::disabled()];
            Progress::Sweep(Bytes::new())
        } else {
            Progress::Items(Bytes::new())
        };
        rows.put(earlier_key(), codec::encode_json(&earlier));
        rows.put(progress_key(), codec::encode(&start));
        Ok(())
    }

    /// Says whether work remains. It waits for the backlog, whose items may have entries of the earlier definitions,
    /// and may have had some of their new ones swept.
    pub(crate) fn upkeep(&self, rows: &mut Staged<'_>, allowance: &mut Allowance) -> Result<bool> {
        let next = match progress(rows)? {
            None => return Ok(false),
            Some(_) if allowance.may_have_backlog && !backlog::is_empty(rows)? => return Ok(true),
            Some(Progress::Sweep(last)) => {
                Some(sweep(rows, &last)?.map_or(Progress::Items(Bytes::new()), Progress::Sweep))
            }
            Some(Progress::Items(last)) => self.visit_items(rows, allowance, &last)?.map(Progress::Items),
        };
        if next.is_none() {
            rows.delete(earlier_key());
        }
        rows.set(progress_key(), next.as_ref().map(codec::encode));
        Ok(next.is_some())
    }

    /// Returns the key after which to go on, unless these items were the last and none of them was deferred.
    fn visit_items(&self, rows: &mut Staged<'_>, allowance: &mut Allowance, last: &[u8]) -> Result<Option<Bytes>> {
        let (mut items, mut bytes, mut is_more) = (Vec::<(Bytes, Item)>::new(), 0, false);
        for row in rows.scan(&Table::Item.range().after(last), Direction::Forward) {
            let (key, value) = row?;
            bytes += value.len();
            items.push((key, codec::decode(&value)?));
            if items.len() == STEP_ITEMS_MAX || bytes >= STEP_BYTES_MAX {
                is_more = true;
                break;
            }
        }
        let deferred_before = allowance.deferred.items;
        for (address, item) in &items {
            self.update(rows, allowance, address, (Some(item), Some(item)))?;
            is_more |= allowance.deferred.items > deferred_before;
            if allowance.is_spent() || allowance.deferred.items == deferred_before + STEP_DEFERRED_MAX {
                return Ok(Some(address.clone()));
            }
        }
        Ok(items.pop().map(|(address, _)| address).filter(|_| is_more))
    }
}

pub(super) fn earlier_key() -> RowKey {
    Table::Upkeep.key().raw(b"ie")
}

fn progress_key() -> RowKey {
    Table::Upkeep.key().raw(b"ip")
}

fn progress(view: &dyn View) -> Result<Option<Progress>> {
    view.get(&progress_key())?.map(|row| codec::decode(&row)).transpose()
}

/// It may delete what a write meanwhile added, but the visit of the items then puts that back.
fn sweep(rows: &mut Staged<'_>, last: &[u8]) -> Result<Option<Bytes>> {
    let found = rows.scan(&Table::Index.range().after(last), Direction::Forward).take(STEP_SWEPT_MAX);
    let keys: Vec<Bytes> = found.map(|row| row.map(|(key, _)| key)).collect::<Result<_>>()?;
    keys.iter().for_each(|key| rows.delete(key.clone()));
    Ok(keys.get(STEP_SWEPT_MAX - 1).cloned())
}
