//! Rows on disk.
//!
//! A node has one [`Disk`], divided into [`Space`]s. Each replica keeps its state in a space of its own, as ordered
//! rows whose first byte names a [`Table`]. Readers see a space through a [`View`]. Writers never touch the disk:
//! they stage [`Writes`] over a view, and replication makes those durable.

pub mod changes;
pub mod codec;
pub mod conflicts;
pub mod derived;
mod disk;
pub mod items;
pub mod log;
mod memory;
mod rocks;
mod table;
mod view;

pub use disk::{Batch, Disk, Space};
pub use memory::MemoryDisk;
pub use rocks::{RocksDisk, RocksOptions};
pub use table::{KeyReader, RowKey, Table};
pub use view::{Direction, KeyRange, Layered, Row, Rows, Staged, View, Writes};

/// A fault of this node's disk. Unlike a refusal of a request, other replicas would not have met it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the disk failed: {0}")]
    Io(String),
    #[error("stored data is corrupt: {0}")]
    Corrupt(String),
}

pub type Result<T> = std::result::Result<T, StoreError>;
