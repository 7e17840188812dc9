//! Keeps an account off disks that are not its to use.
//!
//! A StatefulSet mounts whatever claim has the name that it derives, and two accounts can derive the same: `a-b` with
//! the region `c`, and `a` with the region `b c`. Kubernetes labels each claim for the account that it was made for,
//! and that account keeps the name for as long as the claim exists.

use kube::ResourceExt;
use orrery_crds::CosmosAccountSpec;

use crate::api::{self, Kind, Namespace, Object};
use crate::conditions::Verdict;
use crate::error::Result;
use crate::objects::{ACCOUNT_LABEL, Instance, is_marked_abandoned, pods};

const RENAME: &str = "give this account or the location another name";

/// Why the nodes that the instance adds to the `previous` spec cannot have their claims, if they cannot.
pub async fn refusal(
    namespace: &Namespace,
    instance: &Instance<'_>,
    previous: Option<&CosmosAccountSpec>,
) -> Result<Option<Verdict>> {
    if previous == Some(instance.spec) {
        return Ok(None);
    }
    // Not from a cache, so that of two accounts that arrive together, at least one sees the other.
    let accounts = namespace.list(Kind::ACCOUNT, "").await?;
    let claims = namespace.list(Kind::CLAIM, "").await?;
    Ok(obstacle(instance, previous, &accounts, &claims).map(|problem| Verdict::no("NameTaken", problem)))
}

/// Names a claim that one of the instance's pods would mount, though it was made for another account.
pub fn foreign_claim(instance: &Instance<'_>, claims: &[Object]) -> Option<String> {
    instance.claim_names().iter().find_map(|name| foreign(instance, api::find(claims, name)?))
}

/// The namespace's other accounts, except those that are being deleted.
pub fn neighbours(account: &str, accounts: &[Object]) -> Vec<(String, CosmosAccountSpec)> {
    let others = accounts.iter().filter(|other| other.name_any() != account && !api::is_terminating(other));
    others.filter_map(|other| Some((other.name_any(), api::parse(&other.data["spec"]).ok()?))).collect()
}

fn foreign(instance: &Instance<'_>, claim: &Object) -> Option<String> {
    let owner = claim.labels().get(ACCOUNT_LABEL).filter(|owner| *owner != instance.name)?;
    Some(format!("claim {} holds the data of account {owner}: {RENAME}", claim.name_any()))
}

fn obstacle(
    instance: &Instance<'_>,
    previous: Option<&CosmosAccountSpec>,
    accounts: &[Object],
    claims: &[Object],
) -> Option<String> {
    let held = previous.map(|spec| Instance { spec, ..*instance }.claim_names()).unwrap_or_default();
    let added: Vec<String> = instance.claim_names().into_iter().filter(|name| !held.contains(name)).collect();
    for claim in added.iter().filter_map(|name| api::find(claims, name)) {
        if let Some(problem) = foreign(instance, claim) {
            return Some(problem);
        }
        if previous.is_some() && is_marked_abandoned(claim) && !api::is_terminating(claim) {
            return Some(format!(
                "claim {} is of a removed region that had not drained, and may hold the only copy of some writes: \
                 delete it when you can spare it, or give the location another name",
                claim.name_any()
            ));
        }
    }
    // Every StatefulSet has a pod 0, so that pod's claim stands for the set's name.
    let firsts = instance.groups().into_iter().map(|group| pods::claim_name(&format!("{}-0", group.name)));
    let unclaimed: Vec<String> =
        firsts.filter(|name| added.contains(name) && api::find(claims, name).is_none()).collect();
    neighbours(instance.name, accounts).iter().find_map(|(name, spec)| {
        let shared =
            Instance { name, spec, ..*instance }.claim_names().into_iter().find(|claim| unclaimed.contains(claim))?;
        Some(format!("account {name} would have a claim {shared} too: {RENAME}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::Fixture;

    fn account(name: &'static str, regions: &[&str]) -> Fixture {
        Fixture { name, ..Fixture::new(regions) }
    }

    #[test]
    fn an_account_is_refused_the_claims_that_another_has_left() {
        let (second, kept) = (account("a", &["b c"]), account("a-b", &["c"]).claims());
        let problem = obstacle(&second.instance(), None, &[], &kept).unwrap();
        assert!(problem.starts_with("claim data-a-b-c-0 holds the data of account a-b"), "{problem}");
        assert_eq!(foreign_claim(&second.instance(), &kept), Some(problem));
    }

    #[test]
    fn an_edit_is_refused_a_region_that_would_take_anothers_witness() {
        let kept = account("a-b", &["x", "y"]).claims();
        let (old, new) = (account("a", &["z"]), account("a", &["z", "b witness"]));
        assert!(obstacle(&new.instance(), Some(&old.spec), &[], &kept).unwrap().contains("data-a-b-witness-0"));
    }

    #[test]
    fn a_name_that_two_accounts_derive_stays_with_the_one_that_has_it() {
        let (first, second) = (account("a-b", &["c"]), account("a", &["b c"]));
        let both = [first.resource(), second.resource()];
        assert!(obstacle(&second.instance(), None, &both, &[]).unwrap().starts_with("account a-b would have"));

        assert_eq!(obstacle(&first.instance(), None, &both, &first.claims()), None);
        let mut grown = account("a-b", &["c"]);
        grown.spec.nodes_per_region += 1;
        assert_eq!(obstacle(&grown.instance(), Some(&first.spec), &both, &[]), None);
    }

    #[test]
    fn an_account_takes_its_own_claims_and_those_that_were_restored_without_labels() {
        let shop = Fixture::new(&["East"]);
        let mut claims = shop.claims();
        claims[0].labels_mut().clear();
        assert_eq!(obstacle(&shop.instance(), None, &[shop.resource()], &claims), None);
        assert_eq!(foreign_claim(&shop.instance(), &claims), None);
    }

    #[test]
    fn a_region_is_not_started_again_on_the_claims_that_it_abandoned() {
        let (old, new) = (Fixture::new(&["East"]), Fixture::new(&["East", "West"]));
        let mut claims = new.claims();
        assert_eq!(obstacle(&new.instance(), Some(&old.spec), &[], &claims), None);

        claims[5].labels_mut().insert(crate::objects::ABANDONED_LABEL.into(), "true".into());
        let problem = obstacle(&new.instance(), Some(&old.spec), &[], &claims).unwrap();
        assert!(problem.starts_with("claim data-shop-west-1 is of a removed region"), "{problem}");
    }
}
