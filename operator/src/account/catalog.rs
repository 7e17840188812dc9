//! Talks to an account's catalog: founds it, hands it the desired state, and asks how things stand.

use std::sync::Arc;

use futures::StreamExt;
use orrery_admin::{AdminClient, AdminError, Bootstrap, Credentials, bootstrap};
use orrery_crds::names;
use orrery_model::account::{Desire, DesiredAccount};
use orrery_model::status::{AccountStatus, NodeState};

use super::pass::Pass;
use super::record::{Delivery, FoundingMap};
use crate::conditions::Verdict;
use crate::context::{Link, STATUS_TIMEOUT};
use crate::error::Result;
use crate::objects;

const NODES_ASKED_AT_ONCE: usize = 3;

/// What a pass learned from the nodes.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    /// Only ever the leader's: one node's copy may be too old to act on.
    pub status: Option<Arc<AccountStatus>>,
    /// Whether `status` was taken after the catalog had the present spec.
    pub has_spec: bool,
    /// Why the account cannot be ready, if the nodes gave a reason.
    pub obstacle: Option<Verdict>,
}

impl Catalog {
    pub fn nodes(&self) -> impl Iterator<Item = &NodeState> {
        self.status
            .iter()
            .flat_map(|status| status.regions.iter().flat_map(|region| &region.nodes).chain(&status.witness))
    }

    /// Whether every node that `desired` does not name may be stopped for good. The catalog lists a node for as long
    /// as any group counts on it, while the node's count of replicas leaves out the parent of a split.
    pub fn needs_only(&self, desired: &DesiredAccount) -> bool {
        let Some(status) = self.status.as_ref().filter(|status| self.has_spec && status.pending.is_empty()) else {
            return false;
        };
        let wanted = || desired.regions.iter().flat_map(|region| &region.nodes).chain(&desired.witness);
        status.regions.iter().all(|region| desired.regions.iter().any(|wanted| wanted.name == region.name))
            && self.nodes().all(|node| wanted().any(|wanted| wanted.name == node.name))
    }
}

impl Pass<'_> {
    pub async fn consult_catalog(&mut self, credentials: &Credentials) -> Result<Catalog> {
        let desired = self.instance.desired();
        let mut catalog = Catalog::default();
        let link = self.reach(credentials).await;
        self.context.set_link(self.namespace, self.instance.name, link.clone());

        // A pod that runs but is not ready may be a founder that has not been told, or hold the wrong volume.
        let is_due = match link {
            Some(_) => self.pods.iter().any(|pod| pod.is_running && !pod.is_ready),
            None => self.pods.iter().any(|pod| pod.is_running),
        };
        if is_due && self.instance.runs_preferred_hub() {
            let record = FoundingMap { namespace: self.namespace, instance: self.instance };
            match bootstrap(&desired, credentials, &record).await? {
                Bootstrap::Lost(advice) | Bootstrap::Foreign(advice) => {
                    let advice = format!("{advice} (the record is ConfigMap {})", names::founding(self.instance.name));
                    match link {
                        Some(_) => self.notes.warnings.push(advice),
                        None => catalog.obstacle = Some(Verdict::no("DataLost", advice)),
                    }
                }
                Bootstrap::Waiting(reason) if link.is_none() => self.notes.pending.push(reason),
                Bootstrap::Waiting(_) | Bootstrap::Founded(_) => {}
            }
        }
        let Some(link) = link else { return Ok(catalog) };
        self.mark_abandoned(&link.status).await?;

        // A spec is delivered once, not enforced: the operators of two clusters would otherwise undo each other for as
        // long as only one of them had an edit.
        let digest = objects::digest(&desired);
        let delivered = self.record.delivered.as_ref();
        catalog.has_spec =
            delivered.is_some_and(|sent| sent.digest == digest && sent.generation <= link.status.generation);
        if !catalog.has_spec {
            // This may take effect without an answer, and the catalog then no longer has the last one delivered.
            self.record.delivered = None;
            self.save_record().await?;
            let generation = link.status.generation + 1;
            match link.node.desire(&Desire::Account(DesiredAccount { generation, ..desired })).await {
                Ok(()) => {
                    self.record.delivered = Some(Delivery { digest, generation });
                    self.save_record().await?;
                }
                Err(AdminError::Refused(refusal)) if refusal.status == 400 => {
                    catalog.obstacle = Some(Verdict::no("Refused", refusal.message));
                }
                Err(error) => self.notes.pending.push(format!("handing the spec to the catalog: {error}")),
            }
        }
        Ok(Catalog { status: Some(link.status), ..catalog })
    }

    /// Finds a node that can reach the catalog's leader, starting with the one that could last time.
    async fn reach(&self, credentials: &Credentials) -> Option<Link> {
        let previous =
            self.context.link(self.namespace, self.instance.name).filter(|link| link.credentials == *credentials);
        if let Some(previous) = previous
            && let Some(link) = Link::ask(previous.node, credentials.clone()).await
        {
            return Some(link);
        }
        let mut pods: Vec<_> = self.pods.iter().filter(|pod| pod.is_running && !pod.is_terminating).collect();
        pods.sort_by_key(|pod| !pod.is_ready);
        let mut questions = Vec::new();
        for pod in pods {
            let node = AdminClient::new(&self.instance.local_address(&pod.name), credentials).ok()?;
            questions.push(Link::ask(node, credentials.clone()));
        }
        let mut answers = futures::stream::iter(questions).buffer_unordered(NODES_ASKED_AT_ONCE);
        let first = async {
            while let Some(answer) = answers.next().await {
                if answer.is_some() {
                    return answer;
                }
            }
            None
        };
        tokio::time::timeout(2 * STATUS_TIMEOUT, first).await.ok().flatten()
    }
}

#[cfg(test)]
pub mod tests {
    use orrery_model::status::RegionStatus;

    use super::*;
    use crate::objects::tests::Fixture;

    /// Of an account that has settled on `desired`.
    pub fn settled(desired: &DesiredAccount) -> AccountStatus {
        let node = |node: &orrery_model::account::DesiredNode| NodeState {
            name: node.name.clone(),
            up: true,
            replicas: 1,
            leaders: 0,
            in_sync: true,
        };
        let regions = desired.regions.iter().map(|region| RegionStatus {
            name: region.name.clone(),
            serving: true,
            nodes: region.nodes.iter().map(node).collect(),
            ..RegionStatus::default()
        });
        AccountStatus {
            authoritative: true,
            hub: desired.regions[0].name.clone(),
            regions: regions.collect(),
            witness: desired.witness.as_ref().map(node),
            ..AccountStatus::default()
        }
    }

    pub fn saying(status: AccountStatus) -> Catalog {
        Catalog { status: Some(Arc::new(status)), has_spec: true, obstacle: None }
    }

    #[test]
    fn a_node_is_needed_until_the_catalog_has_let_it_go() {
        let mut account = Fixture::new(&["East"]);
        let mut status = settled(&account.instance().desired());
        account.spec.nodes_per_region = 3;
        let fewer = account.instance().desired();
        assert!(!saying(status.clone()).needs_only(&fewer));

        status.regions[0].nodes[3].replicas = 0;
        assert!(!saying(status.clone()).needs_only(&fewer));

        status.regions[0].nodes.pop();
        assert!(saying(status.clone()).needs_only(&fewer));
        assert!(!Catalog { has_spec: false, ..saying(status.clone()) }.needs_only(&fewer));
        assert!(!saying(AccountStatus { pending: vec!["moving".into()], ..status }).needs_only(&fewer));
        assert!(!Catalog::default().needs_only(&fewer));
    }

    #[test]
    fn a_region_is_needed_for_as_long_as_the_catalog_lists_it() {
        let mut status = settled(&Fixture::new(&["East", "West", "North", "South"]).instance().desired());
        let fewer = Fixture::new(&["East", "West", "North"]).instance().desired();
        status.regions[3].nodes.clear();
        assert!(!saying(status.clone()).needs_only(&fewer));
        status.regions.pop();
        assert!(saying(status).needs_only(&fewer));
    }
}
