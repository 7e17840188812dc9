//! Keeps the disk from filling up.
//!
//! A replica cannot refuse what its leader sends, and a write reaches every region. So a node that has less than its
//! reserve free tells all the others, and every gateway refuses writes that need room while it hears of one. Deletes
//! go on, and the node compacts its store until they have made room.
//!
//! Deleting takes room before it gives any back, so when little is left replication slows down to let the compaction
//! keep up. When something else takes the rest, the node deletes a file that it keeps for that day, its *ballast*.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use orrery_replication::Input;
use orrery_store::RocksDisk;

use crate::NodeHandle;
use crate::inbox::Entry;
use crate::state::State;

const FILL_BYTES_PER_SECOND_MAX: f64 = 1e9;
const COMPACTION_PAUSE_MIN: Duration = Duration::from_secs(2);
/// The pause after a compaction, as a multiple of the time that it took. It ends early once there may be more to free.
const COMPACTION_PAUSE_FACTOR: u32 = 10;
const BALLAST_BYTES_MAX: u64 = 32 << 20;
const FULL_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Default)]
pub struct SpaceMonitor {
    disk: Weak<RocksDisk>,
    compaction: Option<Compaction>,
    /// What replication was last told. The room is in whole MiB, so that an idle node is not woken for it.
    told_room: Option<u64>,
    told_full: Option<Arc<str>>,
}

struct Compaction {
    thread: JoinHandle<()>,
    rows_before: u64,
    started: Instant,
    ended: Option<Instant>,
}

struct Reading {
    available_bytes: u64,
    reserve_bytes: u64,
    is_full: bool,
}

impl SpaceMonitor {
    /// Returns the time in which writes could use up the room, and so within which to check again.
    pub fn check(&mut self, node: &NodeHandle) -> Duration {
        let state = node.state();
        if !self.disk.ptr_eq(&state.disk()) {
            *self = SpaceMonitor { disk: state.disk(), ..SpaceMonitor::default() };
        }
        let Some(reading) = measure(state) else { return Duration::MAX };
        let room = reading.available_bytes.saturating_sub(reading.reserve_bytes);
        if self.told_room.replace(room >> 20) != Some(room >> 20) {
            node.inbox().push(Entry::Input(Input::Room(room >> 20 << 20)));
        }
        tend_ballast(state, &reading);
        self.compact(state, &reading);
        self.spread_news(node, reading.is_full);
        if reading.is_full { FULL_INTERVAL } else { Duration::from_secs_f64(room as f64 / FILL_BYTES_PER_SECOND_MAX) }
    }

    fn spread_news(&mut self, node: &NodeHandle, is_full: bool) {
        let catalog = node.catalog();
        // The witness holds no items, so writes do not fill its disk.
        let holds_items = |name: &str| catalog.as_ref().is_none_or(|catalog| catalog.region_of(name).is_some());
        let stops_writes = is_full && holds_items(node.name());
        let members = catalog.iter().filter(|_| stops_writes).flat_map(|catalog| catalog.node_names());
        node.peers().tell_disk_full(stops_writes, members.filter(|name| *name != node.name()));

        let other = || node.peers().with_full_disks().into_iter().filter(|peer| holds_items(peer)).min();
        let full_node = if stops_writes { Some(node.name().into()) } else { other() };
        node.state().full_node.store(full_node.as_ref().map(|name| Arc::new(name.to_string())));
        if std::mem::replace(&mut self.told_full, full_node.clone()) != full_node {
            node.inbox().push(Entry::Input(Input::FullDisk(full_node)));
        }
    }

    fn compact(&mut self, state: &State, &Reading { available_bytes, reserve_bytes, is_full }: &Reading) {
        let Some(disk) = self.disk.upgrade() else { return };
        let is_tight = available_bytes < reserve_bytes / 4 * 3;
        let is_running = self.compaction.as_ref().is_some_and(|compaction| !compaction.thread.is_finished());
        state
            .write_bytes_per_second_max
            .store(if is_running && is_tight { reserve_bytes / 4 } else { 0 }, Ordering::Relaxed);
        if is_running {
            return;
        }
        let is_due = self.compaction.as_mut().is_none_or(|last| {
            let ended = *last.ended.get_or_insert_with(Instant::now);
            let has_rested = ended.elapsed() >= COMPACTION_PAUSE_MIN;
            match disk.rows_written() == last.rows_before {
                true => has_rested && ended.elapsed() >= (ended - last.started) * COMPACTION_PAUSE_FACTOR,
                false => has_rested || is_tight,
            }
        });
        // A snapshot may be waiting for the room of the rows that it replaces.
        let is_half_full = || available_bytes < reserve_bytes + disk.state_bytes().unwrap_or_default() * 2;
        let work = match () {
            () if disk.has_cleared_spaces() && is_half_full() => RocksDisk::compact_cleared_spaces,
            () if is_full && is_due => RocksDisk::compact,
            () => return,
        };
        let (rows_before, started) = (disk.rows_written(), Instant::now());
        let thread = std::thread::Builder::new().name("compaction".into()).spawn(move || work(&disk));
        self.compaction = thread.ok().map(|thread| Compaction { thread, rows_before, started, ended: None });
    }
}

fn tend_ballast(state: &State, reading: &Reading) {
    let (wanted, present) = ((reading.reserve_bytes / 2).min(BALLAST_BYTES_MAX), state.folder.ballast_bytes());
    let is_roomy = reading.available_bytes + present > 2 * reading.reserve_bytes + wanted;
    if present > 0 && reading.available_bytes < wanted / 2 {
        tracing::warn!(bytes = present, "deleting the ballast, so that items can still be deleted");
        let _ = state.folder.set_ballast(0);
    } else if present != wanted && is_roomy {
        // A file system that cannot set room aside goes without.
        let _ = state.folder.set_ballast(wanted);
    }
}

/// Also notes whether this node's disk is nearly full.
fn measure(state: &State) -> Option<Reading> {
    let was_full = state.disk_full.load(Ordering::Relaxed);
    let volume = state.folder.volume().ok()?;
    let (available_bytes, reserve_bytes) =
        (volume.available_bytes, state.config.disk_reserve_bytes.unwrap_or(volume.default_reserve_bytes()));
    let is_full = is_full(available_bytes, reserve_bytes, was_full);
    state.disk_full.store(is_full, Ordering::Relaxed);
    match (was_full, is_full) {
        (false, true) => tracing::error!(available_bytes, reserve_bytes, "the disk is nearly full"),
        (true, false) => tracing::info!(available_bytes, "the disk has room again"),
        _ => {}
    }
    Some(Reading { available_bytes, reserve_bytes, is_full })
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
