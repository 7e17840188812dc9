//! Carries out an account's `deletionPolicy`. It asks nothing of the account's nodes, so it cannot hang on them.

use kube::ResourceExt;
use orrery_crds::CosmosAccountSpec;

use super::record::{self, Record, Stored};
use super::{collisions, secrets};
use crate::api::{self, Event, Kind, Namespace, Object};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::objects::{self, Instance, pods};
use crate::settings::Settings;

pub async fn finalize(object: &Object, context: &Context) -> Result<()> {
    let (namespace, name) = (context.namespace_of(object), object.name_any());
    context.set_link(&namespace, &name, None);
    if !api::has_finalizer(object) {
        return Ok(());
    }
    // Not from a cache, which may lack a change of policy, or the account that has just taken over a Secret.
    let accounts = namespace.list(Kind::ACCOUNT, "").await?;
    let Some(object) = accounts.iter().find(|account| account.uid() == object.uid()) else { return Ok(()) };
    if api::has_finalizer(object) && api::asks_to_delete_data(object) {
        let record = match Stored::load(&namespace, &name).await {
            Err(Error::Blocked { .. }) => None,
            stored => stored?.record,
        };
        let event = if has_adopted(object, record.as_ref()) {
            delete_data(&namespace, &name, &accounts, &context.settings).await?
        } else {
            let fix = format!("kubectl delete pvc,secret,configmap -l {}={name}", objects::ACCOUNT_LABEL);
            Event::warning(
                "DataKept",
                format!("no record shows that this resource ran on the data: to delete it, {fix}"),
            )
        };
        context.publish(Kind::ACCOUNT, object, event).await;
    }
    namespace.set_finalizer(Kind::ACCOUNT, object, false).await
}

/// A finalizer does not show it: a resource that was never accepted may have brought one along in its manifest.
fn has_adopted(object: &Object, record: Option<&Record>) -> bool {
    record.is_some_and(|record| Some(&record.uid) == object.metadata.uid.as_ref())
}

async fn delete_data(namespace: &Namespace, account: &str, accounts: &[Object], settings: &Settings) -> Result<Event> {
    let selector = objects::selector(account);
    // The StatefulSets first, or they would make new claims.
    for set in namespace.list(Kind::STATEFUL_SET, &selector).await? {
        namespace.delete(Kind::STATEFUL_SET, &set).await?;
    }
    let claims = namespace.list(Kind::CLAIM, &selector).await?;
    let mut parts: Vec<_> = claims.into_iter().map(|claim| (Kind::CLAIM, claim)).collect();
    // The record last, so that a pass which is cut short leaves the next one its evidence.
    for (kind, name) in secrets::kept(account).into_iter().chain(record::kept(account)) {
        let part = namespace.get(kind, &name).await?.filter(|part| objects::is_labelled_for(account, part));
        parts.extend(part.map(|part| (kind, part)));
    }

    let (neighbours, mut kept) = (collisions::neighbours(account, accounts), Vec::new());
    for (kind, part) in parts {
        match reason_to_keep(kind, &part, &neighbours, settings) {
            Some(reason) => kept.push(format!("{} {}, which {reason}", kind.name, part.name_any())),
            None => namespace.delete(kind, &part).await?,
        }
    }
    Ok(match kept.is_empty() {
        true => Event::normal("DataDeleted", "deleted the volumes, keys and certificates, as deletionPolicy says"),
        false => Event::warning("DataKept", format!("deleted all but {}", kept.join("; "))),
    })
}

fn reason_to_keep(
    kind: Kind,
    part: &Object,
    neighbours: &[(String, CosmosAccountSpec)],
    settings: &Settings,
) -> Option<String> {
    if kind == Kind::CLAIM && pods::place_of_claim(part).is_none() {
        return Some("is no node's".into());
    }
    let (user, _) = neighbours.iter().find(|(name, spec)| {
        let names = match kind {
            Kind::CLAIM => claims_named(&Instance { name, namespace: "", uid: "", spec, settings }),
            Kind::SECRET => secrets_named(spec),
            _ => Vec::new(),
        };
        names.contains(&part.name_any())
    })?;
    Some(format!("account {user} names"))
}

fn claims_named(instance: &Instance<'_>) -> Vec<String> {
    let backups = instance.spec.backup.as_ref().and_then(|backup| backup.persistent_volume_claim.clone());
    instance.claim_names().into_iter().chain(backups).collect()
}

fn secrets_named(spec: &CosmosAccountSpec) -> Vec<String> {
    let (tls, keys) = (spec.tls.clone().unwrap_or_default(), spec.keys.clone().unwrap_or_default());
    [tls.secret_name, tls.authority_secret_name, keys.secret_name].into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::objects::tests::Fixture;

    fn reason(kind: Kind, part: &Object, neighbour: &Fixture) -> Option<String> {
        reason_to_keep(kind, part, &collisions::neighbours("a-b", &[neighbour.resource()]), &neighbour.settings)
    }

    #[test]
    fn only_the_resource_that_ran_on_the_data_may_delete_it() {
        let account = Fixture::new(&["East"]);
        let record = |uid| Record::accepting(account.spec.clone(), uid, None, "orrery:1");
        assert!(has_adopted(&account.resource(), Some(&record("uid"))));
        assert!(!has_adopted(&account.resource(), Some(&record("an earlier resource's"))));
        assert!(!has_adopted(&account.resource(), None));
    }

    #[test]
    fn a_claim_is_kept_if_it_is_a_copy_or_another_account_names_it() {
        let own = Fixture { name: "a-b", ..Fixture::new(&["c"]) };
        let mut claim = own.claims().remove(0);
        assert_eq!(reason(Kind::CLAIM, &claim, &own), None);
        assert_eq!(reason(Kind::CLAIM, &claim, &Fixture::new(&["c"])), None);
        let twin = Fixture { name: "a", ..Fixture::new(&["b c"]) };
        assert_eq!(reason(Kind::CLAIM, &claim, &twin).unwrap(), "account a names");

        claim.metadata.name = Some("rescued".into());
        assert_eq!(reason(Kind::CLAIM, &claim, &own).unwrap(), "is no node's");
    }

    #[test]
    fn keys_and_an_authority_that_a_successor_uses_are_kept() {
        let secret = |name: &str| api::parse::<Object>(&json!({"metadata": {"name": name}})).unwrap();
        let successor = Fixture::spanning("east");
        for name in ["ca", "keys"] {
            assert_eq!(reason(Kind::SECRET, &secret(name), &successor).unwrap(), "account shop names");
        }
        assert_eq!(reason(Kind::SECRET, &secret("a-b-node-tls"), &successor), None);
    }
}
