//! Reads every row of a node in the background, a piece a tick, for two ends.
//!
//! The *scrub* only reads, which verifies checksums. It finds a bad block while the other replicas are still sound.
//!
//! An *audit* finds what no checksum can: copies that are whole and differ. The hub logs one from time to time, and
//! every replica in every region takes a snapshot as it applies that entry. It sums all the rows, which must agree
//! within its region, and the confirmed items, which must agree everywhere. The catalog's leader compares the sums.

use std::sync::Arc;

use bytes::Bytes;
use orrery_model::Item;
use orrery_store::changes::Shadow;
use orrery_store::log::Logged;
use orrery_store::{KeyRange, KeyReader, Result, Table, View, codec, items};

use crate::message::Sums;

/// With a piece a tick, 5 MB a second.
const PIECE_BYTES: usize = 512 << 10;

pub struct Sweep {
    pub view: Arc<dyn View>,
    pub range: KeyRange,
    /// For an audit: those of the rows before the range.
    pub sums: Option<Sums>,
}

#[derive(Debug)]
pub struct Swept {
    pub remaining: Option<KeyRange>,
    pub sums: Option<Sums>,
}

impl Sweep {
    pub fn audit(view: Arc<dyn View>, sums: Sums) -> Sweep {
        Sweep { view, range: KeyRange::ALL, sums: Some(sums) }
    }

    pub fn run(self) -> Result<Swept> {
        let (mut sums, mut bytes) = (self.sums, 0);
        for row in self.view.sweep(&self.range) {
            let (key, value) = row?;
            sums.iter_mut().try_for_each(|sums| sums.add(&*self.view, &key, &value))?;
            bytes += key.len() + value.len();
            if bytes >= PIECE_BYTES {
                return Ok(Swept { remaining: Some(self.range.clone().after(&key)), sums });
            }
        }
        Ok(Swept { remaining: None, sums })
    }
}

impl Sums {
    /// Tentative versions, and the entries that were applied along with the audit's, are taken out again.
    fn add(&mut self, view: &dyn View, key: &Bytes, value: &Bytes) -> Result<()> {
        self.rows.add(key, value);
        let Some((lsn, digest)) = &mut self.confirmed else { return Ok(()) };
        let mut replace = |key: &[u8], present: Option<Bytes>, wanted: Option<Bytes>| {
            present.into_iter().for_each(|value| digest.remove(key, &value));
            wanted.into_iter().for_each(|value| digest.add(key, &value));
        };
        let row_of = |item: Option<Item>| item.as_ref().map(codec::encode);
        if Table::Item.holds(key) || Table::Conflict.holds(key) {
            replace(key, None, Some(value.clone()));
        } else if Table::Shadow.holds(key) {
            let address = Table::Item.key().raw(&key[1..]);
            replace(&address, view.get(&address)?, row_of(codec::decode::<Shadow>(value)?.confirmed));
        } else if Table::Log.holds(key) && KeyReader::new(key).number()? > lsn.index() {
            let Logged { entry, items_before, rows_before } = codec::decode(value)?;
            for (version, before) in entry.items.into_iter().zip(items_before) {
                replace(&items::row_key(Table::Item, &entry.key, version.id), row_of(version.item), row_of(before));
            }
            for ((key, after), before) in entry.rows.into_iter().zip(rows_before) {
                if Table::Conflict.holds(&key) {
                    replace(&key, after, before);
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use orrery_model::{Epk, Lsn, PartitionId, Timestamp};
    use orrery_store::digest::Digest;
    use orrery_store::log::{self, Cause, Entry};
    use orrery_store::{Batch, Disk, MemoryDisk, Space};

    use super::*;

    fn confirmed_digest(rows: Vec<(Bytes, Bytes)>) -> Digest {
        let (disk, mut batch) = (MemoryDisk::default(), Batch::default());
        rows.into_iter().for_each(|(key, value)| batch.put(Space::State(1), key, value));
        disk.write(batch).unwrap();
        let confirmed = Some((Lsn(1), Digest::default()));
        let sums = Sums { partition: PartitionId::default(), index: 1, rows: Digest::default(), confirmed };
        Sweep::audit(disk.snapshot(Space::State(1)), sums).run().unwrap().sums.unwrap().confirmed.unwrap().1
    }

    #[test]
    fn a_conflict_that_was_applied_along_with_the_audit_is_left_out_of_it() {
        let row = |table: Table, name: &str| (Bytes::from(table.key().raw(name.as_bytes())), Bytes::from("value"));
        let (early, late, other) = (row(Table::Conflict, "a"), row(Table::Conflict, "b"), row(Table::Unresolved, "c"));
        let entry = Entry {
            lsn: Lsn(2),
            confirmed: Timestamp(0),
            cause: Cause::Resolution,
            key: Epk::default(),
            items: Vec::new(),
            rows: [late.clone(), other.clone()].map(|(key, value)| (key, Some(value))).into(),
        };
        let logged = codec::encode(&Logged { entry, items_before: Vec::new(), rows_before: vec![None, None] });
        let at_the_audit = confirmed_digest(vec![early.clone()]);
        assert_ne!(at_the_audit, confirmed_digest(vec![early.clone(), late.clone()]));
        assert_eq!(at_the_audit, confirmed_digest(vec![early, late, other, (log::row_key(2).into(), logged)]));
    }
}
