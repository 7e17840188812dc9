//! What the gateway holds of a node.

use std::sync::Arc;

use orrery_model::{Error, Reply};
use orrery_replication::{Call, Catalog, NodeStatus};
use rustls::ServerConfig;
use tokio::sync::{mpsc, oneshot};

use crate::admission::{self, Admission, Ticket};
use crate::driver::{self, Seat};
use crate::inbox::{Caller, Entry, Inbox};
use crate::metrics::{Metrics, RequestSample};
use crate::peers::Peers;
use crate::state::{Phase, State};
use crate::{Keys, NodeError};

#[derive(Clone)]
pub struct NodeHandle(Arc<Parts>);

struct Parts {
    state: Arc<State>,
    admission: Arc<Admission>,
    inbox: Arc<Inbox>,
    seat: Seat,
    peers: Arc<Peers>,
    metrics: Metrics,
    failures: mpsc::Sender<NodeError>,
}

impl NodeHandle {
    pub fn name(&self) -> &str {
        &self.0.state.config.name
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
        self.0.state.catalog.load_full()
    }

    /// At most a second old.
    pub fn status(&self) -> Arc<NodeStatus> {
        self.0.state.status.load_full()
    }

    /// The same `Arc` until the files change.
    pub fn keys(&self) -> Arc<Keys> {
        self.0.state.keys.load_full()
    }

    /// To be fetched for each connection, so that a renewed certificate is used.
    pub fn gateway_tls(&self) -> Arc<ServerConfig> {
        self.0.state.tls.load().gateway.clone()
    }

    /// Resolves when the gateway should stop accepting, and finish the requests that it has.
    pub async fn closing(&self) {
        self.0.state.reached(Phase::Closing).await;
    }

    pub fn record_request(&self, sample: RequestSample) {
        self.0.metrics.record_request(sample);
    }

    pub(crate) fn new(
        state: Arc<State>,
        metrics: Metrics,
        peer_port: u16,
        failures: mpsc::Sender<NodeError>,
    ) -> NodeHandle {
        let admission = Admission::new(state.config.calls_max, state.config.call_bytes_max());
        let inbox = Arc::new(Inbox::new(state.config.inbox_bytes_max()));
        let peers = Peers::new(state.clone(), inbox.clone(), peer_port);
        NodeHandle(Arc::new(Parts { state, admission, inbox, seat: Seat::default(), peers, metrics, failures }))
    }

    /// Stops replication, and tells the server why. The first cause counts.
    pub(crate) fn fail(&self, cause: NodeError) {
        self.inbox().close();
        let _ = self.0.failures.try_send(cause);
    }

    /// For calls that must get through when clients' do not.
    pub(crate) async fn call_unadmitted(&self, call: Call) -> Reply {
        self.submit(call, None).await
    }

    fn admit(&self, call: &Call) -> Result<Ticket, Error> {
        if let Some(full) = &*self.0.state.full_node.load()
            && matches!(call, Call::Item(request) if admission::needs_room(&request.operation))
        {
            let advice = "Reads and deletes still work, and writes resume when there is room.";
            return Err(Error::new(507, format!("The disk of node {full} is nearly full. {advice}")));
        }
        self.0.admission.admit(admission::weight(call))
    }

    async fn submit(&self, call: Call, ticket: Option<Ticket>) -> Reply {
        let is_read = matches!(&call, Call::Item(request) if !request.operation.is_write());
        let changes_nothing = is_read || matches!(call, Call::SyncCatalog | Call::Status | Call::Survey);
        let (reply, answer) = oneshot::channel();
        let entry = Entry::Call(call, Caller { reply, ticket });
        // A write ends in a sync, for which the caller's thread must not wait.
        if is_read && self.is_alone().await {
            driver::serve_here(self, entry)
        } else {
            self.0.inbox.push(entry)
        }
        answer.await.unwrap_or_else(|_| {
            let message = format!("Node {} stopped before it could answer.", self.name());
            if changes_nothing { Error::unavailable(message) } else { Error::unknown_outcome(message) }.into()
        })
    }

    /// Whether the caller's is the only call in flight, once the requests that its thread has in hand have had their go.
    async fn is_alone(&self) -> bool {
        let is_only_call = || self.0.admission.calls_in_flight() == 1;
        if is_only_call() {
            tokio::task::yield_now().await;
        }
        is_only_call()
    }

    pub(crate) fn state(&self) -> &Arc<State> {
        &self.0.state
    }

    pub(crate) fn admission(&self) -> &Admission {
        &self.0.admission
    }

    pub(crate) fn inbox(&self) -> &Arc<Inbox> {
        &self.0.inbox
    }

    pub(crate) fn seat(&self) -> &Seat {
        &self.0.seat
    }

    pub(crate) fn peers(&self) -> &Arc<Peers> {
        &self.0.peers
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }
}
