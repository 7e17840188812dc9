//! Reconciles a `CosmosAccount`.
//!
//! A pass accepts the spec, makes the Secrets and Services, talks to the catalog, sizes the StatefulSets by what the
//! catalog still needs, replaces at most one running pod, and reports. Each step starts from what it observes, so a
//! pass may stop anywhere.

mod acceptance;
mod catalog;
mod certificates;
mod collisions;
mod deletion;
mod keys;
mod pass;
mod pod;
mod record;
mod recovery;
mod report;
mod rollout;
mod secrets;
mod volumes;
mod workloads;
mod zones;

use std::time::Duration;

use kube::ResourceExt;
use orrery_crds::CosmosAccountStatus;
use serde_json::json;

use self::pass::Pass;
use self::record::{Record, Stored};
use crate::api::{self, Kind, Object};
use crate::conditions::{self, ACCEPTED, PROGRESSING, READY, Verdict};
use crate::context::Context;
use crate::error::Result;
use crate::objects::Instance;

/// Nothing in Kubernetes changes when the catalog does, so it is asked again and again.
const BUSY_INTERVAL: Duration = Duration::from_secs(2);
const SETTLED_INTERVAL: Duration = Duration::from_secs(10);

pub async fn reconcile(object: &Object, context: &Context) -> Result<Duration> {
    if api::is_terminating(object) {
        return deletion::finalize(object, context).await.map(|()| SETTLED_INTERVAL);
    }
    let old: CosmosAccountStatus = api::parse(&object.data["status"]).unwrap_or_default();
    let mut status = old.clone();
    let outcome = converge(object, context, &mut status).await;
    match &outcome {
        Err(error) if error.is_conflict() => return outcome.map(|()| BUSY_INTERVAL),
        Err(error) => report::failure(&mut status, error, object.metadata.generation),
        Ok(()) => status.observed_generation = object.metadata.generation,
    }
    if status != old {
        context.namespace_of(object).apply_status(Kind::ACCOUNT, object, json!(status)).await?;
        for event in report::events(&old, &status) {
            context.publish(Kind::ACCOUNT, object, event).await;
        }
    }
    let is_busy = conditions::holds(&status.conditions, PROGRESSING);
    outcome.map(|()| if is_busy { BUSY_INTERVAL } else { SETTLED_INTERVAL })
}

async fn converge(object: &Object, context: &Context, status: &mut CosmosAccountStatus) -> Result<()> {
    let (namespace, name, uid) = (context.namespace_of(object), object.name_any(), object.uid().unwrap_or_default());
    let generation = object.metadata.generation;
    let stored = Stored::load(&namespace, &name).await?;

    let mut verdict = acceptance::accept(object, stored.record.as_ref(), &context.settings);
    if let Ok(spec) = &verdict {
        let instance =
            Instance { name: &name, namespace: &namespace.name, uid: &uid, spec, settings: &context.settings };
        let previous = stored.record.as_ref().map(|record| &record.spec);
        if let Some(refusal) = collisions::refusal(&namespace, &instance, previous).await? {
            verdict = Err(refusal);
        }
    }
    let refusal = verdict.as_ref().err().cloned();
    conditions::set(&mut status.conditions, ACCEPTED, refusal.clone().unwrap_or_else(Verdict::valid), generation);
    let record = match (verdict, stored.record.clone()) {
        (Ok(spec), previous) => Record::accepting(spec, &uid, previous, &context.settings.image),
        // A refused edit changes nothing: certificates are still renewed, and drift is still put back.
        (Err(_), Some(record)) if record.uid == uid => record,
        (Err(refusal), _) => {
            conditions::set(&mut status.conditions, READY, refusal, generation);
            return Ok(());
        }
    };
    if refusal.is_none() {
        namespace.set_finalizer(Kind::ACCOUNT, object, api::asks_to_delete_data(object)).await?;
    }

    let (spec, settings) = (record.spec.clone(), record.settings(&context.settings));
    let instance = Instance { name: &name, namespace: &namespace.name, uid: &uid, spec: &spec, settings: &settings };
    let mut pass = Pass::begin(context, &namespace, object, instance, stored, record).await?;
    let credentials = pass.ensure_certificate().await?;
    // A Secret or a Service that is at fault must not keep a recovery or a forced failover from the catalog.
    let (secrets, network) = (pass.ensure_secrets(&credentials).await, pass.ensure_network().await);
    status.recovery = pass.follow_recover(&credentials).await?;
    let catalog = pass.consult_catalog(&credentials).await?;
    let has_authority = network.and(secrets)?;
    pass.ensure_workloads(&catalog).await?;
    pass.roll(&catalog).await?;
    pass.check_zones().await;
    status.last_backup_time = pass.ensure_backups(has_authority).await?;

    let (image, now) = (&pass.record.image, jiff::Timestamp::now());
    let findings = report::Findings { pods: &pass.pods, catalog: &catalog, notes: &pass.notes, image, now };
    report::describe(status, &instance, &findings, generation);
    if let Some(refusal) = refusal {
        let message = format!("the last valid spec stays in force: {}", refusal.message);
        conditions::set(&mut status.conditions, READY, Verdict { message, ..refusal }, generation);
    }
    Ok(())
}
