//! Rows on disk.
//!
//! A node has one [`Disk`], divided into [`Space`]s. Each replica keeps its state in a space of its own, as ordered
//! rows whose first byte names a [`Table`]. Readers see a space through a [`View`]. Writers never touch the disk:
//! they stage [`Writes`] over a view, and replication makes those durable.

pub mod changes;
pub mod codec;
pub mod conflicts;
pub mod derived;
pub mod digest;
mod disk;
pub mod items;
pub mod log;
mod memory;
mod rocks;
mod table;
mod view;

pub use disk::{Batch, Disk, Space};
pub use memory::MemoryDisk;
pub use rocks::{Examined, RocksDisk, RocksOptions};
pub use table::{KeyReader, RowKey, Table};
pub use view::{Direction, KeyRange, Layered, Row, Rows, Staged, View, Writes};

/// Why rows could not be read or written. The kinds are kept apart because each calls for something else.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("the disk failed: {0}")]
    Io(String),
    /// Nothing is lost, and the store can be opened again once there is room.
    #[error("the disk is full: {0}")]
    Full(String),
    /// A checksum failed, or a file is missing. Other replicas are unlikely to share it, so their copy is the cure.
    #[error("stored data is corrupt: {0}")]
    Corrupt(String),
    /// The bytes are those that were written, and the program cannot make sense of them. Every replica would do the
    /// same, so nothing is ever replaced or set aside because of it.
    #[error("a bug, and no fault of the disk: {0}")]
    Bug(String),
}

pub type Result<T> = std::result::Result<T, StoreError>;
