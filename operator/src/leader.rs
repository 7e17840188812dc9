//! Elects one of the operator's replicas through a Lease.
//!
//! Clocks are never compared: a candidate takes the Lease once it has seen it unchanged for [`DURATION`] by its own
//! clock, and the holder gives up [`RENEW_DEADLINE`] after it sent its last renewal that succeeded.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::ResourceExt;
use serde_json::json;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::api::{Kind, Namespace, Object};
use crate::error::Result;

const DURATION: Duration = Duration::from_secs(30);
const RENEW_DEADLINE: Duration = Duration::from_secs(20);
const INTERVAL: Duration = Duration::from_secs(2);

pub struct Election {
    namespace: Namespace,
    lease: String,
    identity: String,
    /// The version of the Lease that was last read, and since when it has stood.
    seen: Option<(String, Instant)>,
    renewed_at: Instant,
}

impl Election {
    pub fn new(namespace: Namespace, lease: &str, identity: &str) -> Election {
        Election { namespace, lease: lease.into(), identity: identity.into(), seen: None, renewed_at: Instant::now() }
    }

    pub async fn win(&mut self) {
        while self.claim().await != Some(true) {
            sleep(INTERVAL).await;
        }
    }

    /// Returns when this replica can no longer be sure that it leads.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed_at + RENEW_DEADLINE;
            let renewal = async {
                sleep(INTERVAL).await;
                self.claim().await
            };
            if let Err(_) | Ok(Some(false)) = timeout_at(deadline, renewal).await {
                return;
            }
        }
    }

    /// Spares the next leader the wait.
    pub async fn resign(&self) {
        let release = async {
            let lease = self.namespace.get(Kind::LEASE, &self.lease).await.ok().flatten()?;
            let version = lease.resource_version().filter(|_| holder(&lease) == self.identity)?;
            let patch = json!({"metadata": {"resourceVersion": version}, "spec": {"holderIdentity": null}});
            self.namespace.merge(Kind::LEASE, &self.lease, &patch).await.ok()
        };
        let _ = timeout(INTERVAL, release).await;
    }

    /// Whether this replica holds the Lease, if that is known.
    async fn claim(&mut self) -> Option<bool> {
        let started = Instant::now();
        let held = self.try_claim().await.inspect_err(|error| tracing::warn!("{error}")).ok()?;
        if held {
            self.renewed_at = started;
        }
        Some(held)
    }

    async fn try_claim(&mut self) -> Result<bool> {
        let mut claim = json!({
            "apiVersion": Kind::LEASE.api_version,
            "kind": Kind::LEASE.name,
            "metadata": {"name": self.lease},
            "spec": {
                "holderIdentity": self.identity,
                "leaseDurationSeconds": DURATION.as_secs(),
                "renewTime": MicroTime(jiff::Timestamp::now()),
            },
        });
        let Some(lease) = self.namespace.get(Kind::LEASE, &self.lease).await? else {
            return self.namespace.create(Kind::LEASE, &claim).await.map(|_| true);
        };
        let version = lease.resource_version().unwrap_or_default();
        let since = self.seen.take().filter(|(seen, _)| *seen == version).map_or_else(Instant::now, |(_, since)| since);
        claim["metadata"]["resourceVersion"] = json!(version);
        self.seen = Some((version, since));
        if !["", &self.identity].contains(&holder(&lease)) && since.elapsed() < DURATION {
            return Ok(false);
        }
        self.namespace.merge(Kind::LEASE, &self.lease, &claim).await.map(|_| true)
    }
}

fn holder(lease: &Object) -> &str {
    lease.data["spec"]["holderIdentity"].as_str().unwrap_or_default()
}
