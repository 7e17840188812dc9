//! What every thread of a node works with, the replication thread included.

use std::sync::Arc;

use tokio::sync::mpsc;

use crate::NodeError;
use crate::inbox::Inbox;
use crate::metrics::Metrics;
use crate::peers::Peers;
use crate::state::State;

pub struct Parts {
    pub state: Arc<State>,
    pub inbox: Arc<Inbox>,
    pub peers: Arc<Peers>,
    pub metrics: Metrics,
    failures: mpsc::Sender<NodeError>,
}

impl Parts {
    pub fn new(state: Arc<State>, metrics: Metrics, peer_port: u16, failures: mpsc::Sender<NodeError>) -> Parts {
        let inbox = Arc::new(Inbox::new(state.config.inbox_bytes_max()));
        let peers = Peers::new(state.clone(), inbox.clone(), peer_port);
        Parts { state, inbox, peers, metrics, failures }
    }

    pub fn name(&self) -> &str {
        &self.state.config.name
    }

    /// Stops replication, and tells the server why. The first cause counts.
    pub fn fail(&self, cause: NodeError) {
        self.inbox.close();
        let _ = self.failures.try_send(cause);
    }
}
