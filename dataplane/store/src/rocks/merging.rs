//! Merges files sooner than RocksDB would by itself, for a store that is being read and not written.

use std::sync::atomic::Ordering;

use rocksdb::properties;

use super::RocksDisk;
use super::settings::{FILES_PER_MERGE, LEVELS};
use crate::Result;

impl RocksDisk {
    pub fn memtable_bytes(&self) -> u64 {
        self.settings.segment_bytes
    }

    /// Since the store was opened, and without Raft logs.
    pub fn state_bytes_written(&self) -> u64 {
        self.writer.state_bytes_written.load(Ordering::Relaxed)
    }

    /// A lookup searches the memtable and every flushed file that is not merged yet. This flushes the one, and has the
    /// others merged in the background, now and as they come, until [`favour_writes`](Self::favour_writes).
    pub fn favour_reads(&self) -> Result<()> {
        self.db.flush_or_fail(|| true)?;
        self.merge_files_by(1)
    }

    pub fn favour_writes(&self) -> Result<()> {
        self.merge_files_by(FILES_PER_MERGE)
    }

    /// The size of the state's files.
    pub fn state_bytes(&self) -> Result<u64> {
        let bytes = self.db.property_int_value(properties::LIVE_SST_FILES_SIZE)?;
        Ok(bytes.unwrap_or_default())
    }

    /// One step of merging all of the state into the last level: about one file from above it. Takes what the step
    /// before returned, or nothing at first, and returns `None` after the last.
    pub fn merge_down(&self, from: &[u8]) -> Result<Option<Vec<u8>>> {
        let files = self.db.live_files()?.into_iter();
        let above = files.filter(|file| file.level < LEVELS - 1);
        let end = above.filter_map(|file| file.end_key).filter(|end| **end > *from).min();
        Ok(end.inspect(|end| self.db.compact_range(Some(from), Some(end))))
    }

    fn merge_files_by(&self, count: i32) -> Result<()> {
        let trigger = ("level0_file_num_compaction_trigger", &*count.to_string());
        Ok(self.db.set_options(&[trigger])?)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::time::{Duration, Instant};

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::{Batch, Disk, RocksOptions, Space};

    #[test]
    fn favouring_reads_leaves_no_memtable_or_unmerged_file_to_search() {
        let folder = tempfile::tempdir().unwrap();
        let disk = RocksDisk::open(folder.path(), RocksOptions::default()).unwrap();
        let count = |property: &str| disk.db.property_int_value(property).unwrap().unwrap();
        let put = |value: &'static str| {
            let mut batch = Batch::default();
            batch.put(Space::State(1), "key", value);
            batch.put(Space::Log(1), "key", value);
            disk.write(batch).unwrap();
        };
        put("old");
        disk.db.flush().unwrap();
        put("new");
        assert!((20..200).contains(&disk.state_bytes_written()));

        disk.favour_reads().unwrap();
        let deadline = Instant::now() + Duration::from_secs(120);
        while count("rocksdb.num-files-at-level0") > 0 {
            assert!(Instant::now() < deadline, "the files are never merged");
            std::thread::sleep(Duration::from_millis(5));
        }
        assert_eq!(count("rocksdb.num-entries-active-mem-table"), 0);
        assert_eq!(disk.live(Space::State(1)).get(b"key").unwrap().unwrap(), "new");

        disk.favour_writes().unwrap();
        put("newer");
        disk.db.flush().unwrap();
        assert_eq!((count("rocksdb.num-files-at-level0"), count("rocksdb.compaction-pending")), (1, 0));
    }

    #[test]
    fn merging_down_leaves_every_row_in_the_last_level() {
        let folder = tempfile::tempdir().unwrap();
        let disk = RocksDisk::open(folder.path(), RocksOptions { spare_bytes: 0, ..RocksOptions::default() }).unwrap();
        let key = |number: u32| number.reverse_bits().to_be_bytes().to_vec();
        let value = |number: u32| SmallRng::seed_from_u64(number.into()).random::<[u8; 1024]>().to_vec();
        let files = || disk.db.live_files().unwrap().into_iter();
        let levels = || BTreeSet::from_iter(files().map(|file| file.level));
        let put = |number: u32, value: Vec<u8>| {
            let mut batch = Batch::default();
            batch.put(Space::State(1), key(number), value);
            disk.write(batch).unwrap();
        };
        (0..8000).for_each(|number| put(number, value(number.max(3000))));
        disk.compact();
        (0..3000).for_each(|number| put(number, value(number)));
        disk.db.flush().unwrap();
        assert!(levels().len() > 1);

        let mut from = Vec::new();
        while let Some(next) = disk.merge_down(&from).unwrap() {
            from = next;
        }
        assert_eq!(levels(), [LEVELS - 1].into());
        assert!(disk.state_bytes().unwrap() > 8000 << 10);
        let view = disk.live(Space::State(1));
        assert!((0..8000).all(|number| view.get(&key(number)).unwrap().unwrap() == value(number)));
    }
}
