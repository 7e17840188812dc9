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
mod error;
pub mod items;
mod journal;
pub mod log;
mod memory;
mod overlay;
mod packed;
mod rocks;
mod table;
mod view;

pub use disk::{Batch, BatchNumber, Disk, Space};
pub use error::{Result, StoreError};
pub use memory::MemoryDisk;
pub use packed::Packed;
pub use rocks::examine::Examined;
pub use rocks::{RocksDisk, RocksOptions};
pub use table::{KeyReader, RowKey, Table};
pub use view::{Direction, KeyRange, Layered, Row, Rows, Staged, View, Writes};
