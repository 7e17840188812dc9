//! What `dev` does in the operator's place: founds the catalog, hands it the desired state, and hears how it fares.

use std::time::{Duration, Instant};

use anyhow::bail;
use futures::stream::{self, FuturesUnordered, StreamExt};
use orrery_admin::desired::declared_container;
use orrery_admin::{AdminClient, AdminError, Bootstrap, bootstrap};
use orrery_command::Failure;
use orrery_crds::{Container, DeletionPolicy};
use orrery_model::account::Desire;
use orrery_model::status::AccountStatus;

use crate::control::ProcessState;
use crate::fleet::Part;
use crate::resources::{container_name, link};
use crate::supervisor::{State, Supervisor};

/// While the user waits for `ready`, and afterwards.
const EAGER_INTERVAL: Duration = Duration::from_millis(20);
const WATCH_INTERVAL: Duration = Duration::from_millis(300);
/// Status costs the catalog's leader some work for each partition, which would be most of an idle account's.
const CALM_PAUSE_PER_PARTITION: Duration = Duration::from_millis(3);
/// How long one node has to answer before the next is asked as well.
const HEDGE_DELAY: Duration = Duration::from_millis(100);
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_DELAY: Duration = Duration::from_millis(100);
const CONTAINERS_AT_ONCE: usize = 16;

/// Why a desire was not granted.
enum Setback {
    /// Asking again will not help.
    Refused(String),
    Delayed(String),
}

impl Supervisor {
    pub async fn watch_catalog(&self) {
        loop {
            self.refresh_status().await;
            let asked = Instant::now();
            loop {
                let step = if self.state().ready { WATCH_INTERVAL } else { EAGER_INTERVAL };
                tokio::time::sleep(step).await;
                if asked.elapsed() >= self.state().calm_pause() {
                    break;
                }
            }
        }
    }

    /// Any node passes the question on to the catalog's leader if it can, so one after another is asked until one has.
    pub async fn refresh_status(&self) {
        let ask = |(turn, (name, client)): (u32, (String, AdminClient))| async move {
            tokio::time::sleep(HEDGE_DELAY * turn).await;
            (name, client.with_timeout(STATUS_TIMEOUT).status().await)
        };
        let mut answers: FuturesUnordered<_> = (0..).zip(self.state().informants()).map(ask).collect();
        let mut best: Option<(String, AccountStatus)> = None;
        let mut warnings = Vec::new();
        while let Some((name, answer)) = answers.next().await {
            let Ok(status) = answer else { continue };
            // A node that cannot open its store has no copy of the catalog, only a warning.
            if status.name.is_empty() {
                warnings.extend(status.warnings);
                continue;
            }
            let authoritative = status.authoritative;
            if authoritative || best.as_ref().is_none_or(|(_, best)| age(&status) > age(best)) {
                best = Some((name, status));
            }
            if authoritative {
                break;
            }
        }
        warnings.extend(best.iter().flat_map(|(_, status)| status.warnings.iter().cloned()));
        self.update(|state| {
            state.node_warnings = warnings;
            state.hear(best);
        });
    }

    /// Returns only if the account cannot start.
    pub async fn reconcile(&self) -> anyhow::Error {
        if let Err(error) = self.found().await {
            return error;
        }
        loop {
            if let Err(error) = self.apply().await {
                return error;
            }
            let dismissed = self.state().decommission();
            if let Err(error) = dismissed.and(self.restart_outdated().await) {
                self.output.complain(format_args!("{error:#}"));
            }
            self.change(WATCH_INTERVAL).await;
        }
    }

    /// Goes on until the catalog has a leader, since an earlier run may have ended with only some founders told.
    async fn found(&self) -> anyhow::Result<()> {
        while !self.state().status.authoritative {
            let desired = self.state().desired();
            let (reason, passes) = match bootstrap(&desired, &self.credentials, &*self.folder).await? {
                Bootstrap::Founded(_) => ("the catalog has no leader yet".to_owned(), 50),
                Bootstrap::Waiting(reason) => (reason, 1),
                Bootstrap::Foreign(reason) if self.state().fleet.members.len() > 1 => (reason, 50),
                Bootstrap::Lost(reason) | Bootstrap::Foreign(reason) => {
                    bail!("{}: {reason}", self.folder.path().display())
                }
            };
            self.state().held_up = Some(reason);
            for _ in 0..passes {
                if !self.state().status.authoritative {
                    tokio::time::sleep(EAGER_INTERVAL).await;
                }
            }
        }
        Ok(())
    }

    /// Hands the catalog the newest generation, unless it has it. A refusal is an error only before `ready`.
    async fn apply(&self) -> anyhow::Result<()> {
        loop {
            let generation = self.state().saved.generation;
            if self.state().applied == generation {
                return Ok(());
            }
            match self.hand_over().await {
                Ok(refusals) if !refusals.is_empty() && !self.state().ready => {
                    bail!(Failure::Invalid(refusals.join("\n")))
                }
                Ok(refusals) => {
                    // So that nobody takes a status from before the change for the state after it.
                    self.refresh_status().await;
                    refusals.iter().for_each(|refusal| self.output.complain(refusal));
                    if refusals.is_empty() && self.state().ready {
                        self.output.say(format_args!(
                            "applied: generation {generation}; `orrery status` shows what is pending"
                        ));
                    }
                    self.update(|state| (state.applied, state.held_up, state.refusals) = (generation, None, refusals));
                }
                Err(reason) => {
                    self.state().held_up = Some(reason);
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }

    /// Gives what was refused, or why it must all be tried again.
    async fn hand_over(&self) -> Result<Vec<String>, String> {
        let (account, wanted, known) = {
            let state = self.state();
            (state.desired(), state.resources.containers.clone(), state.saved.containers.clone())
        };
        let mut refusals = Vec::new();
        let mut granted = |subject: String, outcome| match outcome {
            Ok(()) => Ok(true),
            Err(Setback::Delayed(reason)) => Err(format!("{subject}: {reason}")),
            Err(Setback::Refused(reason)) => {
                refusals.push(format!("{subject}: {reason}"));
                Ok(false)
            }
        };
        granted(format!("CosmosAccount {}", account.name), self.desire(Desire::Account(account)).await)?;

        let subject = |container: &Container| format!("Container {}", container_name(container));
        for old in known.iter().filter(|old| wanted.iter().all(|container| link(container) != link(old))) {
            // Only an edit deletes. A container that is missing at the start may be in a file that was forgotten.
            if old.spec.deletion_policy == DeletionPolicy::Delete && self.state().ready {
                let deletion = Desire::DeleteContainer { database: old.spec.database.clone(), container: old.id() };
                if granted(subject(old), self.desire(deletion).await)? {
                    self.output.say(format_args!("deleted: {} and its items", link(old)));
                }
            } else {
                self.output
                    .say(format_args!("kept: {} and its items, though the files no longer describe it", link(old)));
            }
            self.state().saved.containers.retain(|container| link(container) != link(old));
        }

        let declare = |container| self.desire(Desire::Container(Box::new(declared_container(container))));
        let outcomes: Vec<_> = stream::iter(&wanted).map(declare).buffered(CONTAINERS_AT_ONCE).collect().await;
        for (container, outcome) in wanted.iter().zip(outcomes) {
            if granted(subject(container), outcome)? {
                let known = &mut self.state().saved.containers;
                known.retain(|old| link(old) != link(container));
                known.push(container.clone());
            }
        }
        self.folder.save(&self.state().saved).map_err(|error| format!("{error:#}"))?;
        Ok(refusals)
    }

    async fn desire(&self, desire: Desire) -> Result<(), Setback> {
        let informant = self.state().informants().into_iter().next();
        let (_, client) = informant.ok_or_else(|| Setback::Delayed("no node is running".into()))?;
        client.desire(&desire).await.map_err(|error| match error {
            AdminError::Refused(error) if error.status < 500 && ![408, 429].contains(&error.status) => {
                Setback::Refused(error.message)
            }
            other => Setback::Delayed(other.to_string()),
        })
    }

    /// Restarts one node whose settings have changed, and only while the others can do without it.
    async fn restart_outdated(&self) -> anyhow::Result<()> {
        let outdated = {
            let state = self.state();
            let member = state.fleet.outdated().filter(|_| state.is_settled());
            member.map(|member| ([member.name.clone()], member.admin.clone()))
        };
        let Some((names, admin)) = outdated else { return Ok(()) };
        let _ = admin.with_timeout(STATUS_TIMEOUT).retire().await;
        self.output.say(format_args!("restarting {} with its new settings", names[0]));
        self.update(|state| {
            state.fleet.stop(&names, Part::Whole);
            state.fleet.start(&names, Part::Whole)
        })
    }
}

/// Orders copies of the catalog.
fn age(status: &AccountStatus) -> (u32, i64) {
    (status.epoch, status.generation)
}

impl State {
    /// How long status may go unasked. Zero while anything is amiss or under way.
    fn calm_pause(&self) -> Duration {
        let is_calm = self.ready
            && self.applied == self.saved.generation
            && self.faults.describe().is_empty()
            && self.status.pending.is_empty()
            && self.fleet.members.iter().all(|member| member.state() == ProcessState::Running);
        let partitions = self.status.containers.iter().map(|container| container.partitions).sum::<u32>();
        CALM_PAUSE_PER_PARTITION * partitions * u32::from(is_calm)
    }

    /// The nodes worth asking: the one that last reached the leader, and then one of each region before a second of any.
    pub fn informants(&self) -> Vec<(String, AdminClient)> {
        let awake = |state| matches!(state, ProcessState::Running | ProcessState::Starting);
        let mut members: Vec<_> = self.fleet.members.iter().filter(|member| awake(member.state())).collect();
        members.sort_by_key(|member| (member.name != self.informant, member.leaving, member.ordinal()));
        members.into_iter().map(|member| (member.name.clone(), member.admin.clone())).collect()
    }

    fn hear(&mut self, answer: Option<(String, AccountStatus)>) {
        let Some((informant, status)) = answer else {
            self.status.authoritative = false;
            return;
        };
        // Two questions can be under way at once, and a node that is cut off answers from an old copy.
        if age(&status) < age(&self.status) {
            self.status.authoritative &= status.authoritative;
            return;
        }
        if status.hub != self.status.hub && !self.status.hub.is_empty() {
            self.output.say(format_args!("failover: the hub is now {}, in epoch {}", status.hub, status.epoch));
            self.former_hubs.insert(self.status.hub.clone());
        }
        (self.informant, self.status) = (informant, status);
    }
}
