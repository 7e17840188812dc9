//! The nodes behind each port.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// By port. A port that is missing belongs to no region any more.
pub type Routes = BTreeMap<u16, Route>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Route {
    pub region: String,
    pub nodes: Vec<(SocketAddr, ProcessState)>,
    /// The socket of the region's only node, while that runs.
    pub handover: Option<PathBuf>,
    pub is_hub: bool,
    /// Clients may still take it for the hub.
    pub is_former_hub: bool,
}

impl Route {
    pub(crate) fn nodes_that_are(&self, wanted: ProcessState) -> impl Iterator<Item = SocketAddr> {
        self.nodes.iter().filter(move |(_, state)| *state == wanted).map(|(address, _)| *address)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProcessState {
    #[default]
    Down,
    /// It has not yet said that it is ready.
    Starting,
    Running,
    /// By SIGSTOP, or a debugger.
    Paused,
}
