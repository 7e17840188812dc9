//! Replaces pods whose template has changed, without ever leaving a replica set short.
//!
//! A pod is simply deleted: on SIGTERM its node hands on its leaderships, and serves until its Services have dropped it.

use std::collections::BTreeMap;

use jiff::Timestamp;
use orrery_crds::names;

use super::catalog::Catalog;
use super::pass::Pass;
use super::pod::Pod;
use crate::api::{self, Event, Kind};
use crate::error::Result;
use crate::objects::pods;

/// What a StatefulSet's pods should be.
#[derive(Clone, Debug)]
struct Target {
    revision: String,
    replicas: usize,
    /// Lower ones are rolled first.
    turn: usize,
}

#[derive(Debug, PartialEq, Eq)]
enum Step {
    Done,
    Wait(String),
    Replace(Vec<String>),
}

impl Pass<'_> {
    pub async fn roll(&mut self, catalog: &Catalog) -> Result<()> {
        // Such a pod was made while its claim was being deleted. Its successor gets a new one.
        for pod in self.pods.iter().filter(|pod| !pod.has_claim && pod.host.is_none() && !pod.is_terminating) {
            self.replace(pod, "its claim is gone").await?;
        }
        let Some(targets) = self.targets(catalog) else {
            self.notes.pending.push("Kubernetes has yet to take in a change to a StatefulSet".into());
            return Ok(());
        };
        let outdated = outdated(&self.pods, &targets).len();
        let progress = match next_step(&self.pods, &targets, catalog, Timestamp::now()) {
            Step::Done => return Ok(()),
            Step::Wait(reason) => format!("waiting, because {reason}"),
            Step::Replace(names) => {
                for pod in self.pods.iter().filter(|pod| names.contains(&pod.name)) {
                    self.replace(pod, "its image or settings have changed").await?;
                }
                format!("replacing {}", names.join(", "))
            }
        };
        self.notes.pending.push(format!("{outdated} of {} pods are out of date: {progress}", self.pods.len()));
        Ok(())
    }

    /// The witness goes first and the hub last, so that a bad release shows itself where it does the least harm.
    fn targets(&self, catalog: &Catalog) -> Option<BTreeMap<String, Target>> {
        let hub = catalog.status.as_ref().map(|status| names::region(self.instance.name, &status.hub));
        let groups = self.instance.groups();
        let target = |(turn, group): (usize, &crate::objects::Group<'_>)| {
            let set = api::find(&self.sets, &group.name)?;
            let status = Some(&set.data["status"])
                .filter(|status| status["observedGeneration"].as_i64() == set.metadata.generation)?;
            let target = Target {
                revision: status["updateRevision"].as_str()?.into(),
                replicas: pods::replicas(set)? as usize,
                turn: if hub.as_ref() == Some(&group.name) { groups.len() } else { turn },
            };
            Some((group.name.clone(), target))
        };
        groups.iter().rev().enumerate().map(target).collect()
    }

    async fn replace(&self, pod: &Pod, why: &str) -> Result<()> {
        self.namespace.delete(Kind::POD, &pod.object).await?;
        self.context.metrics.pod_replacements.inc();
        self.tell(Event::normal("ReplacingPod", format!("replacing {}: {why}", pod.name))).await;
        Ok(())
    }
}

/// In the order in which they are to be replaced.
fn outdated<'a>(pods: &'a [Pod], targets: &BTreeMap<String, Target>) -> Vec<&'a Pod> {
    let is_outdated = |pod: &&Pod| targets.get(&pod.group).is_some_and(|target| target.revision != pod.revision);
    let mut outdated: Vec<&Pod> = pods.iter().filter(is_outdated).collect();
    outdated.sort_by_key(|pod| (targets[&pod.group].turn, std::cmp::Reverse((pod.name.len(), &pod.name))));
    outdated
}

fn next_step(pods: &[Pod], targets: &BTreeMap<String, Target>, catalog: &Catalog, now: Timestamp) -> Step {
    let outdated = outdated(pods, targets);
    let Some(first) = outdated.first() else { return Step::Done };

    // A node that does not run has nothing to lose. This is how a bad image is reverted.
    let stopped = outdated.iter().filter(|pod| !pod.is_running && !pod.is_terminating).map(|pod| pod.name.clone());
    let stopped: Vec<String> = stopped.collect();
    // But while the new template does not run, it is better off being restarted on the old one.
    let is_updated = |pod: &&Pod| outdated.iter().all(|outdated| outdated.name != pod.name);
    let new_one_fails = pods.iter().filter(is_updated).any(|pod| pod.trouble.is_some() && !pod.is_terminating);
    if !stopped.is_empty() && !new_one_fails {
        return Step::Replace(stopped);
    }
    let count = |group: &String| pods.iter().filter(|pod| pod.group == *group && !pod.is_terminating).count();
    if let Some((group, _)) = targets.iter().find(|(group, target)| count(group) != target.replicas) {
        return Step::Wait(format!("a pod of {group} is coming or going"));
    }
    let unready: Vec<&Pod> = pods.iter().filter(|pod| !pod.is_ready).collect();
    match unready[..] {
        [] => {}
        // The others are whole, so this costs no replica set more than it already lacks.
        [pod]
            if !pod.is_terminating
                && outdated.iter().any(|outdated| outdated.name == pod.name)
                && catalog.status.is_some()
                && catalog.nodes().all(|node| node.up || node.name == pod.name) =>
        {
            return Step::Replace(vec![pod.name.clone()]);
        }
        [pod, ..] => {
            let trouble = pod.trouble.as_ref().map(|trouble| format!(" ({trouble})")).unwrap_or_default();
            return Step::Wait(format!("{} is not ready{trouble}", pod.name));
        }
    }
    if let Some(pod) = pods.iter().find(|pod| !pod.is_steady(now)) {
        return Step::Wait(format!("{} has only just become ready", pod.name));
    }
    let Some(status) = &catalog.status else { return Step::Wait("the catalog does not answer".into()) };
    // A spec that the running release refuses must not hold up the release that would take it.
    if !status.pending.is_empty() || !(catalog.has_spec || catalog.obstacle.is_some()) {
        return Step::Wait("the catalog is carrying out a change".into());
    }
    match catalog.nodes().find(|node| !node.up || !node.in_sync) {
        Some(node) => Step::Wait(format!("the replica sets of {} are not in step", node.name)),
        None => Step::Replace(vec![first.name.clone()]),
    }
}

#[cfg(test)]
pub mod tests {
    use orrery_model::status::AccountStatus;
    use serde_json::json;

    use super::*;
    use crate::account::catalog::tests::{saying, settled};
    use crate::objects::GROUP_LABEL;
    use crate::objects::Instance;
    use crate::objects::tests::Fixture;

    pub fn ready_pods(instance: &Instance<'_>) -> Vec<Pod> {
        let pod = |group: &str, name: String| {
            let object = json!({
                "metadata": {"name": name, "labels": {GROUP_LABEL: group, "controller-revision-hash": "old"}},
                "status": {
                    "conditions": [{"type": "Ready", "status": "True", "lastTransitionTime": "2020-01-01T00:00:00Z"}],
                    "containerStatuses": [{"name": "node", "state": {"running": {}}}],
                },
            });
            Pod::observe(api::parse(&object).unwrap(), &[]).unwrap()
        };
        instance.groups().iter().flat_map(|group| group.node_names().map(|name| pod(&group.name, name))).collect()
    }

    /// Four pods in the hub, four in a satellite, and the witness, all out of date.
    struct Rollout {
        pods: Vec<Pod>,
        status: AccountStatus,
        revision: &'static str,
    }

    impl Rollout {
        fn new() -> Rollout {
            let account = Fixture::new(&["East", "West"]);
            Rollout {
                pods: ready_pods(&account.instance()),
                status: settled(&account.instance().desired()),
                revision: "new",
            }
        }

        fn step_given(&self, catalog: &Catalog) -> Step {
            let targets = [("shop-witness", 1, 0), ("shop-west", 4, 1), ("shop-east", 4, 2)]
                .map(|(name, replicas, turn)| (name.into(), Target { revision: self.revision.into(), replicas, turn }));
            next_step(&self.pods, &targets.into(), catalog, Timestamp::now())
        }

        fn step(&self) -> Step {
            self.step_given(&saying(self.status.clone()))
        }

        fn waits_for(&self, cause: &str) -> bool {
            matches!(self.step(), Step::Wait(reason) if reason.contains(cause))
        }
    }

    #[test]
    fn pods_are_replaced_one_at_a_time_and_the_hub_last() {
        let (mut rollout, mut order) = (Rollout::new(), Vec::new());
        while let Step::Replace(names) = rollout.step() {
            assert_eq!(names.len(), 1);
            rollout.pods.iter_mut().find(|pod| pod.name == names[0]).unwrap().revision = "new".into();
            order.push(names[0].replace("shop-", ""));
        }
        assert_eq!(rollout.step(), Step::Done);
        assert_eq!(order.join(" "), "witness-0 west-3 west-2 west-1 west-0 east-3 east-2 east-1 east-0");
    }

    #[test]
    fn nothing_is_replaced_while_anything_is_amiss() {
        let after = |change: fn(&mut Rollout)| {
            let mut rollout = Rollout::new();
            change(&mut rollout);
            rollout
        };
        assert!(after(|rollout| drop(rollout.pods.remove(0))).waits_for("shop-east"));
        assert!(after(|rollout| rollout.pods[0].is_terminating = true).waits_for("shop-east"));
        assert!(after(|rollout| rollout.pods[1].ready_since = Timestamp::now()).waits_for("shop-east-1"));
        assert!(after(|rollout| rollout.status.regions[0].nodes[2].in_sync = false).waits_for("shop-east-2"));
        assert!(after(|rollout| rollout.status.regions[1].nodes[0].up = false).waits_for("shop-west-0"));
        assert!(
            after(|rollout| rollout.pods[..2].iter_mut().for_each(|pod| pod.is_ready = false)).waits_for("not ready")
        );
        assert!(after(|rollout| rollout.status.pending.push("Replicas are moving.".into())).waits_for("a change"));
        assert!(matches!(Rollout::new().step_given(&Catalog::default()), Step::Wait(_)));
    }

    #[test]
    fn a_pod_that_stops_during_a_failing_rollout_keeps_its_old_image() {
        let mut rollout = Rollout::new();
        let stopped = |pod: &Pod| Pod { is_running: false, is_ready: false, ..pod.clone() };
        let trouble = Some("ImagePullBackOff".into());
        rollout.pods[3] = Pod { revision: "new".into(), trouble, ..stopped(&rollout.pods[3]) };
        rollout.pods[1] = stopped(&rollout.pods[1]);
        assert!(rollout.waits_for("is not ready"));
    }

    #[test]
    fn a_bad_image_stops_after_one_pod_and_reverting_replaces_that_pod() {
        for is_running in [false, true] {
            let mut rollout = Rollout::new();
            rollout.pods[8] = Pod { revision: "new".into(), is_running, is_ready: false, ..rollout.pods[8].clone() };
            assert!(rollout.waits_for("shop-witness-0 is not ready"));

            rollout.revision = "old";
            assert_eq!(rollout.step(), Step::Replace(vec!["shop-witness-0".into()]));
        }
    }
}
