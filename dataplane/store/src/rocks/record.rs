//! A batch as the journal has it. The encoding is part of the format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::logs::Logs;
use crate::disk::Step;
use crate::{Batch, KeyRange, Packed, Result, Space, StoreError, codec};

#[derive(Serialize, Deserialize)]
pub struct Record {
    pub slot: u8,
    steps: Vec<(Space, Recorded)>,
}

#[derive(Serialize, Deserialize)]
enum Recorded {
    Set(Bytes, Option<Bytes>),
    Clear(KeyRange),
    Rows(Bytes),
    /// The last bytes of a row that an earlier record of the same segment has put in a log.
    RowsAt {
        log: u32,
        key: Bytes,
        length: u32,
    },
}

impl Record {
    /// Also applies the batch's steps on logs.
    pub fn of(batch: &Batch, slot: u8, logs: &Logs) -> Record {
        let record = |(space, step): &(Space, Step)| {
            logs.apply(*space, step);
            let recorded = match step {
                Step::Set(key, value) => Recorded::Set(key.clone(), value.clone()),
                Step::Clear(range) => Recorded::Clear(range.clone()),
                Step::Rows(rows, Some((log, key)))
                    if logs.young_row(*log, key).is_some_and(|row| row.ends_with(rows.bytes())) =>
                {
                    Recorded::RowsAt { log: *log, key: key.clone(), length: rows.bytes().len() as u32 }
                }
                Step::Rows(rows, _) => Recorded::Rows(rows.bytes().clone()),
            };
            (*space, recorded)
        };
        Record { slot, steps: batch.steps.iter().map(record).collect() }
    }

    /// Applies the steps on logs, and returns the slot with the others.
    pub fn replay(bytes: &[u8], logs: &Logs) -> Result<(u8, Batch)> {
        let (Record { slot, steps }, mut batch) = (codec::decode(bytes)?, Batch::default());
        for (space, recorded) in steps {
            let step = match recorded {
                Recorded::Set(key, value) => Step::Set(key, value),
                Recorded::Clear(range) => Step::Clear(range),
                Recorded::Rows(rows) => Step::Rows(Packed::check(rows)?, None),
                Recorded::RowsAt { log, key, length } => {
                    let row = logs.young_row(log, &key).filter(|row| row.len() >= length as usize);
                    let row =
                        row.ok_or_else(|| StoreError::Bug("the journal refers to an entry that it lacks".into()))?;
                    Step::Rows(Packed::check(row.slice(row.len() - length as usize..))?, None)
                }
            };
            if space.is_log() { logs.apply(space, &step) } else { batch.steps.push((space, step)) }
        }
        Ok((slot, batch))
    }
}
