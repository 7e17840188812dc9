//! A file beside the store with the number of the last batch that was synced.
//!
//! A journal that a crash has cut short looks like one that a bad disk has. The seal tells them apart. It is synced
//! only when it is made, so after a power failure it may be behind, which raises no alarm, and it can never be ahead.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::Result;

pub struct Seal(File);

fn encode(number: u64) -> Vec<u8> {
    let number = number.to_le_bytes();
    [&number[..], &crc32fast::hash(&number).to_le_bytes()].concat()
}

impl Seal {
    pub fn path(store: &Path) -> PathBuf {
        store.with_added_extension("seal")
    }

    /// `None` if it is missing or damaged.
    pub fn read(store: &Path) -> Option<u64> {
        let bytes = std::fs::read(Seal::path(store)).ok()?;
        bytes.first_chunk().map(|number| u64::from_le_bytes(*number)).filter(|number| encode(*number) == bytes)
    }

    /// One that cannot be read is made anew, with `number`.
    pub fn open(store: &Path, number: u64) -> Result<Seal> {
        let seal = Seal(File::options().write(true).create(true).truncate(false).open(Seal::path(store))?);
        if Seal::read(store).is_none() {
            seal.0.set_len(encode(number).len() as u64)?;
            seal.set_for_good(number)?;
            File::open(store.join(".."))?.sync_all()?;
        }
        Ok(seal)
    }

    pub fn set(&self, number: u64) -> Result<()> {
        Ok(self.0.write_all_at(&encode(number), 0)?)
    }

    /// For a loss that is about to leave no other trace.
    pub fn set_for_good(&self, number: u64) -> Result<()> {
        self.set(number)?;
        Ok(self.0.sync_all()?)
    }
}
