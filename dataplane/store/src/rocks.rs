//! The disk of a real node: one RocksDB database, so that one fsync serves every replica.
//!
//! Raft logs have a column family of their own, because their rows are written once and soon cleared. Both families
//! share the write-ahead log, which is what keeps batches in order across a crash.

mod admission;
mod merging;
mod view;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType,
    DBRecoveryMode, DataBlockIndexType, Env, ErrorKind, Options, WriteBatch,
};

use self::admission::BlockCache;
use self::view::RocksView;
use crate::disk::Step;
use crate::{Batch, Disk, Result, Space, StoreError, View};

const STATE: &str = "default";
const LOG: &str = "log";
const BLOCK_BYTES: usize = 4 << 10;
const PREFIX_BYTES: usize = 4;
const ROW_OVERHEAD_BYTES: usize = 16;
const SPARE_BYTES_MIN: u64 = 8 << 20;
/// How many flushed files are merged at once into the level below, which is rewritten each time.
const FILES_PER_MERGE: i32 = 4;
const LEVELS: i32 = 7;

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
    cache: BlockCache,
    memtable_bytes: u64,
    state_bytes_written: AtomicU64,
}

impl RocksDisk {
    pub fn open(folder: &Path, options: RocksOptions) -> Result<RocksDisk> {
        let memory = options.memory_bytes;
        let spare = options.spare_bytes.max(SPARE_BYTES_MIN);
        let buffer_bytes = (memory / 8).min((spare / 16) as usize);
        let cache = BlockCache { blocks: Cache::new_hyper_clock_cache(memory / 2, BLOCK_BYTES), capacity: memory / 2 };
        let mut tables = BlockBasedOptions::default();
        tables.set_block_cache(&cache.blocks);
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
        // A block that would shrink by less than a quarter is not worth expanding at each read.
        let mut state =
            Options::default().get_options_from_string("compression_opts={max_compressed_bytes_per_kb=768}")?;
        state.set_block_based_table_factory(&tables);
        state.set_compression_type(DBCompressionType::Lz4);
        state.set_write_buffer_size(buffer_bytes);
        state.set_max_write_buffer_number(3);
        state.set_num_levels(LEVELS);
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
        Ok(RocksDisk { db, cache, memtable_bytes: buffer_bytes as u64, state_bytes_written: AtomicU64::new(0) })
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
        Arc::new(RocksView::live(self.db.clone(), space))
    }

    fn snapshot(&self, space: Space) -> Arc<dyn View> {
        Arc::new(RocksView::snapshot(self.db.clone(), space, self.cache.clone()))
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
