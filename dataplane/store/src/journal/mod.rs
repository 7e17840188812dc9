//! A node's only write-ahead log: one record for each batch, in segments that are preallocated and used again.
//!
//! Appending only copies the record into a buffer. A sync writes the buffer out and waits for the device, while others
//! go on appending, so one sync serves every replica that has written since the last.
//!
//! A sync that changes a file's size or layout also has to commit the file system's own journal, which costs several
//! times as much. So a segment grows by runs of zeros ahead of its records, and one that is spent becomes the next.
//!
//! Nothing reads the journal but a start after the process has ended: see `recovery`.

mod recovery;
mod seal;
mod segment;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

pub use self::recovery::Recovered;
pub use self::seal::Seal;
pub use self::segment::files;
use self::segment::{Chain, Header, Segment};
use crate::{Result, StoreError};

const SPARE: &str = "journal.spare";
/// Beyond this, whoever appends also writes out.
const BUFFER_BYTES_MAX: usize = 1 << 20;

pub struct Journal {
    folder: PathBuf,
    tail: Mutex<Tail>,
    /// Held while bytes are on their way from the tail to a file, so that a sync misses none.
    writing: Mutex<Vec<u8>>,
    /// Held for a whole sync. Of two at once, one could be told of a failure and the other of success.
    syncing: Mutex<Seal>,
    synced: AtomicU64,
    /// After a failure nobody knows what the file holds, so nothing more succeeds.
    failure: Mutex<Option<StoreError>>,
}

struct Tail {
    segment: Arc<Segment>,
    chain: Chain,
    /// The number of the last record.
    last: u64,
    /// The end of the segment, which has yet to be written, and where it begins.
    buffer: Vec<u8>,
    offset: u64,
    /// The same of the segment before. It is synced before this one gets a byte, so a gap between them is damage.
    closed: Option<(Arc<Segment>, Vec<u8>, u64)>,
}

impl Journal {
    /// Begins a new segment after the recovered ones. Its first record gets the number after `last`.
    pub fn open(folder: &Path, recovered: &Recovered, last: u64) -> Result<Journal> {
        recovered.settle()?;
        let (header, seal) = (Header::new(recovered.next_segment(), recovered.end, last), Seal::open(folder, 0)?);
        let tail = Tail::new(Segment::create(folder, &folder.join(SPARE), header.segment)?, &header);
        let (writing, failure, synced) = Default::default();
        let journal = Journal {
            folder: folder.into(),
            tail: Mutex::new(tail),
            writing,
            syncing: Mutex::new(seal),
            synced,
            failure,
        };
        // The seal stays as it is, so that a loss is found again until a later record has told of it.
        journal.write_out(&mut journal.writing.lock())?.0.sync()?;
        journal.synced.store(last, Ordering::Release);
        Ok(journal)
    }

    /// Returns the record's number.
    pub fn append(&self, record: &[u8]) -> Result<u64> {
        let checksum = crc32fast::hash(record);
        let mut guard = self.tail.lock();
        let tail = &mut *guard;
        tail.chain.frame(record, checksum, &mut tail.buffer);
        tail.last += 1;
        let (number, is_due) = (tail.last, tail.buffer.len() > BUFFER_BYTES_MAX && tail.closed.is_none());
        drop(guard);
        if let Some(mut buffer) = is_due.then(|| self.writing.try_lock()).flatten() {
            self.write_out(&mut buffer)?;
        }
        Ok(number)
    }

    pub fn last(&self) -> u64 {
        self.tail.lock().last
    }

    /// Of the segment that is being filled.
    pub fn bytes(&self) -> u64 {
        let tail = self.tail.lock();
        tail.offset + tail.buffer.len() as u64
    }

    pub fn sync(&self, through: u64) -> Result<()> {
        let seal = self.syncing.lock();
        if self.synced.load(Ordering::Acquire) >= through {
            return Ok(());
        }
        self.guarded(|| {
            let (segment, last) = self.write_out(&mut self.writing.lock())?;
            segment.sync()?;
            self.synced.store(last, Ordering::Release);
            seal.set(last)
        })
    }

    /// Makes the file for [`rotate`](Self::rotate), which then waits for nothing.
    pub fn prepare(&self) -> Result<Segment> {
        let number = self.tail.lock().segment.number + 1;
        Segment::create(&self.folder, &self.folder.join(SPARE), number)
    }

    /// Returns the last record of the segment that it closes. Call [`finish_rotation`](Self::finish_rotation) next.
    pub fn rotate(&self, next: Segment) -> u64 {
        let mut tail = self.tail.lock();
        let header = Header::new(next.number, tail.last, tail.last);
        let Tail { segment, buffer, offset, .. } = std::mem::replace(&mut *tail, Tail::new(next, &header));
        tail.closed = Some((segment, buffer, offset));
        tail.last
    }

    pub fn finish_rotation(&self) -> Result<()> {
        let _syncing = self.syncing.lock();
        let (segment, _) = self.write_out(&mut self.writing.lock())?;
        self.guarded(|| segment.sync())
    }

    /// Lets go of every segment before the one that is being filled, and keeps one file for the next.
    pub fn release(&self, spare_bytes_max: u64) -> Result<()> {
        let (present, spare) = (self.tail.lock().segment.number, self.folder.join(SPARE));
        for (_, path) in segment::list(&self.folder)?.into_iter().filter(|(number, _)| *number < present) {
            // A second name is somebody's copy of it, which must not be written over.
            let is_reusable = path.metadata().is_ok_and(|file| file.nlink() == 1 && file.len() <= spare_bytes_max);
            if is_reusable && !spare.exists() { fs::rename(path, &spare)? } else { fs::remove_file(path)? }
        }
        Ok(())
    }

    /// A journal with no record, for a store that holds every batch up to `last`.
    pub fn create_empty(folder: &Path, last: u64) -> Result<()> {
        let (header, segment) = (Header::new(1, last, last), Segment::create(folder, &folder.join(SPARE), 1)?);
        segment.write(&header.encode(), 0)?;
        segment.sync()?;
        Ok(File::open(folder)?.sync_all()?)
    }

    /// Returns the segment and the last record that it now has.
    fn write_out(&self, buffer: &mut Vec<u8>) -> Result<(Arc<Segment>, u64)> {
        buffer.clear();
        buffer.shrink_to(BUFFER_BYTES_MAX);
        let mut tail = self.tail.lock();
        std::mem::swap(&mut tail.buffer, buffer);
        let (segment, offset, last, closed) = (tail.segment.clone(), tail.offset, tail.last, tail.closed.take());
        tail.offset += buffer.len() as u64;
        drop(tail);
        self.guarded(|| {
            if let Some((segment, rest, offset)) = closed {
                segment.write(&rest, offset)?;
                segment.sync()?;
            }
            segment.write(buffer, offset)
        })?;
        Ok((segment, last))
    }

    fn guarded<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.check()?;
        work().inspect_err(|error| self.fail(error))
    }

    pub fn check(&self) -> Result<()> {
        self.failure.lock().clone().map_or(Ok(()), Err)
    }

    pub fn fail(&self, error: &StoreError) {
        self.failure.lock().get_or_insert_with(|| error.clone());
    }
}

impl Tail {
    fn new(segment: Segment, header: &Header) -> Tail {
        let (chain, last, buffer) = (header.chain(), header.before_first, header.encode());
        Tail { segment: Arc::new(segment), chain, last, buffer, offset: 0, closed: None }
    }
}
