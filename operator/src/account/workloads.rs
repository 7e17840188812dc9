//! Keeps an account's StatefulSets. They and their volumes grow at once, and they shrink only when the catalog can
//! spare their nodes.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::catalog::Catalog;
use super::pass::Pass;
use super::pod::Pod;
use super::record::PinnedTemplate;
use crate::api::{self, Event, Kind, Object};
use crate::error::Result;
use crate::objects::pods::{self, PodSettings};
use crate::objects::{self, Group, Instance, quantity};

impl Pass<'_> {
    pub async fn ensure_workloads(&mut self, catalog: &Catalog) -> Result<()> {
        let groups = self.instance.groups();
        let may_shrink = catalog.needs_only(&self.instance.desired());
        let templates = self.pin_templates(&groups);
        if let Some(cluster) = groups.iter().find_map(|group| group.cluster) {
            self.record.cluster = Some(cluster.name.clone());
        }
        self.save_record().await?;
        self.release_volumes(catalog).await?;

        let mut surplus = std::mem::take(&mut self.sets);
        for (group, template) in groups.iter().zip(&templates) {
            let observed =
                surplus.iter().position(|set| set.name_any() == group.name).map(|at| surplus.swap_remove(at));
            let replicas =
                if may_shrink { group.nodes } else { replicas_in_use(group, observed.as_ref(), &self.pods, catalog) };
            if replicas > group.nodes {
                self.notes
                    .pending
                    .push(format!("{} keeps {replicas} pods until the catalog can spare some", group.name));
            }
            self.ensure_set(pods::stateful_set(&self.instance, group, replicas, template), observed).await?;
            self.grow_volumes(group).await;
        }
        for set in surplus {
            if let Some(warning) = misplacement(&self.instance, &set.name_any()) {
                self.notes.warnings.push(warning);
                continue;
            }
            self.notes.pending.push(format!("{} is removed once it has been drained", set.name_any()));
            if may_shrink && !api::is_terminating(&set) {
                self.namespace.delete(Kind::STATEFUL_SET, &set).await?;
                self.tell(Event::normal("Drained", format!("removed StatefulSet {}", set.name_any()))).await;
            }
        }
        Ok(())
    }

    fn pin_templates(&mut self, groups: &[Group<'_>]) -> Vec<Value> {
        let mut previous = std::mem::take(&mut self.record.templates);
        for group in groups {
            let settings = PodSettings::new(&self.instance, group, &self.record.image);
            let settings_digest = objects::digest(&settings);
            let pinned = previous.remove(&group.name).filter(|pinned| pinned.settings_digest == settings_digest);
            let built =
                || PinnedTemplate { settings_digest, template: pods::template(&self.instance, group, &settings) };
            self.record.templates.insert(group.name.clone(), pinned.unwrap_or_else(built));
        }
        groups.iter().map(|group| self.record.templates[&group.name].template.clone()).collect()
    }

    async fn ensure_set(&mut self, mut desired: Value, observed: Option<Object>) -> Result<()> {
        const CLAIMS: &str = "volumeClaimTemplates";
        if let Some(set) = &observed {
            let size = |set: &Value| quantity::requested_storage(&set["spec"][CLAIMS][0]);
            // The claims' template cannot be edited, so the set is made anew around its running pods.
            if api::is_terminating(set) || size(&set.data) != size(&desired) {
                self.notes.pending.push(format!("StatefulSet {} is being made anew", set.name_any()));
                return self.namespace.orphan(Kind::STATEFUL_SET, set).await;
            }
            desired["spec"][CLAIMS][0]["spec"]["resources"] = set.data["spec"][CLAIMS][0]["spec"]["resources"].clone();
            pin_retention(&mut desired, set);
        }
        let set = self.ensure(Kind::STATEFUL_SET, desired, observed.as_ref()).await?;
        self.sets.push(set);
        Ok(())
    }

    /// A class that cannot grow its volumes holds up nothing else.
    async fn grow_volumes(&mut self, group: &Group<'_>) {
        let size = pods::storage_size(&self.instance, group);
        let wanted = quantity::bytes(size);
        for name in group.node_names().map(|node| pods::claim_name(&node)) {
            let Some(claim) = api::find(&self.claims, &name) else { continue };
            if quantity::requested_storage(&claim.data) < wanted {
                let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
                if let Err(error) = self.namespace.merge(Kind::CLAIM, &name, &patch).await {
                    self.notes.warnings.push(format!("the volumes of {} cannot grow to {size}: {error}", group.name));
                    return;
                }
            }
            let capacity = claim.data["status"]["capacity"]["storage"].as_str().and_then(quantity::bytes);
            if capacity.is_some() && capacity < wanted {
                self.notes.pending.push(format!("claim {name} is growing to {size}"));
            }
        }
    }
}

/// Enough for the spec, for every node that the catalog lists, and for whatever runs now.
fn replicas_in_use(group: &Group<'_>, observed: Option<&Object>, running: &[Pod], catalog: &Catalog) -> u32 {
    let ordinal = |node: &String| node.strip_prefix(&group.name)?.strip_prefix('-')?.parse::<u32>().ok();
    // A set that is being made anew would stop the pods that it does not count.
    let orphans = running.iter().filter(|pod| observed.is_none() && !pod.is_terminating).map(|pod| &pod.name);
    let nodes = catalog.nodes().map(|node| &node.name).chain(orphans);
    let counts = nodes.filter_map(ordinal).map(|ordinal| ordinal + 1);
    counts.chain(observed.and_then(pods::replicas)).fold(group.nodes, u32::max)
}

/// Why a StatefulSet that this cluster should not have is left running: it may be the cluster's name that is wrong.
fn misplacement(instance: &Instance<'_>, set: &str) -> Option<String> {
    let cluster = &instance.all_groups().into_iter().find(|group| group.name == set)?.cluster?.name;
    Some(format!(
        "StatefulSet {set} is here, but the spec puts it in cluster {cluster}: correct the chart's clusterName, or \
         delete the StatefulSet if it has moved"
    ))
}

/// Under any other policy, Kubernetes itself would delete claims. Only an API server that knows the field shows it, and
/// one that does not would refuse it.
fn pin_retention(desired: &mut Value, observed: &Object) {
    const POLICY: &str = "persistentVolumeClaimRetentionPolicy";
    if observed.data["spec"][POLICY].is_object() {
        desired["spec"][POLICY] = json!({"whenDeleted": "Retain", "whenScaled": "Retain"});
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::catalog::tests::{saying, settled};
    use crate::account::rollout::tests::ready_pods;
    use crate::objects::tests::Fixture;

    #[test]
    fn a_set_that_was_deleted_while_shrinking_comes_back_with_every_listed_node() {
        let mut account = Fixture::new(&["East", "East 2"]);
        account.spec.nodes_per_region = 6;
        let mut status = settled(&account.instance().desired());
        status.regions[0].nodes.pop();
        let running = ready_pods(&account.instance());
        account.spec.nodes_per_region = 4;
        let instance = account.instance();
        assert_eq!(replicas_in_use(&instance.groups()[0], None, &[], &saying(status)), 5);
        assert_eq!(replicas_in_use(&instance.groups()[0], None, &[], &Catalog::default()), 4);
        assert_eq!(replicas_in_use(&instance.groups()[0], None, &running, &Catalog::default()), 6);
    }

    #[test]
    fn a_set_that_the_spec_puts_in_another_cluster_is_not_removed() {
        let account = Fixture::spanning("east");
        assert!(misplacement(&account.instance(), "shop-west").unwrap().contains("in cluster west"));
        assert_eq!(misplacement(&account.instance(), "shop-north"), None);
    }

    #[test]
    fn a_policy_that_would_delete_claims_is_put_back_where_kubernetes_has_one() {
        let set = Fixture::new(&["East"]).sets().remove(0);
        let (mut desired, mut observed) = (set.clone(), api::parse::<Object>(&set).unwrap());
        pin_retention(&mut desired, &observed);
        assert_eq!(desired, set);

        observed.data["spec"]["persistentVolumeClaimRetentionPolicy"] = json!({"whenScaled": "Delete"});
        pin_retention(&mut desired, &observed);
        assert_eq!(desired["spec"]["persistentVolumeClaimRetentionPolicy"]["whenScaled"], "Retain");
    }
}
