//! Items whose index rows take too much work for one turn of a lane: they have many values, or costly computed
//! properties. The write stores the item with a *marker*. A worker then makes a [`Plan`], and the leader stages that in
//! slices, the last of which removes the marker. Meanwhile a query works out the item's entries for itself: see
//! [`Overlay`].
//!
//! A marked item has no entries but those of the version in its marker. A plan keeps that true by deleting first, and
//! naming the new version before it puts anything. So it can be dropped at any slice, as it is if the item changes.

use std::collections::BTreeSet;
use std::time::Instant;

use bytes::Bytes;
use orrery_model::Item;
use orrery_query::index::Few;
use serde::{Deserialize, Serialize};

use super::{Difference, Index, rows_of};
use crate::items::rows as items;
use crate::view::merge;
use crate::{Direction, KeyRange, Result, RowKey, Rows, Staged, Table, View, codec};

/// What a lane may spend on the computed properties and composite indexes of one version.
const STEPS_MAX: u64 = 4_000;
/// Once the allowance is spent, only items with this share of the usual bound are indexed at once.
const SMALL_SHARE: usize = 32;
/// Writes wait at a backlog of this size, and one job plans no more.
const FULL: Size = Size { items: 32, bytes: 2 << 20 };
/// Beyond these, a query does without the indexes. Only a region that lags behind the hub's indexing has so much.
const OVERLAID_MAX: Size = Size { items: 256, bytes: 16 << 20 };
const OVERLAID: Few = Few { entries: usize::MAX, steps: 100_000 };

#[derive(Serialize, Deserialize)]
struct Marker {
    version: Option<Item>,
    /// No plan has begun, so the version has all of its entries.
    is_whole: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub items: usize,
    pub bytes: usize,
}

impl Size {
    pub fn is_full(self) -> bool {
        self.reaches(FULL)
    }

    fn reaches(self, bound: Size) -> bool {
        self.items >= bound.items || self.bytes >= bound.bytes
    }

    fn add(&mut self, versions: [Option<&Item>; 2]) {
        self.items += 1;
        self.bytes += versions.into_iter().flatten().map(|item| item.body.len()).sum::<usize>();
    }

    #[must_use]
    pub fn plus(self, other: Size) -> Size {
        Size { items: self.items + other.items, bytes: self.bytes + other.bytes }
    }
}

/// How much indexing the writes of one proposal may do themselves, and what they have left undone.
#[derive(Clone, Debug)]
pub struct Allowance {
    /// Of one version of an item. A proposal has twice as many. `None` defers nothing.
    pub entries_max: Option<usize>,
    /// Clear only while no item is marked. It spares each write a lookup.
    pub may_have_backlog: bool,
    pub deferred: Size,
    spent: usize,
}

impl Allowance {
    pub const ENTRIES_MAX: usize = 2_048;

    pub fn new(entries_max: usize) -> Allowance {
        Allowance { entries_max: Some(entries_max), may_have_backlog: true, deferred: Size::default(), spent: 0 }
    }

    pub fn renew(&mut self) {
        self.spent = 0;
    }

    pub fn is_spent(&self) -> bool {
        self.entries_max.is_some_and(|entries| self.spent >= entries * 2)
    }

    pub(super) fn few(&self) -> Few {
        let share = if self.is_spent() { SMALL_SHARE } else { 1 };
        self.entries_max.map_or(Few::ANY, |entries| Few { entries: entries / share, steps: STEPS_MAX })
    }

    pub(super) fn spend(&mut self, entries: usize) {
        self.spent += entries;
    }

    pub(super) fn note_deferred(&mut self, before: Option<&Item>, after: Option<&Item>) {
        self.deferred.add([before, after]);
        self.may_have_backlog = true;
    }
}

impl Default for Allowance {
    fn default() -> Allowance {
        Allowance::new(Allowance::ENTRIES_MAX)
    }
}

pub fn is_empty(view: &dyn View) -> Result<bool> {
    Ok(view.first(&Table::Unindexed.range())?.is_none())
}

pub(super) fn holds(view: &dyn View, address: &[u8]) -> Result<bool> {
    Ok(view.get(&marker_key(address))?.is_some())
}

pub(super) fn add(
    rows: &mut Staged<'_>,
    allowance: &mut Allowance,
    address: &[u8],
    (before, after): (Option<&Item>, Option<&Item>),
) {
    // The attempt has cost as much.
    allowance.spend(allowance.few().entries);
    allowance.note_deferred(before, after);
    rows.put(marker_key(address), codec::encode(&Marker { version: before.cloned(), is_whole: true }));
}

fn marker_key(address: &[u8]) -> RowKey {
    Table::Unindexed.key().raw(&address[1..])
}

struct Marked {
    address: Bytes,
    marker: Marker,
    item: Option<Item>,
}

fn marked(view: &dyn View) -> impl Iterator<Item = Result<Marked>> {
    view.scan(&Table::Unindexed.range(), Direction::Forward).map(|row| {
        let (key, marker) = row?;
        let address = Bytes::from(Table::Item.key().raw(&key[1..]));
        Ok(Marked { marker: codec::decode(&marker)?, item: items::at(view, &address)?, address })
    })
}

fn have_same_entries(one: Option<&Item>, other: Option<&Item>) -> bool {
    one.map(|item| (item.rid, &item.body)) == other.map(|item| (item.rid, &item.body))
}

/// The rows that take one item out of the backlog. It holds only under the definition that it was made with.
#[derive(Debug)]
pub struct Plan {
    address: Bytes,
    /// The version that it gives the entries of.
    item: Option<Item>,
    /// The marker's row, as the plan expects to find it.
    marker: Bytes,
    has_put: bool,
    left: Difference,
}

impl Plan {
    /// Stages rows until `room` is used up, and says whether the plan is over.
    pub fn stage(&mut self, rows: &mut Staged<'_>, room: &mut usize) -> Result<bool> {
        let key = Bytes::from(marker_key(&self.address));
        let is_current = rows.get(&key)?.is_some_and(|marker| marker == self.marker)
            && have_same_entries(items::at(rows, &self.address)?.as_ref(), self.item.as_ref());
        if !is_current {
            return Ok(true);
        }
        let Difference { surplus, missing, value, .. } = &mut self.left;
        let mut take = |entries: &mut Vec<Bytes>| {
            let taken = entries.split_off(entries.len().saturating_sub(*room));
            *room -= taken.len();
            taken
        };
        take(surplus).into_iter().for_each(|entry| rows.delete(entry));
        take(missing).into_iter().for_each(|entry| rows.put(entry, value.clone()));
        if surplus.is_empty() && missing.is_empty() {
            rows.delete(key);
            return Ok(true);
        }
        let Marker { mut version, is_whole } = codec::decode(&self.marker)?;
        let begins_to_put = surplus.is_empty() && !std::mem::replace(&mut self.has_put, true);
        if begins_to_put {
            version.clone_from(&self.item);
        }
        if is_whole || begins_to_put {
            self.marker = codec::encode(&Marker { version, is_whole: false });
            rows.put(key, self.marker.clone());
        }
        Ok(false)
    }
}

/// What a query reads in place of the stored entries of the marked items.
#[derive(Default)]
pub struct Overlay {
    hidden_rids: BTreeSet<u64>,
    /// Sorted.
    rows: Vec<(Bytes, Option<Bytes>)>,
}

impl Overlay {
    pub(super) fn over<'a>(&'a self, stored: Rows<'a>, range: &KeyRange, direction: Direction) -> Rows<'a> {
        if self.hidden_rids.is_empty() && self.rows.is_empty() {
            return stored;
        }
        let is_hidden =
            |key: &Bytes| key.last_chunk().is_some_and(|rid| self.hidden_rids.contains(&u64::from_be_bytes(*rid)));
        let stored = stored.filter(move |row| !row.as_ref().is_ok_and(|(key, _)| is_hidden(key)));
        let [start, end] = [&range.start, &range.end].map(|bound| self.rows.partition_point(|(key, _)| key < bound));
        let own = self.rows[start.min(end)..end].iter().map(|(key, value)| (key, value));
        merge(own, Box::new(stored), direction)
    }
}

impl Index {
    /// Plans for the first items of the backlog, at least one, and says how much of it is left, up to a full one.
    pub fn plan(&self, view: &dyn View, until: Instant) -> Result<(Vec<Plan>, Size)> {
        let (earlier, mut plans) = (self.earlier(view)?, Vec::new());
        let (mut planned, mut left) = (Size::default(), Size::default());
        for marked in marked(view) {
            let Marked { address, marker, item } = marked?;
            let versions = (marker.version.as_ref(), item.as_ref());
            if left.is_full() {
                break;
            } else if planned.is_full() || (planned.items > 0 && Instant::now() > until) {
                left.add(versions.into());
            } else if let Some(left) = self.difference(Few::ANY, &earlier, &address, versions, marker.is_whole) {
                planned.add(versions.into());
                plans.push(Plan { address, item, marker: codec::encode(&marker), has_put: false, left });
            }
        }
        Ok((plans, left))
    }

    /// For a query of the items in `scope`. `None` if that takes so much that it had better use no index.
    pub fn overlay(&self, view: &dyn View, scope: &KeyRange) -> Result<Option<Overlay>> {
        let (mut overlay, mut size) = (Overlay::default(), Size::default());
        for marked in marked(view) {
            let Marked { address, marker: Marker { version, is_whole }, item } = marked?;
            size.add([version.as_ref(), item.as_ref()]);
            if size.reaches(OVERLAID_MAX) {
                return Ok(None);
            }
            if is_whole && have_same_entries(version.as_ref(), item.as_ref()) {
                continue;
            }
            overlay.hidden_rids.extend(version.map(|item| item.rid));
            if let Some(item) = item.filter(|_| scope.contains(&address)) {
                let Some((keys, value)) = rows_of(&self.indexer, OVERLAID, &address, &item) else { return Ok(None) };
                overlay.rows.extend(keys.into_iter().map(|key| (key, Some(value.clone()))));
            }
        }
        overlay.rows.sort();
        Ok(Some(overlay))
    }
}
