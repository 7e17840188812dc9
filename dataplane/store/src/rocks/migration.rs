//! Brings a store of format 1 to this one.
//!
//! Format 1 had the logs in a column family of their own, and used RocksDB's write-ahead log, which opening the store
//! replays. The logs' rows are copied, and the family is dropped only once the copies are in tables. Nothing else is
//! written before that, so a migration that is cut short simply runs again.

use std::path::Path;

use rocksdb::{DB, IteratorMode, Options, WriteBatch};

use super::database::{Database, prefixed};
use crate::{Result, Space, StoreError};

pub const LOG_FAMILY: &str = "log";
const PIECE_BYTES: usize = 1 << 20;

pub fn is_of_format_1(folder: &Path) -> std::result::Result<bool, rocksdb::Error> {
    Ok(DB::list_cf(&Options::default(), folder)?.iter().any(|family| family == LOG_FAMILY))
}

pub fn migrate(db: &mut Database) -> Result<()> {
    let Some(family) = db.cf_handle(LOG_FAMILY) else { return Ok(()) };
    let mut piece = WriteBatch::default();
    for row in db.iterator_cf(family, IteratorMode::Start) {
        let (key, value) = row?;
        let (log, key) = key.split_first_chunk().ok_or_else(|| StoreError::Bug("a log's row has no space".into()))?;
        piece.put(prefixed(Space::Log(u32::from_be_bytes(*log)), key), value);
        if piece.size_in_bytes() >= PIECE_BYTES {
            db.write_without_wal(std::mem::take(&mut piece))?;
        }
    }
    db.write_without_wal(piece)?;
    db.flush_or_fail(|| true)?;
    Ok(db.db.drop_cf(LOG_FAMILY)?)
}
