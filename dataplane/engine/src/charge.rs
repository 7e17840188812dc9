//! What requests cost, in hundredths of a request unit.
//!
//! The figures follow those that Azure documents: reading 1 KB costs 1 and reading 100 KB costs 10, an unindexed 1 KB
//! insert costs 5.5, and a replace costs twice an insert.

use orrery_model::Item;
use orrery_model::document::SYSTEM_BYTES_MAX;

/// Looking and finding nothing, or refusing.
pub const LOOKUP: u64 = 100;
/// Starting a script, apart from what it reads and writes.
pub const SCRIPT: u64 = 200;
const PAGE: u64 = 200;
const PAGE_ROW: u64 = 2;
const PAGE_KILOBYTE: u64 = 3;
const INDEXED_VALUE: u64 = 15;

pub fn read(body: &[u8]) -> u64 {
    let kilobytes_beyond_first = body.len().saturating_sub(SYSTEM_BYTES_MAX + 1) as u64 / 1024;
    LOOKUP + kilobytes_beyond_first * 900 / 99
}

/// Also the cost of a delete.
pub fn insert(body: &[u8]) -> u64 {
    read(body) * 11 / 2
}

pub fn replace(body: &[u8]) -> u64 {
    2 * insert(body)
}

pub fn indexing(values: usize) -> u64 {
    INDEXED_VALUE * values as u64
}

/// A page of a listing or of the change feed.
pub fn page(rows: u32, bytes: usize) -> u64 {
    PAGE + PAGE_ROW * u64::from(rows) + PAGE_KILOBYTE * (bytes as u64 / 1024)
}

/// What storing these versions costs a write region that did not run the request, in hundredths of a request unit.
pub fn replicated_charge<'a>(versions: impl Iterator<Item = Option<&'a Item>>) -> u64 {
    versions.map(|version| insert(version.map_or(&[], |item| &item.body))).sum()
}
