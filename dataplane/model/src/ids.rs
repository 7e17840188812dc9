//! Names for regions, containers, partitions, keys, log positions and moments.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A region as the origin of writes. Never reused: a rebuilt region gets a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RegionId(pub u16);

impl RegionId {
    /// An item's rid has ten bits for its origin.
    pub const MAX: RegionId = RegionId(1023);
}

/// The eight bytes of a container's rid, big-endian. Never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ContainerId(pub u64);

/// A partition key range of one container. Never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RangeId(pub u32);

impl RangeId {
    /// An item's rid has twelve bits for the range in which it was created.
    pub const MAX: RangeId = RangeId(4095);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PartitionId {
    pub container: ContainerId,
    pub range: RangeId,
}

impl fmt::Display for PartitionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}/{}", self.container.0, self.range.0)
    }
}

/// A position in a partition's confirmed log: the hub's epoch above a dense index that runs on across epochs.
/// It stays below 2^53, because the JavaScript SDK holds it in a double.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Lsn(pub u64);

impl Lsn {
    const INDEX_BITS: u32 = 40;
    pub const EPOCH_MAX: u32 = (1 << (53 - Self::INDEX_BITS)) - 1;
    pub const INDEX_MAX: u64 = (1 << Self::INDEX_BITS) - 1;

    pub const fn new(epoch: u32, index: u64) -> Lsn {
        Lsn((epoch as u64) << Self::INDEX_BITS | index)
    }

    pub const fn epoch(self) -> u32 {
        (self.0 >> Self::INDEX_BITS) as u32
    }

    pub const fn index(self) -> u64 {
        self.0 & Self::INDEX_MAX
    }
}

/// Microseconds since 1970. On a write it is the reading of a hybrid logical clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The value of `_ts`.
    pub const fn seconds(self) -> u64 {
        self.0 / 1_000_000
    }

    /// Zero when `earlier` is later.
    pub const fn since(self, earlier: Timestamp) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// An effective partition key, in binary. Items that share one form a logical partition.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epk(pub Bytes);

/// The keys from `min` up to, but without, `max`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EpkRange {
    pub min: Epk,
    pub max: Epk,
}

impl EpkRange {
    pub const ALL: EpkRange = EpkRange { min: Epk(Bytes::new()), max: Epk(Bytes::from_static(&[0xFF])) };

    pub fn contains(&self, key: &Epk) -> bool {
        self.min <= *key && *key < self.max
    }
}

/// The random number that tells one account's catalog from any other, a former one of the same name included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CatalogId(pub u64);
