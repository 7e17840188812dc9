//! The catalog: one Raft group for the account, which holds everything that is not an item.
//!
//! Every node has a copy. The leader hears from every node twice a second, grants leases, and makes the decisions:
//! which regions are online, which is the hub, and where replicas live. Items never wait on it, except for leases.

mod audits;
mod draft;
mod health;
mod leader;
mod placement;
mod recovery;
mod regions;
mod replica;
mod splits;
mod status;

pub use self::replica::CatalogReplica;
pub use self::status::local_status;
