//! Decides which claims a living account gives up.
//!
//! That the spec does not name a claim is never enough. The node must have been running on it until the catalog, under
//! the present spec, moved everything off that node and let it go. Every other claim is kept, and status says why.

use kube::ResourceExt;
use orrery_crds::names;
use orrery_model::status::AccountStatus;
use serde_json::json;

use super::catalog::Catalog;
use super::pass::Pass;
use super::pod::Pod;
use crate::api::{self, Event, Kind, Object};
use crate::error::Result;
use crate::objects::{ABANDONED_LABEL, is_marked_abandoned};
use crate::objects::{Instance, pods};

#[derive(Debug, PartialEq, Eq)]
enum Fate {
    Leave,
    /// With the reason that a person is given.
    Keep(&'static str),
    Release,
}

impl Pass<'_> {
    pub async fn mark_abandoned(&self, status: &AccountStatus) -> Result<()> {
        let patch = json!({"metadata": {"labels": {ABANDONED_LABEL: "true"}}});
        for claim in self.claims.iter().filter(|claim| !api::is_terminating(claim) && !is_marked_abandoned(claim)) {
            if is_of_abandoned_region(claim, self.instance.name, status) {
                self.namespace.merge(Kind::CLAIM, &claim.name_any(), &patch).await?;
            }
        }
        Ok(())
    }

    /// Deletes the claims of emptied nodes, so that a later node of that name starts empty too. This must come before
    /// the StatefulSets shrink, because they are what shows that a claim was in use.
    pub async fn release_volumes(&mut self, catalog: &Catalog) -> Result<()> {
        for claim in &self.claims {
            let name = claim.name_any();
            match fate(claim, &self.instance, &self.sets, &self.pods, catalog) {
                Fate::Leave => {}
                Fate::Keep(why) => {
                    self.notes.warnings.push(format!("claim {name} {why}: delete it when you can spare it"))
                }
                Fate::Release => {
                    self.namespace.delete(Kind::CLAIM, claim).await?;
                    self.tell(Event::normal("Drained", format!("deleted claim {name}, whose node was emptied"))).await;
                }
            }
        }
        Ok(())
    }
}

fn is_of_abandoned_region(claim: &Object, account: &str, status: &AccountStatus) -> bool {
    let is_abandoned = |set: &str| status.abandoned.iter().any(|region| names::region(account, region) == set);
    pods::place_of_claim(claim).is_some_and(|(set, _)| is_abandoned(set))
}

fn fate(claim: &Object, instance: &Instance<'_>, sets: &[Object], running: &[Pod], catalog: &Catalog) -> Fate {
    let Some((set, ordinal)) = pods::place_of_claim(claim).filter(|_| !api::is_terminating(claim)) else {
        return Fate::Leave;
    };
    // Of every cluster, so that nothing here rests on this cluster's name.
    let group = instance.all_groups().into_iter().find(|group| group.name == set);
    match &group {
        Some(group) if !instance.runs_here(group) => {
            return Fate::Keep("is of a node that the spec puts in another cluster");
        }
        Some(group) if ordinal < group.nodes => return Fate::Leave,
        _ => {}
    }
    let Some(status) = catalog.status.as_ref().filter(|_| catalog.needs_only(&instance.desired())) else {
        return Fate::Leave;
    };
    let was_in_use = api::find(sets, set).and_then(pods::replicas).is_some_and(|replicas| ordinal < replicas);
    let is_of_removed_region = group.is_none() && set != names::witness(instance.name);
    let is_running = running.iter().any(|pod| pod.is_running && pods::claim_name(&pod.name) == claim.name_any());
    if is_marked_abandoned(claim) || is_of_abandoned_region(claim, instance.name, status) {
        Fate::Keep("is of a removed region that had not drained, and may hold the only copy of some writes")
    } else if is_of_removed_region && !(was_in_use && is_running) {
        Fate::Keep("is of a removed region")
    } else if !was_in_use {
        Fate::Keep("is of no node that the operator saw being emptied")
    } else {
        Fate::Release
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::catalog::tests::{saying, settled};
    use crate::account::rollout::tests::ready_pods;
    use crate::objects::tests::Fixture;

    /// What Kubernetes still has of one spec, when the catalog has settled on the next.
    struct Change {
        account: Fixture,
        claims: Vec<Object>,
        sets: Vec<Object>,
        pods: Vec<Pod>,
        catalog: Catalog,
    }

    impl Change {
        fn new(old: &Fixture, account: Fixture) -> Change {
            let sets = old.sets().iter().map(|set| api::parse(set).unwrap()).collect();
            let catalog = saying(settled(&account.instance().desired()));
            Change { account, claims: old.claims(), sets, pods: ready_pods(&old.instance()), catalog }
        }

        fn of_nodes() -> Change {
            let mut fewer = Fixture::new(&["East"]);
            fewer.spec.nodes_per_region = 3;
            Change::new(&Fixture::new(&["East"]), fewer)
        }

        fn of_regions() -> Change {
            let [mut old, mut new] = [Fixture::new(&["East", "West"]), Fixture::new(&["East"])];
            (old.spec.nodes_per_region, new.spec.nodes_per_region) = (1, 1);
            Change::new(&old, new)
        }

        fn claims_where(&self, wanted: fn(&Fate) -> bool) -> Vec<String> {
            let fate = |claim: &Object| fate(claim, &self.account.instance(), &self.sets, &self.pods, &self.catalog);
            self.claims.iter().filter(|claim| wanted(&fate(claim))).map(ResourceExt::name_any).collect()
        }

        fn released(&self) -> Vec<String> {
            self.claims_where(|fate| *fate == Fate::Release)
        }

        fn kept(&self) -> Vec<String> {
            self.claims_where(|fate| matches!(fate, Fate::Keep(_)))
        }
    }

    #[test]
    fn the_claims_of_emptied_nodes_and_drained_regions_are_released() {
        assert_eq!(Change::of_nodes().released(), ["data-shop-east-3"]);
        assert_eq!(Change::of_regions().released(), ["data-shop-west-0", "data-shop-witness-0"]);
    }

    #[test]
    fn nothing_is_released_without_the_catalogs_word_on_the_present_spec() {
        let still_listed = saying(settled(&Fixture::new(&["East"]).instance().desired()));
        for catalog in [Catalog::default(), Catalog { has_spec: false, ..Change::of_nodes().catalog }, still_listed] {
            let change = Change { catalog, ..Change::of_nodes() };
            assert_eq!(change.claims_where(|fate| *fate == Fate::Leave).len(), 4);
        }
    }

    #[test]
    fn no_cluster_name_releases_a_claim_that_the_spec_names() {
        for name in [None, Some("east"), Some("wset")] {
            let mut change = Change::new(&Fixture::spanning("west"), Fixture::spanning("west"));
            change.account.settings.cluster_name = name.map(Into::into);
            assert_eq!(change.kept().len(), 5, "{name:?}");
        }
    }

    #[test]
    fn a_claim_that_was_not_in_use_is_kept() {
        let mut change = Change::of_nodes();
        change.sets[0].data["spec"]["replicas"] = json!(3);
        assert_eq!(change.kept(), ["data-shop-east-3"]);

        let mut change = Change::of_regions();
        change.pods.retain(|pod| pod.group != "shop-west");
        assert_eq!(change.kept(), ["data-shop-west-0"]);
    }

    #[test]
    fn a_copy_of_a_claim_is_left_alone_whatever_its_labels() {
        for name in ["data-shop-east-3-copy", "data-shop-east-03", "data-rescue-3"] {
            let mut change = Change::of_nodes();
            change.claims[3].metadata.name = Some(name.into());
            assert_eq!(change.claims_where(|fate| *fate == Fate::Leave).len(), 4, "{name}");
        }
    }

    #[test]
    fn an_abandoned_claim_is_kept_even_after_the_catalog_has_forgotten_it() {
        let mut change = Change::of_regions();
        let status = settled(&change.account.instance().desired());
        change.catalog = saying(AccountStatus { abandoned: vec!["West".into()], ..status });
        assert_eq!(change.kept(), ["data-shop-west-0"]);

        let mut change = Change::of_regions();
        change.claims[1].labels_mut().insert(ABANDONED_LABEL.into(), "true".into());
        assert_eq!(change.kept(), ["data-shop-west-0"]);
    }
}
