//! Tidies the store when writes pause, so that the reads that follow search fewer places.
//!
//! RocksDB merges its newest files only once there are four, and a store that stops being written would stay as the
//! last write left it. A tidying waits for a memtable's worth of writes, so at worst that merge runs four times as often.

use std::sync::Weak;
use std::time::Duration;

use orrery_store::RocksDisk;

use crate::NodeError;

const INTERVAL: Duration = Duration::from_secs(1);
/// Writes count as paused while an interval has fewer, since heartbeats and leases never quite stop.
const PAUSE_BYTES: u64 = 64 << 10;

#[derive(Debug, PartialEq)]
enum Transition {
    Paused,
    Resumed,
}

/// Follows the count of bytes written, from one interval to the next.
#[derive(Default)]
struct Pace {
    written: u64,
    written_when_tidied: u64,
    is_resting: bool,
}

impl Pace {
    fn observe(&mut self, written: u64, memtable_bytes: u64) -> Option<Transition> {
        let is_paused = written - std::mem::replace(&mut self.written, written) < PAUSE_BYTES;
        if is_paused && written - self.written_when_tidied >= memtable_bytes {
            (self.written_when_tidied, self.is_resting) = (written, true);
            return Some(Transition::Paused);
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
    let mut pace = Pace::default();
    loop {
        std::thread::sleep(INTERVAL);
        let Some(disk) = disk.upgrade() else { return };
        let outcome = match pace.observe(disk.state_bytes_written(), disk.memtable_bytes()) {
            Some(Transition::Paused) => disk.favour_reads(),
            Some(Transition::Resumed) => disk.favour_writes(),
            None => Ok(()),
        };
        if let Err(cause) = outcome {
            tracing::warn!(%cause, "the store's compaction could not be adjusted");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Transition::{Paused, Resumed};
    use super::*;

    fn transitions(kilobytes_by_interval: &[u64]) -> Vec<(usize, Transition)> {
        let (mut pace, mut written) = (Pace::default(), 0);
        let observe = |(interval, kilobytes): (usize, &u64)| {
            written += kilobytes << 10;
            Some((interval, pace.observe(written, 1000 << 10)?))
        };
        kilobytes_by_interval.iter().enumerate().filter_map(observe).collect()
    }

    #[test]
    fn a_pause_after_a_load_tidies_once_and_the_next_load_ends_the_rest() {
        assert_eq!(transitions(&[0, 900, 900, 1, 0, 1, 900, 900]), [(3, Paused), (6, Resumed)]);
    }

    #[test]
    fn bursts_are_tidied_only_once_they_add_up_to_a_memtable() {
        assert_eq!(transitions(&[400, 0, 400, 0, 400, 0, 400, 0]), [(5, Paused), (6, Resumed)]);
    }
}
