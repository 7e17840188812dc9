//! What a node is started with.

use std::net::SocketAddr;
use std::path::PathBuf;

use orrery_replication::Tuning;

#[derive(Clone, Debug)]
pub struct Config {
    pub name: String,
    pub data: PathBuf,
    pub peer_listen: SocketAddr,
    /// Where peers that do not know this node yet can reach it, if not at the address that it calls them from.
    pub advertise: Option<String>,
    pub metrics_listen: SocketAddr,
    pub tls: PathBuf,
    /// A certificate for the gateway alone. Without it the gateway presents the node's.
    pub gateway_tls: Option<PathBuf>,
    /// Without keys, no signature is valid.
    pub keys: Option<PathBuf>,
    pub dev_control: Option<PathBuf>,
    pub memory_bytes: usize,
    pub calls_max: usize,
    /// Writes are refused while less than this is free. `None` chooses by the size of the volume.
    pub disk_reserve_bytes: Option<u64>,
    /// Whether a store that cannot be opened is set aside, so that the node starts empty and is refilled by its peers.
    pub rebuild_when_corrupt: bool,
    pub tuning: Tuning,
}

/// The shares of the memory budget. What they leave is for the program, its connections and its scripts.
impl Config {
    pub(crate) fn store_bytes(&self) -> usize {
        self.memory_bytes / 2
    }

    pub(crate) fn call_bytes_max(&self) -> usize {
        self.memory_bytes / 16
    }

    pub(crate) fn inbox_bytes_max(&self) -> usize {
        self.memory_bytes / 16
    }

    /// For each peer. Few fill at once, because replication stops sending to a peer that does not answer.
    pub(crate) fn outbox_bytes_max(&self) -> usize {
        self.memory_bytes / 32
    }
}
