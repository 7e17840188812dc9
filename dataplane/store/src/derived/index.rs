//! The rows of a container's indexes: one for each entry that [`Indexer`] gives an item.
//!
//! An entry names its item by rid, so reading the item takes two lookups. The rows of an item with few entries also hold
//! its address, which leaves one. With every path indexed, doing so for all items could double the size of a store.
//!
//! When the definition changes, a rebuild visits every item in small steps while writes and queries go on. Until it
//! ends, a row lists the *earlier* definitions, and each item has the entries that one of those or the present one
//! gives it. So a write knows every entry that it may have to remove, and a query may use the indexes that all the
//! definitions share: adding one index does not slow the queries that use the others.

use std::sync::Arc;

use bytes::Bytes;
use orrery_model::Item;
use orrery_model::schema::Container;
use orrery_query::index::{Definition, Indexer};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{Direction, KeyRange, Result, Row, RowKey, Staged, Table, View, codec};

/// A step of a rebuild runs on the replication thread.
const STEP_ITEMS_MAX: usize = 128;
const STEP_BYTES_MAX: usize = 256 << 10;
const STEP_SWEPT_MAX: usize = 1024;
/// Each makes writes dearer. When a policy changes more often than this within one rebuild, all rows are swept away.
const EARLIER_MAX: usize = 4;
/// The copies of an item's address may add the item's own size divided by this.
const ADDRESSES_DIVISOR: usize = 4;

/// How far a rebuild has come. Each holds the key of the last row that was dealt with.
#[derive(Serialize, Deserialize)]
enum Progress {
    Sweep(Bytes),
    Items(Bytes),
}

#[derive(Debug)]
pub struct Index {
    indexer: Indexer,
    /// The row of earlier definitions as it was last read, and what it was worked out to.
    earlier: Mutex<(Bytes, Arc<[Indexer]>)>,
}

impl Index {
    pub fn new(container: &Container) -> Index {
        Index { indexer: Indexer::new(Definition::of(&container.settings)), earlier: Mutex::default() }
    }

    pub fn indexer(&self) -> &Indexer {
        &self.indexer
    }

    /// The other definitions whose entries an item may still have. Empty unless a rebuild is under way.
    pub fn earlier(&self, view: &dyn View) -> Result<Arc<[Indexer]>> {
        let Some(row) = view.get(&earlier_key())? else { return Ok(Arc::default()) };
        let mut known = self.earlier.lock();
        if known.0 != row {
            let definitions: Vec<Definition> = codec::decode_json(&row)?;
            *known = (row, definitions.into_iter().map(Indexer::new).collect());
        }
        Ok(known.1.clone())
    }

    pub(super) fn update(
        &self,
        rows: &mut Staged<'_>,
        address: &Bytes,
        before: Option<&Item>,
        after: Option<&Item>,
    ) -> Result<()> {
        let (wanted, value) = after.map(|item| entries(&self.indexer, address, item)).unwrap_or_default();
        let Some(before) = before else {
            wanted.into_iter().for_each(|entry| rows.put(entry, value.clone()));
            return Ok(());
        };
        let mut is_certain = vec![true; wanted.len()];
        for indexer in self.earlier(rows)?.iter().chain([&self.indexer]) {
            let ((former, former_value), mut next) = (entries(indexer, address, before), 0);
            for entry in former {
                while wanted.get(next).is_some_and(|own| *own < entry) {
                    is_certain[next] = false;
                    next += 1;
                }
                if wanted.get(next) == Some(&entry) { next += 1 } else { rows.delete(entry) }
            }
            is_certain[if former_value == value { next } else { 0 }..].fill(false);
        }
        let missing = wanted.into_iter().zip(is_certain).filter(|(_, is_certain)| !is_certain);
        missing.for_each(|(entry, _)| rows.put(entry, value.clone()));
        Ok(())
    }

    pub(super) fn adopt(&self, rows: &mut Staged<'_>, previous: Option<&Index>) -> Result<()> {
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

    /// Says whether work remains.
    pub(super) fn upkeep(&self, rows: &mut Staged<'_>) -> Result<bool> {
        let next = match progress(rows)? {
            None => return Ok(false),
            Some(Progress::Sweep(last)) => {
                Some(sweep(rows, &last)?.map_or(Progress::Items(Bytes::new()), Progress::Sweep))
            }
            Some(Progress::Items(last)) => self.visit_items(rows, &last)?.map(Progress::Items),
        };
        if next.is_none() {
            rows.delete(earlier_key());
        }
        rows.set(progress_key(), next.as_ref().map(codec::encode));
        Ok(next.is_some())
    }

    /// Returns the key after which to go on, unless these items were the last.
    fn visit_items(&self, rows: &mut Staged<'_>, last: &[u8]) -> Result<Option<Bytes>> {
        let (mut items, mut bytes, mut resume) = (Vec::<(Bytes, Item)>::new(), 0, None);
        for row in rows.scan(&Table::Item.range().after(last), Direction::Forward) {
            let (key, value) = row?;
            bytes += value.len();
            items.push((key.clone(), codec::decode(&value)?));
            if items.len() == STEP_ITEMS_MAX || bytes >= STEP_BYTES_MAX {
                resume = Some(key);
                break;
            }
        }
        items.iter().try_for_each(|(address, item)| self.update(rows, address, Some(item), Some(item)))?;
        Ok(resume)
    }
}

/// The entries from `start` up to, but without, `end`, each with its item's address or with nothing.
pub fn scan<'a>(
    view: &'a dyn View,
    start: &[u8],
    end: &[u8],
    direction: Direction,
) -> impl Iterator<Item = Result<Row>> + use<'a> {
    let range = KeyRange { start: Table::Index.key().raw(start).into(), end: Table::Index.key().raw(end).into() };
    view.scan(&range, direction).map(|row| row.map(|(key, address)| (key.slice(1..), address)))
}

/// The keys of an item's rows, and the value of each.
fn entries(indexer: &Indexer, address: &Bytes, item: &Item) -> (Vec<Bytes>, Bytes) {
    let keys = indexer.entries(Table::Index as u8, &item.body, item.rid);
    let is_worth_its_room = keys.len() * address.len() <= item.body.len() / ADDRESSES_DIVISOR;
    (keys, if is_worth_its_room { address.clone() } else { Bytes::new() })
}

fn earlier_key() -> RowKey {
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
