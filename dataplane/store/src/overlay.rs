//! The steps of some batches on one space, kept in memory over the rows that lie beneath.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::disk::Step;
use crate::view::merge;
use crate::{Direction, KeyRange, Result, Rows, View};

#[derive(Clone, Default)]
pub struct Overlay {
    /// Newer than anything in `cleared`.
    rows: BTreeMap<Bytes, Option<Bytes>>,
    /// No two of them touch.
    cleared: Vec<KeyRange>,
}

impl Overlay {
    pub fn apply(&mut self, step: &Step) {
        match step {
            Step::Set(key, value) => drop(self.rows.insert(key.clone(), value.clone())),
            Step::Rows(rows, _) => self.rows.extend(rows.rows()),
            Step::Clear(range) => {
                self.rows.extract_if(range.bounds(), |_, _| true).for_each(drop);
                let touching =
                    self.cleared.extract_if(.., |other| other.start <= range.end && range.start <= other.end);
                let joined = touching.fold(range.clone(), |joined, other| KeyRange {
                    start: joined.start.min(other.start),
                    end: joined.end.max(other.end),
                });
                self.cleared.push(joined);
            }
        }
    }

    pub fn value(&self, key: &[u8]) -> Option<&Bytes> {
        self.rows.get(key)?.as_ref()
    }

    /// As much of it as a reader of the range needs.
    pub fn part(&self, range: &KeyRange) -> Overlay {
        let rows = self.rows.range(range.bounds()).map(|(key, value)| (key.clone(), value.clone()));
        Overlay { rows: rows.collect(), cleared: self.cleared.clone() }
    }

    /// In an order that has the same effect as the steps that made it.
    pub fn steps(&self) -> impl Iterator<Item = Step> {
        let rows = self.rows.iter().map(|(key, value)| Step::Set(key.clone(), value.clone()));
        self.cleared.iter().cloned().map(Step::Clear).chain(rows)
    }

    /// The parts of the range that are not cleared, ascending. A scan reads no others, so a bad block there is
    /// harmless.
    pub fn uncleared(&self, range: &KeyRange) -> Vec<KeyRange> {
        let mut cleared = Vec::from_iter(&self.cleared);
        cleared.sort_by_key(|range| &range.start);
        let (mut parts, mut rest) = (Vec::new(), range.clone());
        for KeyRange { start, end } in cleared {
            parts.push(rest.clone().before(start.clone()));
            rest = rest.starting_at(end.clone());
        }
        parts.into_iter().chain([rest]).filter(|part| !part.is_empty()).collect()
    }

    /// `base` scans the rows beneath.
    pub fn scan<'a>(&self, range: &KeyRange, direction: Direction, base: impl Fn(&KeyRange) -> Rows<'a>) -> Rows<'a> {
        let mut parts: Vec<_> = self.uncleared(range).iter().map(base).collect();
        if direction == Direction::Backward {
            parts.reverse();
        }
        merge(self.part(range).rows.into_iter(), Box::new(parts.into_iter().flatten()), direction)
    }

    /// `None` if the row is whatever lies beneath.
    pub fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.rows.get(key).cloned().or_else(|| self.cleared.iter().any(|range| range.contains(key)).then_some(None))
    }
}

pub struct Overlaid {
    pub overlay: Overlay,
    pub base: Arc<dyn View>,
}

impl View for Overlaid {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.overlay.get(key).map_or_else(|| self.base.get(key), Ok)
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        self.overlay.scan(range, direction, |part| self.base.scan(part, direction))
    }
}
