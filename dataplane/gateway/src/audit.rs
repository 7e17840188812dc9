//! What is recorded of each request: its metrics, and its line of the audit log.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use orrery_model::{ConsistencyLevel, ContainerId, Reply};
use orrery_node::{NodeHandle, RequestSample};

use crate::auth::Credential;
use crate::clock::now;

pub struct Record<'a> {
    pub activity_id: &'a str,
    /// The [label](crate::Action::label) of its action.
    pub operation: &'static str,
    /// As the client's protocol names the request.
    pub method: &'a str,
    pub path: &'a str,
    pub client: SocketAddr,
    pub credential: Option<Credential>,
    pub container: Option<ContainerId>,
    pub level: Option<ConsistencyLevel>,
    pub reply: &'a Reply,
}

#[derive(Default)]
pub struct Audit {
    warned_in_second: AtomicU64,
}

impl Audit {
    pub fn record(&self, node: &NodeHandle, record: &Record<'_>, elapsed: Duration) {
        let Record { activity_id, operation, method, path, client, credential, container, level, reply } = *record;
        let (status, charge) = (reply.status, reply.charge);
        let substatus = reply.error.as_ref().map_or(0, |error| error.substatus);
        node.record_request(RequestSample { container, operation, level, status, substatus, charge, elapsed });

        if let Some(error) = reply.error.as_ref().filter(|error| error.status >= 500 && self.may_warn()) {
            tracing::warn!(activity_id, operation, status, cause = error.message, "a request failed");
        }
        tracing::info!(
            target: "audit",
            activity_id,
            operation,
            method,
            path,
            status,
            substatus,
            charge = charge as f64 / 100.0,
            elapsed_ms = elapsed.as_secs_f64() * 1000.0,
            credential = credential.map(tracing::field::display),
            %client,
        );
    }

    /// Once a second, because an outage fails every request for one reason.
    fn may_warn(&self) -> bool {
        let second = now().seconds();
        self.warned_in_second.swap(second, Ordering::Relaxed) != second
    }
}
