//! How RocksDB is tuned.

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamilyDescriptor, DBCompressionType, DBRecoveryMode,
    DEFAULT_COLUMN_FAMILY_NAME, DataBlockIndexType, Env, Options,
};

use super::admission::BlockCache;
use super::migration::LOG_FAMILY;
use crate::Result;

/// How many flushed files are merged at once into the level below, which is rewritten each time.
pub const FILES_PER_MERGE: i32 = 4;
pub const LEVELS: i32 = 7;
const BLOCK_BYTES: usize = 4 << 10;
const SPARE_BYTES_MIN: u64 = 8 << 20;

#[derive(Clone, Copy, Debug)]
pub struct RocksOptions {
    /// Shared among the memtables and the block cache.
    pub memory_bytes: usize,
    /// The free space that the volume is sure to have. The journal and a compaction are sized to fit in it.
    pub spare_bytes: u64,
    /// There may be no room to turn the journal into tables while opening.
    pub is_cramped: bool,
}

impl Default for RocksOptions {
    fn default() -> RocksOptions {
        RocksOptions { memory_bytes: 256 << 20, spare_bytes: 1 << 30, is_cramped: false }
    }
}

pub struct Settings {
    pub database: Options,
    state: Options,
    pub cache: BlockCache,
    /// Of the journal. What one holds fits a memtable, so that as a rule only checkpoints flush.
    pub segment_bytes: u64,
}

impl Settings {
    pub fn new(options: RocksOptions) -> Result<Settings> {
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

        state.set_target_file_size_base(spare / 16);
        state.set_max_bytes_for_level_base(spare / 4);
        state.set_max_compaction_bytes(spare / 2);

        // Compaction can wait for requests, until it is so far behind that they wait for it.
        let mut threads = Env::new()?;
        threads.lower_thread_pool_cpu_priority();

        let mut database = Options::default();
        database.set_env(&threads);
        // For a store of format 1. The default would quietly drop everything after a damaged record, votes and
        // acknowledged entries included.
        database.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        // A thread that waits for another's write sleeps, since it may share its core with that one.
        database.set_enable_write_thread_adaptive_yield(false);
        // Or a flush would queue all of its file at once, in front of the log's next sync.
        database.set_bytes_per_sync(1 << 20);
        // Or the thread that last used a flushed memtable or a compacted file would be the one to free it.
        database.set_avoid_unnecessary_blocking_io(true);
        database.set_max_open_files(512);
        database.set_keep_log_file_num(3);
        database.set_max_log_file_size(4 << 20);
        database.set_manifest_preallocation_size(64 << 10);
        database.set_max_file_opening_threads(1);

        // The journal has whatever the memtables do.
        let database = database.get_options_from_string("avoid_flush_during_shutdown=true")?;
        Ok(Settings { database, state, cache, segment_bytes: buffer_bytes as u64 / 8 * 7 })
    }

    pub fn families(&self, is_of_format_1: bool) -> Vec<ColumnFamilyDescriptor> {
        let logs = is_of_format_1.then(|| ColumnFamilyDescriptor::new(LOG_FAMILY, Options::default()));
        [ColumnFamilyDescriptor::new(DEFAULT_COLUMN_FAMILY_NAME, self.state.clone())].into_iter().chain(logs).collect()
    }

    pub fn for_writing(&self) -> Options {
        let mut database = self.database.clone();
        database.create_if_missing(true);
        // Or one bad block, met by a compaction, would end the writes of every replica. Reads still check every block,
        // and the files were examined with these checks on before the store was opened.
        database.set_paranoid_checks(false);
        database
    }
}
