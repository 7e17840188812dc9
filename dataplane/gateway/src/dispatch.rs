//! The life of a request: whether it is allowed, and how often it is tried while the catalog moves on.

use std::sync::Arc;
use std::time::Duration;

use orrery_model::Error;
use orrery_node::NodeHandle;

use crate::audit::{Audit, Record};
use crate::auth::{Credential, Keyring, Keyrings, authorize};
use crate::exchange::Exchange;
use crate::freshness::Freshness;
use crate::stop::Stop;
use crate::target::Target;

/// How often a request is routed again because the catalog had moved on.
const REROUTES_MAX: usize = 3;

/// A front end's request, with whatever it has decoded.
pub trait Request: Sync {
    type Answer;

    /// It is called again after a [`Stop::Doubtful`].
    fn attempt(&self, exchange: &Exchange<'_>) -> impl Future<Output = Result<Self::Answer, Stop>> + Send;
}

/// One for each node, shared by its front ends.
pub struct Gateway {
    node: NodeHandle,
    keyrings: Keyrings,
    freshness: Freshness,
    audit: Audit,
}

impl Gateway {
    pub fn new(node: NodeHandle) -> Gateway {
        Gateway { keyrings: Keyrings::new(node.keys()), node, freshness: Freshness::default(), audit: Audit::default() }
    }

    pub fn node(&self) -> &NodeHandle {
        &self.node
    }

    /// The account's keys as they are now.
    pub fn keyring(&self) -> Arc<Keyring> {
        self.keyrings.of(self.node.keys())
    }

    /// Nothing is called missing or gone until the catalog's leader has confirmed it.
    pub async fn dispatch<R: Request>(
        &self,
        keyring: &Keyring,
        credential: Credential,
        target: &Target<'_>,
        request: &R,
    ) -> Result<R::Answer, Error> {
        let node = &self.node;
        let mut is_fresh = target.action.reads_catalog() && Box::pin(self.freshness.attempt(node)).await;
        let mut reroutes = 0;
        loop {
            let catalog =
                &*node.catalog().ok_or_else(|| Error::unavailable("This node has not joined an account yet."))?;
            let stop = match authorize(credential, target, catalog.schema()) {
                Ok(confinement) => {
                    let exchange = Exchange { node, catalog, is_fresh, keyring, credential, target, confinement };
                    match request.attempt(&exchange).await {
                        Ok(answer) => return Ok(answer),
                        Err(stop) => stop,
                    }
                }
                Err(stop) => stop,
            };
            let doubt = match stop {
                Stop::Refused(refusal) => return Err(refusal),
                Stop::Doubtful(doubt) => doubt,
            };
            // A 410 comes from a partition, which may know of a change later than the one that was just fetched.
            if (is_fresh && doubt.status != 410) || reroutes == REROUTES_MAX {
                return Err(doubt);
            }
            reroutes += 1;
            if doubt.status == 410 && node.catalog().is_some_and(|newest| newest.version() > catalog.version()) {
                continue;
            }
            Box::pin(self.freshness.insist(node)).await.map_err(|cause| unconfirmed(&doubt, cause))?;
            is_fresh = true;
        }
    }

    /// Counts and logs a request, however far it came.
    pub fn record(&self, record: &Record<'_>, elapsed: Duration) {
        self.audit.record(&self.node, record, elapsed);
    }
}

fn unconfirmed(doubt: &Error, cause: Error) -> Error {
    if cause.status == 429 {
        return cause;
    }
    Error::unavailable(format!(
        "This node cannot reach the account's catalog, so its own copy may be out of date. By that copy: {doubt}"
    ))
}
