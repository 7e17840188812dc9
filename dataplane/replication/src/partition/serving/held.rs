//! Answers that are ready but may not leave yet: under Strong until every member has what they show, and from a hub
//! that could be replaced until it is seen to hold its lease. They outlive a change of leader.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use orrery_model::request::Scope;
use orrery_model::{ConsistencyLevel, Epk, EpkRange, Error, Lsn, Operation, Reply, Request};
use orrery_store::{KeyReader, Result, Table};

use crate::env::Env;
use crate::group::Changes;
use crate::message::{Answer, Caller};
use crate::partition::local::LocalPartition;
use crate::state::State;
use crate::tuning::millis;

/// Long enough for the catalog to drop a region that is down.
const WRITE_PATIENCE: Duration = millis(8_500);
const READ_PATIENCE: Duration = millis(1_000);
const UNSTABLE_KEYS_MAX: usize = 16_384;

pub struct Held {
    pub caller: Caller,
    pub reply: Reply,
    /// The logical partition that it has changed, if any.
    pub changed: Option<Epk>,
    /// What must be stable first.
    pub stable: Lsn,
    pub needs_lease: bool,
    /// The count when the answer was made.
    pub rollbacks: u64,
}

#[derive(Default)]
pub struct HeldAnswers(Vec<(Held, Duration)>);

impl Held {
    fn is_free(&self, env: &Env, local: LocalPartition<'_>) -> bool {
        local.state.progress.stable >= self.stable && (!self.needs_lease || local.holds_lease(env))
    }

    fn deliver(self, env: &mut Env) {
        env.answer(
            self.caller,
            if self.reply.is_token_waived { Answer::Waived(self.reply) } else { Answer::Done(self.reply) },
        );
    }

    pub fn abandon(self, env: &mut Env, reason: &str) {
        let unknown = || Error::unknown_outcome(format!("{reason} The write may or may not have been applied.")).into();
        env.answer(self.caller, if self.changed.is_some() { unknown() } else { Answer::retry(reason) });
    }
}

impl HeldAnswers {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn hold(&mut self, env: &mut Env, local: LocalPartition<'_>, held: Held) {
        if held.rollbacks == local.state.progress.rollbacks && held.is_free(env, local) {
            held.deliver(env);
        } else {
            self.0.push((held, env.now));
        }
    }

    pub fn release(&mut self, env: &mut Env, local: LocalPartition<'_>) {
        for (held, since) in std::mem::take(&mut self.0) {
            let patience = if held.changed.is_some() { WRITE_PATIENCE } else { READ_PATIENCE };
            if held.rollbacks != local.state.progress.rollbacks {
                held.abandon(env, "The hub has moved to another region.");
            } else if held.is_free(env, local) {
                held.deliver(env);
            } else if env.since(since) <= patience {
                self.0.push((held, since));
            } else if local.state.progress.stable < held.stable {
                held.abandon(env, "A region that is online does not answer, and Strong consistency waits for it.");
            } else {
                held.abandon(env, "This region has lost its lease as the hub.");
            }
        }
    }

    pub fn take_writes_to(&mut self, keys: &EpkRange) -> HeldAnswers {
        HeldAnswers(
            self.0.extract_if(.., |(held, _)| held.changed.as_ref().is_some_and(|key| keys.contains(key))).collect(),
        )
    }

    pub fn abandon(self, env: &mut Env) {
        self.0.into_iter().for_each(|(held, _)| held.abandon(env, "The replica has been removed."));
    }
}

/// The logical partitions with a change that some member may lack, so that a Strong read of any other waits for
/// nothing.
#[derive(Default)]
pub struct Unstable {
    /// No change up to here has been tracked.
    untracked: Lsn,
    keys: BTreeMap<Epk, Lsn>,
    order: VecDeque<(Lsn, Epk)>,
}

impl Unstable {
    /// `state` already includes the changes.
    pub fn follow(&mut self, state: &State, changes: &Changes, was_rolled_back: bool) -> Result<()> {
        let (lsn, stable) = (state.progress.lsn, state.progress.stable);
        let is_strong = state.serving().is_some_and(|rules| rules.level() == ConsistencyLevel::Strong);
        if !is_strong || stable == lsn || changes.replaced || was_rolled_back || self.order.len() > UNSTABLE_KEYS_MAX {
            *self = Unstable { untracked: lsn, ..Unstable::default() };
            return Ok(());
        }
        for (row_key, _) in changes.rows().filter(|(row_key, _)| Table::Item.holds(row_key)) {
            let key = KeyReader::new(row_key).epk()?;
            if self.keys.insert(key.clone(), lsn) != Some(lsn) {
                self.order.push_back((lsn, key));
            }
        }
        while let Some((changed, key)) = self.order.pop_front_if(|(changed, _)| *changed <= stable) {
            if self.keys.get(&key) == Some(&changed) {
                self.keys.remove(&key);
            }
        }
        Ok(())
    }

    /// No change that the request can see lies beyond this.
    pub fn last_change(&self, state: &State, request: &Request) -> Lsn {
        let reads_conflicts = matches!(request.operation, Operation::ListConflicts(_) | Operation::ReadConflict { .. });
        match &request.scope {
            Scope::Key(key) if !reads_conflicts => self.keys.get(key).copied().unwrap_or(self.untracked),
            _ => state.progress.lsn,
        }
    }
}
