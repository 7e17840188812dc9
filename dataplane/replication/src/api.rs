//! What a driver gives a [`Node`](crate::Node), and what it gets back.

use std::sync::Arc;
use std::time::Duration;

use orrery_model::account::{Desire, Founding};
use orrery_model::item::ChangeKind;
use orrery_model::recovery::Order;
use orrery_model::schema::Command;
use orrery_model::status::RegionState;
use orrery_model::{PartitionId, Reply, Request, Timestamp};
use orrery_store::BatchNumber;

use crate::ids::{LaneId, NodeId};
use crate::job::{Job, JobResult, Sweep};
use crate::message::{Envelope, Message};
use crate::state::Catalog;

pub trait Clock: Send + Sync {
    /// Since some fixed moment of this process. It must keep running while the process is stopped. Leases and bounded
    /// staleness rely on its rate being within 5% of every other node's.
    fn monotonic(&self) -> Duration;

    /// Only `_ts`, expiry, last-writer-wins and metrics depend on it.
    fn wall(&self) -> Timestamp;
}

/// The driver's name for a call. It must not repeat while the node runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u64);

#[derive(Debug)]
pub enum Input {
    Peer(Envelope),
    /// Whether the connection to the named peer stands. A hint: it spares writes an unknown outcome.
    Link {
        peer: Arc<str>,
        up: bool,
    },
    /// Answered by exactly one [`Output::Reply`], within a few seconds.
    Call(CallId, Call),
    JobDone(JobResult),
    /// The bytes that the disk can take before it is nearly full. A split waits until there are enough.
    Room(u64),
    /// The name of a node whose disk is nearly full, this one or another.
    FullDisk(Option<Arc<str>>),
    /// What the account's status should say of this node's disk, a sentence each.
    Notices(Vec<String>),
}

#[derive(Debug)]
pub enum Call {
    /// 410/1000 says that the container is gone, and 410/1002 that the range is: sync the catalog and route again.
    Item(Request),
    Schema(Command),
    /// Answered once this node's catalog has every change that was complete before the call.
    SyncCatalog,
    /// 409 when this node belongs to another catalog. A node whose disk is not listed stays empty and answers 200.
    Found(Box<Founding>),
    Desire(Desire),
    /// The reply's body is an `AccountStatus` as JSON.
    Status,
    /// Gives away every leadership, and is answered once the node leads nothing that another could.
    Retire,
    /// The reply's body is a `Survey` as JSON, or 404 from a node that is no member. It needs no other node.
    Survey,
    Recover(Order),
}

/// What a lane's next turn is to deal with.
pub struct Work(pub(crate) Task);

pub(crate) enum Task {
    Input(Input),
    /// Of an envelope that has been vetted, with its sender's run. Another lane of this node names none.
    Messages {
        from: NodeId,
        boot: Option<u64>,
        messages: Vec<Message>,
    },
    Synced(BatchNumber),
    /// Direct reads of the partition wait for a barrier.
    Barrier(PartitionId),
    /// What the lanes share has changed, or the catalog's lane has left something to do.
    Look,
    Report,
    /// A replica has come a step further in a split.
    Place,
    Audit(Sweep),
}

pub enum Output {
    /// For that lane. A lane's work must reach it in order, and is never lost.
    Work(LaneId, Work),
    /// Call [`Node::begin_sync`](crate::Node::begin_sync), once any sync that is under way has finished.
    Sync,
    /// May be lost, delayed, reordered or duplicated. The driver should send it without waiting for `advance` to end.
    Send {
        peer: Arc<str>,
        envelope: Envelope,
    },
    Reply(CallId, Reply),
    /// To be run on another thread, and its result given back as [`Input::JobDone`].
    Job(Job),
    /// This node's copy of the catalog has changed. It comes before any reply that depends on the change.
    Catalog(Arc<Catalog>),
    Event(Event),
    /// The account has gone on without this disk, which may hold writes that no other has. The node does nothing
    /// more. Its driver is to keep the disk's contents where a person can find them, and start again with an empty one.
    Fenced(String),
}

/// Something to count or measure. Each is reported by one node only. Regions are named as the user named them.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A write of `source` has been committed in this node's region.
    Replicated {
        partition: PartitionId,
        source: Arc<str>,
        latency: Duration,
    },
    Conflict {
        partition: PartitionId,
        kind: ChangeKind,
        outcome: ConflictOutcome,
    },
    /// Part of a tentative batch was applied and part was not.
    PartialBatch {
        partition: PartitionId,
    },
    ResolverFailed {
        partition: PartitionId,
        reason: String,
    },
    /// A failover undid a write that this region had acknowledged.
    Stranded {
        partition: PartitionId,
    },
    /// Part of a session token counted as reached because its writes are stranded.
    TokenWaived {
        partition: PartitionId,
    },
    /// This node has won an election; `None` is the catalog's.
    Elected {
        partition: Option<PartitionId>,
    },
    Failover {
        planned: bool,
    },
    SnapshotInstalled {
        partition: Option<PartitionId>,
    },
    /// This region has replaced its copy of a partition, because the hub's log did not reach back far enough.
    Reseeded {
        partition: PartitionId,
    },
    /// A replica on this node has met a failed checksum, or has rows that its peers do not.
    Damaged {
        partition: Option<PartitionId>,
    },
    /// This node's disk has gone back in time.
    Rewound,
    /// Every row on this node has been read, and so has had its checksum verified.
    Scrubbed,
    /// A replica on this node has taken a digest of its rows.
    Audited {
        partition: PartitionId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ConflictOutcome {
    /// Last-writer-wins discarded a version.
    Discarded,
    /// Last-writer-wins discarded a version, and put it in the feed.
    Recorded,
    /// The procedure ran.
    Resolved,
    /// It went to the feed.
    Queued,
}

/// This node's present state, for gauges and probes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeStatus {
    /// It has the catalog, and each of its replicas has its data and has known a leader.
    pub ready: bool,
    pub region: Option<Arc<str>>,
    pub region_state: Option<RegionState>,
    pub leads_catalog: bool,
    pub holds_lease: bool,
    /// The replicas, the catalog's among them, that are damaged or are catching up after the disk went back in time.
    pub unsound_replicas: usize,
    /// The regions that the account document should list as writable, the hub first. A hub that has lost its lease
    /// names its likely successor, so that clients go and ask there.
    pub write_regions: Vec<Arc<str>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ReplicaStatus {
    pub partition: PartitionId,
    pub has_leader: bool,
    /// Its replica set has no heartbeats, since nothing happens in it.
    pub is_quiet: bool,
    /// Only on the leader, so that sums count a partition once in each region.
    pub leading: Option<LeaderStatus>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LeaderStatus {
    pub is_hub: bool,
    pub voters: u32,
    pub voters_in_sync: u32,
    pub items: u64,
    pub item_bytes: u64,
    pub conflict_depth: u64,
    pub oldest_conflict_age: Duration,
    /// For each other region: what would be lost to it if this region were lost now.
    pub unreplicated: Vec<Unreplicated>,
    /// The shares of K and T in use, under BoundedStaleness.
    pub staleness_used: Option<(f64, f64)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Unreplicated {
    pub target: Arc<str>,
    pub writes: u64,
    pub oldest_age: Duration,
}
