//! The state of one pass over an account, and how it brings an object into line.

use kube::ResourceExt;
use serde_json::{Value, json};

use super::record::{Record, Stored};
use super::rollout::Pod;
use crate::api::{self, Event, Kind, Namespace, Object};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::objects::{self, Site, policies, services};

/// Of the object as it was last applied. It shows a field that is no longer wanted, which comparing the others cannot.
const DIGEST_ANNOTATION: &str = "orrery.dev/applied";

pub struct Pass<'a> {
    pub context: &'a Context,
    pub namespace: &'a Namespace,
    pub resource: &'a Object,
    pub site: Site<'a>,
    pub record: Record,
    stored: Stored,
    pub sets: Vec<Object>,
    pub pods: Vec<Pod>,
    pub claims: Vec<Object>,
    pub notes: Notes,
}

/// What the operator adds to the catalog's own account of things.
#[derive(Debug, Default)]
pub struct Notes {
    pub pending: Vec<String>,
    pub warnings: Vec<String>,
}

impl<'a> Pass<'a> {
    pub async fn begin(
        context: &'a Context,
        namespace: &'a Namespace,
        resource: &'a Object,
        site: Site<'a>,
        stored: Stored,
        record: Record,
    ) -> Result<Pass<'a>> {
        let selector = objects::selector(site.name);
        let sets = namespace.list(Kind::STATEFUL_SET, &selector).await?;
        // A claim is made before its pod, so in this order no pod seems to lack one that it has.
        let pods = namespace.list(Kind::POD, &selector).await?;
        let claims = namespace.list(Kind::CLAIM, &selector).await?;
        let pods = pods.into_iter().filter_map(|pod| Pod::observe(pod, &claims)).collect();
        let mut pass =
            Pass { context, namespace, resource, site, record, stored, sets, pods, claims, notes: Notes::default() };
        pass.save_record().await?;
        Ok(pass)
    }

    pub async fn save_record(&mut self) -> Result<()> {
        self.stored.save(self.namespace, &self.site, &self.record).await
    }

    pub async fn tell(&self, event: Event) {
        self.context.publish(Kind::ACCOUNT, self.resource, event).await;
    }

    /// Refuses an object of that name that somebody else made, which applying would silently take over.
    pub async fn get_own(&self, kind: Kind, name: &str) -> Result<Option<Object>> {
        match self.namespace.get(kind, name).await? {
            Some(object) if !self.site.owns(&object) => Err(name_taken(kind, name)),
            object => Ok(object),
        }
    }

    /// Applies `desired` unless `observed` has it all, and returns the object as it then is.
    pub async fn ensure(&self, kind: Kind, mut desired: Value, observed: Option<&Object>) -> Result<Object> {
        desired["metadata"]["annotations"][DIGEST_ANNOTATION] = json!(objects::digest(&desired));
        match observed {
            Some(observed) if is_in_line(observed, &desired) => return Ok(observed.clone()),
            Some(_) => {}
            None => drop(self.get_own(kind, api::name_of(&desired)).await?),
        }
        self.namespace.apply(kind, &desired).await
    }

    /// Returns the account's other objects of that kind.
    async fn ensure_all(&mut self, kind: Kind, desired: Vec<Value>) -> Result<Vec<Object>> {
        let mut observed = match self.namespace.list(kind, &objects::selector(self.site.name)).await {
            Err(error) if error.is_not_found() => {
                let Kind { api_version, name, .. } = kind;
                let warning = format!("this cluster does not serve {api_version}, so the account has no {name}");
                self.notes.warnings.extend(desired.first().map(|_| warning));
                return Ok(Vec::new());
            }
            observed => observed?,
        };
        for object in desired {
            let known = observed.iter().position(|known| known.name_any() == api::name_of(&object));
            self.ensure(kind, object, known.map(|index| observed.swap_remove(index)).as_ref()).await?;
        }
        Ok(observed)
    }

    pub async fn ensure_network(&mut self) -> Result<()> {
        let policy = policies::network_policy(&self.site, self.context.client.default_namespace());
        let wanted = [
            (Kind::SERVICE, services::all(&self.site)),
            (Kind::NETWORK_POLICY, Vec::from_iter(policy)),
            (Kind::BUDGET, vec![policies::disruption_budget(&self.site)]),
        ];
        for (kind, desired) in wanted {
            for surplus in self.ensure_all(kind, desired).await? {
                // A region that is being removed serves its clients for as long as it has pods.
                if api::find(&self.sets, &surplus.name_any()).is_none() {
                    self.namespace.delete(kind, &surplus).await?;
                }
            }
        }
        Ok(())
    }
}

fn is_in_line(observed: &Object, desired: &Value) -> bool {
    // The items of a list do not always say their kind.
    let mut observed = json!(observed);
    for field in ["apiVersion", "kind"] {
        observed[field] = desired[field].clone();
    }
    objects::satisfies(&observed, desired)
}

pub fn name_taken(kind: Kind, name: &str) -> Error {
    let message = format!("{} {name} exists and is not this account's: rename the account, or remove it", kind.name);
    Error::blocked("NameTaken", message)
}
