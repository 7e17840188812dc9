//! Ordered rows as a reader sees them, with or without writes that have not reached the disk.

use std::borrow::Borrow;
use std::collections::{BTreeMap, VecDeque};
use std::iter::Peekable;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Result;

pub type Row = (Bytes, Bytes);
pub type Rows<'a> = Box<dyn Iterator<Item = Result<Row>> + 'a>;

pub trait View: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_>;

    /// A forward scan of rows that will not be wanted again soon, and so should push nothing out of a cache.
    fn sweep(&self, range: &KeyRange) -> Rows<'_> {
        self.scan(range, Direction::Forward)
    }

    fn first(&self, range: &KeyRange) -> Result<Option<Row>> {
        self.scan(range, Direction::Forward).next().transpose()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

/// The keys from `start` up to, but without, `end`. Empty when `start >= end`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRange {
    pub start: Bytes,
    pub end: Bytes,
}

impl KeyRange {
    /// Every row: no key starts with 0xFF.
    pub const ALL: KeyRange = KeyRange { start: Bytes::new(), end: Bytes::from_static(&[0xFF]) };

    pub fn prefix(prefix: impl Into<Bytes>) -> KeyRange {
        let start = prefix.into();
        let Some(last) = start.iter().rposition(|&byte| byte != 0xFF) else {
            return KeyRange { start, ..KeyRange::ALL };
        };
        let mut end = start[..=last].to_vec();
        end[last] += 1;
        KeyRange { start, end: end.into() }
    }

    /// The part of this range from `key` on.
    #[must_use]
    pub fn starting_at(self, key: impl Into<Bytes>) -> KeyRange {
        KeyRange { start: self.start.max(key.into()), end: self.end }
    }

    /// The part of this range beyond `key`.
    #[must_use]
    pub fn after(self, key: &[u8]) -> KeyRange {
        self.starting_at([key, &[0]].concat())
    }

    /// The part of this range below `key`.
    #[must_use]
    pub fn before(self, key: impl Into<Bytes>) -> KeyRange {
        KeyRange { start: self.start, end: self.end.min(key.into()) }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        (&self.start[..]..&self.end[..]).contains(&key)
    }

    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    /// For `BTreeMap::range`, which panics on an inverted range.
    pub(crate) fn bounds(&self) -> (Bound<Bytes>, Bound<Bytes>) {
        (Bound::Included(self.start.clone().min(self.end.clone())), Bound::Excluded(self.end.clone()))
    }
}

/// Rows to put, or with `None` to delete.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Writes {
    rows: BTreeMap<Bytes, Option<Bytes>>,
    bytes: usize,
}

impl Writes {
    pub fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        self.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        self.rows.insert(key, value);
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&Bytes, &Option<Bytes>)> {
        self.rows.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// An upper bound: a row that was set twice counts twice.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn over<'a>(&'a self, base: Rows<'a>, range: &KeyRange, direction: Direction) -> Rows<'a> {
        merge(self.rows.range(range.bounds()), base, direction)
    }
}

/// A view with one set of writes on top, to which more can be added.
pub struct Staged<'a> {
    base: &'a dyn View,
    writes: &'a mut Writes,
}

impl<'a> Staged<'a> {
    pub fn new(base: &'a dyn View, writes: &'a mut Writes) -> Staged<'a> {
        Staged { base, writes }
    }

    pub fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.writes.set(key.into(), Some(value.into()));
    }

    pub fn delete(&mut self, key: impl Into<Bytes>) {
        self.writes.set(key.into(), None);
    }

    pub fn set(&mut self, key: impl Into<Bytes>, value: Option<Bytes>) {
        self.writes.set(key.into(), value);
    }
}

impl View for Staged<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.writes.rows.get(key).map_or_else(|| self.base.get(key), |value| Ok(value.clone()))
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        self.writes.over(self.base.scan(range, direction), range, direction)
    }
}

/// A view with several sets of writes on top, the oldest first.
pub struct Layered {
    pub base: Arc<dyn View>,
    pub layers: VecDeque<Writes>,
}

impl View for Layered {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let newest = self.layers.iter().rev().find_map(|layer| layer.rows.get(key));
        newest.map_or_else(|| self.base.get(key), |value| Ok(value.clone()))
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        self.layers.iter().fold(self.base.scan(range, direction), |rows, layer| layer.over(rows, range, direction))
    }
}

/// `own` must ascend. Its rows hide those of `base` that have the same keys.
pub(crate) fn merge<'a, Key, Value>(
    own: impl DoubleEndedIterator<Item = (Key, Value)> + 'a,
    base: Rows<'a>,
    direction: Direction,
) -> Rows<'a>
where
    Key: Borrow<Bytes> + 'a,
    Value: Borrow<Option<Bytes>> + 'a,
{
    match direction {
        Direction::Forward => Box::new(Merge { own: own.peekable(), base: base.peekable(), direction }),
        Direction::Backward => Box::new(Merge { own: own.rev().peekable(), base: base.peekable(), direction }),
    }
}

struct Merge<'a, Own: Iterator> {
    own: Peekable<Own>,
    base: Peekable<Rows<'a>>,
    direction: Direction,
}

impl<Key: Borrow<Bytes>, Value: Borrow<Option<Bytes>>, Own: Iterator<Item = (Key, Value)>> Iterator for Merge<'_, Own> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        loop {
            let Some(key) = self.own.peek().map(|(key, _)| key.borrow()) else { return self.base.next() };
            match self.base.peek() {
                Some(Ok((base_key, _))) if base_key == key => drop(self.base.next()),
                Some(Ok((base_key, _))) if (base_key < key) != (self.direction == Direction::Forward) => {}
                Some(_) => return self.base.next(),
                None => {}
            }
            let (key, value) = self.own.next()?;
            if let Some(value) = value.borrow() {
                return Some(Ok((key.borrow().clone(), value.clone())));
            }
        }
    }
}
