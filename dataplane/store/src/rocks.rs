//! The disk of a real node: one RocksDB database, so that one fsync serves every replica.
//!
//! Raft logs have a column family of their own, because their rows are written once and soon cleared. Both families
//! share the write-ahead log, which is what keeps batches in order across a crash.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType,
    DBRecoveryMode, DataBlockIndexType, Env, ErrorKind, Options, ReadOptions, Snapshot, WriteBatch,
};

use crate::disk::Step;
use crate::{Batch, Direction, Disk, KeyRange, Result, Rows, Space, StoreError, View};

const STATE: &str = "default";
const LOG: &str = "log";
const BLOCK_BYTES: usize = 4 << 10;
const PREFIX_BYTES: usize = 4;
const ROW_OVERHEAD_BYTES: usize = 16;
const SPARE_BYTES_MIN: u64 = 8 << 20;
/// How many flushed files are merged at once into the level below, which is rewritten each time.
const FILES_PER_MERGE: i32 = 4;

#[derive(Clone, Copy, Debug)]
pub struct RocksOptions {
    /// Shared among the memtables and the block cache.
    pub memory_bytes: usize,
    /// The free space that the volume is sure to have. The write-ahead log and a compaction are sized to fit in it.
    pub spare_bytes: u64,
}

impl Default for RocksOptions {
    fn default() -> RocksOptions {
        RocksOptions { memory_bytes: 256 << 20, spare_bytes: 1 << 30 }
    }
}

pub struct RocksDisk {
    db: Arc<DB>,
    memtable_bytes: u64,
    state_bytes_written: AtomicU64,
}

impl RocksDisk {
    pub fn open(folder: &Path, options: RocksOptions) -> Result<RocksDisk> {
        let memory = options.memory_bytes;
        let spare = options.spare_bytes.max(SPARE_BYTES_MIN);
        let buffer_bytes = (memory / 8).min((spare / 16) as usize);
        let mut tables = BlockBasedOptions::default();
        tables.set_block_cache(&Cache::new_hyper_clock_cache(memory / 2, BLOCK_BYTES));
        tables.set_block_size(BLOCK_BYTES);
        tables.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);
        // In pieces, so that a store that has outgrown the cache does not read a file's whole filter for one row.
        tables.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
        tables.set_partition_filters(true);
        // A read's time goes to misses of the processor's cache. Few pieces, with keys that share prefixes, have fewer.
        tables.set_metadata_block_size(32 << 10);
        tables.set_index_block_restart_interval(16);
        tables.set_cache_index_and_filter_blocks(true);
        tables.set_pin_l0_filter_and_index_blocks_in_cache(true);

        let mut log = Options::default();
        log.set_block_based_table_factory(&tables);
        log.set_compression_type(DBCompressionType::None);
        log.set_write_buffer_size(buffer_bytes / 2);

        tables.set_bloom_filter(10.0, false);
        let mut state = Options::default();
        state.set_block_based_table_factory(&tables);
        state.set_compression_type(DBCompressionType::Lz4);
        state.set_write_buffer_size(buffer_bytes);
        state.set_max_write_buffer_number(3);
        state.set_level_zero_file_num_compaction_trigger(FILES_PER_MERGE);
        // Most reads are of rows that no memtable has, and a search of one is some twenty cache misses.
        state.set_memtable_whole_key_filtering(true);
        state.set_memtable_prefix_bloom_ratio(0.01);

        for family in [&mut log, &mut state] {
            family.set_target_file_size_base(spare / 16);
            family.set_max_bytes_for_level_base(spare / 4);
            family.set_max_compaction_bytes(spare / 2);
        }

        // Compaction can wait for requests, until it is so far behind that they wait for it.
        let mut threads = Env::new()?;
        threads.lower_thread_pool_cpu_priority();

        let mut database = Options::default();
        database.set_env(&threads);
        database.create_if_missing(true);
        database.create_missing_column_families(true);
        database.set_max_total_wal_size(4 * buffer_bytes as u64);
        // The default would quietly drop everything after a damaged record, votes and acknowledged entries included.
        database.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        // One thread writes, and what it writes between two syncs goes to the kernel in one call.
        database.set_allow_concurrent_memtable_write(false);
        database.set_manual_wal_flush(true);
        // Or a flush would queue all of its file at once, in front of the log's next sync.
        database.set_bytes_per_sync(1 << 20);
        // Or the thread that last used a flushed memtable or a compacted file would be the one to free it.
        database.set_avoid_unnecessary_blocking_io(true);
        database.set_max_open_files(512);
        database.set_keep_log_file_num(3);
        database.set_max_log_file_size(4 << 20);
        database.set_manifest_preallocation_size(64 << 10);
        database.set_max_file_opening_threads(1);

        let families = [ColumnFamilyDescriptor::new(STATE, state), ColumnFamilyDescriptor::new(LOG, log)];
        let db = Arc::new(DB::open_cf_descriptors(&database, folder, families)?);
        Ok(RocksDisk { db, memtable_bytes: buffer_bytes as u64, state_bytes_written: AtomicU64::new(0) })
    }

    pub fn memtable_bytes(&self) -> u64 {
        self.memtable_bytes
    }

    /// Since the store was opened, and without Raft logs.
    pub fn state_bytes_written(&self) -> u64 {
        self.state_bytes_written.load(Ordering::Relaxed)
    }

    /// A lookup searches the memtable and every flushed file that is not merged yet. This flushes the one, and has the
    /// others merged in the background, now and as they come, until [`favour_writes`](Self::favour_writes).
    pub fn favour_reads(&self) -> Result<()> {
        self.db.flush_cf(family(&self.db, Space::Node))?;
        self.merge_files_by(1)
    }

    pub fn favour_writes(&self) -> Result<()> {
        self.merge_files_by(FILES_PER_MERGE)
    }

    fn merge_files_by(&self, count: i32) -> Result<()> {
        let trigger = ("level0_file_num_compaction_trigger", &*count.to_string());
        Ok(self.db.set_options_cf(family(&self.db, Space::Node), &[trigger])?)
    }

    /// Deletions count too.
    pub fn rows_written(&self) -> u64 {
        self.db.latest_sequence_number()
    }

    /// Gives back the space of deleted rows, by rewriting every file that they may be in.
    pub fn compact(&self) {
        for space in [Space::Log(0), Space::Node] {
            self.db.compact_range_cf(family(&self.db, space), None::<&[u8]>, None::<&[u8]>);
        }
    }
}

impl Disk for RocksDisk {
    fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        let (mut bytes, mut state_bytes) = (ROW_OVERHEAD_BYTES, 0);
        for (space, step) in &batch.steps {
            let Step::Set(key, value) = step else { continue };
            let row_bytes = ROW_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len);
            bytes += row_bytes;
            state_bytes += if matches!(space, Space::Log(_)) { 0 } else { row_bytes as u64 };
        }
        self.state_bytes_written.fetch_add(state_bytes, Ordering::Relaxed);
        let mut rocks = WriteBatch::with_capacity_bytes(bytes);
        let (state, log) = (family(&self.db, Space::Node), family(&self.db, Space::Log(0)));
        let mut full_key = Vec::new();
        for (space, step) in batch.steps {
            let family = if matches!(space, Space::Log(_)) { log } else { state };
            match step {
                Step::Set(key, value) => {
                    full_key.clear();
                    full_key.extend_from_slice(&prefix(space));
                    full_key.extend_from_slice(&key);
                    match value {
                        Some(value) => rocks.put_cf(family, &full_key, value),
                        None => rocks.delete_cf(family, &full_key),
                    }
                }
                Step::Clear(range) => {
                    rocks.delete_range_cf(family, prefixed(space, &range.start), prefixed(space, &range.end));
                }
            }
        }
        self.db.write(rocks)?;
        if sync { Ok(self.db.flush_wal(true)?) } else { Ok(()) }
    }

    fn live(&self, space: Space) -> Arc<dyn View> {
        Arc::new(RocksView::new(Pinned::new(self.db.clone(), |_| None), space))
    }

    fn snapshot(&self, space: Space) -> Arc<dyn View> {
        Arc::new(RocksView::new(Pinned::new(self.db.clone(), |db| Some(db.snapshot())), space))
    }
}

type MaybeSnapshot<'a> = Option<Snapshot<'a>>;

self_cell::self_cell!(
    struct Pinned {
        owner: Arc<DB>,
        #[covariant]
        dependent: MaybeSnapshot,
    }
);

struct RocksView {
    pinned: Pinned,
    space: Space,
    for_gets: ReadOptions,
}

impl RocksView {
    fn new(pinned: Pinned, space: Space) -> RocksView {
        RocksView { for_gets: read_options(&pinned), pinned, space }
    }
}

fn read_options(pinned: &Pinned) -> ReadOptions {
    let mut options = ReadOptions::default();
    if let Some(snapshot) = pinned.borrow_dependent() {
        options.set_snapshot(snapshot);
    }
    options
}

impl View for RocksView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let db = self.pinned.borrow_owner();
        let value = db.get_pinned_cf_opt(family(db, self.space), prefixed(self.space, key), &self.for_gets)?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        let db = self.pinned.borrow_owner();
        let mut options = read_options(&self.pinned);
        options.set_iterate_lower_bound(prefixed(self.space, &range.start));
        options.set_iterate_upper_bound(prefixed(self.space, &range.end));
        let mut cursor = db.raw_iterator_cf_opt(family(db, self.space), options);
        let (mut started, mut finished) = (false, false);
        Box::new(std::iter::from_fn(move || {
            if finished {
                return None;
            }
            match (std::mem::replace(&mut started, true), direction) {
                (false, Direction::Forward) => cursor.seek_to_first(),
                (false, Direction::Backward) => cursor.seek_to_last(),
                (true, Direction::Forward) => cursor.next(),
                (true, Direction::Backward) => cursor.prev(),
            }
            let Some((key, value)) = cursor.item() else {
                finished = true;
                return cursor.status().err().map(|error| Err(error.into()));
            };
            Some(Ok((Bytes::copy_from_slice(&key[PREFIX_BYTES..]), Bytes::copy_from_slice(value))))
        }))
    }
}

fn family(db: &DB, space: Space) -> &ColumnFamily {
    let name = if matches!(space, Space::Log(_)) { LOG } else { STATE };
    db.cf_handle(name).expect("both column families are created on opening")
}

fn prefix(space: Space) -> [u8; PREFIX_BYTES] {
    match space {
        Space::Node => u32::MAX,
        Space::Log(number) | Space::State(number) => number,
    }
    .to_be_bytes()
}

fn prefixed(space: Space, key: &[u8]) -> Vec<u8> {
    [&prefix(space), key].concat()
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> StoreError {
        match error.kind() {
            ErrorKind::Corruption => StoreError::Corrupt(error.into_string()),
            _ => StoreError::Io(error.into_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;

    #[test]
    fn favouring_reads_leaves_no_memtable_or_unmerged_file_to_search() {
        let folder = tempfile::tempdir().unwrap();
        let disk = RocksDisk::open(folder.path(), RocksOptions::default()).unwrap();
        let count = |property: &str| disk.db.property_int_value(property).unwrap().unwrap();
        let put = |value: &'static str| {
            let mut batch = Batch::default();
            batch.put(Space::State(1), "key", value);
            batch.put(Space::Log(1), "key", value);
            disk.write(batch, false).unwrap();
        };
        put("old");
        disk.db.flush().unwrap();
        put("new");
        assert_eq!(disk.state_bytes_written(), 2 * (ROW_OVERHEAD_BYTES as u64 + 6));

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
}
