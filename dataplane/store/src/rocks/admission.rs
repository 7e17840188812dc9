//! Decides which of a snapshot's reads may put a block into the cache.
//!
//! A query across logical partitions takes one item from each block that it reads. Once the cache is full, keeping such
//! a block pushes out a better one, and the exchange costs more than the read. So only some are kept, at random: a
//! block that is read often is soon among them.

use std::sync::atomic::{AtomicU64, Ordering};

use rocksdb::Cache;

use crate::Table;

const KEPT_ONE_IN: u32 = 8;

#[derive(Clone)]
pub struct BlockCache {
    pub blocks: Cache,
    pub capacity: usize,
}

impl BlockCache {
    /// It evicts in batches, and so is seldom quite at its capacity.
    fn is_full(&self) -> bool {
        self.blocks.get_usage() >= self.capacity / 10 * 9
    }
}

pub struct Admission {
    cache: BlockCache,
    /// How the address of the last item begins, which tells its logical partition. Zero before the first.
    last_place: AtomicU64,
}

impl Admission {
    pub fn new(cache: BlockCache) -> Admission {
        Admission { cache, last_place: AtomicU64::new(0) }
    }

    pub fn admits(&self, key: &[u8]) -> bool {
        let Some(place) = key.first_chunk().filter(|_| Table::Item.holds(key)) else { return true };
        let place = u64::from_be_bytes(*place);
        let is_a_jump = ![0, place].contains(&self.last_place.swap(place, Ordering::Relaxed));
        !is_a_jump || !self.cache.is_full() || rand::random_ratio(1, KEPT_ONE_IN)
    }
}

#[cfg(test)]
mod tests {
    use orrery_model::Epk;

    use super::*;
    use crate::items::row_key;

    const READS: usize = 4000;

    fn admitted(capacity: usize, table: Table, key_of_read: impl Fn(usize) -> usize) -> usize {
        let admission = Admission::new(BlockCache { blocks: Cache::new_lru_cache(1 << 20), capacity });
        let key = |read| Epk(vec![1 + (key_of_read(read) % 200) as u8; 16].into());
        (0..READS).filter(|read| admission.admits(&row_key(table, &key(*read), read.to_string()))).count()
    }

    #[test]
    fn only_scattered_items_are_kept_out_and_only_of_a_full_cache() {
        let (full, roomy) = (0, 1 << 20);
        assert_eq!(admitted(roomy, Table::Item, |read| read), READS);
        assert_eq!(admitted(full, Table::Item, |_| 0), READS);
        assert_eq!(admitted(full, Table::KeyRid, |read| read), READS);
        // Each bound is over ten standard deviations from the mean.
        assert!((READS / 16..READS / 4).contains(&admitted(full, Table::Item, |read| read)));
    }
}
