//! The rows of a container's indexes: one for each entry that [`Indexer`] gives an item.
//!
//! An entry names its item by rid, so reading the item takes two lookups. The rows of an item with few entries also
//! hold its address, which leaves one. With every path indexed, doing so for all items could double the size of a
//! store.
//!
//! The rows change in the same write as their item, unless that is costly. Then the item joins the [`backlog`].

pub mod backlog;
mod rebuild;

use std::sync::Arc;

use bytes::Bytes;
use orrery_model::Item;
use orrery_model::schema::Container;
use orrery_query::index::{Definition, Few, Indexer};
use parking_lot::Mutex;

pub use self::backlog::{Allowance, Overlay};
use crate::{Direction, KeyRange, Result, Row, Staged, Table, View, codec};

/// The copies of an item's address may add the item's own size divided by this.
const ADDRESSES_DIVISOR: usize = 4;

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
        let Some(row) = view.get(&rebuild::earlier_key())? else { return Ok(Arc::default()) };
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
        allowance: &mut Allowance,
        address: &Bytes,
        (before, after): (Option<&Item>, Option<&Item>),
    ) -> Result<()> {
        if allowance.may_have_backlog && backlog::holds(rows, address)? {
            allowance.note_deferred(None, after);
            return Ok(());
        }
        let earlier = if before.is_some() { self.earlier(rows)? } else { Arc::default() };
        match self.difference(allowance.few(), &earlier, address, (before, after), true) {
            Some(Difference { surplus, missing, value, entries }) => {
                allowance.spend(entries);
                surplus.into_iter().for_each(|entry| rows.delete(entry));
                missing.into_iter().for_each(|entry| rows.put(entry, value.clone()));
            }
            None => backlog::add(rows, allowance, address, (before, after)),
        }
        Ok(())
    }

    /// `None` if either version has more than a few entries. Unless `is_whole`, any entry of `before` may be absent.
    fn difference(
        &self,
        few: Few,
        earlier: &[Indexer],
        address: &Bytes,
        (before, after): (Option<&Item>, Option<&Item>),
        is_whole: bool,
    ) -> Option<Difference> {
        let (wanted, value) = after.map_or(Some(<_>::default()), |item| rows_of(&self.indexer, few, address, item))?;
        let (mut surplus, mut entries) = (Vec::new(), wanted.len());
        let Some(before) = before else { return Some(Difference { surplus, missing: wanted, value, entries }) };
        let mut is_certain = vec![is_whole; wanted.len()];
        for indexer in earlier.iter().chain([&self.indexer]) {
            let ((former, former_value), mut next) = (rows_of(indexer, few, address, before)?, 0);
            entries = entries.max(former.len());
            for entry in former {
                while wanted.get(next).is_some_and(|own| *own < entry) {
                    is_certain[next] = false;
                    next += 1;
                }
                if wanted.get(next) == Some(&entry) { next += 1 } else { surplus.push(entry) }
            }
            is_certain[if former_value == value { next } else { 0 }..].fill(false);
        }
        let missing = wanted.into_iter().zip(is_certain).filter(|(_, is_certain)| !is_certain);
        Some(Difference { surplus, missing: missing.map(|(entry, _)| entry).collect(), value, entries })
    }
}

/// The rows to delete, and those to put with `value`, for an item to have the entries that it should.
#[derive(Debug)]
struct Difference {
    surplus: Vec<Bytes>,
    missing: Vec<Bytes>,
    value: Bytes,
    /// How many the larger version has.
    entries: usize,
}

/// The entries from `start` up to, but without, `end`, each with its item's address or with nothing.
pub fn scan<'a>(
    view: &'a dyn View,
    overlay: &'a Overlay,
    start: &[u8],
    end: &[u8],
    direction: Direction,
) -> impl Iterator<Item = Result<Row>> + use<'a> {
    let range = KeyRange { start: Table::Index.key().raw(start).into(), end: Table::Index.key().raw(end).into() };
    overlay
        .over(view.scan(&range, direction), &range, direction)
        .map(|row| row.map(|(key, address)| (key.slice(1..), address)))
}

/// The keys of an item's rows, and the value of each.
fn rows_of(indexer: &Indexer, few: Few, address: &Bytes, item: &Item) -> Option<(Vec<Bytes>, Bytes)> {
    let keys = indexer.entries_if(few, Table::Index as u8, &item.body, item.rid)?;
    let is_worth_its_room = keys.len() * address.len() <= item.body.len() / ADDRESSES_DIVISOR;
    Some((keys, if is_worth_its_room { address.clone() } else { Bytes::new() }))
}
