//! The Kubernetes API, as far as the operator uses it.
//!
//! Objects are untyped here, so one resource that cannot be read stops its own reconciliation, and not the watch.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{ApiResource, DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions};
use kube::core::GroupVersionKind;
use kube::{Api, Client, ResourceExt};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::error::{Error, Result};

pub type Object = kube::api::DynamicObject;

pub const MANAGER: &str = "orrery-operator";
/// Set only under `deletionPolicy: Delete`.
const FINALIZER: &str = "orrery.dev/delete-data";
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// The API server refuses a longer one.
const EVENT_NOTE_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind {
    pub api_version: &'static str,
    pub name: &'static str,
    plural: &'static str,
}

impl Kind {
    pub const ACCOUNT: Kind = Kind::new(orrery_crds::API_VERSION, "CosmosAccount", "cosmosaccounts");
    pub const BUDGET: Kind = Kind::new("policy/v1", "PodDisruptionBudget", "poddisruptionbudgets");
    pub const CLAIM: Kind = Kind::new("v1", "PersistentVolumeClaim", "persistentvolumeclaims");
    pub const CONFIG_MAP: Kind = Kind::new("v1", "ConfigMap", "configmaps");
    pub const CONTAINER: Kind = Kind::new(orrery_crds::API_VERSION, "Container", "containers");
    pub const CRON_JOB: Kind = Kind::new("batch/v1", "CronJob", "cronjobs");
    pub const EVENT: Kind = Kind::new("events.k8s.io/v1", "Event", "events");
    pub const LEASE: Kind = Kind::new("coordination.k8s.io/v1", "Lease", "leases");
    pub const NETWORK_POLICY: Kind = Kind::new("networking.k8s.io/v1", "NetworkPolicy", "networkpolicies");
    pub const NODE: Kind = Kind::new("v1", "Node", "nodes");
    pub const POD: Kind = Kind::new("v1", "Pod", "pods");
    pub const SECRET: Kind = Kind::new("v1", "Secret", "secrets");
    pub const SERVICE: Kind = Kind::new("v1", "Service", "services");
    pub const STATEFUL_SET: Kind = Kind::new("apps/v1", "StatefulSet", "statefulsets");

    const fn new(api_version: &'static str, name: &'static str, plural: &'static str) -> Kind {
        Kind { api_version, name, plural }
    }

    pub fn resource(self) -> ApiResource {
        let (group, version) = self.api_version.split_once('/').unwrap_or(("", self.api_version));
        ApiResource::from_gvk_with_plural(&GroupVersionKind::gvk(group, version, self.name), self.plural)
    }

    pub fn api(self, client: &Client, namespace: Option<&str>) -> Api<Object> {
        match namespace {
            Some(namespace) => Api::namespaced_with(client.clone(), namespace, &self.resource()),
            None => Api::all_with(client.clone(), &self.resource()),
        }
    }
}

/// What an event tells the person who describes the resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub is_warning: bool,
    pub reason: String,
    pub note: String,
}

impl Event {
    pub fn normal(reason: &str, note: impl Into<String>) -> Event {
        Event { is_warning: false, reason: reason.into(), note: note.into() }
    }

    pub fn warning(reason: &str, note: impl Into<String>) -> Event {
        Event { is_warning: true, ..Event::normal(reason, note) }
    }
}

/// Reads and writes in one namespace. A pass is given only its resource's, so it cannot reach into another.
#[derive(Clone)]
pub struct Namespace {
    client: Client,
    pub name: String,
}

impl Namespace {
    pub fn new(client: Client, name: &str) -> Namespace {
        Namespace { client, name: name.into() }
    }

    fn api(&self, kind: Kind) -> Api<Object> {
        kind.api(&self.client, Some(self.name.as_str()).filter(|_| kind != Kind::NODE))
    }

    pub async fn get(&self, kind: Kind, name: &str) -> Result<Option<Object>> {
        call("read", kind, name, self.api(kind).get_opt(name)).await
    }

    pub async fn list(&self, kind: Kind, selector: &str) -> Result<Vec<Object>> {
        let params = ListParams::default().labels(selector);
        Ok(call("list", kind, "objects", self.api(kind).list(&params)).await?.items)
    }

    pub async fn create(&self, kind: Kind, object: &Value) -> Result<Object> {
        let object: Object = parse(object)?;
        call("create", kind, &object.name_any(), self.api(kind).create(&PostParams::default(), &object)).await
    }

    /// Server-side apply, taking back every field that another has changed.
    pub async fn apply(&self, kind: Kind, object: &Value) -> Result<Object> {
        let (name, params) = (name_of(object), PatchParams::apply(MANAGER).force());
        call("apply", kind, name, self.api(kind).patch(name, &params, &Patch::Apply(object))).await
    }

    /// Fails with a conflict if the resource has changed since it was read. It may have been deleted and applied again,
    /// and would count its generations from 1, so that its predecessor's conditions would pass for its own.
    pub async fn apply_status(&self, kind: Kind, resource: &Object, status: Value) -> Result<()> {
        let name = &resource.name_any();
        let metadata = json!({"name": name, "resourceVersion": resource.resource_version()});
        let object = json!({"apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata, "status": status});
        let (api, params) = (self.api(kind), PatchParams::apply(MANAGER).force());
        call("write the status of", kind, name, api.patch_status(name, &params, &Patch::Apply(object))).await.map(drop)
    }

    /// With a `resourceVersion` in the patch, fails with a conflict unless that is the object's.
    pub async fn merge(&self, kind: Kind, name: &str, patch: &Value) -> Result<Object> {
        call("change", kind, name, self.api(kind).patch(name, &PatchParams::default(), &Patch::Merge(patch))).await
    }

    /// Unlike applying, this also removes what another has added below that JSON pointer.
    pub async fn replace_part(&self, kind: Kind, name: &str, pointer: &str, part: &Value) -> Result<Object> {
        let patch = Patch::Json::<()>(parse(&json!([{"op": "replace", "path": pointer, "value": part}]))?);
        let params = PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() };
        call("change", kind, name, self.api(kind).patch(name, &params, &patch)).await
    }

    /// Deletes that very object, never a successor of the same name.
    pub async fn delete(&self, kind: Kind, object: &Object) -> Result<()> {
        self.delete_with(kind, object, DeleteParams::background()).await
    }

    /// Like [`Namespace::delete`], but what the object owns stays.
    pub async fn orphan(&self, kind: Kind, object: &Object) -> Result<()> {
        self.delete_with(kind, object, DeleteParams::orphan()).await
    }

    async fn delete_with(&self, kind: Kind, object: &Object, params: DeleteParams) -> Result<()> {
        if is_terminating(object) {
            return Ok(());
        }
        let params = params.preconditions(Preconditions { uid: object.uid(), resource_version: None });
        let name = object.name_any();
        match call("delete", kind, &name, self.api(kind).delete(&name, &params)).await {
            Err(error) if !error.is_not_found() && !error.is_conflict() => Err(error),
            _ => Ok(()),
        }
    }

    pub async fn set_finalizer(&self, kind: Kind, object: &Object, wanted: bool) -> Result<()> {
        if has_finalizer(object) == wanted {
            return Ok(());
        }
        let others = object.finalizers().iter().map(String::as_str).filter(|name| *name != FINALIZER);
        let finalizers: Vec<&str> = others.chain(wanted.then_some(FINALIZER)).collect();
        let patch = json!({"metadata": {"resourceVersion": object.resource_version(), "finalizers": finalizers}});
        match self.merge(kind, &object.name_any(), &patch).await {
            Err(error) if wanted || !error.is_not_found() => Err(error),
            _ => Ok(()),
        }
    }

    /// Logs the event too. Failing to publish it fails nothing else.
    pub async fn publish(&self, kind: Kind, object: &Object, reporter: &str, event: Event) {
        let (name, now) = (object.name_any(), jiff::Timestamp::now());
        tracing::info!(kind = kind.name, namespace = self.name, name, reason = event.reason, "{}", event.note);
        let body = json!({
            "apiVersion": Kind::EVENT.api_version,
            "kind": Kind::EVENT.name,
            "metadata": {"generateName": format!("{}-", &name[..name.floor_char_boundary(50)].trim_end_matches('.'))},
            "regarding": {
                "apiVersion": kind.api_version, "kind": kind.name, "namespace": self.name, "name": name, "uid": object.uid(),
            },
            "type": if event.is_warning { "Warning" } else { "Normal" },
            "action": "Reconcile",
            "reason": event.reason,
            "note": event.note[..event.note.floor_char_boundary(EVENT_NOTE_BYTES_MAX)],
            "eventTime": MicroTime(now),
            "reportingController": MANAGER,
            "reportingInstance": reporter,
        });
        if let Err(error) = self.create(Kind::EVENT, &body).await {
            tracing::debug!(%error, "an event was not published");
        }
    }
}

async fn call<T>(verb: &str, kind: Kind, name: &str, request: impl Future<Output = kube::Result<T>>) -> Result<T> {
    let (code, cause) = match tokio::time::timeout(CALL_TIMEOUT, request).await {
        Ok(Ok(value)) => return Ok(value),
        Ok(Err(kube::Error::Api(status))) => (Some(status.code), status.message),
        Ok(Err(error)) => (None, orrery_admin::causes(&error)),
        Err(_) => (None, format!("no answer within {CALL_TIMEOUT:?}")),
    };
    Err(Error::Kubernetes { action: format!("{verb} {} {name}", kind.name), code, cause })
}

pub fn parse<T: DeserializeOwned>(value: &Value) -> Result<T> {
    T::deserialize(value).map_err(|error| Error::blocked("Unreadable", format!("this release cannot read it: {error}")))
}

pub fn name_of(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap_or_default()
}

/// Whether anyone but the operator has set a field at or below that JSON pointer.
pub fn is_edited_by_others(object: &Object, pointer: &str) -> bool {
    let managed = pointer.replace('/', "/f:");
    let mut others = object.managed_fields().iter().filter(|entry| entry.manager.as_deref() != Some(MANAGER));
    others.any(|entry| entry.fields_v1.as_ref().is_some_and(|fields| fields.0.pointer(&managed).is_some()))
}

pub fn is_terminating(object: &Object) -> bool {
    object.metadata.deletion_timestamp.is_some()
}

pub fn has_finalizer(object: &Object) -> bool {
    object.finalizers().iter().any(|name| name == FINALIZER)
}

/// Read from the object as it was when it was deleted, even if the rest of it is invalid.
pub fn asks_to_delete_data(object: &Object) -> bool {
    object.data["spec"]["deletionPolicy"] == json!(orrery_crds::DeletionPolicy::Delete)
}

pub fn find<'a>(objects: &'a [Object], name: &str) -> Option<&'a Object> {
    objects.iter().find(|object| object.metadata.name.as_deref() == Some(name))
}
