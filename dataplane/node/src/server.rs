//! Starting and stopping a node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use orrery_replication::Call;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::clock::SystemClock;
use crate::folder::DataFolder;
use crate::metrics::Metrics;
use crate::parts::Parts;
use crate::state::{Phase, State};
use crate::{
    Config, NodeError, NodeHandle, bind, driver, idle_compaction, peer_port, probes, reload, storage, watcher,
};

/// When a whole region stops at once, there may be nobody left to take over.
const RETIRE_TIMEOUT: Duration = Duration::from_secs(5);
/// For peers to hear who leads now, and for the answers to what they had already forwarded to leave.
const LINGER: Duration = Duration::from_millis(100);

/// A running node, without its gateway. Dropping it stops it abruptly, which loses nothing that it acknowledged.
pub struct Server {
    node: NodeHandle,
    peer_address: SocketAddr,
    metrics_address: SocketAddr,
    failures: mpsc::Receiver<NodeError>,
    driver: Option<JoinHandle<()>>,
    _listeners: JoinSet<()>,
}

impl Server {
    /// Must be called within a Tokio runtime. It blocks while the store is opened.
    pub fn start(config: Config) -> Result<Server, NodeError> {
        let files = reload::read_files(&config)?;
        let folder = DataFolder::open(&config.data, config.rebuild_when_corrupt)?;
        let (peer_listener, peer_address) = bind(config.peer_listen, "--peer-listen")?;
        let (metrics_listener, metrics_address) = bind(config.metrics_listen, "--metrics-listen")?;

        let state = Arc::new(State::new(config, folder, Arc::new(SystemClock::new()), files));
        let (failure, failures) = mpsc::channel(1);
        let node = NodeHandle::new(Parts::new(state, Metrics::new(), peer_address.port(), failure));
        let driver = Some(driver::spawn(storage::open(node.parts())?, node.parts().clone(), node.driver().clone())?);
        let mut listeners = JoinSet::new();
        listeners.spawn(peer_port::serve(peer_listener, node.clone()));
        listeners.spawn(probes::serve(metrics_listener, node.clone()));
        let server = Server { node, peer_address, metrics_address, failures, driver, _listeners: listeners };
        watcher::spawn(server.handle())?;
        idle_compaction::spawn(server.node.state().clone())?;
        Ok(server)
    }

    pub fn handle(&self) -> NodeHandle {
        self.node.clone()
    }

    pub fn peer_address(&self) -> SocketAddr {
        self.peer_address
    }

    pub fn metrics_address(&self) -> SocketAddr {
        self.metrics_address
    }

    /// Resolves when the node cannot go on. The process should then end.
    pub async fn failure(&mut self) -> NodeError {
        self.failures.recv().await.expect("the node's handle holds the sender")
    }

    /// Stops being ready and gives away every leadership, while it goes on serving for at least `notice`, the time
    /// that load balancers take to drop it. Then it tells the gateway to close.
    pub async fn retire(&self, notice: Duration) {
        self.node.state().enter(Phase::Retiring);
        let handing_over = async {
            match tokio::time::timeout(RETIRE_TIMEOUT, self.node.call_unadmitted(Call::Retire)).await {
                Ok(reply) if reply.error.is_none() => tracing::info!("gave away every leadership"),
                _ => tracing::warn!("no other node took over in time, so there will be elections"),
            }
            tokio::time::sleep(LINGER).await;
        };
        tokio::join!(handing_over, tokio::time::sleep(notice));
        self.node.state().enter(Phase::Closing);
    }

    /// Returns once the store is closed.
    pub async fn stop(mut self) {
        self.halt();
        if let Some(driver) = self.driver.take() {
            let _ = tokio::task::spawn_blocking(move || driver.join()).await;
        }
    }

    fn halt(&self) {
        self.node.state().enter(Phase::Stopped);
        self.node.inbox().close();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.halt();
    }
}
