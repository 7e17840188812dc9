//! The open database: where each space's rows lie in it, and what its errors mean.

use std::sync::atomic::{AtomicBool, Ordering};

use rocksdb::{ColumnFamily, DB, ErrorKind};

use crate::{KeyRange, Space, StoreError};

pub const STATE: &str = "default";
pub const LOG: &str = "log";
pub const PREFIX_BYTES: usize = 4;

pub struct Database {
    pub db: DB,
    pub has_bad_block: AtomicBool,
}

impl Database {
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

pub fn family(db: &DB, space: Space) -> &ColumnFamily {
    let name = if matches!(space, Space::Log(_)) { LOG } else { STATE };
    db.cf_handle(name).expect("both column families are created on opening")
}

pub fn prefix(space: Space) -> [u8; PREFIX_BYTES] {
    match space {
        Space::Node => u32::MAX,
        Space::Log(number) | Space::State(number) => number,
    }
    .to_be_bytes()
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
