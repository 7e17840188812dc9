//! The faults of a store.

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
