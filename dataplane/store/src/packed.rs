//! Rows to put or delete, in one buffer. A Raft entry carries them so, and they reach the disk without being unpacked.

use bytes::Bytes;

use crate::{Result, StoreError, codec};

type RowRef<'a> = (&'a [u8], Option<&'a [u8]>);

/// The encoding is part of the format: postcard's, of a list of keys, each with an optional value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packed(Bytes);

impl Packed {
    pub fn new<'a>(rows: impl IntoIterator<Item = (&'a Bytes, &'a Option<Bytes>)>) -> Packed {
        Packed(codec::encode(&rows.into_iter().collect::<Vec<_>>()))
    }

    pub fn check(bytes: Bytes) -> Result<Packed> {
        let walk = || {
            let (count, rows) = postcard::take_from_bytes::<usize>(&bytes)?;
            (0..count).try_fold(rows, |rows, _| postcard::take_from_bytes::<RowRef<'_>>(rows).map(|(_, rest)| rest))
        };
        walk().map_err(|error| StoreError::Bug(format!("a Raft entry does not hold rows: {error}")))?;
        Ok(Packed(bytes))
    }

    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = RowRef<'_>> {
        let (count, mut rest) = postcard::take_from_bytes::<usize>(&self.0).unwrap_or_default();
        (0..count).map_while(move |_| {
            let row;
            (row, rest) = postcard::take_from_bytes(rest).ok()?;
            Some(row)
        })
    }

    /// Each shares the buffer, and so keeps all of it alive.
    pub fn rows(&self) -> impl Iterator<Item = (Bytes, Option<Bytes>)> {
        self.iter().map(|(key, value)| (self.0.slice_ref(key), value.map(|value| self.0.slice_ref(value))))
    }
}
