//! Compacts the store when writes pause, so that the reads that follow search fewer places.
//!
//! RocksDB merges files only as writes push it to, so a store would stay as its last write left it. Each kind of
//! compaction waits for the writes that pay for it. The newest files are merged after a memtable's worth, which is at
//! worst four times as often as otherwise. All files are merged after half the store's size, as in a bulk load or a
//! refill, which at worst writes each byte twice more. That goes in steps, each of which waits until the node has
//! nothing else to do. The compaction that frees a full disk cannot wait for a pause, and is in `space`.

use std::sync::{Arc, Weak};
use std::time::Duration;

use orrery_store::{RocksDisk, StoreError};

use crate::state::{Phase, State};
use crate::{NodeError, clock};

const INTERVAL: Duration = Duration::from_secs(1);
/// Writes count as paused while an interval has fewer, since heartbeats and leases never quite stop.
const PAUSE_BYTES: u64 = 64 << 10;
/// The processor time of an interval up to which a node is idle. A step takes seconds, and slows the reads beside it.
const IDLE_TIME_MAX: Duration = Duration::from_millis(100);

/// What is known at the end of an interval.
struct Reading {
    written: u64,
    memtable_bytes: u64,
    store_bytes: u64,
    is_idle: bool,
}

#[derive(Debug, PartialEq)]
enum Task {
    FavourReads,
    FavourWrites,
    /// A step of merging all files, from this key on.
    MergeDown(Vec<u8>),
}

/// Follows the count of bytes written, from one interval to the next.
#[derive(Default)]
struct Schedule {
    written: u64,
    written_when_flushed: u64,
    written_when_merged: u64,
    favours_reads: bool,
    /// How far a merge of all files has come, while one is due.
    merged_until: Option<Vec<u8>>,
}

impl Schedule {
    fn observe(&mut self, Reading { written, memtable_bytes, store_bytes, is_idle }: Reading) -> Option<Task> {
        if written - std::mem::replace(&mut self.written, written) >= PAUSE_BYTES {
            return std::mem::take(&mut self.favours_reads).then_some(Task::FavourWrites);
        }
        if written - self.written_when_flushed >= memtable_bytes {
            (self.written_when_flushed, self.favours_reads) = (written, true);
            if written - self.written_when_merged >= store_bytes / 2 {
                (self.written_when_merged, self.merged_until) = (written, Some(Vec::new()));
            }
            return Some(Task::FavourReads);
        }
        self.merged_until.take_if(|_| is_idle).map(Task::MergeDown)
    }
}

/// The thread ends when the node stops.
pub fn spawn(state: Arc<State>) -> Result<(), NodeError> {
    let thread = std::thread::Builder::new().name("idle-compaction".into());
    thread.spawn(move || follow(&state)).map(drop).map_err(NodeError::Thread)
}

fn follow(state: &State) {
    let (mut followed, mut schedule) = (Weak::new(), Schedule::default());
    while state.phase() < Phase::Stopped {
        let used_before = clock::processor_time();
        std::thread::sleep(INTERVAL);
        let is_idle = clock::processor_time() <= used_before + IDLE_TIME_MAX;
        if !std::mem::replace(&mut followed, state.disk()).ptr_eq(&followed) {
            schedule = Schedule::default();
        }
        let Some(disk) = followed.upgrade() else { continue };
        if let Err(cause) = step(&disk, &mut schedule, is_idle) {
            tracing::warn!(%cause, "the store could not be tidied");
        }
    }
}

fn step(disk: &RocksDisk, schedule: &mut Schedule, is_idle: bool) -> Result<(), StoreError> {
    let (written, memtable_bytes) = (disk.state_bytes_written(), disk.memtable_bytes());
    match schedule.observe(Reading { written, memtable_bytes, store_bytes: disk.state_bytes()?, is_idle }) {
        Some(Task::FavourReads) => disk.favour_reads(),
        Some(Task::FavourWrites) => disk.favour_writes(),
        Some(Task::MergeDown(from)) => disk.merge_down(&from).map(|next| schedule.merged_until = next),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each interval is idle (`.`), busy with reads (`r`), or has that many hundreds of KB written. The memtable has
    /// 1,000 KB, and the store 6,000. Returns each one's task: favouring `R`eads or `W`rites, or one of the three steps
    /// of a merge.
    fn tasks(intervals: &str) -> String {
        let (mut schedule, mut written) = (Schedule::default(), 0);
        let observe = |interval: char| {
            written += interval.to_digit(10).map_or(1, |hundreds| u64::from(hundreds) * 100) << 10;
            let is_idle = interval == '.';
            match schedule.observe(Reading { written, memtable_bytes: 1000 << 10, store_bytes: 6000 << 10, is_idle }) {
                Some(Task::FavourReads) => 'R',
                Some(Task::FavourWrites) => 'W',
                Some(Task::MergeDown(from)) => {
                    schedule.merged_until = (from.len() < 2).then(|| vec![0; from.len() + 1]);
                    ['a', 'b', 'c'][from.len()]
                }
                None => '-',
            }
        };
        intervals.chars().map(observe).collect()
    }

    #[test]
    fn a_pause_after_a_load_compacts_once_and_the_next_load_favours_writes_again() {
        assert_eq!(tasks(".99r..99"), "---R--W-");
    }

    #[test]
    fn bursts_are_compacted_only_once_they_add_up_to_a_memtable() {
        assert_eq!(tasks("4.4.4.4."), "-----RW-");
    }

    #[test]
    fn all_files_are_merged_only_after_writes_of_half_the_store() {
        assert_eq!(tasks("99..99.....99.."), "--R-W-Rabc-W-R-");
    }

    #[test]
    fn a_merge_of_all_files_gives_way_to_reads_and_writes_and_then_goes_on() {
        assert_eq!(tasks("9999rr.r1..."), "----R-a-Wbc-");
    }
}
