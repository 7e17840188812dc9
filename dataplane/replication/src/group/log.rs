//! A replica's Raft log, vote and applied position, on disk with the newest entries cached.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use orrery_store::{Batch, Direction, Disk, KeyRange, Result, Space, StoreError, View, codec};
use raft::eraftpb::{Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};

use crate::message::RaftEntry;
use crate::state::{Applied, LogPoint};

const HARD_STATE: &[u8] = &[0];
const CUT: &[u8] = &[1];
/// In a space of its own, which a crash keeps along with the rows. Format 1 had it in the log.
const APPLIED: &[u8] = &[2];
const ENTRY: u8 = 3;

const CACHE_BYTES_MAX: u64 = 4 << 20;

/// How much of a damaged log was still there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Salvage {
    All,
    /// Entries that it may have acknowledged are gone.
    Prefix,
    /// Not even its vote, or how far its rows had come.
    Nothing,
}

pub struct RaftLog {
    number: u32,
    space: Space,
    view: Arc<dyn View>,
    hard_state: HardState,
    pub applied: Applied,
    /// The last entry that is gone. `cut.index <= applied.point.index`.
    cut: LogPoint,
    /// The term and size of each entry after `cut`.
    shapes: VecDeque<(u64, u32)>,
    bytes: u64,
    /// A suffix of the log that includes every entry yet to be applied. Raft panics if it cannot read one of those.
    cache: VecDeque<Entry>,
    cache_bytes: u64,
    /// Raft cannot be told of a failed read, so it is told to try later and the fault is kept for the node.
    fault: Cell<Option<StoreError>>,
}

impl RaftLog {
    pub fn open(disk: &dyn Disk, number: u32, batch: &mut Batch) -> Result<RaftLog> {
        let space = Space::Log(number);
        let view = disk.live(space);
        let (term, vote, commit): (u64, u64, u64) = read_or_default(&*view, HARD_STATE)?;
        let cut: LogPoint = read_or_default(&*view, CUT)?;
        let applied = read_applied(disk, number)?;
        let (mut shapes, mut cache) = (VecDeque::new(), VecDeque::new());
        // From the very start, so that this meets any bad block that a scrub would.
        for row in view.sweep(&KeyRange::ALL) {
            let (key, value) = row?;
            if key <= entry_key(cut.index) {
                continue;
            }
            let entry = Entry::from(codec::decode::<RaftEntry>(&value)?);
            if entry.index != cut.index + 1 + shapes.len() as u64 {
                return Err(StoreError::Bug(format!("a Raft log has a gap before entry {}", entry.index)));
            }
            shapes.push_back((entry.term, size(&entry)));
            cache.extend((entry.index > applied.point.index).then_some(entry));
        }
        let commit = commit.max(applied.point.index);
        // A snapshot can reach the disk just before the term that came with it.
        let (term, vote) = if term < applied.point.term { (applied.point.term, 0) } else { (term, vote) };
        let mut log = RaftLog {
            number,
            space,
            view,
            hard_state: HardState { term, vote, commit, ..HardState::default() },
            applied,
            cut,
            bytes: shapes.iter().map(|(_, size)| u64::from(*size)).sum(),
            shapes,
            cache_bytes: cache.iter().map(|entry| u64::from(size(entry))).sum(),
            cache,
            fault: Cell::new(None),
        };
        // The rows have outlasted the log's record of a snapshot or a founding, or the log has lost its end.
        if log.term(log.applied.point.index) != Ok(log.applied.point.term) {
            log.restart_from(batch, log.applied.clone());
        }
        if log.hard_state.commit > log.last() {
            return Err(StoreError::Bug(format!("a Raft log ends before its committed entry {commit}")));
        }
        Ok(log)
    }

    /// Moves what can be read of a damaged log into an empty space. The entries up to the applied one are not needed.
    pub fn salvage(disk: &dyn Disk, damaged: u32, fresh: u32, batch: &mut Batch) -> Result<(RaftLog, Salvage)> {
        let (view, mut log) = (disk.live(Space::Log(damaged)), RaftLog::open(disk, fresh, batch)?);
        let state = read_or_default::<(u64, u64, u64)>(&*view, HARD_STATE);
        let (Ok((term, vote, _)), Ok(applied)) = (state, read_applied(disk, damaged)) else {
            return Ok((log, Salvage::Nothing));
        };
        let rows = view.scan(&entry_range(applied.point.index + 1, u64::MAX), Direction::Forward);
        let mut salvage = Salvage::All;
        let readable = rows.map_while(|row| {
            let entry = row.and_then(|(_, value)| codec::decode::<RaftEntry>(&value));
            entry.inspect_err(|_| salvage = Salvage::Prefix).ok()
        });
        let follows = |(entry, index): (RaftEntry, u64)| {
            (entry.index == index && entry.term >= applied.point.term).then(|| entry.into())
        };
        let entries = readable.zip(applied.point.index + 1..).map_while(follows).collect();
        (log.hard_state.term, log.hard_state.vote) = (term, vote);
        log.restart_from(batch, applied);
        log.append(batch, entries);
        log.save_hard_state(batch);
        Ok((log, salvage))
    }

    /// The last entry that is gone.
    pub fn cut_index(&self) -> u64 {
        self.cut.index
    }

    /// At least one entry, and about `bytes` of them, from `first` on and up to `last`.
    pub fn read_some(&self, first: u64, last: u64, bytes: usize) -> Result<Vec<Entry>> {
        self.read(first, self.end_of_some(first, last + 1, bytes as u64))
    }

    fn end_of_some(&self, low: u64, high: u64, mut room: u64) -> u64 {
        let wanted = self.shapes.range((low - self.cut.index - 1) as usize..(high - self.cut.index - 1) as usize);
        let count = wanted
            .take_while(|(_, size)| {
                let had_room = room > 0;
                room = room.saturating_sub(u64::from(*size));
                had_room
            })
            .count();
        high.min(low + count.max(1) as u64)
    }

    pub fn check(&self) -> Result<()> {
        self.fault.take().map_or(Ok(()), Err)
    }

    pub fn last(&self) -> u64 {
        self.cut.index + self.shapes.len() as u64
    }

    /// Returns whether the term or the vote has changed.
    pub fn set_hard_state(&mut self, state: &HardState) -> bool {
        let previous = std::mem::replace(&mut self.hard_state, state.clone());
        (previous.term, previous.vote) != (state.term, state.vote)
    }

    pub fn save_hard_state(&self, batch: &mut Batch) {
        let HardState { term, vote, commit, .. } = self.hard_state;
        batch.put(self.space, HARD_STATE, codec::encode(&(term, vote, commit)));
    }

    pub fn save_applied(&self, batch: &mut Batch) {
        batch.put(Space::Applied(self.number), APPLIED, codec::encode(&self.applied));
    }

    /// Replaces whatever the log holds from the first new entry on.
    pub fn append(&mut self, batch: &mut Batch, entries: Vec<Entry>) {
        let Some(first) = entries.first().map(|entry| entry.index) else { return };
        if first <= self.last() {
            batch.clear(self.space, entry_range(first, self.last() + 1));
        }
        while self.last() >= first {
            self.bytes -= self.shapes.pop_back().map_or(0, |(_, size)| u64::from(size));
            self.cache_bytes -= self.cache.pop_back().map_or(0, |entry| u64::from(size(&entry)));
        }
        for entry in entries {
            batch.put(self.space, entry_key(entry.index), codec::encode(&RaftEntry::from(&entry)));
            self.shapes.push_back((entry.term, size(&entry)));
            self.bytes += u64::from(size(&entry));
            self.cache_bytes += u64::from(size(&entry));
            self.cache.push_back(entry);
        }
    }

    /// Empties the log, which now continues from a snapshot or from the founding of the group.
    pub fn restart_from(&mut self, batch: &mut Batch, applied: Applied) {
        if !self.shapes.is_empty() {
            batch.clear(self.space, entry_range(0, u64::MAX));
        }
        self.hard_state.commit = applied.point.index;
        self.hard_state.term = self.hard_state.term.max(applied.point.term);
        (self.cut, self.applied) = (applied.point, applied);
        (self.shapes, self.bytes, self.cache, self.cache_bytes) = Default::default();
        batch.put(self.space, CUT, codec::encode(&self.cut));
        self.save_applied(batch);
    }

    /// Drops applied entries from the cache: those up to `unwanted`, and more if it is too large.
    pub fn evict(&mut self, unwanted: u64) {
        while let Some(entry) = self.cache.front()
            && entry.index <= self.applied.point.index
            && (entry.index <= unwanted || self.cache_bytes > CACHE_BYTES_MAX)
        {
            self.cache_bytes -= u64::from(size(entry));
            self.cache.pop_front();
        }
    }

    pub fn exceeds(&self, entries_max: u64, bytes_max: u64) -> bool {
        self.shapes.len() as u64 > entries_max || self.bytes > bytes_max
    }

    /// Cuts the log until it is within the limits, but not beyond `last_cut`. It never passes the applied position,
    /// whose rows were written earlier and so outlast any crash that the cut does.
    pub fn cut(&mut self, batch: &mut Batch, entries_max: u64, bytes_max: u64, last_cut: u64) {
        let first = self.cut.index + 1;
        while self.exceeds(entries_max, bytes_max)
            && self.cut.index < last_cut.min(self.applied.point.index)
            && let Some((term, size)) = self.shapes.pop_front()
        {
            self.cut = LogPoint { index: self.cut.index + 1, term };
            self.bytes -= u64::from(size);
        }
        if self.cut.index >= first {
            self.evict(self.cut.index);
            batch.clear(self.space, entry_range(first, self.cut.index + 1));
            batch.put(self.space, CUT, codec::encode(&self.cut));
        }
    }

    fn read(&self, low: u64, high: u64) -> Result<Vec<Entry>> {
        let cached_from = self.last() + 1 - self.cache.len() as u64;
        let mut entries = Vec::with_capacity((high - low) as usize);
        if low < cached_from {
            for row in self.view.scan(&entry_range(low, high.min(cached_from)), Direction::Forward) {
                entries.push(codec::decode::<RaftEntry>(&row?.1)?.into());
            }
        }
        let offset = |index: u64| index.saturating_sub(cached_from) as usize;
        entries.extend(self.cache.range(offset(low)..offset(high)).cloned());
        if entries.len() as u64 != high - low {
            return Err(StoreError::Bug(format!("a Raft log lacks entries between {low} and {high}")));
        }
        Ok(entries)
    }
}

impl Storage for RaftLog {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.hard_state.clone(), self.applied.membership.to_conf_state()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.cut.index {
            return Err(StorageError::Compacted.into());
        }
        if high > self.last() + 1 {
            return Err(StorageError::Unavailable.into());
        }
        self.read(low, self.end_of_some(low, high, max_size.into().unwrap_or(u64::MAX))).map_err(|fault| {
            self.fault.set(Some(fault));
            StorageError::LogTemporarilyUnavailable.into()
        })
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match index.checked_sub(self.cut.index) {
            None => Err(StorageError::Compacted.into()),
            Some(0) => Ok(self.cut.term),
            Some(after) => Ok(self.shapes.get(after as usize - 1).ok_or(StorageError::Unavailable)?.0),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.cut.index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    /// Only the position: the rows travel separately, in pieces.
    fn snapshot(&self, _request_index: u64, _to: u64) -> raft::Result<Snapshot> {
        Ok(self.applied.to_snapshot())
    }
}

fn read_applied(disk: &dyn Disk, number: u32) -> Result<Applied> {
    let row = disk.live(Space::Applied(number)).get(APPLIED)?;
    row.map_or_else(|| read_or_default(&*disk.live(Space::Log(number)), APPLIED), |row| codec::decode(&row))
}

fn read_or_default<T: Default + serde::de::DeserializeOwned>(view: &dyn View, key: &[u8]) -> Result<T> {
    view.get(key)?.map_or_else(|| Ok(T::default()), |row| codec::decode(&row))
}

fn size(entry: &Entry) -> u32 {
    entry.data.len() as u32 + 32
}

pub fn entry_key(index: u64) -> Bytes {
    [&[ENTRY], &index.to_be_bytes()[..]].concat().into()
}

fn entry_range(low: u64, high: u64) -> KeyRange {
    KeyRange { start: entry_key(low), end: entry_key(high) }
}
