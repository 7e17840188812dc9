//! The rows of the logs, which are in memory and in the journal, and as a rule die there.
//!
//! A Raft entry is cut once every replica has it. Only one that a laggard still needs, and the few rows that stay, are
//! there at a [checkpoint](super::checkpoint), which moves them to RocksDB. So a log is never rewritten to free a
//! segment, and the journal stays small however far a replica lags.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::disk::Step;
use crate::overlay::{Overlaid, Overlay};
use crate::{Direction, KeyRange, Result, Rows, Space, View};

pub type Generation = BTreeMap<u32, Overlay>;

#[derive(Default)]
pub struct Logs(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    /// Written since the last checkpoint began.
    young: Generation,
    /// Written before, and on its way to RocksDB.
    frozen: Arc<Generation>,
}

impl Logs {
    /// A step on another kind of space is none of its business.
    pub fn apply(&self, space: Space, step: &Step) {
        if let Space::Log(log) = space {
            self.0.lock().young.entry(log).or_default().apply(step);
        }
    }

    pub fn young_row(&self, log: u32, key: &[u8]) -> Option<Bytes> {
        self.0.lock().young.get(&log)?.value(key).cloned()
    }

    /// What was frozen before must have been thawed.
    pub fn freeze(&self) -> Arc<Generation> {
        let mut generations = self.0.lock();
        generations.frozen = Arc::new(std::mem::take(&mut generations.young));
        generations.frozen.clone()
    }

    /// Call once RocksDB has the frozen rows.
    pub fn thaw(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut self.0.lock().frozen);
    }

    /// Read RocksDB only after this, or rows that move there meanwhile would be in neither.
    fn overlay(&self, log: u32, range: &KeyRange) -> Overlay {
        let generations = self.0.lock();
        let mut overlay = generations.frozen.get(&log).map(|frozen| frozen.part(range)).unwrap_or_default();
        generations
            .young
            .get(&log)
            .into_iter()
            .for_each(|young| young.part(range).steps().for_each(|step| overlay.apply(&step)));
        overlay
    }

    pub fn snapshot(&self, log: u32, base: impl FnOnce() -> Arc<dyn View>) -> Overlaid {
        let overlay = self.overlay(log, &KeyRange::ALL);
        Overlaid { overlay, base: base() }
    }
}

pub struct LiveLog {
    pub logs: Arc<Logs>,
    pub log: u32,
    pub base: Arc<dyn View>,
}

impl View for LiveLog {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let range = KeyRange { start: Bytes::copy_from_slice(key), end: [key, &[0]].concat().into() };
        self.logs.overlay(self.log, &range).get(key).map_or_else(|| self.base.get(key), Ok)
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        self.logs.overlay(self.log, range).scan(range, direction, |part| self.base.scan(part, direction))
    }
}
