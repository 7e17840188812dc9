//! How a node learns that its disk has gone back in time, as when a volume is restored from a snapshot.
//!
//! Such a disk is whole and agrees with itself, so only other nodes can tell. Each node counts its syncs, on the disk
//! and across restarts, and stamps every envelope with that count. Its peers keep the highest that they have seen, its
//! *mark*, store it along with whatever it sent them, and hand it back in their own envelopes. A mark from an earlier
//! run that reaches the count with which this run began shows a sync that the disk has lost.
//!
//! A peer heeds no run that began before its mark. So until the node has noticed, and has put its replicas in
//! [doubt](crate::group), nothing that it says counts with those who know better.

use std::collections::BTreeMap;
use std::sync::Arc;

use orrery_store::{Batch, BatchNumber, Disk, Result, Space, codec};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::ids::NodeId;
use crate::message::{Mark, Stamp};

/// Among the logs, so that it is lost exactly when they are. No replica's log has this number.
pub const SPACE: Space = Space::Log(0);
const MARKS: &[u8] = b"marks";
/// Beyond one peer's mark by so much as to be beyond every other's.
const LEAP: u64 = 1 << 40;

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    syncs: u64,
    /// From the moment that is known, until every replica has caught up.
    is_rewound: bool,
    /// For as long, if it was damage that took the disk back. Otherwise somebody has put an older one in its place.
    has_lost_log: bool,
    of_peers: BTreeMap<NodeId, Mark>,
}

pub struct Marks {
    boot: u64,
    disk: Arc<dyn Disk>,
    /// Held from reading the marks until they are written, so that older ones never replace newer.
    saving: Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    stored: Stored,
    /// `stored.syncs` when this run began. Above every mark of an earlier run, unless the disk has gone back.
    started: u64,
    /// The count of the last sync that has finished.
    synced: u64,
    is_unsaved: bool,
    is_untold: bool,
}

/// A sync that has been counted in that batch.
pub struct Counted {
    pub batch: BatchNumber,
    syncs: u64,
}

impl Marks {
    /// Syncs the disk.
    pub fn open(disk: Arc<dyn Disk>, boot: u64) -> Result<Marks> {
        let row = disk.live(SPACE).get(MARKS)?;
        let mut stored: Stored = row.map(|row| codec::decode(&row)).transpose()?.unwrap_or_default();
        stored.has_lost_log |= disk.has_lost_writes();
        stored.is_rewound |= stored.has_lost_log;
        let state = State { started: stored.syncs + 1, stored, ..State::default() };
        let marks = Marks { boot, disk, saving: Mutex::default(), state: Mutex::new(state) };
        marks.sync(&marks.save(true)?)?;
        Ok(marks)
    }

    pub fn boot(&self) -> u64 {
        self.boot
    }

    pub fn is_rewound(&self) -> bool {
        self.state.lock().stored.is_rewound
    }

    pub fn has_lost_log(&self) -> bool {
        self.state.lock().stored.has_lost_log
    }

    pub fn is_unsaved(&self) -> bool {
        self.state.lock().is_unsaved
    }

    pub fn stamp(&self, to: Option<NodeId>) -> Stamp {
        let state = self.state.lock();
        let of_receiver = to.and_then(|to| state.stored.of_peers.get(&to)).copied();
        Stamp { started: state.started, syncs: state.synced, of_receiver }
    }

    /// The count of a sync that the sender knows of, and that this disk has lost.
    pub fn lost_sync(&self, stamp: Stamp) -> Option<u64> {
        let mark = stamp.of_receiver.filter(|mark| mark.boot != self.boot)?;
        Some(mark.syncs).filter(|syncs| *syncs >= self.state.lock().started)
    }

    /// Says whether to heed the envelope. If not, it is a late one of an earlier run, or its sender has gone back.
    pub fn hear(&self, from: NodeId, boot: u64, stamp: Stamp) -> bool {
        let mut state = self.state.lock();
        let mark = state.stored.of_peers.get(&from);
        let is_heeded = mark.is_none_or(|mark| mark.boot == boot || mark.syncs < stamp.started);
        if is_heeded {
            state.raise(from, Mark { boot, syncs: stamp.syncs });
        }
        is_heeded
    }

    pub fn raise(&self, node: NodeId, mark: Mark) {
        self.state.lock().raise(node, mark);
    }

    pub fn take_untold(&self) -> Option<Vec<(NodeId, Mark)>> {
        let mut state = self.state.lock();
        std::mem::take(&mut state.is_untold).then(|| state.stored.of_peers.clone().into_iter().collect())
    }

    pub fn retain(&self, is_member: impl Fn(NodeId) -> bool) {
        self.state.lock().stored.of_peers.retain(|node, _| is_member(*node));
    }

    /// Goes on as a run that began after the lost sync, which peers then heed again. No lane may send meanwhile.
    pub fn rewind(&self, lost_sync: u64) -> Result<()> {
        let mut state = self.state.lock();
        state.stored.syncs = state.stored.syncs.max(lost_sync).saturating_add(LEAP);
        (state.started, state.stored.is_rewound) = (state.stored.syncs, true);
        drop(state);
        self.sync(&self.save(false)?)
    }

    pub fn catch_up(&self) {
        let mut state = self.state.lock();
        (state.stored.is_rewound, state.stored.has_lost_log, state.is_unsaved) = (false, false, true);
    }

    /// Begins a sync. One that serves only the marks is not counted, or two idle nodes would never stop.
    pub fn save(&self, is_counted: bool) -> Result<Counted> {
        let (_saving, mut state, mut batch) = (self.saving.lock(), self.state.lock(), Batch::default());
        (state.stored.syncs, state.is_unsaved) = (state.stored.syncs + u64::from(is_counted), false);
        batch.put(SPACE, MARKS, codec::encode(&state.stored));
        let syncs = state.stored.syncs;
        drop(state);
        Ok(Counted { batch: self.disk.write(batch)?, syncs })
    }

    /// Waits for the device.
    pub fn sync(&self, counted: &Counted) -> Result<()> {
        self.disk.sync(counted.batch)?;
        let mut state = self.state.lock();
        state.synced = state.synced.max(counted.syncs);
        Ok(())
    }
}

impl State {
    fn raise(&mut self, node: NodeId, mark: Mark) {
        let known = self.stored.of_peers.entry(node).or_insert(Mark { boot: 0, syncs: 0 });
        if mark.syncs > known.syncs {
            (*known, self.is_unsaved, self.is_untold) = (mark, true, true);
        }
    }
}
