//! What the gateway holds of a node.

use std::sync::Arc;
use std::time::Duration;

use orrery_model::{Error, Reply};
use orrery_replication::{Call, Catalog, NodeStatus, ReplicaStatus};
use rustls::ServerConfig;
use tokio::sync::oneshot;

use crate::Keys;
use crate::admission::{self, Admission, Ticket};
use crate::direct;
use crate::driver::CurrentDriver;
use crate::inbox::{Caller, Entry, Inbox};
use crate::metrics::{Metrics, RequestSample};
use crate::parts::Parts;
use crate::peers::Peers;
use crate::state::{Phase, State};

/// A scrape must be answered most of all when a lane is stuck.
const REPLICAS_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct NodeHandle {
    parts: Arc<Parts>,
    driver: CurrentDriver,
}

impl NodeHandle {
    pub fn name(&self) -> &str {
        self.parts.name()
    }

    /// Answers within a few seconds, and at once with 429/3201 when too much is in flight. Dropping the future does not
    /// take the call back.
    pub async fn call(&self, call: Call) -> Reply {
        let ticket = match self.admit(&call) {
            Ok(ticket) => ticket,
            Err(refusal) => return refusal.into(),
        };
        let is_read = matches!(&call, Call::Item(request) if !request.operation.is_write());
        let (call, ticket) = match (call, is_read.then(|| self.driver.load_full()).flatten()) {
            (Call::Item(request), Some(driver)) => match direct::read(driver, request, ticket).await {
                Ok(reply) => return reply,
                Err((request, ticket)) => (Call::Item(request), ticket),
            },
            (call, _) => (call, ticket),
        };
        self.submit(call, Some(ticket)).await
    }

    /// This node's copy. `None` while the node is empty.
    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        self.parts.state.catalog.load_full()
    }

    /// At most a second old.
    pub fn status(&self) -> Arc<NodeStatus> {
        self.parts.state.status.load_full()
    }

    /// The same `Arc` until the files change.
    pub fn keys(&self) -> Arc<Keys> {
        self.parts.state.keys.load_full()
    }

    /// To be fetched for each connection, so that a renewed certificate is used.
    pub fn gateway_tls(&self) -> Arc<ServerConfig> {
        self.parts.state.tls.load().gateway.clone()
    }

    /// Resolves when the gateway should stop accepting, and finish the requests that it has.
    pub async fn closing(&self) {
        self.parts.state.reached(Phase::Closing).await;
    }

    pub fn record_request(&self, sample: RequestSample) {
        self.parts.metrics.record_request(sample);
    }

    pub(crate) fn new(parts: Parts) -> NodeHandle {
        NodeHandle { parts: Arc::new(parts), driver: CurrentDriver::default() }
    }

    /// As they are now, or else as they last were.
    pub(crate) async fn replicas(&self) -> Arc<Vec<ReplicaStatus>> {
        let NodeHandle { parts, driver } = self.clone();
        let read = async {
            let turn = parts.state.reading_replicas.clone().lock_owned().await;
            let read = move || {
                let replicas = driver.load_full().map(|driver| driver.machine.replicas());
                parts.state.replicas.store(Arc::new(replicas.unwrap_or_default()));
                drop(turn);
            };
            tokio::task::spawn_blocking(read).await
        };
        let _ = tokio::time::timeout(REPLICAS_PATIENCE, read).await;
        self.parts.state.replicas.load_full()
    }

    /// For calls that must get through when clients' do not.
    pub(crate) async fn call_unadmitted(&self, call: Call) -> Reply {
        self.submit(call, None).await
    }

    fn admit(&self, call: &Call) -> Result<Ticket, Error> {
        if let Some(full) = &*self.parts.state.full_node.load()
            && matches!(call, Call::Item(request) if admission::needs_room(&request.operation))
        {
            let advice = "Reads and deletes still work, and writes resume when there is room.";
            return Err(Error::new(507, format!("The disk of node {full} is nearly full. {advice}")));
        }
        let container = if let Call::Item(request) = call { Some(request.partition.container) } else { None };
        self.parts.admission.admit(container, admission::weight(call))
    }

    async fn submit(&self, call: Call, ticket: Option<Ticket>) -> Reply {
        let is_read = matches!(&call, Call::Item(request) if !request.operation.is_write());
        let changes_nothing = is_read || matches!(call, Call::SyncCatalog | Call::Status | Call::Survey);
        let (reply, answer) = oneshot::channel();
        self.parts.inbox.push(Entry::Call(call, Caller { reply, ticket }));
        answer.await.unwrap_or_else(|_| {
            let message = format!("Node {} stopped before it could answer.", self.name());
            if changes_nothing { Error::unavailable(message) } else { Error::unknown_outcome(message) }.into()
        })
    }

    pub(crate) fn state(&self) -> &Arc<State> {
        &self.parts.state
    }

    pub(crate) fn admission(&self) -> &Admission {
        &self.parts.admission
    }

    pub(crate) fn inbox(&self) -> &Arc<Inbox> {
        &self.parts.inbox
    }

    pub(crate) fn parts(&self) -> &Arc<Parts> {
        &self.parts
    }

    pub(crate) fn driver(&self) -> &CurrentDriver {
        &self.driver
    }

    pub(crate) fn peers(&self) -> &Arc<Peers> {
        &self.parts.peers
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.parts.metrics
    }
}
