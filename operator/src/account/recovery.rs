//! Follows `spec.recover`: reports what a recovery would do, and carries one out when its code is confirmed.
//!
//! A code names the missing members, and the same ones can go missing twice. So a `confirm` is answered once, and then
//! counts as spent for as long as it stays in the spec. Only a recovery that was cut short is tried again.

use std::collections::BTreeMap;

use orrery_admin::{AdminClient, Contact, Credentials, RecoveryError, plan_recovery, recover};
use orrery_crds::{RecoveryState, RecoveryStatus};
use orrery_model::recovery::Plan;

use super::pass::Pass;
use super::pod::Pod;
use super::record::SpentConfirm;
use crate::api::Event;
use crate::error::Result;
use crate::objects::Instance;

/// An account can have thousands of partitions, and its resource must stay small.
const SENTENCES_MAX: usize = 200;
const SPANNING_CAUTION: &str = "A node of another cluster counts as missing if this operator cannot reach it. Go on only \
                                if the missing nodes are stopped for good, and in this cluster alone.";

impl Pass<'_> {
    pub async fn follow_recover(&mut self, credentials: &Credentials) -> Result<Option<RecoveryStatus>> {
        let confirm = self.instance.spec.recover.as_ref().and_then(|recover| recover.confirm.as_ref());
        self.record.spent_confirm.take_if(|spent| Some(&spent.code) != confirm);
        self.save_record().await?;
        if self.instance.spec.recover.is_none() {
            return Ok(None);
        }
        let mut contacts = Vec::new();
        for (name, address) in addresses(&self.instance, &self.pods) {
            // A pod on a machine that has died still seems to run, but is no longer ready.
            let is_running = self.pods.iter().any(|pod| pod.name == name && pod.is_ready);
            contacts.push(Contact { node: AdminClient::new(&address, credentials)?, name, is_running });
        }

        if let Some(code) = confirm.filter(|_| self.record.spent_confirm.is_none()) {
            let refusal = match recover(&contacts, code).await {
                Ok(plan) => {
                    self.tell(Event::warning("Recovered", format!("{code}: {}", summary(&plan.missing, &plan.report))))
                        .await;
                    None
                }
                Err(error @ RecoveryError::CutShort(_)) => {
                    return Ok(Some(bare(RecoveryState::Recovering, error.to_string())));
                }
                Err(error) => Some(error.to_string()),
            };
            self.record.spent_confirm = Some(SpentConfirm { code: code.clone(), refusal });
            self.save_record().await?;
        }
        let plan = plan_recovery(&contacts).await;
        Ok(Some(describe(plan, self.record.spent_confirm.as_ref(), self.instance.spans_clusters())))
    }
}

/// Of the nodes that the spec names in any cluster, and of this cluster's pods that are leaving.
fn addresses(instance: &Instance<'_>, pods: &[Pod]) -> BTreeMap<String, String> {
    let mut addresses = BTreeMap::new();
    for group in instance.all_groups() {
        addresses.extend(group.node_names().map(|name| (name.clone(), instance.peer_address(&group, &name))));
    }
    addresses.extend(pods.iter().map(|pod| (pod.name.clone(), instance.local_address(&pod.name))));
    addresses
}

fn bare(state: RecoveryState, message: String) -> RecoveryStatus {
    RecoveryStatus { state, message, code: None, missing: Vec::new(), report: Vec::new(), may_lose_writes: None }
}

fn describe(
    plan: std::result::Result<Option<Plan>, RecoveryError>,
    spent: Option<&SpentConfirm>,
    spans_clusters: bool,
) -> RecoveryStatus {
    let mut status = match plan {
        Err(error) => bare(RecoveryState::Blocked, error.to_string()),
        Ok(None) if spent.is_some_and(|spent| spent.refusal.is_none()) => {
            return bare(RecoveryState::Recovered, "the missing members are given up: remove spec.recover".into());
        }
        Ok(None) => bare(RecoveryState::NotNeeded, "every group has a quorum among the nodes that answer".into()),
        Ok(Some(Plan { code, missing, mut report, may_lose_writes, .. })) => {
            if report.len() > SENTENCES_MAX {
                // What is left out must not be the worst of it.
                report.sort_by_key(|sentence| (!sentence.contains("LOST"), sentence.contains("No acknowledged write")));
                let more = report.split_off(SENTENCES_MAX).len();
                report.push(format!("{more} more partitions are recovered, and fare no worse."));
            }
            report.extend(spans_clusters.then(|| SPANNING_CAUTION.to_owned()));
            RecoveryStatus {
                state: RecoveryState::AwaitingConfirmation,
                message: format!("to give up the missing members for good, set spec.recover.confirm to {code}"),
                code: Some(code),
                missing,
                report,
                may_lose_writes: Some(may_lose_writes),
            }
        }
    };
    if let Some(SpentConfirm { code, refusal }) = spent {
        let fate = refusal.as_ref().map_or("was carried out".into(), |refusal| format!("was refused ({refusal})"));
        status.message += &format!("; {code} {fate}, and counts again only after confirm has been removed");
    }
    status
}

fn summary(missing: &[String], report: &[String]) -> String {
    let missing = if missing.is_empty() { "no node".into() } else { missing.join(", ") };
    format!("Missing: {missing}. {}", report.join(" "))
}

/// The recovery itself is told as it happens, since a pass may end before it writes the status.
pub fn event(old: Option<&RecoveryStatus>, new: Option<&RecoveryStatus>) -> Option<Event> {
    let new = new.filter(|new| old.is_none_or(|old| old.message != new.message))?;
    match new.state {
        RecoveryState::Recovered => None,
        RecoveryState::NotNeeded => Some(Event::normal("NothingToRecover", &new.message)),
        RecoveryState::Blocked | RecoveryState::Recovering => Some(Event::warning("RecoveryBlocked", &new.message)),
        RecoveryState::AwaitingConfirmation => {
            Some(Event::warning("RecoveryPlanned", format!("{}. {}", new.message, summary(&new.missing, &new.report))))
        }
    }
}

#[cfg(test)]
mod tests {
    use orrery_model::account::CatalogId;
    use orrery_model::recovery::{GiveUp, Order};

    use super::*;
    use crate::account::rollout::tests::ready_pods;
    use crate::objects::tests::Fixture;

    fn plan(report: Vec<String>) -> Plan {
        Plan {
            code: "give-up-1".into(),
            survivors: Vec::new(),
            missing: vec!["shop-east-3".into()],
            report,
            may_lose_writes: true,
            loses_partitions: false,
            awaits_split: false,
            fence: Order::Fence { catalog: CatalogId(1), members: [3].into() },
            forces: Vec::new(),
            give_up: GiveUp::default(),
        }
    }

    #[test]
    fn nodes_that_are_leaving_and_those_of_other_clusters_are_asked_too() {
        let mut account = Fixture::spanning("east");
        let pods = ready_pods(&account.instance());
        account.spec.nodes_per_region = 1;
        let instance = account.instance();
        let addresses = addresses(&instance, &pods);
        assert_eq!(addresses["shop-east-3"], instance.local_address("shop-east-3"));
        assert_eq!(addresses["shop-west-0"], instance.desired().regions[1].nodes[0].address);
    }

    #[test]
    fn a_report_is_told_once_and_says_when_its_code_is_spent() {
        let planned = describe(Ok(Some(plan(vec!["It is lost.".into()]))), None, false);
        let told = event(None, Some(&planned)).unwrap();
        assert!(told.note.ends_with("confirm to give-up-1. Missing: shop-east-3. It is lost."), "{}", told.note);
        assert_eq!(event(Some(&planned), Some(&planned)), None);

        let spent = SpentConfirm { code: "give-up-1".into(), refusal: None };
        assert_eq!(describe(Ok(None), Some(&spent), false).state, RecoveryState::Recovered);
        let again = describe(Ok(Some(plan(Vec::new()))), Some(&spent), true);
        assert!(again.message.ends_with("counts again only after confirm has been removed"), "{}", again.message);
        assert_eq!(again.report, [SPANNING_CAUTION]);
    }

    #[test]
    fn a_long_report_is_shortened_but_keeps_its_losses() {
        let mut report = vec!["No acknowledged write is lost.".to_owned(); 1000];
        report.push("ALL ITS ITEMS ARE LOST.".into());
        let status = describe(Ok(Some(plan(report))), None, false);
        assert_eq!((status.report.len(), &*status.report[0]), (SENTENCES_MAX + 1, "ALL ITS ITEMS ARE LOST."));
    }
}
