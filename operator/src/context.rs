//! What the reconcilers share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use kube::{Client, ResourceExt};
use orrery_admin::{AdminClient, Credentials};
use orrery_model::status::AccountStatus;
use tokio::time::Instant;

use crate::api::{Event, Kind, Namespace, Object};
use crate::metrics::Metrics;
use crate::settings::Settings;

/// Longer than a node looks for the catalog's leader.
pub const STATUS_TIMEOUT: Duration = Duration::from_secs(8);

/// The node through which an account's catalog last answered, and what it said.
#[derive(Clone)]
pub struct Link {
    pub node: AdminClient,
    pub credentials: Credentials,
    pub status: Arc<AccountStatus>,
    pub asked_at: Instant,
}

impl Link {
    /// `None` unless the node reaches the catalog's leader.
    pub async fn ask(node: AdminClient, credentials: Credentials) -> Option<Link> {
        let asked_at = Instant::now();
        let status = node.clone().with_timeout(STATUS_TIMEOUT).status().await;
        let status = status.inspect_err(|error| tracing::debug!(%error, "no status")).ok()?;
        status.authoritative.then(|| Link { node, credentials, status: Arc::new(status), asked_at })
    }
}

pub struct Context {
    pub client: Client,
    pub settings: Settings,
    pub metrics: Metrics,
    /// By the namespace and name of the account.
    links: Mutex<HashMap<(String, String), Link>>,
}

impl Context {
    pub fn new(client: Client, settings: Settings) -> Context {
        Context { client, settings, metrics: Metrics::new(), links: Mutex::default() }
    }

    pub fn namespace_of(&self, object: &Object) -> Namespace {
        Namespace::new(self.client.clone(), &object.namespace().unwrap_or_default())
    }

    pub async fn publish(&self, kind: Kind, object: &Object, event: Event) {
        self.namespace_of(object).publish(kind, object, &self.settings.identity, event).await;
    }

    pub fn link(&self, namespace: &Namespace, account: &str) -> Option<Link> {
        self.links().get(&(namespace.name.clone(), account.into())).cloned()
    }

    pub fn set_link(&self, namespace: &Namespace, account: &str, link: Option<Link>) {
        let key = (namespace.name.clone(), account.into());
        match link {
            Some(link) => self.links().insert(key, link),
            None => self.links().remove(&key),
        };
    }

    /// Closes the connections to accounts that no longer exist.
    pub fn retain_links(&self, exists: impl Fn(&str, &str) -> bool) {
        self.links().retain(|(namespace, account), _| exists(namespace, account));
    }

    fn links(&self) -> MutexGuard<'_, HashMap<(String, String), Link>> {
        self.links.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
