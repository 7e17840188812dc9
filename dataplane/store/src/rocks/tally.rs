//! Proves that a store holds every batch that was written to it.
//!
//! RocksDB cannot tell a log or a manifest that was cut short by a crash from one that was cut short by a bad disk, and
//! goes on with what is left. Two numbers can:
//!
//! - The *tally*, a row of each column family to which every batch adds. The sum names a count of batches only if all
//!   of those are there, so it shows a hole: a lost flush, or a missing log with later ones after it.
//! - The *seal*, a file beside the store with the count at the last sync. It shows a lost tail. It is never synced
//!   itself, so after a power failure it may be behind, which raises no alarm, and it can never be ahead.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rocksdb::{ColumnFamily, DB, WriteBatch};

use super::database::family;
use crate::{Result, Space, StoreError};

/// Beyond every space's rows.
const TALLY: &[u8] = &[0xFF; 6];
const CHECK_BITS: u32 = 20;

/// A count above a hash of it.
fn checked(batches: u64) -> u64 {
    let mixed = batches.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    batches << CHECK_BITS | (mixed ^ mixed >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> (u64::BITS - CHECK_BITS)
}

fn count_in(bytes: &[u8]) -> Option<u64> {
    let sum = u64::from_le_bytes(bytes.try_into().ok()?);
    Some(sum >> CHECK_BITS).filter(|batches| checked(*batches) == sum)
}

/// Each batch adds the difference from the one before it, so the sum telescopes unless one is missing.
pub fn count(batch: &mut WriteBatch, families: [&ColumnFamily; 2], number: u64) {
    let step = checked(number).wrapping_sub(checked(number - 1)).to_le_bytes();
    families.into_iter().for_each(|family| batch.merge_cf(family, TALLY, step));
}

/// For a new store that goes on from another.
pub fn start_at(db: &DB, batches: u64) -> WriteBatch {
    let mut batch = WriteBatch::default();
    for space in [Space::Node, Space::Log(0)] {
        batch.put_cf(family(db, space), TALLY, checked(batches).to_le_bytes());
    }
    batch
}

/// How many batches the store holds, if it holds the first so many and no others. Format 1 counted none.
pub fn read(db: &DB) -> Result<u64> {
    let of = |space| Ok::<_, StoreError>(db.get_cf(family(db, space), TALLY)?.map_or(Some(0), |sum| count_in(&sum)));
    let (state, log) = (of(Space::Node)?, of(Space::Log(0))?);
    let hole =
        || StoreError::Corrupt("it has later writes and lacks earlier ones: its MANIFEST or a log is damaged".into());
    state.filter(|_| state == log).ok_or_else(hole)
}

pub struct Seal(File);

impl Seal {
    pub fn path(store: &Path) -> PathBuf {
        store.with_added_extension("seal")
    }

    /// A seal that is missing or damaged proves nothing, and so counts as zero.
    pub fn read(store: &Path) -> u64 {
        std::fs::read(Seal::path(store)).ok().and_then(|bytes| count_in(&bytes)).unwrap_or_default()
    }

    pub fn open(store: &Path) -> Result<Seal> {
        let file = File::options().write(true).create(true).truncate(false).open(Seal::path(store))?;
        file.set_len(size_of::<u64>() as u64)?;
        Ok(Seal(file))
    }

    pub fn set(&self, batches: u64) -> Result<()> {
        Ok(self.0.write_all_at(&checked(batches).to_le_bytes(), 0)?)
    }
}
