//! Reconciles a `Container`: declares it to the account of that name in its own namespace.

mod deletion;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use kube::runtime::reflector::Store;
use orrery_admin::desired::declared_container;
use orrery_admin::{AdminClient, AdminError, CopyState};
use orrery_crds::rules::CONTAINER_FIXED_FIELDS;
use orrery_crds::{Condition, Container, ContainerStatus, CopyStatus, validate};
use orrery_model::account::Desire;
use serde_json::{Value, json};
use tokio::time::Instant;

use self::deletion::Fate;
use crate::api::{self, Event, Kind, Object};
use crate::conditions::{self, ACCEPTED, READY, Verdict};
use crate::context::{Context, Link};
use crate::error::{Error, Result};

const WAITING_INTERVAL: Duration = Duration::from_secs(1);
/// A pass reads what the account's pass last heard, so it is cheap.
const SETTLED_INTERVAL: Duration = Duration::from_secs(5);
/// How soon a change that an SDK made to a declared container is put back.
const DECLARE_INTERVAL: Duration = Duration::from_secs(60);

/// A resource's uid and generation.
type Version = (Option<String>, Option<i64>);

pub struct Containers {
    pub context: Arc<Context>,
    all: Store<Object>,
    /// When each resource was last declared.
    declared: Mutex<HashMap<Version, Instant>>,
}

impl Containers {
    pub fn new(context: Arc<Context>, all: Store<Object>) -> Containers {
        Containers { context, all, declared: Mutex::default() }
    }

    pub fn forget_old_declarations(&self) {
        self.declared().retain(|_, at| at.elapsed() < DECLARE_INTERVAL);
    }

    fn declared(&self) -> MutexGuard<'_, HashMap<Version, Instant>> {
        self.declared.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn reconcile(&self, object: &Object) -> Result<Duration> {
        let old: ContainerStatus = api::parse(&object.data["status"]).unwrap_or_default();
        let generation = object.metadata.generation;
        let mut status = ContainerStatus { observed_generation: generation, ..old.clone() };
        let outcome = match api::is_terminating(object) {
            true => self.finalize(object).await,
            false => self.converge(object, &mut status).await.map(Some),
        };
        let ready = match &outcome {
            Ok(None) => return Ok(SETTLED_INTERVAL),
            Ok(Some(ready)) => ready.clone(),
            Err(error) if error.is_conflict() => return Ok(WAITING_INTERVAL),
            Err(error) => Verdict::no(error.reason(), error.to_string()),
        };
        let interval = if ready.reason == "Starting" { WAITING_INTERVAL } else { SETTLED_INTERVAL };
        conditions::set(&mut status.conditions, READY, ready, generation);
        if status != old {
            self.context.namespace_of(object).apply_status(Kind::CONTAINER, object, json!(status)).await?;
            for event in conditions::events(&old.conditions, &status.conditions) {
                self.context.publish(Kind::CONTAINER, object, event).await;
            }
        }
        outcome.map(|_| interval)
    }

    /// Returns whether the container is ready.
    async fn converge(&self, object: &Object, status: &mut ContainerStatus) -> Result<Verdict> {
        let (namespace, generation) = (self.context.namespace_of(object), object.metadata.generation);
        let mut refuse = |refusal: Verdict| {
            conditions::set(&mut status.conditions, ACCEPTED, refusal.clone(), generation);
            Ok(refusal)
        };
        let container = match accept(object) {
            Ok(container) => container,
            Err(problems) => return refuse(Verdict::no("Invalid", problems)),
        };
        if let Some(rival) = self.rivals(object).into_iter().find(|rival| precedence(rival) < precedence(object)) {
            if api::is_terminating(&rival) {
                return Ok(Verdict::no("Starting", format!("Container {} is handing it over", rival.name_any())));
            }
            let fix = "change this one's id or database, or delete one of the two";
            return refuse(Verdict::no("Duplicate", format!("spec.id: Container {} has it: {fix}", rival.name_any())));
        }
        namespace.set_finalizer(Kind::CONTAINER, object, api::asks_to_delete_data(object)).await?;

        let (account, id) = (&container.spec.account, container.id());
        let Some(mut link) = self.context.link(&namespace, account) else {
            conditions::set(&mut status.conditions, ACCEPTED, Verdict::valid(), generation);
            let message = match namespace.get(Kind::ACCOUNT, account).await? {
                Some(_) => format!("CosmosAccount {account} does not answer yet"),
                None => format!("spec.account: there is no CosmosAccount {account} in namespace {}", namespace.name),
            };
            return Ok(Verdict::no("WaitingForAccount", message));
        };
        let listed = |link: &Link| {
            link.status.containers.iter().find(|one| one.database == container.spec.database && one.id == id).cloned()
        };

        let version = (object.uid(), generation);
        let is_due = self.declared().get(&version).is_none_or(|at| at.elapsed() > DECLARE_INTERVAL);
        let must_declare = is_due || listed(&link).is_none();
        if must_declare {
            match link.node.desire(&Desire::Container(Box::new(declared_container(&container)))).await {
                Ok(()) => self.declared().insert(version.clone(), Instant::now()),
                Err(AdminError::Refused(refusal)) if [400, 409].contains(&refusal.status) => {
                    return refuse(Verdict::no("Refused", refusal.message));
                }
                Err(error) => return Err(error.into()),
            };
        }
        conditions::set(&mut status.conditions, ACCEPTED, Verdict::valid(), generation);
        status.fixed = Some(fixed_fields(&container).to_string());

        let declared_at = self.declared().get(&version).copied();
        let is_outdated = |link: &Link| predates_spec(link.asked_at, declared_at, &status.conditions, generation);
        let is_starting = is_outdated(&link) || listed(&link).is_none_or(|listed| !listed.serving);
        if (must_declare || (is_starting && link.asked_at.elapsed() > WAITING_INTERVAL))
            && let Some(fresh) = Link::ask(link.node.clone(), link.credentials.clone()).await
        {
            self.context.set_link(&namespace, account, Some(fresh.clone()));
            link = fresh;
        }
        if is_outdated(&link) {
            return Ok(Verdict::no("Starting", "the catalog has yet to say whether the partitions follow this spec"));
        }
        let Some(listed) = listed(&link) else { return Ok(Verdict::no("Starting", "the container is being created")) };
        status.partitions = Some(listed.partitions.into());
        status.conflict_feed_depth = listed.conflict_depth.try_into().ok();
        status.copy = match container.spec.copy_from {
            Some(_) => Some(copy_status(&link.node, &container).await?),
            None => None,
        };
        Ok(match listed.serving {
            true => Verdict::yes("Serving", "every partition serves"),
            false => Verdict::no("Starting", "a partition does not serve yet: see the account's status"),
        })
    }

    /// The other resources that stand for the same container.
    fn rivals(&self, object: &Object) -> Vec<Arc<Object>> {
        let ours = address(object);
        self.all.state_filter(|other| {
            other.metadata.namespace == object.metadata.namespace
                && other.uid() != object.uid()
                && address(other) == ours
        })
    }

    /// Returns why the resource must stay for now, if it must.
    async fn finalize(&self, object: &Object) -> Result<Option<Verdict>> {
        if !api::has_finalizer(object) {
            return Ok(None);
        }
        let namespace = self.context.namespace_of(object);
        let [account, database, container] = address(object);
        let host = namespace.get(Kind::ACCOUNT, &account).await?;
        // Not from the cache, which may lack a change of policy, or a successor that has just been created.
        let all = namespace.list(Kind::CONTAINER, "").await?;
        let Some(object) = all.iter().find(|one| one.uid() == object.uid()) else { return Ok(None) };
        if api::has_finalizer(object) && api::asks_to_delete_data(object) {
            let event = match deletion::fate(object, &all, host.as_ref(), jiff::Timestamp::now()) {
                Fate::Wait(reason) => return Ok(Some(Verdict::no("Deleting", reason))),
                Fate::Keep(reason) => Event::warning("DataKept", reason),
                Fate::Delete => {
                    let link = self.context.link(&namespace, &account).ok_or_else(|| {
                        let fix = "wait, or set deletionPolicy: Retain";
                        Error::blocked("WaitingForAccount", format!("CosmosAccount {account} does not answer: {fix}"))
                    })?;
                    link.node.desire(&Desire::DeleteContainer { database, container }).await?;
                    Event::normal("DataDeleted", "deleted the container and its items, as deletionPolicy says")
                }
            };
            self.context.publish(Kind::CONTAINER, object, event).await;
        }
        namespace.set_finalizer(Kind::CONTAINER, object, false).await.map(|()| None)
    }
}

/// Whether a status that was asked for then may describe an earlier generation. Declaring a ready one again is no news.
fn predates_spec(
    asked_at: Instant,
    declared_at: Option<Instant>,
    conditions: &[Condition],
    generation: Option<i64>,
) -> bool {
    let is_current = |condition: &Condition| condition.kind == READY && condition.observed_generation == generation;
    let was_ready = conditions::holds(conditions, READY) && conditions.iter().any(is_current);
    !was_ready && declared_at.is_none_or(|declared_at| asked_at < declared_at)
}

async fn copy_status(node: &AdminClient, container: &Container) -> Result<CopyStatus> {
    let copies = node.copies().await?;
    let is_ours =
        |copy: &&CopyState| *copy.target.database == container.spec.database && *copy.target.name == container.id();
    let Some(copy) = copies.iter().find(is_ours) else { return Ok(CopyStatus::default()) };
    let until =
        copy.copied_until().and_then(|until| jiff::Timestamp::from_second(until.seconds().try_into().ok()?).ok());
    Ok(CopyStatus { copied_until: until.map(Time), problem: copy.problem() })
}

/// Checks again what an API server with CEL has checked, for an older one does not.
fn accept(object: &Object) -> std::result::Result<Container, String> {
    let read = |spec: &Value| api::parse(spec).map(|spec| Container::new(&object.name_any(), spec));
    let container = read(&object.data["spec"]).map_err(|error| error.to_string())?;
    let original = created_with(object).and_then(|fixed| read(&fixed).ok());
    validate(&container, original.as_ref()).map_err(|invalid| invalid.to_string())?;
    Ok(container)
}

fn fixed_fields(container: &Container) -> Value {
    let spec = json!(container.spec);
    CONTAINER_FIXED_FIELDS.into_iter().filter_map(|field| Some((field, spec.get(field)?.clone()))).collect()
}

fn created_with(object: &Object) -> Option<Value> {
    serde_json::from_str(object.data["status"]["fixed"].as_str()?).ok()
}

/// Account, database and id: those that it was created with, whatever a refused edit says.
fn address(object: &Object) -> [String; 3] {
    address_in(object, created_with(object).as_ref().unwrap_or(&object.data["spec"]))
}

fn address_in(object: &Object, spec: &Value) -> [String; 3] {
    ["account", "database", "id"].map(|field| spec[field].as_str().map_or_else(|| object.name_any(), str::to_owned))
}

/// Of two resources for one container, the one that has created it comes first, and otherwise the older.
fn precedence(object: &Object) -> impl Ord + use<> {
    (created_with(object).is_none(), object.creation_timestamp(), object.name_any())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn orders(database: &str, path: &str) -> Object {
        let spec = json!({"account": "shop", "database": database, "partitionKey": {"paths": [path]}});
        api::parse(&json!({"metadata": {"name": "orders"}, "spec": spec})).unwrap()
    }

    fn edited(database: &str, path: &str) -> Object {
        let mut object = orders(database, path);
        object.data["status"]["fixed"] = json!(fixed_fields(&accept(&orders("shop", "/a")).unwrap()).to_string());
        object
    }

    #[test]
    fn a_fixed_field_is_held_to_what_the_container_was_created_with() {
        assert!(accept(&edited("shop", "/a")).is_ok());
        let refusal = accept(&edited("shop", "/b")).unwrap_err();
        assert!(refusal.starts_with("spec.partitionKey: is fixed"), "{refusal}");
    }

    #[test]
    fn an_edit_is_not_ready_on_a_status_from_before_it_was_declared() {
        let (earlier, mut ready) = (Instant::now(), Vec::new());
        let later = earlier + WAITING_INTERVAL;
        conditions::set(&mut ready, READY, Verdict::yes("Serving", ""), Some(1));
        assert!(predates_spec(earlier, Some(later), &ready, Some(2)));
        assert!(!predates_spec(later, Some(earlier), &ready, Some(2)));
        assert!(!predates_spec(earlier, Some(later), &ready, Some(1)));
    }

    #[test]
    fn a_refused_edit_cannot_aim_a_deletion_at_another_container() {
        assert_eq!(address(&edited("bank", "/a")), ["shop", "shop", "orders"]);
        assert!(precedence(&edited("shop", "/a")) < precedence(&orders("shop", "/a")));
    }
}
