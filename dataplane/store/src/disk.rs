//! What replication needs of a disk. RocksDB and a journal provide it for a node, and memory for the simulation.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{KeyRange, Packed, Result, View};

/// A set of rows with keys of its own. Numbers are the node's to choose, below 2^30, and are not reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Space {
    /// What the node knows of itself and its replicas.
    Node,
    /// Rows that are short-lived or often replaced, such as the Raft log of one replica.
    Log(u32),
    /// The state of one replica.
    State(u32),
    /// How far a replica's state has followed the log of that number.
    Applied(u32),
}

impl Space {
    pub fn is_log(self) -> bool {
        matches!(self, Space::Log(_))
    }
}

/// A batch's place among all that were written to a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchNumber(pub u64);

/// After a crash, the logs hold some prefix of the batches that includes all that were synced. The other spaces hold a
/// prefix that is at least as long, and may be longer.
///
/// Several threads may write at once, if not to the same rows. Either's batch may then count as the earlier.
pub trait Disk: Send + Sync {
    /// Applies the batch as one. It does not wait for the device, unless that has fallen far behind.
    fn write(&self, batch: Batch) -> Result<BatchNumber>;

    /// Returns once that batch and all before it will outlast a crash. Writes go on meanwhile.
    fn sync(&self, through: BatchNumber) -> Result<()>;

    /// The rows as they are at each call of the view.
    fn live(&self, space: Space) -> Arc<dyn View>;

    /// The rows as they are now.
    fn snapshot(&self, space: Space) -> Arc<dyn View>;

    /// Roughly the room that a second copy of the space would take.
    fn bytes_in(&self, space: Space) -> u64;

    /// Whether the disk was found, when it was opened, to lack a batch that had been synced.
    fn has_lost_writes(&self) -> bool;

    fn write_and_sync(&self, batch: Batch) -> Result<()> {
        self.sync(self.write(batch)?)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) steps: Vec<(Space, Step)>,
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Set(Bytes, Option<Bytes>),
    Clear(KeyRange),
    /// With the number of a log and the key of a row there, if that row ends with these very bytes.
    Rows(Packed, Option<(u32, Bytes)>),
}

impl Batch {
    pub fn put(&mut self, space: Space, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.set(space, key.into(), Some(value.into()));
    }

    pub fn set(&mut self, space: Space, key: Bytes, value: Option<Bytes>) {
        self.steps.push((space, Step::Set(key, value)));
    }

    /// `source` names the row of a log whose value ends with the packed rows, so that they need not be journaled twice.
    pub fn set_all(&mut self, state: u32, rows: Packed, source: Option<(u32, Bytes)>) {
        self.steps.push((Space::State(state), Step::Rows(rows, source)));
    }

    pub fn clear(&mut self, space: Space, range: KeyRange) {
        if !range.is_empty() {
            self.steps.push((space, Step::Clear(range)));
        }
    }

    pub fn append(&mut self, mut later: Batch) {
        self.steps.append(&mut later.steps);
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}
