//! Every bound on a query's size, memory and work.
//!
//! Work is counted in steps, so that one query on the same data stops at the same place and costs the same. A step is
//! about one operator applied to small values. Deadlines, which the callers keep, end only what is slow beyond its
//! steps.

pub use orrery_model::request::{PAGE_BYTES_MAX, PAGE_ROWS_DEFAULT};

const MEGABYTE: usize = 1 << 20;

pub const TEXT_BYTES_MAX: usize = 512 * 1024;
pub const TOKENS_MAX: usize = 1 << 17;
/// How deep expressions may nest. Parsing, binding and evaluating all recurse this far.
pub const HEIGHT_MAX: usize = 128;
/// What a subquery counts towards the height.
pub const SUBQUERY_HEIGHT: usize = 4;
/// Opening parentheses in a row. They cost no stack, and LINQ writes one for each term of a long OR.
pub const OPENINGS_MAX: usize = 600;
/// In a query and all its subqueries. These two are Azure's limits, which the account document advertises.
pub const JOINS_MAX: usize = 10;
pub const UDFS_MAX: usize = 10;
/// The expressions of a GROUP BY or ORDER BY clause.
pub const KEYS_MAX: usize = 32;
/// TOP, OFFSET and LIMIT as users write them. A rewritten query adds two of them up.
pub const COUNT_MAX: u64 = i32::MAX as u64;

/// Twice what an item may have.
pub const VALUE_DEPTH_MAX: usize = 256;
pub const VALUE_WEIGHT_MAX: usize = 48 * MEGABYTE;
pub const STRING_BYTES_MAX: usize = 4 * MEGABYTE;

pub const PAGE_ROWS_MAX: u32 = 50_000;
/// What a stage that must see all its rows at once may hold.
pub const GATHERED_BYTES_MAX: usize = 32 * MEGABYTE;
pub const CONTINUATION_BYTES_MAX: usize = 4096;
/// A request within these takes too little work, outside the partitions, to be worth moving to another thread.
pub const LIGHT_BODY_BYTES_MAX: usize = 8 * 1024;
pub const LIGHT_ROWS_MAX: u64 = 1000;
/// A partition's work within this is too little for that as well: about twenty items of 1 KB.
pub const BRIEF_STEPS: u64 = 4000;
/// How many partitions one page asks at a time.
pub const PARTITIONS_AT_ONCE: usize = 8;

pub const ENTRY_STEPS: u64 = 10;
pub const SEEK_STEPS: u64 = 100;
pub const ITEM_STEPS: u64 = 100;
pub const UDF_STEPS: u64 = 1000;
pub const READ_BYTES_PER_STEP: usize = 16;
pub const WRITTEN_BYTES_PER_STEP: usize = 8;
/// What the rows of one item may take. It also bounds what they allocate.
pub const ITEM_STEPS_MAX: u64 = 16_000_000;
/// What working out a query's constants may take. The rest is left to the partitions.
pub const FOLDING_STEPS_MAX: u64 = 200_000;

/// The constant lists of one query that become sets. Further ones are searched for each item.
pub const LISTED_BYTES_MAX: usize = 4 * MEGABYTE;

/// When a query stops to answer.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    /// A partition stops between two items once it has spent this much: about 20,000 items of 1 KB.
    pub partition_steps: u64,
    /// A page ends, even empty, after this many of a partition's allowances in a row, provided that it got somewhere.
    pub page_rounds: u64,
    /// A page that has got nowhere after this many is refused.
    pub rounds_max: u64,
}

impl Effort {
    pub const DEFAULT: Effort = Effort { partition_steps: 4_000_000, page_rounds: 8, rounds_max: 120 };
}
