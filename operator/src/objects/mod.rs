//! Builds the Kubernetes objects that an account should have. Nothing here reads or writes anything.

pub mod backup;
mod json;
pub mod pods;
pub mod policies;
pub mod quantity;
pub mod services;
#[cfg(test)]
pub mod tests;

use kube::ResourceExt;
use orrery_admin::desired::desired_account;
use orrery_crds::{Cluster, CosmosAccount, CosmosAccountSpec, Location, names};
use orrery_model::account::DesiredAccount;
use serde_json::{Value, json};

use self::json::merge;
pub use self::json::{digest, satisfies, without_nulls};
use crate::api::{Kind, MANAGER, Object};
use crate::settings::Settings;

pub const ACCOUNT_LABEL: &str = "orrery.dev/account";
/// Holds the name of the StatefulSet.
pub const GROUP_LABEL: &str = "orrery.dev/group";
/// On the claims of a region that was removed without having drained. The catalog forgets that when a region of the
/// same name is added, but the claims may still hold the only copy of some writes.
pub const ABANDONED_LABEL: &str = "orrery.dev/abandoned";
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
pub const NAME_LABEL: &str = "app.kubernetes.io/name";
const MANAGER_LABEL: &str = "app.kubernetes.io/managed-by";

pub const GATEWAY_PORT: u16 = 8081;
pub const PEER_PORT: u16 = 7000;
pub const METRICS_PORT: u16 = 9090;

/// An accepted account, and the cluster in which it is being run.
#[derive(Clone, Copy)]
pub struct Instance<'a> {
    pub name: &'a str,
    pub namespace: &'a str,
    pub uid: &'a str,
    pub spec: &'a CosmosAccountSpec,
    pub settings: &'a Settings,
}

/// The pods of one StatefulSet: a region, or the witness.
#[derive(Clone, Debug)]
pub struct Group<'a> {
    pub name: String,
    /// `None` for the witness.
    pub location: Option<&'a Location>,
    pub cluster: Option<&'a Cluster>,
    pub nodes: u32,
}

impl Group<'_> {
    pub fn node_names(&self) -> impl Iterator<Item = String> {
        (0..self.nodes).map(|ordinal| format!("{}-{ordinal}", self.name))
    }
}

impl<'a> Instance<'a> {
    /// Those of every cluster: by failover priority, and then the witness.
    pub fn all_groups(&self) -> Vec<Group<'a>> {
        let regions = self.spec.locations_by_priority().into_iter().map(|location| Group {
            name: names::region(self.name, &location.location_name),
            location: Some(location),
            cluster: location.cluster.as_ref(),
            nodes: self.spec.nodes_per_region,
        });
        let cluster = self.spec.witness.as_ref().and_then(|witness| witness.cluster.as_ref());
        let witness = Group { name: names::witness(self.name), location: None, cluster, nodes: 1 };
        regions.chain(self.spec.has_witness().then_some(witness)).collect()
    }

    pub fn runs_here(&self, group: &Group<'_>) -> bool {
        group.cluster.is_none_or(|cluster| Some(&cluster.name) == self.settings.cluster_name.as_ref())
    }

    /// Those that this cluster runs.
    pub fn groups(&self) -> Vec<Group<'a>> {
        self.all_groups().into_iter().filter(|group| self.runs_here(group)).collect()
    }

    /// Those that this cluster's pods mount.
    pub fn claim_names(&self) -> Vec<String> {
        self.groups().iter().flat_map(Group::node_names).map(|node| pods::claim_name(&node)).collect()
    }

    /// Of the clusters that an account spans, only that one founds it and backs it up.
    pub fn runs_preferred_hub(&self) -> bool {
        self.all_groups().first().is_some_and(|group| self.runs_here(group))
    }

    pub fn spans_clusters(&self) -> bool {
        self.spec.locations.iter().any(|location| location.cluster.is_some())
    }

    pub fn service_host(&self, service: &str) -> String {
        format!("{service}.{}.svc.{}", self.namespace, self.settings.cluster_domain)
    }

    /// What clients start from. A user's own certificate covers the stated endpoints, but may not cover the Service.
    pub fn endpoint(&self) -> String {
        let has_own_certificate = self.spec.tls.as_ref().is_some_and(|tls| tls.secret_name.is_some());
        let stated = self.groups().into_iter().filter_map(|group| group.location).find(|it| it.endpoint.is_some());
        if let Some(location) = stated.filter(|_| has_own_certificate) {
            return self.region_endpoint(location);
        }
        format!("https://{}:{GATEWAY_PORT}/", self.service_host(self.name))
    }

    pub fn region_endpoint(&self, location: &Location) -> String {
        match &location.endpoint {
            Some(endpoint) => format!("{}/", endpoint.trim_end_matches('/')),
            None => {
                let host = self.service_host(&names::region(self.name, &location.location_name));
                format!("https://{host}:{GATEWAY_PORT}/")
            }
        }
    }

    /// Where a pod of this cluster is reached from within it.
    pub fn local_address(&self, node: &str) -> String {
        format!("{node}.{}:{PEER_PORT}", self.service_host(&names::peers(self.name)))
    }

    /// Where every peer reaches a node of the group.
    pub fn peer_address(&self, group: &Group<'_>, node: &str) -> String {
        group.cluster.map_or_else(|| self.local_address(node), |cluster| cluster.peer_address.replace("{node}", node))
    }

    /// With generation 0: the reconciler numbers what it delivers.
    pub fn desired(&self) -> DesiredAccount {
        let groups = self.all_groups();
        let address = |node: &str| {
            let group = groups.iter().find(|group| group.node_names().any(|name| name == node));
            self.peer_address(group.expect("every desired node is in a group"), node)
        };
        let account = CosmosAccount::new(self.name, self.spec.clone());
        desired_account(&account, |location| self.region_endpoint(location), address)
    }

    /// The names by which clients reach the gateway, `kubectl port-forward` included.
    pub fn hosts(&self) -> Vec<String> {
        let regions = self.groups().into_iter().filter(|group| group.location.is_some()).map(|group| group.name);
        let mut hosts = vec!["localhost".to_owned(), "127.0.0.1".to_owned()];
        for service in regions.chain([self.name.to_owned()]) {
            let qualified = format!("{service}.{}", self.namespace);
            hosts.extend([self.service_host(&service), format!("{qualified}.svc"), qualified, service]);
        }
        let endpoints = self.spec.locations.iter().filter_map(|location| location.endpoint.as_ref());
        let urls = endpoints.filter_map(|endpoint| endpoint.parse::<hyper::Uri>().ok());
        hosts.extend(urls.filter_map(|url| Some(url.host()?.trim_matches(['[', ']']).to_owned())));
        hosts.extend(self.spec.tls.iter().flat_map(|tls| tls.extra_hosts.clone()));
        hosts.sort();
        hosts.dedup();
        hosts
    }

    pub fn labels(&self) -> Value {
        json!({NAME_LABEL: "orrery", MANAGER_LABEL: MANAGER, ACCOUNT_LABEL: self.name})
    }

    /// An object that outlives the resource, as the volumes do.
    pub fn kept(&self, kind: Kind, name: &str, fields: Value) -> Value {
        let metadata = json!({"name": name, "labels": self.labels()});
        let mut object = json!({"apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata});
        merge(&mut object, fields);
        object
    }

    /// An object that Kubernetes deletes with the resource.
    pub fn owned(&self, kind: Kind, name: &str, fields: Value) -> Value {
        let Kind { api_version, name: account, .. } = Kind::ACCOUNT;
        let mut object = self.kept(kind, name, fields);
        object["metadata"]["ownerReferences"] = json!([{"apiVersion": api_version, "kind": account, "name": self.name, "uid": self.uid, "controller": true}]);
        object
    }

    /// Whether the operator made the object for this account.
    pub fn owns(&self, object: &Object) -> bool {
        is_labelled_for(self.name, object) || object.owner_references().iter().any(|owner| owner.uid == self.uid)
    }
}

pub fn is_labelled_for(account: &str, object: &Object) -> bool {
    let label = |name| object.labels().get(name).map(String::as_str);
    label(MANAGER_LABEL) == Some(MANAGER) && label(ACCOUNT_LABEL) == Some(account)
}

pub fn selector_of_all() -> String {
    format!("{MANAGER_LABEL}={MANAGER}")
}

pub fn selector(account: &str) -> String {
    format!("{},{ACCOUNT_LABEL}={account}", selector_of_all())
}

pub fn is_marked_abandoned(claim: &Object) -> bool {
    claim.labels().contains_key(ABANDONED_LABEL)
}
