//! A request to one partition, and its answer.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{ConsistencyLevel, Epk, EpkRange, Error, Lsn, PartitionId, SessionToken, Timestamp};

/// The most that a page of a feed holds, unless one row is larger.
pub const PAGE_BYTES_MAX: usize = 4 << 20;
pub const PAGE_ROWS_DEFAULT: u32 = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub partition: PartitionId,
    pub scope: Scope,
    /// Never stronger than the account's default. It affects only reads.
    pub level: ConsistencyLevel,
    pub session: Option<SessionToken>,
    /// Whether a satellite may commit the write as tentative.
    pub allow_tentative: bool,
    pub operation: Operation,
}

/// The keys that a request may touch. A write always names one logical partition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    Key(Epk),
    Range(EpkRange),
}

impl Scope {
    pub fn contains(&self, key: &Epk) -> bool {
        match self {
            Scope::Key(own) => own == key,
            Scope::Range(range) => range.contains(key),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    Item {
        operation: ItemOperation,
        triggers: Triggers,
    },
    /// For a route that names the item by its rid. The id in `operation` is ignored.
    ItemByRid {
        rid: u64,
        operation: ItemOperation,
        triggers: Triggers,
    },
    /// All or nothing. `body` is the REST request's JSON array, and the reply's body is the REST response's.
    Batch {
        body: Bytes,
    },
    Procedure {
        id: String,
        arguments: Bytes,
        log: bool,
    },
    /// Deletes the next items of the logical partition. A reply with a continuation means that more remain.
    DeleteKey,
    List(Page),
    /// One partition's part of a query. Both `request` and the reply's body are in the query crate's own encoding.
    Query {
        request: Bytes,
    },
    ChangeFeed {
        all_versions: bool,
        start: FeedStart,
        items_max: Option<u32>,
    },
    ListConflicts(Page),
    ReadConflict {
        rid: u64,
    },
    DeleteConflict {
        rid: u64,
    },
    /// Removes a conflict entry and stores what the drainer made of it, in one transaction.
    DrainConflict {
        rid: u64,
        committed_etag: Option<String>,
        outcome: Drained,
    },
    /// Reads no item. The reply's token says how far the partition has come, and its body how much that holds.
    Position,
    /// A page of the confirmed items as one replica had them at one moment. It needs no quorum and writes nothing. A
    /// continuation leads back to that replica's node, whatever the request's partition and scope.
    ///
    /// The reply's body is `{"moment": Moment, "Documents": [{"epk", "id", "item"}]}`.
    Export {
        continuation: Option<String>,
        /// Whether a replica will do that cannot tell that it has every write acknowledged in its region.
        accepts_stale: bool,
    },
}

/// What an export shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Moment {
    pub lsn: Lsn,
    /// When it was taken.
    pub taken: Timestamp,
    /// It has every confirmed write that the region had acknowledged by then.
    pub is_complete: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ItemOperation {
    Read { id: String, if_none_match: Option<String> },
    Create { body: Bytes },
    Upsert { body: Bytes, if_match: Option<String>, if_none_match: Option<String> },
    Replace { id: String, body: Bytes, if_match: Option<String> },
    Patch { id: String, body: Bytes, if_match: Option<String> },
    Delete { id: String, if_match: Option<String> },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Triggers {
    pub pre: Vec<String>,
    pub post: Vec<String>,
}

/// The reply's body is the page's rows as a JSON array.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub items_max: Option<u32>,
    pub continuation: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FeedStart {
    Beginning,
    Now,
    After(Lsn),
    Since { epoch_seconds: u64 },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Drained {
    KeepCommitted,
    Store(Bytes),
    Delete,
}

impl Operation {
    /// Whether it runs on the partition's leader in a write region.
    pub fn is_write(&self) -> bool {
        match self {
            Operation::Item { operation, .. } | Operation::ItemByRid { operation, .. } => {
                !matches!(operation, ItemOperation::Read { .. })
            }
            Operation::Batch { .. } | Operation::Procedure { .. } | Operation::DeleteKey => true,
            _ => self.needs_hub(),
        }
    }

    /// Whether it changes the conflicts feed, which only the hub does. Any region passes it on.
    pub fn needs_hub(&self) -> bool {
        matches!(self, Operation::DeleteConflict { .. } | Operation::DrainConflict { .. })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reply {
    /// The HTTP status. From 400 up, `error` is set.
    pub status: u16,
    pub error: Option<Error>,
    pub body: Bytes,
    pub etag: Option<String>,
    /// In hundredths of a request unit.
    pub charge: u64,
    pub item_count: Option<u32>,
    pub continuation: Option<String>,
    pub script_log: Option<String>,
    /// Set by replication on every answer that depended on a partition's state.
    pub session: Option<SessionToken>,
    /// The request's token names writes that a failover has stranded, and the answer does not reflect them. It travels
    /// between nodes beside the reply, whose encoding is that of format 1.
    #[serde(skip)]
    pub is_token_waived: bool,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Bytes>) -> Reply {
        Reply { status, body: body.into(), ..Reply::default() }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Reply {
        Reply { status: error.status, error: Some(error), ..Reply::default() }
    }
}
