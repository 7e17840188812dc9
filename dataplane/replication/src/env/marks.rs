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

use orrery_store::{Batch, Disk, Result, Space, codec};
use serde::{Deserialize, Serialize};

use crate::ids::NodeId;
use crate::message::{Mark, Stamp};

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
    stored: Stored,
    boot: u64,
    /// `stored.syncs` when this run began. Above every mark of an earlier run, unless the disk has gone back.
    started: u64,
    is_unsaved: bool,
    is_untold: bool,
}

impl Marks {
    /// The batch must be synced before anything is sent.
    pub fn open(disk: &dyn Disk, boot: u64, batch: &mut Batch) -> Result<Marks> {
        let row = disk.live(Space::Node).get(MARKS)?;
        let mut stored: Stored = row.map(|row| codec::decode(&row)).transpose()?.unwrap_or_default();
        stored.has_lost_log |= disk.has_lost_writes();
        stored.is_rewound |= stored.has_lost_log;
        let mut marks = Marks { started: stored.syncs + 1, stored, boot, is_unsaved: false, is_untold: false };
        marks.count_sync(batch);
        Ok(marks)
    }

    pub fn boot(&self) -> u64 {
        self.boot
    }

    pub fn is_rewound(&self) -> bool {
        self.stored.is_rewound
    }

    pub fn has_lost_log(&self) -> bool {
        self.stored.has_lost_log
    }

    pub fn stamp(&self, to: Option<NodeId>) -> Stamp {
        let of_receiver = to.and_then(|to| self.stored.of_peers.get(&to)).copied();
        Stamp { started: self.started, syncs: self.stored.syncs, of_receiver }
    }

    /// The count of a sync that the sender knows of, and that this disk has lost.
    pub fn lost_sync(&self, stamp: Stamp) -> Option<u64> {
        stamp.of_receiver.filter(|mark| mark.boot != self.boot && mark.syncs >= self.started).map(|mark| mark.syncs)
    }

    /// Says whether to heed the envelope. If not, it is a late one of an earlier run, or its sender has gone back.
    pub fn hear(&mut self, from: NodeId, boot: u64, stamp: Stamp) -> bool {
        let is_heeded =
            self.stored.of_peers.get(&from).is_none_or(|mark| mark.boot == boot || mark.syncs < stamp.started);
        if is_heeded {
            self.raise(from, Mark { boot, syncs: stamp.syncs });
        }
        is_heeded
    }

    pub fn raise(&mut self, node: NodeId, mark: Mark) {
        let known = self.stored.of_peers.entry(node).or_insert(Mark { boot: 0, syncs: 0 });
        if mark.syncs > known.syncs {
            (*known, self.is_unsaved, self.is_untold) = (mark, true, true);
        }
    }

    pub fn take_untold(&mut self) -> Option<Vec<(NodeId, Mark)>> {
        std::mem::take(&mut self.is_untold).then(|| self.stored.of_peers.clone().into_iter().collect())
    }

    pub fn retain(&mut self, is_member: impl Fn(NodeId) -> bool) {
        self.stored.of_peers.retain(|node, _| is_member(*node));
    }

    /// Goes on as a run that began after the lost sync, which peers then heed again.
    pub fn rewind(&mut self, disk: &dyn Disk, lost_sync: u64) -> Result<()> {
        self.stored.syncs = self.stored.syncs.max(lost_sync).saturating_add(LEAP);
        (self.started, self.stored.is_rewound, self.is_unsaved) = (self.stored.syncs, true, true);
        self.sync(disk)
    }

    pub fn catch_up(&mut self) {
        (self.stored.is_rewound, self.stored.has_lost_log, self.is_unsaved) = (false, false, true);
    }

    /// For a batch that is about to be synced.
    pub fn count_sync(&mut self, batch: &mut Batch) {
        self.stored.syncs += 1;
        self.save(batch);
    }

    /// For a node that has had nothing else to sync. This one is not counted, or two idle nodes would never stop.
    pub fn sync(&mut self, disk: &dyn Disk) -> Result<()> {
        if !self.is_unsaved {
            return Ok(());
        }
        let mut batch = Batch::default();
        self.save(&mut batch);
        disk.write(batch, true)
    }

    fn save(&mut self, batch: &mut Batch) {
        self.is_unsaved = false;
        batch.put(Space::Node, MARKS, codec::encode(&self.stored));
    }
}
