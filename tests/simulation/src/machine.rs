//! One computer: a disk, two clocks, and perhaps a running node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use orrery_model::{Request, Timestamp};
use orrery_replication::{CallId, Catalog, Clock, DirectRead, Input, LaneId, Node, PendingSync, Work};
use orrery_store::MemoryDisk;

/// The wall clock at the start of every run, in microseconds.
const DAWN: u64 = 1_800_000_000_000_000;

pub struct Machine {
    pub name: Arc<str>,
    pub disk: MemoryDisk,
    /// How far the wall clock is ahead, in microseconds.
    pub skew: Arc<AtomicI64>,
    /// Of the monotonic clock, against true time.
    pub rate: f64,
    /// Added to the time that each sync takes.
    pub sync_delay: Duration,
    pub process: Option<Process>,
    pub boots: u64,
    /// Why its node last would not start, unless it has since.
    pub refusal: Option<String>,
    /// The stores that its node has set aside.
    pub kept: Vec<MemoryDisk>,
}

pub struct Process {
    pub node: Node,
    pub clock: Arc<DriftingClock>,
    pub catalog: Option<Arc<Catalog>>,
    /// What has come while it was paused.
    pub inbox: Vec<Input>,
    /// For each lane, its work and when its next turn is scheduled.
    pub lanes: Vec<(Vec<Work>, Option<Duration>)>,
    pub sync: Syncing,
    /// Those that wait for their barrier, and those that have been scheduled to run.
    pub waiting_reads: BTreeMap<CallId, (Request, DirectRead)>,
    pub ready_reads: BTreeMap<CallId, (Request, DirectRead)>,
    pub open_calls: BTreeSet<CallId>,
    pub is_paused: bool,
    /// What it was last told of its own disk's room, and of any full disk.
    pub told: (Option<u64>, Option<Arc<str>>),
}

#[derive(Default)]
pub struct Syncing {
    pub is_wanted: bool,
    /// Its next step is scheduled.
    pub is_scheduled: bool,
    pub pending: Option<PendingSync>,
}

impl Process {
    pub fn new(node: Node, clock: Arc<DriftingClock>) -> Process {
        let (catalog, inbox, sync, waiting_reads, ready_reads, open_calls, told) = Default::default();
        let lanes = node.lanes().map(|_| (Vec::new(), None)).collect();
        Process {
            node,
            clock,
            catalog,
            inbox,
            lanes,
            sync,
            waiting_reads,
            ready_reads,
            open_calls,
            is_paused: false,
            told,
        }
    }
}

pub struct DriftingClock {
    /// True time, in microseconds.
    now: Arc<AtomicU64>,
    started: Duration,
    rate: f64,
    skew: Arc<AtomicI64>,
}

impl Machine {
    pub fn new(name: Arc<str>) -> Machine {
        let (disk, skew, kept) = Default::default();
        Machine {
            name,
            disk,
            skew,
            rate: 1.0,
            sync_delay: Duration::ZERO,
            process: None,
            boots: 0,
            refusal: None,
            kept,
        }
    }

    /// Like a real one, it starts from zero with each process.
    pub fn new_clock(&self, now: &Arc<AtomicU64>) -> Arc<DriftingClock> {
        let started = Duration::from_micros(now.load(Relaxed));
        Arc::new(DriftingClock { now: now.clone(), started, rate: self.rate, skew: self.skew.clone() })
    }
}

impl DriftingClock {
    /// The true time at which the monotonic clock has passed the reading.
    pub fn true_time(&self, reading: Duration) -> Option<Duration> {
        (reading != Duration::MAX)
            .then(|| self.started + Duration::from_micros((reading.as_micros() as f64 / self.rate) as u64 + 3))
    }
}

impl Clock for DriftingClock {
    fn monotonic(&self) -> Duration {
        let elapsed = self.now.load(Relaxed) - self.started.as_micros() as u64;
        Duration::from_micros((elapsed as f64 * self.rate) as u64)
    }

    fn wall(&self) -> Timestamp {
        Timestamp((DAWN + self.now.load(Relaxed)).saturating_add_signed(self.skew.load(Relaxed)))
    }
}

/// What a process does next.
pub enum Duty {
    Turn(LaneId),
    Sync,
    /// Runs a direct read, or gives it to its lane if it still waits.
    Read(CallId),
}
