//! Reads what a journal holds beyond a checkpoint, without changing it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::segment::{self, Header};
use crate::{Result, StoreError};

#[derive(Default)]
pub struct Recovered {
    /// With their numbers, which rise.
    pub records: Vec<(u64, Bytes)>,
    /// The number of the last, or the checkpoint's.
    pub end: u64,
    /// A segment after the last record has been written to, so the records between are gone.
    pub has_gap: bool,
    /// The segments that the records came from, and those that come after them.
    read: Vec<PathBuf>,
    unread: Vec<PathBuf>,
    last_segment: u64,
}

impl Recovered {
    /// A checkpoint is always at the end of a segment.
    pub fn read(folder: &Path, checkpoint: u64) -> Result<Recovered> {
        let mut recovered = Recovered { end: checkpoint, ..Recovered::default() };
        for (number, path) in segment::list(folder)? {
            recovered.last_segment = number;
            let mut file = Bytes::from(fs::read(&path)?);
            match Header::decode(&mut file).filter(|header| header.segment == number) {
                Some(header) if header.before_first < checkpoint => {}
                Some(header) if header.follows > checkpoint && recovered.read.is_empty() => {
                    return Err(StoreError::Corrupt(format!(
                        "its tables end with batch {checkpoint} and its journal begins after batch {}: the MANIFEST or \
                         a segment of the journal is damaged",
                        header.follows
                    )));
                }
                Some(header) if !recovered.has_gap && header.follows <= recovered.end => {
                    let mut chain = header.chain();
                    recovered.end = header.before_first;
                    while let Some(record) = chain.unframe(&mut file) {
                        recovered.end += 1;
                        recovered.records.push((recovered.end, record));
                    }
                    recovered.read.push(path);
                }
                header => {
                    recovered.has_gap |= header.is_some();
                    recovered.unread.push(path);
                }
            }
        }
        Ok(recovered)
    }

    pub fn has_segment(&self) -> bool {
        !self.read.is_empty()
    }

    pub(super) fn next_segment(&self) -> u64 {
        self.last_segment + 1
    }

    /// Makes the files say for good what was read, before a new segment continues them.
    pub(super) fn settle(&self) -> Result<()> {
        self.read.iter().try_for_each(|path| File::open(path)?.sync_data())?;
        Ok(self.unread.iter().try_for_each(fs::remove_file)?)
    }
}
