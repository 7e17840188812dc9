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
mod recovery;

pub use bootstrap::{Bootstrap, BootstrapError, FoundingRecord, bootstrap};
pub use client::{AdminClient, AdminError, DrainReport, HubPartition, causes, endpoint};
pub use copy::CopyState;
pub use dev_control::DevControl;
pub use pki::Credentials;
pub use recovery::{Contact, RecoveryError, plan_recovery, recover};

/// The generated gRPC messages, clients and servers.
pub mod proto {
    tonic::include_proto!("orrery.v1");
}

/// The largest gRPC message that either side accepts: an envelope of 32 MiB, and the small ones coalesced with it.
pub const MESSAGE_BYTES_MAX: usize = 34 << 20;
