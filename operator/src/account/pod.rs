//! What Kubernetes says of one of an account's nodes.

use jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use serde_json::Value;

use crate::api::{self, Object};
use crate::objects::{GROUP_LABEL, pods};

/// So that the catalog's report is newer than the last restart, Services have begun to route to the pod, and a release
/// that soon crashes is caught.
const READY_FOR_MIN: SignedDuration = SignedDuration::from_secs(4);

#[derive(Clone, Debug)]
pub struct Pod {
    pub name: String,
    /// Its StatefulSet.
    pub group: String,
    /// The Kubernetes node that it is on.
    pub host: Option<String>,
    /// Whether its node container runs.
    pub is_running: bool,
    pub is_ready: bool,
    pub is_terminating: bool,
    /// Why Kubernetes cannot run it, such as `ImagePullBackOff`.
    pub trouble: Option<String>,
    pub ready_since: Timestamp,
    pub revision: String,
    pub has_claim: bool,
    pub object: Object,
}

impl Pod {
    /// `None` for a pod of the account that is not a node.
    pub fn observe(object: Object, claims: &[Object]) -> Option<Pod> {
        fn entry<'a>(list: &'a Value, key: &str, value: &str) -> &'a Value {
            list.as_array().and_then(|list| list.iter().find(|entry| entry[key] == value)).unwrap_or(&Value::Null)
        }
        let (name, status) = (object.name_any(), &object.data["status"]);
        let ready = entry(&status["conditions"], "type", "Ready");
        let state = &entry(&status["containerStatuses"], "name", pods::NODE_CONTAINER)["state"];
        let waiting = state["waiting"]["reason"].as_str().filter(|reason| *reason != "ContainerCreating");
        let unscheduled = entry(&status["conditions"], "type", "PodScheduled")["message"].as_str();
        let is_terminating = api::is_terminating(&object);
        Some(Pod {
            group: object.labels().get(GROUP_LABEL)?.clone(),
            host: object.data["spec"]["nodeName"].as_str().map(str::to_owned),
            is_running: state["running"].is_object(),
            is_ready: ready["status"] == "True" && !is_terminating,
            is_terminating,
            trouble: waiting.or(unscheduled).map(str::to_owned),
            ready_since: ready["lastTransitionTime"].as_str().and_then(|time| time.parse().ok()).unwrap_or_default(),
            revision: object.labels().get("controller-revision-hash").cloned().unwrap_or_default(),
            has_claim: api::find(claims, &pods::claim_name(&name)).is_some_and(|claim| !api::is_terminating(claim)),
            name,
            object,
        })
    }

    pub fn is_steady(&self, now: Timestamp) -> bool {
        self.is_ready && now.duration_since(self.ready_since) >= READY_FOR_MIN
    }
}
