//! Tidies the store when writes pause, so that the reads that follow search fewer places.
//!
//! RocksDB merges files only as writes push it to, so a store would stay as its last write left it. Each kind of tidying
//! waits for the writes that pay for it. The newest files are merged after a memtable's worth, which is at worst four
//! times as often as otherwise. All files are merged after half the store's size, as in a bulk load or a refill, which
//! at worst writes each byte twice more. That goes in steps, and is given up when writes resume.

use std::sync::Weak;
use std::time::Duration;

use orrery_store::{RocksDisk, StoreError};

use crate::NodeError;

const INTERVAL: Duration = Duration::from_secs(1);
/// Writes count as paused while an interval has fewer, since heartbeats and leases never quite stop.
const PAUSE_BYTES: u64 = 64 << 10;

#[derive(Debug, PartialEq)]
enum Transition {
    Paused { merges_all: bool },
    Resumed,
}

/// Follows the count of bytes written, from one interval to the next.
#[derive(Default)]
struct Pace {
    written: u64,
    written_when_tidied: u64,
    written_when_merged: u64,
    is_resting: bool,
}

impl Pace {
    fn observe(&mut self, written: u64, memtable_bytes: u64, store_bytes: u64) -> Option<Transition> {
        let is_paused = written - std::mem::replace(&mut self.written, written) < PAUSE_BYTES;
        if is_paused && written - self.written_when_tidied >= memtable_bytes {
            (self.written_when_tidied, self.is_resting) = (written, true);
            let merges_all = written - self.written_when_merged >= store_bytes / 2;
            if merges_all {
                self.written_when_merged = written;
            }
            return Some(Transition::Paused { merges_all });
        }
        (!is_paused && std::mem::take(&mut self.is_resting)).then_some(Transition::Resumed)
    }
}

/// The thread ends when the store has closed.
pub fn spawn(disk: Weak<RocksDisk>) -> Result<(), NodeError> {
    let thread = std::thread::Builder::new().name("rest".into());
    thread.spawn(move || follow(&disk)).map(drop).map_err(NodeError::Thread)
}

fn follow(disk: &Weak<RocksDisk>) {
    let (mut pace, mut merged_until) = (Pace::default(), None);
    loop {
        std::thread::sleep(INTERVAL);
        let Some(disk) = disk.upgrade() else { return };
        merged_until = step(&disk, &mut pace, merged_until).unwrap_or_else(|cause| {
            tracing::warn!(%cause, "the store could not be tidied");
            None
        });
    }
}

/// `merged_until` is how far a merge of all files has come, if one is under way. Returns the same for the next step.
fn step(disk: &RocksDisk, pace: &mut Pace, merged_until: Option<Vec<u8>>) -> Result<Option<Vec<u8>>, StoreError> {
    match pace.observe(disk.state_bytes_written(), disk.memtable_bytes(), disk.state_bytes()?) {
        Some(Transition::Paused { merges_all }) => disk.favour_reads().map(|()| merges_all.then(Vec::new)),
        Some(Transition::Resumed) => disk.favour_writes().map(|()| None),
        None => merged_until.map_or(Ok(None), |from| disk.merge_down(&from)),
    }
}

#[cfg(test)]
mod tests {
    use super::Transition::{Paused, Resumed};
    use super::*;

    const LIGHT: Transition = Paused { merges_all: false };
    const WHOLE: Transition = Paused { merges_all: true };

    /// With a memtable of 1,000 KB and a store of 6,000.
    fn transitions(kilobytes_by_interval: &[u64]) -> Vec<(usize, Transition)> {
        let (mut pace, mut written) = (Pace::default(), 0);
        let observe = |(interval, kilobytes): (usize, &u64)| {
            written += kilobytes << 10;
            Some((interval, pace.observe(written, 1000 << 10, 6000 << 10)?))
        };
        kilobytes_by_interval.iter().enumerate().filter_map(observe).collect()
    }

    #[test]
    fn a_pause_after_a_load_tidies_once_and_the_next_load_ends_the_rest() {
        assert_eq!(transitions(&[0, 900, 900, 1, 0, 1, 900, 900]), [(3, LIGHT), (6, Resumed)]);
    }

    #[test]
    fn bursts_are_tidied_only_once_they_add_up_to_a_memtable() {
        assert_eq!(transitions(&[400, 0, 400, 0, 400, 0, 400, 0]), [(5, LIGHT), (6, Resumed)]);
    }

    #[test]
    fn all_files_are_merged_only_after_writes_of_half_the_store() {
        let expected = [(1, LIGHT), (2, Resumed), (3, WHOLE), (4, Resumed), (5, LIGHT)];
        assert_eq!(transitions(&[2000, 0, 2000, 0, 2000, 0]), expected);
    }
}
