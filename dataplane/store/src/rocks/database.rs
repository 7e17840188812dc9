//! The open database: where each space's rows lie in it, and what its errors mean.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rocksdb::{DB, ErrorKind, FlushOptions, WriteBatch, properties};

use crate::disk::Step;
use crate::{KeyRange, Result, Space, StoreError};

pub const PREFIX_BYTES: usize = 4;
const FLUSH_POLL: Duration = Duration::from_millis(2);
/// How long a flush may go on after some background job has failed, which may have been another.
const FLUSH_PATIENCE: Duration = Duration::from_secs(2);

pub struct Database {
    pub db: DB,
    pub has_bad_block: AtomicBool,
}

impl Database {
    pub fn new(db: DB) -> Database {
        Database { db, has_bad_block: false.into() }
    }

    /// The flushes and compactions that have failed since the database was opened. RocksDB tries each again.
    pub fn background_failures(&self) -> u64 {
        self.db.property_int_value(properties::BACKGROUND_ERRORS).ok().flatten().unwrap_or_default()
    }

    /// Returns once all that has been written is in tables. RocksDB's own wait would never end on a full disk.
    pub fn flush_or_fail(&self, goes_on: impl Fn() -> bool) -> Result<()> {
        let (mut options, failures, mut failed_at) = (FlushOptions::default(), self.background_failures(), None);
        options.set_wait(false);
        self.db.flush_opt(&options)?;
        while self.db.property_int_value(properties::NUM_IMMUTABLE_MEM_TABLE)? != Some(0) {
            failed_at = failed_at.or((self.background_failures() > failures).then(Instant::now));
            if !goes_on() || failed_at.is_some_and(|at| at.elapsed() > FLUSH_PATIENCE) {
                return Err(StoreError::Full("the newest rows cannot be written to a table".into()));
            }
            std::thread::sleep(FLUSH_POLL);
        }
        Ok(())
    }

    /// Fails a write that has long been waiting for background work which has failed, and may never be tried again.
    pub fn check_stall(&self, since: Instant) -> Result<()> {
        if since.elapsed() > FLUSH_PATIENCE && self.background_failures() > 0 {
            return Err(StoreError::Full("writes are stalled, and a table could not be written".into()));
        }
        Ok(())
    }

    /// One of the store's own rows, or zero.
    pub fn number_at(&self, key: &[u8]) -> Result<u64> {
        let row = self.db.get_pinned(key).map_err(|error| self.note(error))?;
        row.map_or(Ok(0), |row| crate::codec::decode(&row))
    }

    pub fn note(&self, error: rocksdb::Error) -> StoreError {
        self.has_bad_block.fetch_or(error.kind() == ErrorKind::Corruption, Ordering::Relaxed);
        error.into()
    }
}

impl std::ops::Deref for Database {
    type Target = DB;

    fn deref(&self) -> &DB {
        &self.db
    }
}

/// Those of the node's and the states' spaces are as in format 1.
pub fn prefix(space: Space) -> [u8; PREFIX_BYTES] {
    match space {
        Space::State(number) => number,
        Space::Log(number) => 2 << 30 | number,
        Space::Applied(number) => 3 << 30 | number,
        Space::Node => u32::MAX,
    }
    .to_be_bytes()
}

/// The store's own rows lie beyond every space's. This one has the last batch of which the tables hold everything.
pub const CHECKPOINT: &[u8] = b"\xFF\xFF\xFF\xFF\xFFcheckpoint";

/// The row with the last batch that was written through a [slot](super::writer).
pub fn slot_key(slot: u8) -> [u8; 7] {
    [0xFF, 0xFF, 0xFF, 0xFF, 0xFF, b's', slot]
}

/// `scratch` spares an allocation for each key.
pub fn add_step(batch: &mut WriteBatch, space: Space, step: &Step, scratch: &mut Vec<u8>) {
    let mut set = |key: &[u8], value: Option<&[u8]>| {
        scratch.clear();
        scratch.extend_from_slice(&prefix(space));
        scratch.extend_from_slice(key);
        match value {
            Some(value) => batch.put(&*scratch, value),
            None => batch.delete(&*scratch),
        }
    };
    match step {
        Step::Set(key, value) => set(key, value.as_deref()),
        Step::Rows(rows, _) => rows.iter().for_each(|(key, value)| set(key, value)),
        Step::Clear(range) => batch.delete_range(prefixed(space, &range.start), prefixed(space, &range.end)),
    }
}

pub fn prefixed(space: Space, key: &[u8]) -> Vec<u8> {
    [&prefix(space), key].concat()
}

pub fn bounds(space: Space) -> (Vec<u8>, Vec<u8>) {
    (prefixed(space, &KeyRange::ALL.start), prefixed(space, &KeyRange::ALL.end))
}

impl From<std::io::Error> for StoreError {
    fn from(error: std::io::Error) -> StoreError {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => StoreError::Full(error.to_string()),
            _ => StoreError::Io(error.to_string()),
        }
    }
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> StoreError {
        // The C interface passes on nothing but the text.
        let says = |text| error.as_ref().contains(text);
        match error.kind() {
            ErrorKind::Corruption => StoreError::Corrupt(error.into_string()),
            _ if says("No space left on device") || says("quota exceeded") => StoreError::Full(error.into_string()),
            _ => StoreError::Io(error.into_string()),
        }
    }
}
