//! What the gateway holds of a node.

use std::sync::Arc;

use orrery_model::{Error, Reply};
use orrery_replication::{Call, Catalog, NodeStatus};
use rustls::ServerConfig;
use tokio::sync::oneshot;

use crate::Keys;
use crate::admission::{self, Admission, Ticket};
use crate::driver::{self, DriverHandle};
use crate::inbox::{Caller, Entry, Inbox};
use crate::metrics::{Metrics, RequestSample};
use crate::parts::Parts;
use crate::peers::Peers;
use crate::state::{Phase, State};

#[derive(Clone)]
pub struct NodeHandle {
    driver: DriverHandle,
    admission: Arc<Admission>,
}

impl NodeHandle {
    pub fn name(&self) -> &str {
        self.driver.name()
    }

    /// Answers within a few seconds, and at once with 429/3201 when too much is in flight. Dropping the future does not
    /// take the call back.
    pub async fn call(&self, call: Call) -> Reply {
        match self.admit(&call) {
            Ok(ticket) => self.submit(call, Some(ticket)).await,
            Err(refusal) => refusal.into(),
        }
    }

    /// This node's copy. `None` while the node is empty.
    pub fn catalog(&self) -> Option<Arc<Catalog>> {
        self.driver.state.catalog.load_full()
    }

    /// At most a second old.
    pub fn status(&self) -> Arc<NodeStatus> {
        self.driver.state.status.load_full()
    }

    /// The same `Arc` until the files change.
    pub fn keys(&self) -> Arc<Keys> {
        self.driver.state.keys.load_full()
    }

    /// To be fetched for each connection, so that a renewed certificate is used.
    pub fn gateway_tls(&self) -> Arc<ServerConfig> {
        self.driver.state.tls.load().gateway.clone()
    }

    /// Resolves when the gateway should stop accepting, and finish the requests that it has.
    pub async fn closing(&self) {
        self.driver.state.reached(Phase::Closing).await;
    }

    pub fn record_request(&self, sample: RequestSample) {
        self.driver.metrics.record_request(sample);
    }

    pub(crate) fn new(parts: Parts) -> NodeHandle {
        let admission = Admission::new(parts.state.config.calls_max, parts.state.config.call_bytes_max());
        NodeHandle { driver: DriverHandle::new(parts), admission }
    }

    /// For calls that must get through when clients' do not.
    pub(crate) async fn call_unadmitted(&self, call: Call) -> Reply {
        self.submit(call, None).await
    }

    fn admit(&self, call: &Call) -> Result<Ticket, Error> {
        if let Some(full) = &*self.driver.state.full_node.load()
            && matches!(call, Call::Item(request) if admission::needs_room(&request.operation))
        {
            let advice = "Reads and deletes still work, and writes resume when there is room.";
            return Err(Error::new(507, format!("The disk of node {full} is nearly full. {advice}")));
        }
        self.admission.admit(admission::weight(call))
    }

    async fn submit(&self, call: Call, ticket: Option<Ticket>) -> Reply {
        let is_read = matches!(&call, Call::Item(request) if !request.operation.is_write());
        let changes_nothing = is_read || matches!(call, Call::SyncCatalog | Call::Status | Call::Survey);
        let (reply, answer) = oneshot::channel();
        let entry = Entry::Call(call, Caller { reply, ticket });
        // A write ends in a sync, for which the caller's thread must not wait.
        if is_read && self.is_alone().await {
            driver::serve_here(&self.driver, entry)
        } else {
            self.driver.inbox.push(entry)
        }
        answer.await.unwrap_or_else(|_| {
            let message = format!("Node {} stopped before it could answer.", self.name());
            if changes_nothing { Error::unavailable(message) } else { Error::unknown_outcome(message) }.into()
        })
    }

    /// Whether the caller's is the only call in flight, once the requests that its thread has in hand have had their go.
    async fn is_alone(&self) -> bool {
        let is_only_call = || self.admission.calls_in_flight() == 1;
        if is_only_call() {
            tokio::task::yield_now().await;
        }
        is_only_call()
    }

    pub(crate) fn state(&self) -> &Arc<State> {
        &self.driver.state
    }

    pub(crate) fn admission(&self) -> &Admission {
        &self.admission
    }

    pub(crate) fn inbox(&self) -> &Arc<Inbox> {
        &self.driver.inbox
    }

    pub(crate) fn driver(&self) -> &DriverHandle {
        &self.driver
    }

    pub(crate) fn peers(&self) -> &Arc<Peers> {
        &self.driver.peers
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.driver.metrics
    }
}
