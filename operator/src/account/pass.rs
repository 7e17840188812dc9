//! The state of one pass over an account, and how it brings an object into line.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::collisions;
use super::pod::Pod;
use super::record::{Record, Stored};
use crate::api::{self, Event, Kind, Namespace, Object};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::objects::{self, Instance, backup, policies, services};

/// Of the object as it was last applied. It shows a field that is no longer wanted, which comparing the others cannot.
const DIGEST_ANNOTATION: &str = "orrery.dev/applied";
/// An addition to one of these would restart every pod, or leave a Service with none.
const WHOLLY_OWNED: [&str; 2] = ["/spec/template/spec", "/spec/selector"];

pub struct Pass<'a> {
    pub context: &'a Context,
    pub namespace: &'a Namespace,
    pub resource: &'a Object,
    pub instance: Instance<'a>,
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
        instance: Instance<'a>,
        stored: Stored,
        record: Record,
    ) -> Result<Pass<'a>> {
        let selector = objects::selector(instance.name);
        let sets = namespace.list(Kind::STATEFUL_SET, &selector).await?;
        // A claim is made before its pod, so in this order no pod seems to lack one that it has.
        let pods = namespace.list(Kind::POD, &selector).await?;
        let mut claims = namespace.list(Kind::CLAIM, "").await?;
        // A spec that was accepted before may have come to name one since, or an older operator may have let it pass.
        if let Some(problem) = collisions::foreign_claim(&instance, &claims) {
            return Err(Error::blocked("NameTaken", problem));
        }
        let pods = pods.into_iter().filter_map(|pod| Pod::observe(pod, &claims)).collect();
        // One that was restored by hand may lack the labels. Its pod may use it, but the operator leaves it alone.
        claims.retain(|claim| objects::is_labelled_for(instance.name, claim));
        let mut pass = Pass {
            context,
            namespace,
            resource,
            instance,
            record,
            stored,
            sets,
            pods,
            claims,
            notes: Notes::default(),
        };
        pass.save_record().await?;
        Ok(pass)
    }

    pub async fn save_record(&mut self) -> Result<()> {
        self.stored.save(self.namespace, &self.instance, &self.record).await
    }

    pub async fn tell(&self, event: Event) {
        self.context.publish(Kind::ACCOUNT, self.resource, event).await;
    }

    /// Refuses an object of that name that somebody else made, which applying would silently take over.
    pub async fn get_own(&self, kind: Kind, name: &str) -> Result<Option<Object>> {
        match self.namespace.get(kind, name).await? {
            Some(object) if !self.instance.owns(&object) => Err(Error::name_taken(kind.name, name)),
            object => Ok(object),
        }
    }

    /// Applies `desired` unless `observed` has it all, and returns the object as it then is.
    pub async fn ensure(&self, kind: Kind, mut desired: Value, observed: Option<&Object>) -> Result<Object> {
        desired["metadata"]["annotations"][DIGEST_ANNOTATION] = json!(objects::digest(&desired));
        let name = api::name_of(&desired);
        if observed.is_none() {
            self.get_own(kind, name).await?;
        }
        let mut object = match observed.filter(|observed| is_in_line(observed, &desired)) {
            Some(observed) => observed.clone(),
            None => self.namespace.apply(kind, &desired).await?,
        };
        for pointer in WHOLLY_OWNED {
            if let Some(part) = desired.pointer(pointer).filter(|_| api::is_edited_by_others(&object, pointer)) {
                object = self.namespace.replace_part(kind, name, pointer, part).await?;
            }
        }
        Ok(object)
    }

    /// Makes `desired` the account's only objects of that kind, and returns them as they then are.
    async fn ensure_all(&mut self, kind: Kind, desired: Vec<Value>) -> Result<Vec<Object>> {
        let observed = match self.namespace.list(kind, &objects::selector(self.instance.name)).await {
            Err(error) if error.is_not_found() => {
                let Kind { api_version, name, .. } = kind;
                let warning = format!("this cluster does not serve {api_version}, so the account has no {name}");
                self.notes.warnings.extend(desired.first().map(|_| warning));
                return Ok(Vec::new());
            }
            observed => observed?,
        };
        let mut ensured = Vec::new();
        for object in desired {
            let known = api::find(&observed, api::name_of(&object));
            ensured.push(self.ensure(kind, object, known).await?);
        }
        for object in observed.iter().filter(|object| api::find(&ensured, &object.name_any()).is_none()) {
            // A region that is being removed serves its clients for as long as it has pods.
            if api::find(&self.sets, &object.name_any()).is_none() || kind != Kind::SERVICE {
                self.namespace.delete(kind, object).await?;
            }
        }
        Ok(ensured)
    }

    pub async fn ensure_network(&mut self) -> Result<()> {
        let policy = policies::network_policy(&self.instance, self.context.client.default_namespace());
        self.ensure_all(Kind::SERVICE, services::all(&self.instance)).await?;
        self.ensure_all(Kind::NETWORK_POLICY, Vec::from_iter(policy)).await?;
        self.ensure_all(Kind::BUDGET, vec![policies::disruption_budget(&self.instance)]).await.map(drop)
    }

    /// Returns when a backup last succeeded.
    pub async fn ensure_backups(&mut self, has_authority: bool) -> Result<Option<Time>> {
        let job = backup::cron_job(&self.instance, &self.record.image, has_authority);
        let Some(job) = self.ensure_all(Kind::CRON_JOB, Vec::from_iter(job)).await?.pop() else { return Ok(None) };
        let status = &job.data["status"];
        let [started, succeeded] =
            ["lastScheduleTime", "lastSuccessfulTime"].map(|field| api::parse::<Time>(&status[field]).ok());
        if started > succeeded && status["active"].is_null() {
            let name = job.name_any();
            self.notes.warnings.push(format!("the last backup failed: read the logs of the jobs of CronJob {name}"));
        }
        Ok(succeeded)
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
