//! Keeps an account's StatefulSets and volumes. They grow at once, and shrink only when the catalog can spare them.

use kube::ResourceExt;
use orrery_crds::names;
use serde_json::{Value, json};

use super::catalog::Catalog;
use super::pass::Pass;
use super::record::PinnedTemplate;
use crate::api::{self, Event, Kind, Object};
use crate::error::Result;
use crate::objects::pods::{self, PodSettings};
use crate::objects::{self, GROUP_LABEL, Group, quantity};

impl Pass<'_> {
    pub async fn ensure_workloads(&mut self, catalog: &Catalog) -> Result<()> {
        let groups = self.site.groups();
        let may_shrink = catalog.needs_only(&self.site.desired());
        let templates = self.pin_templates(&groups);
        if let Some(cluster) = groups.iter().find_map(|group| group.cluster) {
            self.record.cluster = Some(cluster.name.clone());
        }
        self.save_record().await?;
        if may_shrink {
            self.release_volumes(&groups, catalog).await?;
        }

        let mut surplus = std::mem::take(&mut self.sets);
        for (group, template) in groups.iter().zip(&templates) {
            let observed =
                surplus.iter().position(|set| set.name_any() == group.name).map(|at| surplus.swap_remove(at));
            let replicas = if may_shrink { group.nodes } else { replicas_in_use(group, observed.as_ref(), catalog) };
            if replicas > group.nodes {
                self.notes
                    .pending
                    .push(format!("{} keeps {replicas} pods until the catalog can spare some", group.name));
            }
            self.ensure_set(pods::stateful_set(&self.site, group, replicas, template), observed).await?;
            self.grow_volumes(group).await;
        }
        for set in surplus {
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
            let settings = PodSettings::new(&self.site, group, &self.record.image);
            let settings_digest = objects::digest(&settings);
            let pinned = previous.remove(&group.name).filter(|pinned| pinned.settings_digest == settings_digest);
            let built = || PinnedTemplate { settings_digest, template: pods::template(&self.site, group, &settings) };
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
        }
        let set = self.ensure(Kind::STATEFUL_SET, desired, observed.as_ref()).await?;
        self.sets.push(set);
        Ok(())
    }

    /// A class that cannot grow its volumes holds up nothing else.
    async fn grow_volumes(&mut self, group: &Group<'_>) {
        let size = pods::storage_size(&self.site, group);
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

    /// Deletes the claims of nodes that the catalog has emptied, so that a later node of that name starts empty too.
    /// Those of a region that was removed while it was down may hold the only copy of some writes, and are kept.
    async fn release_volumes(&mut self, groups: &[Group<'_>], catalog: &Catalog) -> Result<()> {
        for claim in self.claims.iter().filter(|claim| !api::is_terminating(claim)) {
            let name = claim.name_any();
            let (Some(node), Some(set)) = (pods::pod_of_claim(&name), claim.labels().get(GROUP_LABEL)) else {
                continue;
            };
            let group = groups.iter().find(|group| group.name == *set);
            if group.is_some_and(|group| group.node_names().any(|wanted| wanted == node)) {
                continue;
            }
            let mut abandoned = catalog.status.iter().flat_map(|status| &status.abandoned);
            let was_drained = abandoned.all(|region| names::region(self.site.name, region) != *set)
                && self.pods.iter().any(|pod| pod.name == node && pod.is_running);
            if group.is_some() || *set == names::witness(self.site.name) || was_drained {
                self.namespace.delete(Kind::CLAIM, claim).await?;
            } else {
                self.notes
                    .warnings
                    .push(format!("claim {name} is of a removed region: delete it when you can spare it"));
            }
        }
        Ok(())
    }
}

/// Enough for the spec, for every node that the catalog lists, and for whatever runs now.
fn replicas_in_use(group: &Group<'_>, observed: Option<&Object>, catalog: &Catalog) -> u32 {
    let ordinal = |node: &str| node.strip_prefix(&group.name)?.strip_prefix('-')?.parse::<u32>().ok();
    let listed = catalog.nodes().filter_map(|node| ordinal(&node.name)).map(|ordinal| ordinal + 1);
    let running = observed.and_then(|set| set.data["spec"]["replicas"].as_u64()?.try_into().ok());
    listed.chain(running).fold(group.nodes, u32::max)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::catalog::tests::{saying, settled};
    use crate::objects::tests::Fixture;

    #[test]
    fn a_set_that_was_deleted_while_shrinking_comes_back_with_every_listed_node() {
        let mut account = Fixture::new(&["East", "East 2"]);
        account.spec.nodes_per_region = 6;
        let mut status = settled(&account.site().desired());
        status.regions[0].nodes.pop();
        account.spec.nodes_per_region = 4;
        let site = account.site();
        assert_eq!(replicas_in_use(&site.groups()[0], None, &saying(status)), 5);
        assert_eq!(replicas_in_use(&site.groups()[0], None, &Catalog::default()), 4);
    }
}
