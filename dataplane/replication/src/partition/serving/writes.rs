//! Runs clients' writes on the leader, once each, and answers them when their effects are committed.
//!
//! A refusal is committed too, as a proposal without effects: it may rest on a write that is still in flight, or come
//! from a replica that no longer leads. A script, or a write of much JSON, runs on another thread while its logical
//! partition is locked.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use orrery_engine::{Outcome, is_slow, write_if_brief};
use orrery_model::ConsistencyLevel::{BoundedStaleness, Eventual, Strong};
use orrery_model::error::substatus;
use orrery_model::request::Scope;
use orrery_model::{Epk, Error, Lsn, Reply, Request, Timestamp};
use orrery_store::log::{Cause, WriteId};
use orrery_store::{Result, conflicts};

use super::admission::{Admission, Mode, admit, needs_lease, throttle};
use super::held::{Held, HeldAnswers};
use super::hidden::HiddenWrites;
use crate::env::Env;
use crate::group::{Group, Ticket};
use crate::job::{Job, JobId};
use crate::message::{Answer, Caller, overloaded};
use crate::partition::conflicts::effects_of;
use crate::partition::ledger::{Ledger, job_context};
use crate::partition::shipping::Outbox;
use crate::tuning::millis;

const WAITING_MAX: usize = 8_192;
const WAIT_MAX: Duration = millis(2_000);
const CHANGING_LEADER: &str = "The partition is changing its leader.";
const BEHIND_ON_INDEXING: &str = "The partition is taking costly items faster than it can index them. Exclude large \
                                  arrays from the indexing policy, or simplify its computed properties.";
const INDEXING_RETRY_MS: u32 = 500;

#[derive(Default)]
pub struct Writes {
    waiting: VecDeque<Waiting>,
    /// The key of each is in `ledger.locked`, for as long as it is here.
    scripts: BTreeMap<Epk, Script>,
    /// In the order of their tickets.
    committing: VecDeque<(Ticket, Held)>,
    hidden: HiddenWrites,
}

struct Waiting {
    caller: Caller,
    request: Arc<Request>,
    key: Epk,
    arrived: Duration,
    /// It was refused on the strength of items that await a verdict, and runs again once they have it.
    awaits_verdict: bool,
}

struct Script {
    write: Waiting,
    /// What must still be so when it ends.
    precondition: (Mode, u32, u64),
    /// Its snapshot is taken once this is applied.
    ticket: Ticket,
    started: Option<(JobId, Timestamp)>,
}

fn precondition(mode: Mode, ledger: &Ledger) -> (Mode, u32, u64) {
    (mode, ledger.progress().fence, ledger.progress().rollbacks)
}

impl Writes {
    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty() || !self.scripts.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        !self.is_waiting() && self.committing.is_empty()
    }

    pub fn take(&mut self, env: &mut Env, caller: Caller, request: Arc<Request>) {
        let Scope::Key(key) = request.scope.clone() else {
            return env.answer(caller, Error::bad_request("This operation needs a whole partition key."));
        };
        if self.waiting.len() + self.committing.len() >= WAITING_MAX {
            return env.answer(caller, overloaded());
        }
        self.waiting.push_back(Waiting { caller, request, key, arrived: env.now, awaits_verdict: false });
    }

    pub fn run(&mut self, env: &mut Env, ledger: &mut Ledger, outbox: &Outbox, group: &Group) -> Result<()> {
        self.hidden.read_on(ledger)?;
        for write in std::mem::take(&mut self.waiting) {
            match self.admit(env, ledger, &write)? {
                Admission::Run(mode) => match throttle(env, ledger, outbox) {
                    Ok(()) => self.start(env, ledger, write, mode)?,
                    Err(error) => env.answer(write.caller, error),
                },
                Admission::Wait(_) if env.since(write.arrived) < WAIT_MAX => self.waiting.push_back(write),
                Admission::Wait(_) if !ledger.has_room_for_write() => env.answer(write.caller, overloaded()),
                Admission::Wait(BEHIND_ON_INDEXING) => {
                    let error = Error::throttled(substatus::REPLICATION_BEHIND, INDEXING_RETRY_MS, BEHIND_ON_INDEXING);
                    env.answer(write.caller, error);
                }
                Admission::Wait(reason) => env.answer(write.caller, Answer::retry(reason)),
                Admission::Answer(answer) => env.answer(write.caller, answer),
                Admission::RefuseAsLeader(error) => self.commit(env, ledger, write.caller, error.into(), None)?,
            }
        }
        for script in self.scripts.values_mut().filter(|script| script.started.is_none()) {
            if let Some(rules) = ledger.state().serving().cloned()
                && ledger.staging.is_applied(script.ticket)
                && env.has_room_for_job(ledger.partition)
            {
                let now = ledger.tick_clock(env.wall);
                let context = job_context(env, group, &rules, ledger.progress(), &ledger.ids, now);
                let job = Job::run_request(ledger.partition, context, script.write.request.clone());
                script.started = Some((env.start(job), now));
            }
        }
        let is_overdue =
            |_: &Epk, script: &mut Script| script.started.is_none() && env.since(script.write.arrived) > WAIT_MAX;
        for (key, script) in self.scripts.extract_if(.., is_overdue).collect::<Vec<_>>() {
            ledger.locked.remove(&key);
            env.answer(script.write.caller, Answer::retry("The node is busy with other scripts and queries."));
        }
        Ok(())
    }

    fn admit(&self, env: &mut Env, ledger: &mut Ledger, write: &Waiting) -> Result<Admission> {
        if !ledger.has_room_for_write() {
            return Ok(Admission::Wait("The partition is taking writes faster than it can commit them."));
        }
        if ledger.is_behind_on_indexing() {
            return Ok(Admission::Wait(BEHIND_ON_INDEXING));
        }
        if ledger.locked.contains(&write.key) {
            return Ok(Admission::Wait("A script is running on the logical partition."));
        }
        if write.awaits_verdict && ledger.awaits_verdict(&write.request.scope)? {
            return Ok(Admission::Wait(
                "A write of this region clashes with another's, and the verdict has not arrived.",
            ));
        }
        Ok(match admit(env, ledger, &write.request) {
            Admission::Run(_) if self.hidden.may_hold(ledger, &write.key) => {
                Admission::Wait("Earlier writes of this region to the logical partition are waiting for the hub.")
            }
            admission => admission,
        })
    }

    fn start(&mut self, env: &mut Env, ledger: &mut Ledger, write: Waiting, mode: Mode) -> Result<()> {
        let Request { scope, operation, .. } = &*write.request;
        if !is_slow(operation) {
            let now = ledger.tick_clock(env.wall);
            let outcome =
                ledger.with_engine(&env.catalog, now, |context, view| write_if_brief(context, view, scope, operation));
            if let Some(outcome) = outcome.transpose() {
                return self.apply(env, ledger, write, (mode, now), outcome);
            }
        }
        ledger.locked.insert(write.key.clone());
        let (precondition, ticket) = (precondition(mode, ledger), ledger.staging.ticket());
        self.scripts.insert(write.key.clone(), Script { write, precondition, ticket, started: None });
        Ok(())
    }

    pub fn awaits(&self, job: JobId) -> bool {
        self.scripts.values().any(|script| script.started.is_some_and(|(own, _)| own == job))
    }

    pub fn finish(&mut self, env: &mut Env, ledger: &mut Ledger, job: JobId, outcome: Result<Outcome>) -> Result<()> {
        let is_done = |_: &Epk, script: &mut Script| script.started.is_some_and(|(own, _)| own == job);
        let Some((key, Script { write, precondition: before, started: Some((_, now)), .. })) =
            self.scripts.extract_if(.., is_done).next()
        else {
            return Ok(());
        };
        ledger.locked.remove(&key);
        match admit(env, ledger, &write.request) {
            Admission::Run(mode) if precondition(mode, ledger) == before => {
                self.apply(env, ledger, write, (mode, now), outcome)
            }
            _ => {
                env.answer(write.caller, Answer::retry("The hub moved while the script ran."));
                Ok(())
            }
        }
    }

    fn apply(
        &mut self,
        env: &mut Env,
        ledger: &mut Ledger,
        write: Waiting,
        (mode, written): (Mode, Timestamp),
        outcome: Result<Outcome>,
    ) -> Result<()> {
        // The engine only reads, so a fault that it meets harms no other write.
        let Outcome { reply, changes, removed_conflicts } = match outcome {
            Ok(outcome) => outcome,
            Err(fault) => {
                env.answer_fault(write.caller, ledger.partition, &fault);
                ledger.fault = Some(fault);
                return Ok(());
            }
        };
        let (rules, needs_hub) = (ledger.rules()?, write.request.operation.needs_hub());
        let has_effects = !changes.is_empty() || !removed_conflicts.is_empty();
        if !has_effects {
            let shows_items = rules.level() > Eventual && reply.status != 400 && !needs_hub;
            if shows_items && ledger.awaits_verdict(&write.request.scope)? {
                self.waiting.push_back(Waiting { awaits_verdict: true, ..write });
                return Ok(());
            }
        } else if write.request.session.is_some() && ledger.awaits_procedure(&write.key, &changes)? {
            // The conflict may be this session's last write, which the procedure would then store over this one.
            self.waiting.push_back(Waiting { awaits_verdict: true, ..write });
            return Ok(());
        } else if mode == Mode::Tentative {
            ledger.write_tentatively(&write.key, written, changes)?;
        } else {
            let mut effects = effects_of(env, ledger, written, changes)?;
            effects.rows.extend(removed_conflicts.into_iter().map(|rid| (conflicts::row_key(rid).into(), None)));
            let mut cause = Cause::Resolution;
            if !needs_hub {
                let (origin, progress) = (ledger.region, ledger.progress_mut());
                progress.written += 1;
                if rules.control.terms.policy.multi_region_writes {
                    progress.last_mergeable = progress.written;
                }
                let id = WriteId { origin, sequence: progress.written };
                cause = Cause::Write { id, written, strong: rules.level() == Strong };
            }
            ledger.append(env.wall, cause, write.key.clone(), effects)?;
        }
        env.budgets.spend(&env.catalog, ledger.partition, reply.charge, env.now);
        self.commit(env, ledger, write.caller, reply, has_effects.then_some(write.key))
    }

    fn commit(
        &mut self,
        env: &Env,
        ledger: &mut Ledger,
        caller: Caller,
        reply: Reply,
        changed: Option<Epk>,
    ) -> Result<()> {
        let (rules, progress) = (ledger.rules()?, ledger.progress());
        let held = Held {
            caller,
            reply: Reply { session: Some(ledger.local().token()), ..reply },
            changed,
            stable: match rules.level() {
                Strong => progress.lsn,
                BoundedStaleness if ledger.local().is_hub(env) => rules.control.left_strong,
                _ => Lsn(0),
            },
            needs_lease: needs_lease(env, &rules),
            rollbacks: progress.rollbacks,
        };
        self.committing.push_back((ledger.ticket(), held));
        Ok(())
    }

    pub fn hand_on_committed(&mut self, env: &mut Env, ledger: &Ledger, held_answers: &mut HeldAnswers) {
        while let Some((_, held)) = self.committing.pop_front_if(|(ticket, _)| ledger.staging.is_applied(*ticket)) {
            held_answers.hold(env, ledger.local(), held);
        }
    }

    /// Sends back the writes that have not begun.
    pub fn turn_away(&mut self, env: &mut Env, ledger: &mut Ledger) {
        for (key, script) in self.scripts.extract_if(.., |_, script| script.started.is_none()) {
            ledger.locked.remove(&key);
            self.waiting.push_back(script.write);
        }
        for write in self.waiting.drain(..) {
            env.answer(write.caller, Answer::retry(CHANGING_LEADER));
        }
    }

    pub fn abandon(self, env: &mut Env, ledger: &Ledger) {
        for write in self.waiting.into_iter().chain(self.scripts.into_values().map(|script| script.write)) {
            env.answer(write.caller, Answer::retry(CHANGING_LEADER));
        }
        for (ticket, mut held) in self.committing {
            held.changed.take_if(|_| !ledger.staging.is_proposed(ticket));
            held.abandon(env, "The partition lost its leader.");
        }
    }
}
