//! The vocabulary of the data plane: items, keys, tokens, requests and the schema of an account. No I/O.
//!
//! Types that travel between nodes or rest in a partition's rows are encoded with postcard, which is not
//! self-describing: they hold no `serde_json::Value` and use no `untagged`, `flatten` or `skip_serializing_if`.
//! The types in [`account`] and [`schema`] that are stored in the catalog are encoded as JSON.

pub mod account;
pub mod batch;
pub mod changes;
pub mod compact;
mod consistency;
pub mod document;
pub mod error;
pub mod ids;
pub mod item;
pub mod json;
pub mod key;
pub mod patch;
pub mod path;
pub mod recovery;
pub mod request;
pub mod rid;
pub mod schema;
pub mod session;
pub mod signing;
pub mod status;

pub use consistency::ConsistencyLevel;
pub use error::Error;
pub use ids::{ContainerId, Epk, EpkRange, Lsn, PartitionId, RangeId, RegionId, Timestamp};
pub use item::{Conflict, Etag, Item, ItemChange};
pub use request::{Operation, Reply, Request};
pub use rid::Rid;
pub use session::SessionToken;
