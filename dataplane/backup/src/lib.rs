//! Saves an account to a folder or an object store, and puts it back. It is a client of the account like any other.
//!
//! A place (`store`) holds backups, each a folder of files with checksums (`archive`). One of those files is the
//! `manifest`, which has the `schema` and lists the rest: a `snapshot` of each partition.

mod account;
mod archive;
mod backup;
mod manifest;
mod restore;
mod retention;
mod schema;
mod snapshot;
mod store;

pub use account::AccountOptions;
pub use backup::{BackupOptions, backup};
pub use restore::{RestoreOptions, restore};
pub use schema::Selection;
pub use store::S3Options;
