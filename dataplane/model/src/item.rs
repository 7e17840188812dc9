//! Versions of items, changes to them, and the conflicts between changes.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Epk, Lsn, RangeId, RegionId, Timestamp};

/// Names one version of an item, the same in every region and unique in its container.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Etag {
    pub origin: RegionId,
    pub range: RangeId,
    pub serial: u64,
}

impl Etag {
    /// In the shape of a GUID.
    pub fn unquoted(self) -> impl fmt::Display {
        let (high, low) = (self.serial >> 48, self.serial & ((1 << 48) - 1));
        fmt::from_fn(move |f| write!(f, "{:08x}-{:04x}-0000-{high:04x}-{low:012x}", self.range.0, self.origin.0))
    }

    /// Whether the value of an `If-Match` or `If-None-Match` header names this version.
    pub fn matches(self, condition: &str) -> bool {
        condition == "*" || condition == self.to_string()
    }
}

/// The wire form, with its quotes.
impl fmt::Display for Etag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.unquoted())
    }
}

/// How many etags and rids a [`IdGenerator`] has drawn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdCounters {
    pub etags: u64,
    pub rids: u64,
}

/// Draws etags and rids for one partition in one region. Clones share the counts, so a script that runs on another
/// thread can draw too. The partition's leader stores the counts with every write that it proposes.
#[derive(Clone, Debug)]
pub struct IdGenerator {
    origin: RegionId,
    range: RangeId,
    etags: Arc<AtomicU64>,
    rids: Arc<AtomicU64>,
}

impl IdGenerator {
    pub fn new(origin: RegionId, range: RangeId, counters: IdCounters) -> IdGenerator {
        IdGenerator { origin, range, etags: Arc::new(counters.etags.into()), rids: Arc::new(counters.rids.into()) }
    }

    pub fn counters(&self) -> IdCounters {
        IdCounters { etags: self.etags.load(Ordering::Relaxed), rids: self.rids.load(Ordering::Relaxed) }
    }

    pub fn etag(&self) -> Etag {
        Etag { origin: self.origin, range: self.range, serial: self.etags.fetch_add(1, Ordering::Relaxed) + 1 }
    }

    /// The low 60 bits of the rid of an item or conflict entry: 38 bits of serial, 12 of range and 10 of origin.
    /// The serial leads, so that rids sort in the order of creation.
    pub fn rid(&self) -> u64 {
        let serial = (self.rids.fetch_add(1, Ordering::Relaxed) + 1) & ((1 << 38) - 1);
        serial << 22 | u64::from(self.range.0 & 0xFFF) << 10 | u64::from(self.origin.0 & 0x3FF)
    }
}

/// One version of an item.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    /// Kept by a replace; a new one when the id is created again.
    pub rid: u64,
    pub etag: Etag,
    /// The etag of the newest version that was not made by a patch. Versions that share it differ only by patches.
    pub lineage: Etag,
    pub written: Timestamp,
    /// The item's own `ttl`, if it has one.
    pub ttl: Option<i32>,
    /// Where and when the hub confirmed this version. Replication sets both; they are zero until then.
    pub lsn: Lsn,
    pub confirmed: Timestamp,
    /// JSON as a read returns it, system properties included.
    pub body: Bytes,
}

/// What one request did to one item. A request makes at most one change per id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ItemChange {
    pub id: String,
    /// The stored version that it replaces, even one that has expired.
    pub before: Option<Item>,
    /// `None` deletes.
    pub after: Option<Item>,
    /// Set when the change was made by patches alone.
    pub patched: Option<Vec<PatchedPath>>,
}

/// A place that a patch touched. A path into an array stands for the whole array, because indexes shift.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PatchedPath {
    pub path: Vec<String>,
    /// The JSON that stood there before the patch.
    pub was: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum ChangeKind {
    Create,
    Replace,
    Delete,
}

/// A write that could not be applied, as the conflicts feed holds it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    /// The entry's own rid, which is also its id.
    pub rid: u64,
    pub etag: Etag,
    pub key: Epk,
    pub item_id: String,
    pub kind: ChangeKind,
    /// The version that was written or, for a delete, the version that was deleted.
    pub version: Item,
    /// Whether the item had been deleted at the hub when this version arrived.
    pub met_delete: bool,
    pub origin: RegionId,
    pub detected: Timestamp,
    pub lsn: Lsn,
}
