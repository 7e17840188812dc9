//! Warns of a zone-redundant region that would not outlive the loss of a zone.

use std::collections::{BTreeMap, BTreeSet};

use kube::ResourceExt;

use super::pass::Pass;
use crate::api::Kind;
use crate::objects::pods::ZONE_LABEL;

/// A write needs three of four replicas, so no zone may hold two.
const ZONES_NEEDED: usize = 4;

impl Pass<'_> {
    pub async fn check_zones(&mut self) {
        let mut zones_of_hosts = BTreeMap::new();
        for group in self.instance.groups() {
            let Some(location) = group.location.filter(|location| location.is_zone_redundant) else { continue };
            let hosts: Vec<_> =
                self.pods.iter().filter(|pod| pod.group == group.name).flat_map(|pod| &pod.host).collect();
            if hosts.len() < group.nodes as usize {
                continue;
            }
            let mut zones = BTreeSet::new();
            for host in hosts {
                if !zones_of_hosts.contains_key(host) {
                    // An operator that is confined to a namespace may not read nodes.
                    let Ok(Some(node)) = self.namespace.get(Kind::NODE, host).await else { return };
                    zones_of_hosts.insert(host, node.labels().get(ZONE_LABEL).cloned());
                }
                zones.insert(zones_of_hosts[host].clone());
            }
            if zones.len() < ZONES_NEEDED {
                self.notes.warnings.push(format!(
                    "{} is in {} of the {ZONES_NEEDED} zones that it needs to go on writing when any one is lost",
                    location.location_name,
                    zones.len()
                ));
            }
        }
    }
}
