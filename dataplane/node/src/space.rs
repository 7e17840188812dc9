//! Keeps the disk from filling up.
//!
//! A replica cannot refuse what its leader sends, and a write reaches every region. So a node that has less than its
//! reserve free tells all the others, and every gateway refuses writes that need room while it hears of one. Deletes
//! go on, and the node compacts its store until they have made room.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use orrery_replication::Input;
use orrery_store::RocksDisk;

use crate::NodeHandle;
use crate::inbox::Entry;

const FILL_BYTES_PER_SECOND_MAX: f64 = 1e9;
const COMPACTION_PAUSE_MIN: Duration = Duration::from_secs(2);
/// The pause after a compaction, as a multiple of the time that it took. It ends early once there may be more to free.
const COMPACTION_PAUSE_FACTOR: u32 = 10;

pub struct SpaceKeeper {
    /// Weak, so that the store closes when replication stops.
    disk: Weak<RocksDisk>,
    /// Runs one compaction and the pause after it.
    compaction: Option<JoinHandle<()>>,
    /// What replication was last told, in whole MiB, so that an idle node is not woken for it.
    told_room: Option<u64>,
}

impl SpaceKeeper {
    pub fn new(disk: Weak<RocksDisk>) -> SpaceKeeper {
        SpaceKeeper { disk, compaction: None, told_room: None }
    }

    /// Returns the time in which writes could use up the room, and so within which to check again.
    pub fn check(&mut self, node: &NodeHandle) -> Duration {
        let room = measure(node);
        if let Some(room) = room.map(|bytes| bytes >> 20 << 20)
            && self.told_room.replace(room) != Some(room)
        {
            node.inbox().push(Entry::Input(Input::Room(room)));
        }
        let full = node.state().disk_full.load(Ordering::Relaxed);
        if full {
            self.compact();
        }
        let catalog = node.catalog();
        // The witness holds no items, so writes do not fill its disk.
        let holds_items = |name: &str| catalog.as_ref().is_some_and(|catalog| catalog.region_of(name).is_some());
        let stops_writes = full && holds_items(node.name());
        let members = catalog.iter().filter(|_| stops_writes).flat_map(|catalog| catalog.node_names());
        node.peers().tell_disk_full(stops_writes, members.filter(|name| *name != node.name()));

        let other = || node.peers().with_full_disks().into_iter().filter(|peer| holds_items(peer)).min();
        let full_node = if stops_writes { Some(node.name().into()) } else { other().map(|peer| peer.to_string()) };
        node.state().full_node.store(full_node.map(Arc::new));
        let seconds = |room: u64| Duration::from_secs_f64(room as f64 / FILL_BYTES_PER_SECOND_MAX);
        room.filter(|_| !full).map_or(Duration::MAX, seconds)
    }

    fn compact(&mut self) {
        if self.compaction.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return;
        }
        let disk = self.disk.clone();
        let compact_and_pause = move || {
            let rows_written = || disk.upgrade().map(|disk| disk.rows_written());
            let (started, written_before) = (Instant::now(), rows_written());
            if let Some(disk) = disk.upgrade() {
                disk.compact();
            }
            let pause_end = Instant::now() + started.elapsed() * COMPACTION_PAUSE_FACTOR;
            std::thread::sleep(COMPACTION_PAUSE_MIN);
            while Instant::now() < pause_end && rows_written() == written_before {
                std::thread::sleep(COMPACTION_PAUSE_MIN);
            }
        };
        self.compaction = std::thread::Builder::new().name("compaction".into()).spawn(compact_and_pause).ok();
    }
}

/// Notes whether this node's disk is nearly full, and returns the bytes that it can take until it is.
fn measure(node: &NodeHandle) -> Option<u64> {
    let state = node.state();
    let was_full = state.disk_full.load(Ordering::Relaxed);
    let volume = state.folder.volume().ok()?;
    let reserve_bytes = state.config.disk_reserve_bytes.unwrap_or(volume.default_reserve_bytes());
    let full = is_full(volume.available_bytes, reserve_bytes, was_full);
    state.disk_full.store(full, Ordering::Relaxed);
    match (was_full, full) {
        (false, true) => tracing::error!(volume.available_bytes, reserve_bytes, "the disk is nearly full"),
        (true, false) => tracing::info!(volume.available_bytes, "the disk has room again"),
        _ => {}
    }
    Some(volume.available_bytes.saturating_sub(reserve_bytes))
}

/// It takes a quarter more than the reserve to resume, so that a log file that comes and goes does not switch writes.
fn is_full(available_bytes: u64, reserve_bytes: u64, was_full: bool) -> bool {
    available_bytes < reserve_bytes.saturating_add(if was_full { reserve_bytes / 4 } else { 0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_resume_only_well_clear_of_the_reserve() {
        let mut full = false;
        let states = [100, 99, 124, 125, 100].map(|available| {
            full = is_full(available, 100, full);
            full
        });
        assert_eq!(states, [false, true, true, false, false]);
        assert!(!is_full(0, 0, true));
    }
}
