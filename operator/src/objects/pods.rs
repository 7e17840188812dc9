//! The StatefulSet of a region or of the witness, and its pods.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use orrery_crds::{Resources, Toleration, names};
use serde::Serialize;
use serde_json::{Value, json};

use super::{COMPONENT_LABEL, GATEWAY_PORT, GROUP_LABEL, Group, Instance, METRICS_PORT, PEER_PORT, quantity};
use crate::api::{Kind, Object};

pub const NODE_CONTAINER: &str = "node";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";
pub const BINARY: &str = "/usr/local/bin/orrery";
const DATA_VOLUME: &str = "data";
/// The catalog holds no items.
const WITNESS_STORAGE: &str = "1Gi";
const USER_ID: u32 = 65532;
/// The least that `orrery node` accepts.
const MEMORY_BYTES_MIN: u64 = 32 << 20;
const MEMORY_BYTES_DEFAULT: u64 = 256 << 20;

/// All that a user decides about a group's pods. They are replaced only when this changes, so a new release of the
/// operator, which may build another template from it, restarts none. A new field must therefore be left out of the
/// serialized form while it has its default.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct PodSettings {
    image: String,
    pull_secrets: Vec<String>,
    resources: Resources,
    node_selector: BTreeMap<String, String>,
    tolerations: Vec<Toleration>,
    is_zone_redundant: bool,
    has_other_replicas: bool,
    audit_log: bool,
    gateway_certificate: Option<String>,
    advertise: String,
}

impl PodSettings {
    pub fn new(instance: &Instance<'_>, group: &Group<'_>, image: &str) -> PodSettings {
        let spec = instance.spec;
        let witness = spec.witness.clone().unwrap_or_default();
        let of_witness = PodSettings {
            image: image.into(),
            pull_secrets: spec.image_pull_secrets.iter().map(|secret| secret.name.clone()).collect(),
            resources: requests("20m", "64Mi"),
            node_selector: witness.node_selector,
            tolerations: witness.tolerations,
            is_zone_redundant: false,
            has_other_replicas: true,
            audit_log: false,
            gateway_certificate: None,
            advertise: instance.peer_address(group, "$(POD_NAME)"),
        };
        let Some(location) = group.location else { return of_witness };
        let resources = location.resources.as_ref().or(spec.resources.as_ref());
        PodSettings {
            resources: resources.cloned().unwrap_or_else(|| requests("100m", "256Mi")),
            node_selector: location.node_selector.clone(),
            tolerations: location.tolerations.clone(),
            is_zone_redundant: location.is_zone_redundant,
            has_other_replicas: group.nodes > 1,
            audit_log: spec.audit_log,
            gateway_certificate: spec.tls.as_ref().and_then(|tls| tls.secret_name.clone()),
            ..of_witness
        }
    }

    /// The limit, past which the node would be killed, or else the request.
    fn memory_bytes(&self) -> u64 {
        let stated = self.resources.limits.get("memory").or(self.resources.requests.get("memory"));
        stated.and_then(|size| quantity::bytes(&size.0)).unwrap_or(MEMORY_BYTES_DEFAULT).max(MEMORY_BYTES_MIN)
    }
}

fn requests(cpu: &str, memory: &str) -> Resources {
    let requests = [("cpu", cpu), ("memory", memory)].map(|(name, amount)| (name.into(), Quantity(amount.into())));
    Resources { requests: requests.into(), limits: BTreeMap::new() }
}

pub fn claim_name(pod: &str) -> String {
    format!("{DATA_VOLUME}-{pod}")
}

/// The StatefulSet and ordinal that a claim was made for. `None` for a copy, which has the labels but another name.
pub fn place_of_claim(claim: &Object) -> Option<(&str, u32)> {
    let (name, set) = (claim.name_any(), claim.labels().get(GROUP_LABEL)?);
    let ordinal = name.rsplit_once('-')?.1.parse().ok()?;
    (name == claim_name(&format!("{set}-{ordinal}"))).then_some((set.as_str(), ordinal))
}

pub fn replicas(set: &Object) -> Option<u32> {
    set.data["spec"]["replicas"].as_u64()?.try_into().ok()
}

pub fn storage_size<'a>(instance: &Instance<'a>, group: &Group<'_>) -> &'a str {
    if group.location.is_some() { &instance.spec.storage.size } else { WITNESS_STORAGE }
}

fn labels(instance: &Instance<'_>, group: &Group<'_>) -> Value {
    let mut labels = instance.labels();
    labels[GROUP_LABEL] = json!(group.name);
    labels[COMPONENT_LABEL] = json!(if group.location.is_some() { "node" } else { "witness" });
    labels
}

pub fn stateful_set(instance: &Instance<'_>, group: &Group<'_>, replicas: u32, template: &Value) -> Value {
    let spec = json!({
        "replicas": replicas,
        "serviceName": names::peers(instance.name),
        // No node is ready until all have started and the account is founded.
        "podManagementPolicy": "Parallel",
        // Readiness cannot tell whether every replica set can spare a pod, so the operator deletes them.
        "updateStrategy": {"type": "OnDelete"},
        "selector": {"matchLabels": labels(instance, group)},
        "template": template,
        "volumeClaimTemplates": [{
            "metadata": {"name": DATA_VOLUME},
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": instance.spec.storage.storage_class_name,
                "resources": {"requests": {"storage": storage_size(instance, group)}},
            },
        }],
    });
    instance.owned(
        Kind::STATEFUL_SET,
        &group.name,
        json!({"metadata": {"labels": labels(instance, group)}, "spec": spec}),
    )
}

pub fn template(instance: &Instance<'_>, group: &Group<'_>, settings: &PodSettings) -> Value {
    let is_region = group.location.is_some();
    let secret =
        |volume: &str, name: &str| json!({"name": volume, "secret": {"secretName": name, "defaultMode": 0o440}});
    // A preference, so that the same resource runs on a cluster with one node or no zones. Status says what came of it.
    let spread = |key: &str| {
        json!({
            "topologyKey": key,
            "maxSkew": 1,
            "whenUnsatisfiable": "ScheduleAnyway",
            "labelSelector": {"matchLabels": {GROUP_LABEL: group.name}},
        })
    };
    let pull_secrets: Vec<Value> = settings.pull_secrets.iter().map(|name| json!({"name": name})).collect();
    super::without_nulls(json!({
        "metadata": {
            "labels": labels(instance, group),
            "annotations": {
                "prometheus.io/scrape": "true",
                "prometheus.io/port": METRICS_PORT.to_string(),
                "kubectl.kubernetes.io/default-container": NODE_CONTAINER,
            },
        },
        "spec": {
            "containers": [node(settings, is_region), is_region.then(|| drainer(settings))],
            "volumes": [
                secret("tls", &names::node_certificate(instance.name)),
                is_region.then(|| secret("keys", &names::node_keys(instance.name))),
                settings.gateway_certificate.as_ref().map(|name| secret("gateway-tls", name)),
            ],
            "imagePullSecrets": pull_secrets,
            "nodeSelector": settings.node_selector,
            "tolerations": settings.tolerations,
            "topologySpreadConstraints": [
                spread("kubernetes.io/hostname"),
                settings.is_zone_redundant.then(|| spread(ZONE_LABEL)),
            ],
            "securityContext": pod_security(),
            "automountServiceAccountToken": false,
            // A Service called `orrery` would otherwise set ORRERY_PORT.
            "enableServiceLinks": false,
        },
    }))
}

fn node(settings: &PodSettings, is_region: bool) -> Value {
    let mut args = vec![
        "--name=$(POD_NAME)".to_owned(),
        // Not the volume's root, which may hold `lost+found`.
        "--data=/data/orrery".to_owned(),
        "--tls=/etc/orrery/tls".to_owned(),
        format!("--peer-listen=0.0.0.0:{PEER_PORT}"),
        format!("--advertise={}", settings.advertise),
        format!("--metrics-listen=0.0.0.0:{METRICS_PORT}"),
        format!("--memory={}", settings.memory_bytes()),
        "--log-format=json".to_owned(),
    ];
    let optional = [
        (is_region, format!("--gateway-listen=0.0.0.0:{GATEWAY_PORT}")),
        (is_region, "--keys=/etc/orrery/keys".into()),
        (is_region, "--shutdown-delay-ms=3000".into()),
        (settings.gateway_certificate.is_some(), "--gateway-tls=/etc/orrery/gateway-tls".into()),
        (settings.has_other_replicas || !is_region, "--rebuild-when-corrupt".into()),
        (settings.audit_log, "--audit-log".into()),
    ];
    args.extend(optional.into_iter().filter(|(is_wanted, _)| *is_wanted).map(|(_, flag)| flag));
    let probe = |path: &str, period_seconds: u32, failures: u32| {
        json!({
            "httpGet": {"path": path, "port": "metrics"},
            "periodSeconds": period_seconds,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    json!({
        "name": NODE_CONTAINER,
        "image": settings.image,
        "imagePullPolicy": "IfNotPresent",
        "command": [BINARY, "node"],
        "args": args,
        "env": [{"name": "POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}],
        "ports": [
            is_region.then(|| json!({"name": "gateway", "containerPort": GATEWAY_PORT, "protocol": "TCP"})),
            {"name": "peers", "containerPort": PEER_PORT, "protocol": "TCP"},
            {"name": "metrics", "containerPort": METRICS_PORT, "protocol": "TCP"},
        ],
        // Opening a large store after a crash may take minutes.
        "startupProbe": probe("/healthz", 2, 900),
        "livenessProbe": probe("/healthz", 10, 6),
        "readinessProbe": probe("/readyz", 2, 2),
        "resources": settings.resources,
        "volumeMounts": [
            {"name": DATA_VOLUME, "mountPath": "/data"},
            mount("tls"),
            is_region.then(|| mount("keys")),
            settings.gateway_certificate.as_ref().map(|_| mount("gateway-tls")),
        ],
        "securityContext": container_security(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
    })
}

/// In every pod, so that giving a container a drainer restarts nothing.
fn drainer(settings: &PodSettings) -> Value {
    json!({
        "name": "drainer",
        "image": settings.image,
        "imagePullPolicy": "IfNotPresent",
        "command": [BINARY, "drain"],
        "args": [format!("--node=127.0.0.1:{PEER_PORT}"), "--tls=/etc/orrery/tls", "--log-format=json"],
        "resources": {"requests": {"cpu": "5m", "memory": "32Mi"}, "limits": {"memory": "512Mi"}},
        "volumeMounts": [mount("tls")],
        "securityContext": container_security(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
    })
}

pub fn mount(volume: &str) -> Value {
    json!({"name": volume, "mountPath": format!("/etc/orrery/{volume}"), "readOnly": true})
}

/// With [`container_security`], this meets the `restricted` Pod Security Standard.
pub fn pod_security() -> Value {
    json!({
        "runAsNonRoot": true,
        "runAsUser": USER_ID,
        "runAsGroup": USER_ID,
        "fsGroup": USER_ID,
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}

pub fn container_security() -> Value {
    json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}})
}
