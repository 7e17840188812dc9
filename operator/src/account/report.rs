//! Turns what a pass found into the resource's status, and changes of status into events.

use jiff::Timestamp;
use orrery_crds::{CosmosAccountStatus, Location, RegionStatus, names};
use orrery_model::status::{AccountStatus, RegionState};

use super::catalog::Catalog;
use super::pass::Notes;
use super::pod::Pod;
use super::recovery;
use crate::api::Event;
use crate::conditions::{self, DEGRADED, PROGRESSING, READY, Verdict};
use crate::error::Error;
use crate::objects::Instance;

pub struct Findings<'a> {
    pub pods: &'a [Pod],
    pub catalog: &'a Catalog,
    pub notes: &'a Notes,
    pub image: &'a str,
    pub now: Timestamp,
}

/// While the catalog is silent, the hub and the regions stay as it last told them.
pub fn describe(
    status: &mut CosmosAccountStatus,
    instance: &Instance<'_>,
    findings: &Findings<'_>,
    generation: Option<i64>,
) {
    let Findings { pods, catalog, notes, image, .. } = *findings;
    status.endpoint = Some(instance.endpoint());
    status.connection_secret = Some(names::connection_secret(instance.name));
    status.image = Some(image.into());
    (status.pending, status.warnings) = (notes.pending.clone(), notes.warnings.clone());

    let expected: Vec<String> = instance.groups().iter().flat_map(|group| group.node_names()).collect();
    let absent: Vec<String> = expected.iter().filter_map(|name| absence(name, pods, catalog)).collect();
    status.nodes = Some(format!("{}/{}", expected.len() - absent.len(), expected.len()));
    if let Some(told) = &catalog.status {
        copy(status, told);
    }

    let ready = ready(instance, findings, status.hub.is_some(), &absent);
    let offline =
        catalog.status.iter().flat_map(|told| &told.regions).filter(|region| region.state == RegionState::Offline);
    let troubles: Vec<String> = offline.map(|region| format!("{} is offline", region.name)).chain(absent).collect();
    let is_starting = !ready.holds && ready.reason == "Starting";
    let degraded = match troubles.is_empty() || is_starting {
        true => Verdict::no("Healthy", "no node has been lost"),
        false => Verdict::yes("NodesDown", summary(&troubles)),
    };
    let progressing = match &status.pending {
        pending if !pending.is_empty() => Verdict::yes("Changing", summary(pending)),
        _ if is_starting || !catalog.has_spec => Verdict::yes("Changing", ready.message.clone()),
        _ => Verdict::no("Settled", "the account matches its spec"),
    };
    for (kind, verdict) in [(READY, ready), (PROGRESSING, progressing), (DEGRADED, degraded)] {
        conditions::set(&mut status.conditions, kind, verdict, generation);
    }
}

pub fn failure(status: &mut CosmosAccountStatus, error: &Error, generation: Option<i64>) {
    status.observed_generation = generation;
    conditions::set(&mut status.conditions, READY, Verdict::no(error.reason(), error.to_string()), generation);
}

fn copy(status: &mut CosmosAccountStatus, told: &AccountStatus) {
    let region = |region: &orrery_model::status::RegionStatus| RegionStatus {
        name: region.name.clone(),
        endpoint: region.endpoint.clone(),
        state: format!("{:?}", region.state),
        nodes: format!("{}/{}", region.nodes.iter().filter(|node| node.up).count(), region.nodes.len()),
    };
    status.hub = Some(told.hub.clone());
    status.epoch = Some(told.epoch.into());
    status.consistency_level = Some(told.policy.level.to_string());
    status.write_regions.clone_from(&told.write_regions);
    status.regions = told.regions.iter().map(region).collect();
    status.pending.extend_from_slice(&told.pending);
    status.warnings.extend_from_slice(&told.warnings);
}

/// Why a node does not count as up.
fn absence(name: &str, pods: &[Pod], catalog: &Catalog) -> Option<String> {
    match pods.iter().find(|pod| pod.name == name) {
        None => Some(format!("{name} has no pod")),
        Some(Pod { trouble: Some(trouble), .. }) => Some(format!("{name} cannot run: {trouble}")),
        Some(Pod { is_ready: false, .. }) => Some(format!("{name} is not ready")),
        Some(_) => catalog.nodes().any(|node| node.name == name && !node.up).then(|| format!("{name} is unreachable")),
    }
}

/// Ready means that every region serves, which it does with a pod less.
fn ready(instance: &Instance<'_>, findings: &Findings<'_>, was_founded: bool, absent: &[String]) -> Verdict {
    let catalog = findings.catalog;
    if let Some(obstacle) = &catalog.obstacle {
        return obstacle.clone();
    }
    let Some(told) = &catalog.status else {
        let causes = Some(summary(absent)).filter(|causes| !causes.is_empty());
        return match was_founded {
            true => Verdict::no("NoQuorum", causes.unwrap_or_else(|| "the catalog's leader cannot be reached".into())),
            false => Verdict::no("Starting", causes.unwrap_or_else(|| "the catalog is being founded".into())),
        };
    };
    if !catalog.has_spec {
        return Verdict::no("Starting", "the catalog is taking in the spec");
    }
    let groups = instance.groups();
    let lacks_pods = |location: &Location| {
        let group = groups.iter().find(|group| group.location == Some(location));
        let steady = || findings.pods.iter().filter(|pod| pod.is_steady(findings.now));
        group.is_some_and(|group| steady().all(|pod| pod.group != group.name))
    };
    let obstacle = |location: &Location| {
        let name = &location.location_name;
        match told.regions.iter().find(|region| region.name == *name) {
            Some(region) if region.state == RegionState::Online && region.serving => {
                lacks_pods(location).then(|| Verdict::no("Starting", format!("no pod of {name} takes requests yet")))
            }
            Some(region) if region.state != RegionState::Joining => {
                Some(Verdict::no("RegionDown", format!("{name} does not serve")))
            }
            _ => Some(Verdict::no("Starting", format!("{name} is catching up"))),
        }
    };
    let obstacle = instance.spec.locations.iter().find_map(obstacle);
    obstacle.unwrap_or_else(|| Verdict::yes("Serving", "every region serves"))
}

fn summary(sentences: &[String]) -> String {
    const SHOWN_MAX: usize = 3;
    let shown = sentences[..sentences.len().min(SHOWN_MAX)].join("; ");
    match sentences.len().saturating_sub(SHOWN_MAX) {
        0 => shown,
        more => format!("{shown}; and {more} more"),
    }
}

pub fn events(old: &CosmosAccountStatus, new: &CosmosAccountStatus) -> Vec<Event> {
    let mut events = conditions::events(&old.conditions, &new.conditions);
    if let (Some(before), Some(after)) = (&old.hub, &new.hub)
        && before != after
    {
        events.push(Event::warning("Failover", format!("the hub moved from {before} to {after}")));
    }
    events.extend(recovery::event(old.recovery.as_ref(), new.recovery.as_ref()));
    // A warning whose figures have moved is not news.
    let wording = |warning: &String| warning.replace(|c: char| c.is_ascii_digit(), "");
    let fresh = new.warnings.iter().filter(|warning| !old.warnings.iter().any(|old| wording(old) == wording(warning)));
    events.extend(fresh.map(|warning| Event::warning("Caution", warning)));
    events
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::account::catalog::tests::{saying, settled};
    use crate::account::rollout::tests::ready_pods;
    use crate::objects::tests::Fixture;

    /// The status of a settled two-region account after `change`, and the events that tell of it.
    fn after(change: impl FnOnce(&mut Vec<Pod>, &mut AccountStatus)) -> (CosmosAccountStatus, Vec<Event>) {
        let account = Fixture::new(&["East", "West"]);
        let instance = account.instance();
        let described = |mut status, pods: &[Pod], told: &AccountStatus| {
            let catalog = if told.authoritative { saying(told.clone()) } else { Catalog::default() };
            describe(
                &mut status,
                &instance,
                &Findings { pods, catalog: &catalog, notes: &Notes::default(), image: "i", now: Timestamp::now() },
                Some(1),
            );
            status
        };
        let (mut pods, mut told) = (ready_pods(&instance), settled(&instance.desired()));
        let old = described(CosmosAccountStatus::default(), &pods, &told);
        change(&mut pods, &mut told);
        let new = described(old.clone(), &pods, &told);
        let events = events(&old, &new);
        (new, events)
    }

    fn reasons(status: &CosmosAccountStatus) -> Vec<&str> {
        status.conditions.iter().map(|condition| condition.reason.as_str()).collect()
    }

    #[test]
    fn an_account_with_a_pod_less_is_degraded_but_ready() {
        let (status, events) = after(|pods, _| drop(pods.remove(1)));
        assert_eq!(reasons(&status), ["Serving", "Settled", "NodesDown"]);
        assert_eq!(status.nodes.unwrap(), "8/9");
        assert_eq!(events, [Event::warning("NodesDown", "shop-east-1 has no pod")]);
    }

    #[test]
    fn an_account_is_not_ready_before_services_can_have_noticed_its_pods() {
        let (status, _) = after(|pods, _| pods[..4].iter_mut().for_each(|pod| pod.ready_since = Timestamp::now()));
        assert_eq!(reasons(&status), ["Starting", "Changing", "Healthy"]);
        assert_eq!(status.conditions[0].message, "no pod of East takes requests yet");
    }

    #[test]
    fn a_failover_and_the_catalogs_warnings_are_told() {
        let (status, events) = after(|_, told| {
            (told.hub, told.regions[0].state) = ("West".into(), RegionState::Offline);
            told.warnings.push("West is 120 ms away".into());
        });
        assert_eq!(reasons(&status), ["RegionDown", "Settled", "NodesDown"]);
        assert_eq!(status.warnings, ["West is 120 ms away"]);
        assert!(events.contains(&Event::warning("Failover", "the hub moved from East to West")));
        assert!(events.contains(&Event::warning("Caution", "West is 120 ms away")));
    }

    #[test]
    fn a_silent_catalog_is_not_ready_and_keeps_its_last_known_hub() {
        let (status, _) = after(|_, told| told.authoritative = false);
        assert_eq!((reasons(&status)[0], status.hub.as_deref()), ("NoQuorum", Some("East")));
    }
}
