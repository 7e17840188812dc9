//! Rids the store of a bad block once no replica needs what was in it, and says in status what waits for a person.

use std::sync::Weak;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use orrery_replication::{Call, Input, spaces_in_use};
use orrery_store::RocksDisk;

use crate::NodeHandle;
use crate::inbox::Entry;
use crate::state::Phase;

/// Before another rewrite, as a multiple of the time that it took.
const PAUSE_FACTOR: u32 = 10;
const PAUSE_MIN: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct StoreRepair {
    disk: Weak<RocksDisk>,
    background_failures: u64,
    needs_rewrite: bool,
    /// Runs one rewrite, and the pause after it.
    rewrite: Option<JoinHandle<()>>,
    told: Vec<String>,
}

impl StoreRepair {
    pub fn check(&mut self, node: &NodeHandle) {
        let (state, name) = (node.state(), node.name());
        if !self.disk.ptr_eq(&state.disk()) {
            *self = StoreRepair { disk: state.disk(), ..StoreRepair::default() };
        }
        let Some(disk) = self.disk.upgrade() else { return };
        // A compaction that fails although there is room has met a block that no read has.
        let failures = std::mem::replace(&mut self.background_failures, disk.background_failures());
        let keeps_failing =
            failures > 0 && self.background_failures > failures && !state.disk_full.load(Ordering::Relaxed);
        self.needs_rewrite |= disk.has_bad_block() || keeps_failing;

        let fits = || {
            let room = state
                .folder
                .volume()
                .map(|volume| volume.available_bytes.saturating_sub(volume.default_reserve_bytes()));
            room.is_ok_and(|room| room > state.folder.store_bytes())
        };
        let is_running = self.rewrite.as_ref().is_some_and(|thread| !thread.is_finished());
        let lacks_room = self.needs_rewrite && !is_running && !fits();
        if self.needs_rewrite
            && !is_running
            && !lacks_room
            && node.status().ready
            && node.status().unsound_replicas == 0
        {
            let (node, disk) = (node.clone(), self.disk.clone());
            self.rewrite = std::thread::Builder::new().name("rewrite".into()).spawn(move || rewrite(&node, &disk)).ok();
        }

        let kept = |folder: std::path::PathBuf| {
            format!(
                "{name} has kept data that it could not use in {}. Delete that once nothing is missing.",
                folder.display()
            )
        };
        let stuck = format!(
            "The store of {name} has a bad block, and no room for a copy without it. Enlarge or replace its volume."
        );
        let notices: Vec<_> = state.folder.kept_aside().map(kept).chain(lacks_room.then_some(stuck)).collect();
        if std::mem::replace(&mut self.told, notices.clone()) != notices {
            node.inbox().push(Entry::Input(Input::Notices(notices)));
        }
    }
}

fn rewrite(node: &NodeHandle, disk: &Weak<RocksDisk>) {
    let (state, started) = (node.state(), Instant::now());
    let goes_on =
        || state.phase() < Phase::Retiring && state.disk().ptr_eq(disk) && !state.disk_full.load(Ordering::Relaxed);
    tracing::warn!("copying the store into fresh files, to be rid of a bad block");
    match disk.upgrade().map(|disk| disk.rewrite(|| spaces_in_use(&*disk), goes_on)) {
        Some(Ok(())) if goes_on() => {
            futures::executor::block_on(node.call_unadmitted(Call::Retire));
            node.inbox().push(Entry::Rewritten);
        }
        Some(Err(cause)) => tracing::warn!(%cause, "the store could not be copied"),
        _ => {}
    }
    std::thread::sleep(PAUSE_MIN.max(started.elapsed() * PAUSE_FACTOR));
}
