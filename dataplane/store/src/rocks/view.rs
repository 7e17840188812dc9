//! Reads of one space of the database, as it is or as a snapshot has it.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use rocksdb::{ReadOptions, Snapshot};

use super::admission::{Admission, BlockCache};
use super::database::{Database, PREFIX_BYTES, prefixed};
use crate::{Direction, KeyRange, Result, Rows, Space, View};

type MaybeSnapshot<'a> = Option<Snapshot<'a>>;

self_cell::self_cell!(
    struct Pinned {
        owner: Arc<Database>,
        #[covariant]
        dependent: MaybeSnapshot,
    }
);

pub struct RocksView {
    pinned: Pinned,
    space: Space,
    for_gets: ReadOptions,
    /// A live view has none: it serves writes, which read an item again when they are applied.
    admission: Option<Admission>,
    for_gets_not_admitted: OnceLock<ReadOptions>,
}

impl RocksView {
    pub fn live(db: Arc<Database>, space: Space) -> RocksView {
        RocksView::new(Pinned::new(db, |_| None), space, None)
    }

    pub fn snapshot(db: Arc<Database>, space: Space, cache: BlockCache) -> RocksView {
        RocksView::new(Pinned::new(db, |db| Some(db.snapshot())), space, Some(Admission::new(cache)))
    }

    fn new(pinned: Pinned, space: Space, admission: Option<Admission>) -> RocksView {
        RocksView { for_gets: read_options(&pinned), pinned, space, admission, for_gets_not_admitted: OnceLock::new() }
    }

    fn options_to_get(&self, key: &[u8]) -> &ReadOptions {
        if self.admission.as_ref().is_none_or(|admission| admission.admits(key)) {
            return &self.for_gets;
        }
        self.for_gets_not_admitted.get_or_init(|| {
            let mut options = read_options(&self.pinned);
            options.fill_cache(false);
            options
        })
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
        let (db, options) = (self.pinned.borrow_owner(), self.options_to_get(key));
        let value = db.get_pinned_opt(prefixed(self.space, key), options);
        Ok(value.map_err(|error| db.note(error))?.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(&self, range: &KeyRange, direction: Direction) -> Rows<'_> {
        self.rows(range, direction, read_options(&self.pinned))
    }

    fn sweep(&self, range: &KeyRange) -> Rows<'_> {
        let mut options = read_options(&self.pinned);
        options.fill_cache(false);
        self.rows(range, Direction::Forward, options)
    }
}

impl RocksView {
    fn rows(&self, range: &KeyRange, direction: Direction, mut options: ReadOptions) -> Rows<'_> {
        if range.is_empty() {
            return Box::new(std::iter::empty());
        }
        let db = self.pinned.borrow_owner();
        options.set_iterate_lower_bound(prefixed(self.space, &range.start));
        options.set_iterate_upper_bound(prefixed(self.space, &range.end));
        let mut cursor = db.raw_iterator_opt(options);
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
                return cursor.status().err().map(|error| Err(db.note(error)));
            };
            Some(Ok((Bytes::copy_from_slice(&key[PREFIX_BYTES..]), Bytes::copy_from_slice(value))))
        }))
    }
}
