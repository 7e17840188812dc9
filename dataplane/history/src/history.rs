//! What clients asked, what they were told, and what the driver knows of the account meanwhile.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use orrery_model::ConsistencyLevel;

/// The items in one logical partition.
pub const ITEMS: usize = 3;

/// An item within its logical partition, below [`ITEMS`].
pub type Item = usize;

/// An index into [`History::regions`].
pub type Region = usize;

/// A logical partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub u32);

/// What a write stores. No two writes of a history store the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(pub u32);

impl Value {
    /// The number at [`RANK_PATH`](crate::RANK_PATH). It is unrelated to the order of writing, and often ties.
    pub const fn rank(self) -> u32 {
        self.0.wrapping_mul(0x9E37_79B1) >> 29
    }
}

/// The content of a logical partition.
pub type Snapshot = [Option<Value>; ITEMS];

/// `expected` stands for an `If-Match` with the etag under which that value was seen. An upsert that succeeded is
/// recorded as the create or replace that its status says it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Create { item: Item, value: Value },
    Upsert { item: Item, value: Value },
    Replace { item: Item, value: Value, expected: Option<Value> },
    Delete { item: Item, expected: Option<Value> },
}

impl Change {
    pub const fn item(self) -> Item {
        match self {
            Self::Create { item, .. }
            | Self::Upsert { item, .. }
            | Self::Replace { item, .. }
            | Self::Delete { item, .. } => item,
        }
    }

    /// What the item holds afterwards.
    pub const fn value(self) -> Option<Value> {
        match self {
            Self::Create { value, .. } | Self::Upsert { value, .. } | Self::Replace { value, .. } => Some(value),
            Self::Delete { .. } => None,
        }
    }

    pub const fn expected(self) -> Option<Value> {
        match self {
            Self::Replace { expected, .. } | Self::Delete { expected, .. } => expected,
            Self::Create { .. } | Self::Upsert { .. } => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Read(Item),
    /// Reads the whole logical partition, with this query or else with a listing.
    ReadAll(Option<&'static str>),
    /// Changes to distinct items. More than one make a transactional batch.
    Write(Vec<Change>),
    /// The next page of the logical partition's change feed. Each feed has one reader. That of the latest versions
    /// starts at the beginning, and that of all versions at its first answer.
    Feed {
        all_versions: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A point read fills in only its own item.
    Saw(Snapshot),
    Applied,
    /// The change at `index` met a 404, 409 or 412, so none was applied.
    Rejected {
        index: usize,
        status: u16,
    },
    /// A page of a change feed, where `None` is a delete.
    Changes(Vec<(Item, Option<Value>)>),
    /// A change feed's 304.
    CaughtUp,
    /// A status that promises that nothing was applied, such as 503, 429 or 403.
    Refused(u16),
    /// A 408, or no answer. A write may take effect at any later time, or never.
    Unknown,
    /// An answer that no state of the database explains, and what is wrong with it.
    Malformed(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operation {
    /// A session sends one request at a time, and carries its tokens from region to region.
    pub session: usize,
    pub region: Region,
    pub key: Key,
    /// The level that the answer is held to. For a write, the account's.
    pub level: ConsistencyLevel,
    pub action: Action,
    pub outcome: Outcome,
    /// By the driver's one clock: no later than the request left, and no earlier than the answer came.
    pub start: Duration,
    pub end: Duration,
}

impl Operation {
    pub fn changes(&self) -> &[Change] {
        match &self.action {
            Action::Write(changes) => changes,
            _ => &[],
        }
    }
}

/// K and T.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Staleness {
    pub writes_max: u64,
    pub age_max: Duration,
}

/// The container's conflict policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resolution {
    /// Last-writer-wins on `/_ts`, among nodes whose wall clocks are at most `clock_skew` apart.
    LatestWins { clock_skew: Duration, record_losers: bool },
    /// Last-writer-wins on [`RANK_PATH`](crate::RANK_PATH).
    HighestWins { record_losers: bool },
    /// Any procedure that keeps one of the two sides, such as [`RESOLVER`](crate::RESOLVER), or that fails.
    Procedure,
    /// Every conflict goes to the feed.
    Feed,
}

/// A time in which the catalog did not hold a region to be online. It excuses, so when in doubt make it longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outage {
    pub region: Region,
    pub from: Duration,
    /// `Duration::MAX` if the region was not back when the replicas were read.
    pub until: Duration,
}

/// A time in which the catalog named a region as the hub. It binds, so when in doubt make it shorter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenure {
    pub region: Region,
    pub from: Duration,
    pub until: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub value: Value,
    /// The whole item, system properties included, which every replica must hold alike.
    pub json: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConflictEntry {
    pub key: Key,
    pub item: Item,
    /// The value that was written or, for a delete, the value that was deleted.
    pub value: Value,
    pub is_delete: bool,
}

/// All that one replica, or one region, holds once the account has healed and gone quiet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replica {
    pub name: String,
    pub items: BTreeMap<(Key, Item), Stored>,
    /// By the entry's id.
    pub conflicts: BTreeMap<String, ConflictEntry>,
}

/// One container's history. If the account's settings changed along the way, describe the weakest that it had.
#[derive(Clone, Debug, Default)]
pub struct History {
    pub regions: Vec<String>,
    /// The account's default level.
    pub level: ConsistencyLevel,
    /// What reads at BoundedStaleness are held to.
    pub staleness: Option<Staleness>,
    /// Set if the account has multi-region writes.
    pub resolution: Option<Resolution>,
    /// Whether multi-region writes were off at some time. Only then can a write be stranded.
    pub had_one_write_region: bool,
    /// In the order in which they started.
    pub operations: Vec<Operation>,
    pub outages: Vec<Outage>,
    /// When all the disks of a region were put back from earlier copies.
    pub restores: Vec<(Region, Duration)>,
    /// In order. Reads at BoundedStaleness are held to linearizability only within these.
    pub tenures: Vec<Tenure>,
    /// The physical partition of each key, since K counts writes per partition. A key that is not listed counts alone.
    pub partitions: BTreeMap<Key, u32>,
    /// From when on every region had every write. A change feed that catches up after this must have missed nothing.
    pub settled: Option<Duration>,
    /// The final state, each replica with all partitions. Without it, convergence and durability are not judged.
    pub replicas: Vec<Replica>,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "k{}", self.0)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The id of an item.
pub(crate) fn item_id(item: Item) -> char {
    char::from(b'a' + (item % 26) as u8)
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self {
            Change::Create { .. } => "create",
            Change::Upsert { .. } => "upsert",
            Change::Replace { .. } => "replace",
            Change::Delete { .. } => "delete",
        };
        write!(f, "{verb} {}", item_id(self.item()))?;
        if let Some(value) = self.value() {
            write!(f, "={value}")?;
        }
        self.expected().map_or(Ok(()), |expected| write!(f, " if it is {expected}"))
    }
}
