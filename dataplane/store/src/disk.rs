//! What replication needs of a disk. RocksDB provides it for a node, and memory for the simulation.

use std::sync::Arc;

use bytes::Bytes;

use crate::{KeyRange, Result, View};

/// A set of rows with keys of its own. Numbers are the node's to choose, and are not reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Space {
    /// What the node knows of itself and its replicas.
    Node,
    /// The Raft log of one replica.
    Log(u32),
    /// The state of one replica.
    State(u32),
}

pub trait Disk: Send + Sync {
    /// Applies the batch as one. After a crash, the disk holds some prefix of the batches that includes every batch
    /// up to the last one written with `sync`.
    fn write(&self, batch: Batch, sync: bool) -> Result<()>;

    /// The rows as they are at each call of the view.
    fn live(&self, space: Space) -> Arc<dyn View>;

    /// The rows as they are now.
    fn snapshot(&self, space: Space) -> Arc<dyn View>;

    /// Roughly the room that a second copy of the space would take.
    fn bytes_in(&self, space: Space) -> u64;

    /// Whether the disk was found, when it was opened, to hold a shorter prefix than `write` promises.
    fn has_lost_writes(&self) -> bool;
}

#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) steps: Vec<(Space, Step)>,
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Set(Bytes, Option<Bytes>),
    Clear(KeyRange),
}

impl Batch {
    pub fn put(&mut self, space: Space, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.set(space, key.into(), Some(value.into()));
    }

    pub fn set(&mut self, space: Space, key: Bytes, value: Option<Bytes>) {
        self.steps.push((space, Step::Set(key, value)));
    }

    pub fn clear(&mut self, space: Space, range: KeyRange) {
        if !range.is_empty() {
            self.steps.push((space, Step::Clear(range)));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}
