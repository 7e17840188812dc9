//! An account's Services: a headless one for peers, one for clients of any region, and one for each region.

use orrery_crds::{ServiceSettings, names};
use serde_json::{Value, json};

use super::{ACCOUNT_LABEL, COMPONENT_LABEL, GATEWAY_PORT, GROUP_LABEL, Instance, PEER_PORT};
use crate::api::Kind;

pub fn all(instance: &Instance<'_>) -> Vec<Value> {
    let every_region = json!({ACCOUNT_LABEL: instance.name, COMPONENT_LABEL: "node"});
    let mut services =
        vec![peers(instance), clients(instance, instance.name, every_region, instance.spec.service.as_ref())];
    for group in instance.groups() {
        let Some(location) = group.location else { continue };
        let region = json!({ACCOUNT_LABEL: instance.name, GROUP_LABEL: group.name});
        services.push(clients(instance, &group.name, region, location.service.as_ref()));
    }
    services
}

fn peers(instance: &Instance<'_>) -> Value {
    let spec = json!({
        "clusterIP": "None",
        // Nodes must find each other in order to become ready.
        "publishNotReadyAddresses": true,
        "selector": {ACCOUNT_LABEL: instance.name},
        "ports": [{"name": "peers", "port": PEER_PORT, "protocol": "TCP"}],
    });
    instance.owned(Kind::SERVICE, &names::peers(instance.name), json!({"spec": spec}))
}

fn clients(instance: &Instance<'_>, name: &str, selector: Value, settings: Option<&ServiceSettings>) -> Value {
    let ServiceSettings { service_type, annotations, node_port } = settings.cloned().unwrap_or_default();
    let port = json!({"name": "https", "port": GATEWAY_PORT, "targetPort": "gateway", "protocol": "TCP", "nodePort": node_port});
    let spec = json!({"type": service_type, "selector": selector, "ports": [port]});
    instance.owned(Kind::SERVICE, name, json!({"metadata": {"annotations": annotations}, "spec": spec}))
}
