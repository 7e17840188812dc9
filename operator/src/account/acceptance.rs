//! Decides whether a resource's spec may take the place of the one in force.

use kube::ResourceExt;
use orrery_crds::{CosmosAccount, CosmosAccountSpec, names, validate};

use super::record::Record;
use crate::api::{self, Object};
use crate::conditions::Verdict;
use crate::objects::Instance;
use crate::settings::Settings;

/// Checks again what an API server with CEL has checked, for an older one does not. The edit is judged against the last
/// accepted spec, which also catches a resource that was deleted and applied again in a form that its data does not fit.
pub fn accept(object: &Object, record: Option<&Record>, settings: &Settings) -> Result<CosmosAccountSpec, Verdict> {
    let name = object.name_any();
    if let Some(cluster) = record.and_then(|record| record.cluster.as_ref())
        && settings.cluster_name.as_ref() != Some(cluster)
    {
        let present = settings.cluster_name.as_deref().unwrap_or("not set");
        let message = format!(
            "the account runs here as cluster {cluster}, but the chart's clusterName is {present}: set it to {cluster} \
             again, or, if {cluster} was the mistake, delete ConfigMap {}",
            names::record(&name)
        );
        return Err(Verdict::no("WrongCluster", message));
    }
    let account = CosmosAccount::new(&name, api::parse(&object.data["spec"]).map_err(invalid)?);
    let previous = record.map(|record| CosmosAccount::new(&name, record.spec.clone()));
    validate(&account, previous.as_ref()).map_err(invalid)?;
    if record.is_some_and(|old| Some(&old.uid) != object.uid().as_ref() && has_fewer_nodes(&account.spec, &old.spec)) {
        return Err(invalid(
            "spec: the kept data needs every node that it had: apply the account with all its locations and its \
             nodesPerRegion, and shrink it once it is ready",
        ));
    }
    let instance = Instance { name: &name, namespace: "", uid: "", spec: &account.spec, settings };
    if settings.cluster_name.is_none() && instance.spans_clusters() {
        return Err(invalid("spec.locations[0].cluster.name: this cluster has no name: set the chart's clusterName"));
    }
    Ok(account.spec)
}

fn invalid(problems: impl ToString) -> Verdict {
    Verdict::no("Invalid", problems.to_string())
}

fn has_fewer_nodes(new: &CosmosAccountSpec, old: &CosmosAccountSpec) -> bool {
    let is_kept = |name: &String| new.locations.iter().any(|location| location.location_name == *name);
    new.nodes_per_region < old.nodes_per_region
        || (old.has_witness() && !new.has_witness())
        || !old.locations.iter().all(|location| is_kept(&location.location_name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::Fixture;

    #[test]
    fn an_account_refuses_any_cluster_name_but_the_one_that_it_ran_under() {
        let mut account = Fixture::spanning("west");
        let first = Record::accepting(account.spec.clone(), "uid", None, "orrery:1");
        let record = Record { cluster: Some("west".into()), ..first };
        assert!(accept(&account.resource(), Some(&record), &account.settings).is_ok());

        for name in [None, Some("east"), Some("wset")] {
            account.settings.cluster_name = name.map(Into::into);
            let refusal = accept(&account.resource(), Some(&record), &account.settings).unwrap_err();
            assert_eq!(refusal.reason, "WrongCluster");
            assert!(refusal.message.contains("set it to west again"), "{}", refusal.message);

            let settings = record.settings(&account.settings);
            let groups = Instance { settings: &settings, ..account.instance() }.groups();
            assert_eq!(Vec::from_iter(groups.iter().map(|group| &group.name)), ["shop-west", "shop-witness"]);
        }
    }
}
