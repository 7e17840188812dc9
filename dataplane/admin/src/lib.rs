//! How the operator, `orrery dev` and the drainer talk to a node, and the certificates that guard that port.
//!
//! This crate does not link RocksDB, so the operator can use it.

mod bootstrap;
mod client;
mod copy;
pub mod desired;
mod dev_control;
mod files;
pub mod items;
pub mod pki;
pub mod proto;
mod recovery;

pub use bootstrap::{Bootstrap, BootstrapError, FoundingRecord, bootstrap};
pub use client::{AdminClient, AdminError, DrainReport, HubPartition, causes, endpoint};
pub use copy::CopyState;
pub use dev_control::DevControl;
pub use pki::Credentials;
pub use proto::MESSAGE_BYTES_MAX;
pub use recovery::{Contact, RecoveryError, plan_recovery, recover};
