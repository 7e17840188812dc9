//! Who may evict an account's pods, and who may reach them.

use orrery_crds::NetworkClient;
use serde_json::{Value, json};

use super::backup::BACKUP_LABEL;
use super::{ACCOUNT_LABEL, COMPONENT_LABEL, GATEWAY_PORT, Instance, METRICS_PORT, NAME_LABEL, PEER_PORT};
use crate::api::Kind;

/// One for the whole account: its catalog has voters in every region, and could not spare one from each at once.
pub fn disruption_budget(instance: &Instance<'_>) -> Value {
    let spec = json!({"maxUnavailable": 1, "selector": {"matchLabels": {ACCOUNT_LABEL: instance.name}}});
    instance.owned(Kind::BUDGET, instance.name, json!({"spec": spec}))
}

pub fn network_policy(instance: &Instance<'_>, operator_namespace: &str) -> Option<Value> {
    let own_pods = json!({"podSelector": {"matchLabels": {ACCOUNT_LABEL: instance.name}}});
    let operator = json!({
        "namespaceSelector": namespace(operator_namespace),
        "podSelector": {"matchLabels": {NAME_LABEL: "orrery", COMPONENT_LABEL: "operator"}},
    });
    let mut clients: Vec<Value> = instance.spec.network_policy.as_ref()?.clients.iter().map(client).collect();
    // Never empty, for that would admit everybody.
    clients.push(json!({"podSelector": {"matchLabels": {BACKUP_LABEL: instance.name}}}));
    // Peers in other clusters come from addresses that are not known here. Their certificates admit them.
    let peers = (!instance.spans_clusters()).then(|| json!([own_pods, operator]));
    let admit = |port: u16, from: Value| json!({"ports": [{"port": port, "protocol": "TCP"}], "from": from});
    let spec = json!({
        "podSelector": own_pods["podSelector"],
        "policyTypes": ["Ingress"],
        "ingress": [admit(GATEWAY_PORT, json!(clients)), admit(PEER_PORT, json!(peers)), admit(METRICS_PORT, Value::Null)],
    });
    Some(instance.owned(Kind::NETWORK_POLICY, instance.name, json!({"spec": spec})))
}

fn client(client: &NetworkClient) -> Value {
    match &client.cidr {
        Some(cidr) => json!({"ipBlock": {"cidr": cidr}}),
        None => json!({
            "namespaceSelector": client.namespace_name.as_deref().map(namespace),
            "podSelector": {"matchLabels": client.pod_labels},
        }),
    }
}

fn namespace(name: &str) -> Value {
    json!({"matchLabels": {"kubernetes.io/metadata.name": name}})
}
