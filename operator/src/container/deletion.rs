//! Decides what becomes of a container's items when its resource is deleted under `deletionPolicy: Delete`.
//!
//! Renaming a resource creates one and deletes another, in an order that depends on the tool. So the items stay if any
//! other resource names them, and one that comes second is given time to arrive.

use jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;

use super::{address, address_in, created_with};
use crate::api::{self, Object};

const SUCCESSOR_WAIT: SignedDuration = SignedDuration::from_secs(15);

#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Delete,
    /// The resource goes, and the items stay, for this reason.
    Keep(String),
    /// The resource stays for now, for this reason.
    Wait(String),
}

/// `all` are the namespace's Containers, and `account` is the one that `object` names.
pub fn fate(object: &Object, all: &[Object], account: Option<&Object>, now: Timestamp) -> Fate {
    let ours = address(object);
    if created_with(object).is_none() {
        return Fate::Keep("this resource never stood for the container".into());
    }
    // Waiting only while there is an account, it cannot hang the deletion of a namespace.
    if account.is_none_or(api::is_terminating) {
        return Fate::Keep(format!("CosmosAccount {} is gone, so its own deletionPolicy decides", ours[0]));
    }
    let others = || all.iter().filter(|other| other.uid() != object.uid());
    // Even an invalid spec counts: its author means to keep the items, and can mend it.
    let is_successor = |other: &&Object| {
        let agrees = api::is_terminating(other) && api::asks_to_delete_data(other);
        !agrees && (address(other) == ours || address_in(other, &other.data["spec"]) == ours)
    };
    if let Some(successor) = others().find(is_successor) {
        return Fate::Keep(format!("Container {} names the same container", successor.name_any()));
    }
    if let Some(copy) = others().find(|other| !api::is_terminating(other) && source(other).as_ref() == Some(&ours)) {
        let fix = "remove its copyFrom, or set deletionPolicy: Retain here";
        return Fate::Wait(format!("Container {} still copies from this one: {fix}", copy.name_any()));
    }
    match object.metadata.deletion_timestamp.as_ref().map(|asked_at| asked_at.0 + SUCCESSOR_WAIT) {
        Some(due) if now < due => Fate::Wait(format!(
            "the items are deleted at {due}, unless another Container names them by then, or deletionPolicy is Retain"
        )),
        _ => Fate::Delete,
    }
}

/// The address of the container that `copyFrom` names.
fn source(object: &Object) -> Option<[String; 3]> {
    let ([account, database, _], from) = (address(object), &object.data["spec"]["copyFrom"]);
    Some([account, from["database"].as_str().map_or(database, str::to_owned), from["container"].as_str()?.into()])
}

#[cfg(test)]
mod tests {
    use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
    use serde_json::json;

    use super::*;

    /// One that the operator has yet to declare.
    fn resource(name: &str, id: &str) -> Object {
        let spec = json!({"account": "shop", "database": "shop", "id": id, "deletionPolicy": "Delete"});
        api::parse(&json!({"metadata": {"name": name, "uid": name}, "spec": spec})).unwrap()
    }

    fn deleted(mut object: Object) -> Object {
        object.metadata.deletion_timestamp = Some(Time(Timestamp::UNIX_EPOCH));
        object
    }

    /// What becomes of the items of `orders`, that long after it was deleted.
    fn after(wait: SignedDuration, others: &[Object]) -> Fate {
        let mut orders = deleted(resource("orders", "orders"));
        orders.data["status"]["fixed"] = json!(json!({"account": "shop", "database": "shop"}).to_string());
        let account = api::parse(&json!({"metadata": {"name": "shop"}})).unwrap();
        fate(&orders, &[others, std::slice::from_ref(&orders)].concat(), Some(&account), Timestamp::UNIX_EPOCH + wait)
    }

    #[test]
    fn the_items_are_deleted_when_no_other_resource_wants_them() {
        let mut elsewhere = resource("elsewhere", "orders");
        elsewhere.data["spec"]["database"] = json!("bank");
        let others = [resource("carts", "carts"), elsewhere, deleted(resource("twin", "orders"))];
        assert_eq!(after(SUCCESSOR_WAIT, &others), Fate::Delete);
    }

    #[test]
    fn a_successor_that_came_first_keeps_the_items() {
        let kept = Fate::Keep("Container renamed names the same container".into());
        assert_eq!(after(SUCCESSOR_WAIT, &[resource("renamed", "orders")]), kept);

        let mut retaining = deleted(resource("renamed", "orders"));
        retaining.data["spec"]["deletionPolicy"] = json!("Retain");
        assert_eq!(after(SUCCESSOR_WAIT, &[retaining]), kept);
    }

    #[test]
    fn a_successor_that_comes_second_is_waited_for() {
        assert!(matches!(after(SUCCESSOR_WAIT / 2, &[]), Fate::Wait(reason) if reason.contains("00:00:15")));
        assert!(matches!(after(SUCCESSOR_WAIT / 2, &[resource("renamed", "orders")]), Fate::Keep(_)));
    }

    #[test]
    fn the_source_of_a_copy_stays_until_the_copy_ends() {
        let mut copy = resource("by-id", "by-id");
        copy.data["spec"]["copyFrom"] = json!({"container": "orders"});
        let fate = after(SUCCESSOR_WAIT, std::slice::from_ref(&copy));
        assert!(matches!(fate, Fate::Wait(reason) if reason.contains("Container by-id still copies")));
        assert_eq!(after(SUCCESSOR_WAIT, &[deleted(copy.clone())]), Fate::Delete);

        copy.data["spec"]["copyFrom"]["database"] = json!("bank");
        assert_eq!(after(SUCCESSOR_WAIT, &[copy]), Fate::Delete);
    }

    #[test]
    fn a_resource_that_declared_nothing_deletes_nothing() {
        let (twin, account) = (deleted(resource("twin", "orders")), resource("shop", ""));
        assert!(matches!(fate(&twin, &[], Some(&account), Timestamp::now()), Fate::Keep(_)));
    }
}
