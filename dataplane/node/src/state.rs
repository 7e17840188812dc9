//! What the threads of a node publish to each other. Reading any of it takes no lock.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use orrery_admin::DevControl;
use orrery_model::account::NodeIdentity;
use orrery_replication::{Catalog, Clock, NodeStatus, ReplicaStatus};
use orrery_store::RocksDisk;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::clock::SystemClock;
use crate::folder::DataFolder;
use crate::tls::Tls;
use crate::{Config, Keys};

/// A driver that has not reported for this long is stuck, most likely on its disk.
const SILENCE_MAX: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Empty, or still catching up.
    Starting,
    /// A node stays here even while a new replica of its own is being filled, because it can forward. Otherwise
    /// creating a container would take every node of a region out of its Service at once.
    Ready,
    /// Still serving, while it gives away what it leads and load balancers drop it.
    Retiring,
    /// Finishing the requests in flight.
    Closing,
    Stopped,
}

pub struct State {
    pub config: Config,
    pub folder: DataFolder,
    pub clock: Arc<SystemClock>,

    // Published by the driver.
    pub catalog: ArcSwapOption<Catalog>,
    pub status: ArcSwap<NodeStatus>,
    /// As they were when somebody last asked. Only one thread at a time waits for the lanes to find out.
    pub replicas: ArcSwap<Vec<ReplicaStatus>>,
    pub reading_replicas: Arc<tokio::sync::Mutex<()>>,
    /// `None` until the store has been opened.
    pub identity: ArcSwapOption<NodeIdentity>,
    /// Weak, so that the store closes when replication lets go of it.
    disk: Mutex<Weak<RocksDisk>>,
    reported_at_seconds: AtomicU64,

    // Published by the watcher.
    pub tls: ArcSwap<Tls>,
    pub keys: ArcSwap<Keys>,
    pub control: ArcSwap<DevControl>,
    /// Held from reading a file until it is in force, so that an older reading never replaces a newer one.
    pub reloading: Mutex<()>,
    pub reload_failing: AtomicBool,
    pub disk_full: AtomicBool,
    /// The pace to which replication holds its writes while a compaction makes room. Zero is no limit.
    pub write_bytes_per_second_max: AtomicU64,
    /// A node whose disk is nearly full, this one or another.
    pub full_node: ArcSwapOption<String>,

    phase: watch::Sender<Phase>,
}

/// The files that a node follows, as they stood when it started.
pub struct Files {
    pub tls: Tls,
    pub keys: Keys,
    pub control: DevControl,
}

impl State {
    pub fn new(config: Config, folder: DataFolder, clock: Arc<SystemClock>, files: Files) -> State {
        State {
            config,
            folder,
            catalog: ArcSwapOption::empty(),
            status: ArcSwap::default(),
            replicas: ArcSwap::default(),
            reading_replicas: Arc::default(),
            identity: ArcSwapOption::empty(),
            disk: Mutex::default(),
            reported_at_seconds: clock.monotonic().as_secs().into(),
            clock,
            tls: ArcSwap::from_pointee(files.tls),
            keys: ArcSwap::from_pointee(files.keys),
            control: ArcSwap::from_pointee(files.control),
            reloading: Mutex::default(),
            reload_failing: false.into(),
            disk_full: false.into(),
            write_bytes_per_second_max: 0.into(),
            full_node: ArcSwapOption::empty(),
            phase: watch::Sender::new(Phase::Starting),
        }
    }

    pub fn adopt(&self, disk: &Arc<RocksDisk>, identity: NodeIdentity) {
        *self.disk.lock() = Arc::downgrade(disk);
        self.identity.store(Some(Arc::new(identity)));
    }

    /// Has [`disk`](Self::disk) give nothing, so that those who hold the store let go of it.
    pub fn forget_disk(&self) {
        *self.disk.lock() = Weak::new();
        self.status.store(Arc::default());
    }

    /// The store that is open. Another takes its place after a full disk or a rewrite.
    pub fn disk(&self) -> Weak<RocksDisk> {
        self.disk.lock().clone()
    }

    pub fn note_life(&self) {
        self.reported_at_seconds.store(self.clock.monotonic().as_secs(), Ordering::Relaxed);
    }

    pub fn report(&self, identity: NodeIdentity, status: NodeStatus) {
        let ready = status.ready;
        self.identity.store(Some(Arc::new(identity)));
        self.status.store(Arc::new(status));
        if ready && self.enter(Phase::Ready) {
            tracing::info!("ready");
        }
    }

    pub fn is_responsive(&self) -> bool {
        self.clock.monotonic() < Duration::from_secs(self.reported_at_seconds.load(Ordering::Relaxed)) + SILENCE_MAX
    }

    pub fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    /// Phases only advance. Says whether this one was new.
    pub fn enter(&self, next: Phase) -> bool {
        self.phase.send_if_modified(|phase| std::mem::replace(phase, next.max(*phase)) < next)
    }

    pub async fn reached(&self, phase: Phase) {
        // The sender is `self`'s, so the channel cannot close meanwhile.
        let _ = self.phase.subscribe().wait_for(|present| *present >= phase).await;
    }
}
