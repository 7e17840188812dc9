//! The tables of a replica's state, and the encoding of their keys.

use bytes::Bytes;
use orrery_model::request::Scope;
use orrery_model::{Epk, EpkRange};

use crate::{KeyRange, Result, StoreError};

/// The first byte of a row's key. The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    // Confirmed: the same in every region at one LSN, but for the items that have a shadow.
    /// One row: the partition's policy, member regions and container definition.
    Control = 0x01,
    /// (key, id) → the version that readers see, which may be tentative.
    Item = 0x02,
    /// rid → an entry of the conflicts feed.
    Conflict = 0x03,
    /// (key, LSN, id) → a conflict that waits for the container's procedure.
    Unresolved = 0x04,
    /// item rid → its deletion, kept while a concurrent write may still arrive.
    Tombstone = 0x05,

    // Derived from the items that readers see.
    Rid = 0x10,
    Unique = 0x11,
    Expiry = 0x12,
    Index = 0x13,
    /// How far the derived tables have followed the container's definition.
    Upkeep = 0x14,
    /// key → roughly how large the logical partition is.
    Size = 0x15,
    /// (key, rid) → id.
    KeyRid = 0x16,
    /// (key, id) → which index entries a costly item has, until it has the right ones.
    Unindexed = 0x17,

    // This region's own.
    /// One row: positions and counters.
    Progress = 0x20,
    /// index → an entry of the confirmed log, with what undoes it.
    Log = 0x21,
    /// (LSN, key, id) → nothing: the confirmed items in the order of their last change.
    Feed = 0x22,
    /// sequence number → a write of this region, in its original form.
    Outbox = 0x23,
    /// (key, id) → the confirmed version that a tentative one hides.
    Shadow = 0x24,
    /// (key, id) → nothing: the hidden version is newer than the tentative write knew.
    Clash = 0x25,
    /// row key → a confirmed row of another region, received but not yet in force.
    Seed = 0x26,
    /// (key, id) → nothing: change-feed readers may have seen a version that was undone.
    Reissue = 0x27,
    /// One row: the LSN of the last audit. Each replica takes a digest of its rows when this changes.
    Audit = 0x28,

    // The catalog's.
    Topology = 0x30,
    Placement = 0x31,
    Schema = 0x32,
}

impl Table {
    pub fn key(self) -> RowKey {
        let mut bytes = Vec::with_capacity(64);
        bytes.push(self as u8);
        RowKey(bytes)
    }

    pub fn range(self) -> KeyRange {
        self.key().range()
    }

    pub fn holds(self, key: &[u8]) -> bool {
        key.first() == Some(&(self as u8))
    }

    /// The rows in a scope, for a table whose keys start with a partition key.
    pub fn scope(self, scope: &Scope) -> KeyRange {
        match scope {
            Scope::Key(key) => self.key().epk(key).range(),
            Scope::Range(EpkRange { min, max }) => {
                KeyRange { start: self.key().epk(min).into(), end: self.key().epk(max).into() }
            }
        }
    }
}

/// Builds a key whose bytes sort as its parts do.
#[derive(Clone, Debug)]
pub struct RowKey(Vec<u8>);

impl RowKey {
    #[must_use]
    pub fn number(self, number: u64) -> RowKey {
        self.raw(&number.to_be_bytes())
    }

    /// Zero bytes are escaped as `00 FF` and the end is `00 00`, so that no key is a prefix of another.
    #[must_use]
    pub fn epk(mut self, key: &Epk) -> RowKey {
        for &byte in &key.0 {
            self.0.push(byte);
            if byte == 0 {
                self.0.push(0xFF);
            }
        }
        self.raw(&[0, 0])
    }

    /// For the last part of a key, or one that marks its own end.
    #[must_use]
    pub fn raw(mut self, bytes: &[u8]) -> RowKey {
        self.0.extend_from_slice(bytes);
        self
    }

    /// Every key that starts with this one.
    pub fn range(self) -> KeyRange {
        KeyRange::prefix(self.0)
    }
}

impl From<RowKey> for Bytes {
    fn from(key: RowKey) -> Bytes {
        key.0.into()
    }
}

impl std::ops::Deref for RowKey {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// Takes apart what a [`RowKey`] built.
pub struct KeyReader<'a>(&'a [u8]);

impl<'a> KeyReader<'a> {
    /// Starts after the table's byte.
    pub fn new(key: &'a [u8]) -> KeyReader<'a> {
        KeyReader(key.get(1..).unwrap_or_default())
    }

    pub fn number(&mut self) -> Result<u64> {
        let (number, rest) = self.0.split_first_chunk().ok_or_else(malformed)?;
        self.0 = rest;
        Ok(u64::from_be_bytes(*number))
    }

    pub fn epk(&mut self) -> Result<Epk> {
        let mut key = Vec::with_capacity(16);
        loop {
            let (byte, rest) = match self.0 {
                [0, 0, rest @ ..] => {
                    self.0 = rest;
                    return Ok(Epk(key.into()));
                }
                [0, 0xFF, rest @ ..] => (0, rest),
                [] | [0, ..] => return Err(malformed()),
                [byte, rest @ ..] => (*byte, rest),
            };
            key.push(byte);
            self.0 = rest;
        }
    }

    pub fn rest(self) -> &'a [u8] {
        self.0
    }

    pub fn text(self) -> Result<&'a str> {
        std::str::from_utf8(self.0).map_err(|_| malformed())
    }
}

fn malformed() -> StoreError {
    StoreError::Bug("a row's key is malformed".into())
}
