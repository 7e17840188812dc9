//! An estimate of the size of each logical partition, for its limit of 20 GB.
//!
//! An exact count would add a row to every write. Instead each item counts as a whole number of 64 KiB blocks, rounded
//! up or down by a hash of its rid with the odds that make the sum unbiased. So one 1 KiB write in 64 touches the row,
//! and at the limit the standard error is below 0.2%.

use orrery_model::{Epk, Item};

use super::change::Change;
use crate::{Result, RowKey, Staged, Table, View, codec};

const BLOCK_BITS: u32 = 16;

fn row_key(key: &Epk) -> RowKey {
    Table::Size.key().epk(key)
}

fn blocks(item: &Item) -> u64 {
    // Fibonacci hashing spreads consecutive rids evenly.
    let dither = item.rid.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (u64::BITS - BLOCK_BITS);
    (item.body.len() as u64 + dither) >> BLOCK_BITS
}

fn stored_blocks(view: &dyn View, key: &Epk) -> Result<u64> {
    view.get(&row_key(key))?.map_or(Ok(0), |value| codec::decode(&value))
}

pub(super) fn update(rows: &mut Staged<'_>, Change { key, before, after, .. }: Change<'_>) -> Result<()> {
    let (removed, added) = (before.map_or(0, blocks), after.map_or(0, blocks));
    if removed != added {
        let total = (stored_blocks(rows, key)? + added).saturating_sub(removed);
        rows.set(row_key(key), (total > 0).then(|| codec::encode(&total)));
    }
    Ok(())
}

pub fn estimated_bytes(view: &dyn View, key: &Epk) -> Result<u64> {
    Ok(stored_blocks(view, key)? << BLOCK_BITS)
}
