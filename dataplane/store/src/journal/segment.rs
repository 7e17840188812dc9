//! One file of the journal: a header, records, and then zeros or whatever the file held before.
//!
//! ```text
//! header   segment  follows  before_first  salt  checksum      u64, u64, u64, u32, u32
//! record   length   checksum  bytes                            u32, u32
//! ```
//!
//! All numbers are little-endian. A record's checksum covers the one before it, back to the header's random salt. So
//! neither a record from the file's earlier use nor an item that imitates one can pass for the next.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::{Buf, BufMut, Bytes};

use crate::Result;

const HEADER_BYTES: usize = 32;
const FRAME_BYTES: usize = 8;
/// A file doubles, by at least the first of these and at most the second.
const GROWTH_BYTES: (u64, u64) = (16 << 10, 1 << 20);

pub struct Header {
    /// As in the file's name. A file that is used again has another until the header is written.
    pub segment: u64,
    /// The last record of the segment before.
    pub follows: u64,
    /// The same, unless numbers were skipped because the tables had batches that the journal had lost.
    pub before_first: u64,
    salt: u32,
}

impl Header {
    pub fn new(segment: u64, follows: u64, before_first: u64) -> Header {
        Header { segment, follows, before_first, salt: rand::random() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEADER_BYTES);
        [self.segment, self.follows, self.before_first].into_iter().for_each(|number| bytes.put_u64_le(number));
        bytes.put_u32_le(self.salt);
        bytes.put_u32_le(crc32fast::hash(&bytes));
        bytes
    }

    /// Takes it off the front of the file's bytes.
    pub fn decode(file: &mut Bytes) -> Option<Header> {
        let bytes = (file.len() >= HEADER_BYTES).then(|| file.split_to(HEADER_BYTES))?;
        let mut rest = &bytes[..];
        let (segment, follows, before_first) = (rest.get_u64_le(), rest.get_u64_le(), rest.get_u64_le());
        Some(Header { segment, follows, before_first, salt: rest.get_u32_le() })
            .filter(|header| header.encode() == bytes)
    }

    pub fn chain(&self) -> Chain {
        Chain(self.salt)
    }
}

/// The checksum of the last record.
pub struct Chain(u32);

impl Chain {
    fn next(&self, length: u32, checksum: u32) -> u32 {
        crc32fast::hash([self.0, length, checksum].map(u32::to_le_bytes).as_flattened())
    }

    /// `checksum` is that of the record alone, which can be worked out before its turn.
    pub fn frame(&mut self, record: &[u8], checksum: u32, buffer: &mut Vec<u8>) {
        let length = u32::try_from(record.len()).expect("a batch is far smaller than 4 GB");
        self.0 = self.next(length, checksum);
        buffer.put_u32_le(length);
        buffer.put_u32_le(self.0);
        buffer.put_slice(record);
    }

    /// Takes the next record off the front of the file's bytes, if it is whole.
    pub fn unframe(&mut self, file: &mut Bytes) -> Option<Bytes> {
        let mut frame = file.get(..FRAME_BYTES)?;
        let (length, stated) = (frame.get_u32_le(), frame.get_u32_le());
        let record = file.get(FRAME_BYTES..FRAME_BYTES + length as usize).filter(|record| !record.is_empty())?;
        self.0 = Some(stated).filter(|stated| *stated == self.next(length, crc32fast::hash(record)))?;
        file.advance(FRAME_BYTES);
        Some(file.split_to(length as usize))
    }
}

pub struct Segment {
    pub number: u64,
    file: File,
    allocated_bytes: AtomicU64,
}

impl Segment {
    /// From the spare file, if there is one.
    pub fn create(folder: &Path, spare: &Path, number: u64) -> Result<Segment> {
        let path = folder.join(format!("journal-{number:08}.log"));
        match fs::rename(spare, &path) {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        File::open(folder)?.sync_all()?;
        Ok(Segment { number, allocated_bytes: file.metadata()?.len().into(), file })
    }

    /// Only one thread at a time may call it.
    pub fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.file.write_all_at(bytes, offset)?;
        let end = offset + bytes.len() as u64;
        if end > self.allocated_bytes.load(Ordering::Relaxed) {
            let growth = end.clamp(GROWTH_BYTES.0, GROWTH_BYTES.1);
            // Without room for the zeros, the records may still fit.
            let _ = self.file.write_all_at(&vec![0; growth as usize], end);
            self.allocated_bytes.store(end + growth, Ordering::Relaxed);
        }
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.file.sync_data()?)
    }
}

/// The segments in a folder, by number.
pub fn list(folder: &Path) -> Result<Vec<(u64, PathBuf)>> {
    let number = |path: &Path| path.file_name()?.to_str()?.strip_prefix("journal-")?.strip_suffix(".log")?.parse().ok();
    let mut segments: Vec<_> = files(folder)?.into_iter().filter_map(|path| Some((number(&path)?, path))).collect();
    segments.sort();
    Ok(segments)
}

/// None if the folder does not exist.
pub fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.map(|entry| Ok(entry?.path())).collect(),
    }
}
