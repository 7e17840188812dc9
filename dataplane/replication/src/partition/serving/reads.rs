//! Reads, which any replica serves from its own rows once those are good enough for the level that was asked.
//!
//! | Level | Waits for |
//! |---|---|
//! | Eventual | nothing |
//! | ConsistentPrefix | no write in its scope awaiting its verdict |
//! | Session | that, and its token |
//! | BoundedStaleness | that, a barrier, the lease, and a view younger than T |
//! | Strong | a barrier and the lease; then its answer waits until what it shows is stable |

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use orrery_engine::is_slow;
use orrery_model::ConsistencyLevel::{BoundedStaleness, ConsistentPrefix, Session, Strong};
use orrery_model::item::IdGenerator;
use orrery_model::{Error, Lsn, Operation, PartitionId, RegionId, Reply, Request};
use orrery_store::{Result, StoreError, View};
use serde_json::json;

use super::freshness::Freshness;
use super::held::{Held, HeldAnswers, Unstable};
use crate::env::Env;
use crate::group::{BarrierTicket, Group};
use crate::job::{Job, JobId};
use crate::message::{Answer, Caller, foreign_token, overloaded};
use crate::partition::ledger::{context, job_context};
use crate::partition::local::{LocalPartition, Reach};
use crate::state::{Progress, Rules};
use crate::tuning::millis;

const WAITING_MAX: usize = 8_192;
/// A follower that is behind a token usually catches up sooner than this, and is spared the barrier.
const BARRIER_AFTER: Duration = millis(10);
const REFER_AFTER: Duration = millis(50);
/// Then another replica may do better.
const RETRY_AFTER: Duration = millis(400);

#[derive(Default)]
pub struct Reads {
    waiting: Vec<Read>,
    running: BTreeMap<JobId, (Held, bool)>,
    /// What a read has met. The replica acts on it.
    pub fault: Option<StoreError>,
}

struct Read {
    caller: Caller,
    request: Arc<Request>,
    arrived: Duration,
    barrier: Option<BarrierTicket>,
    /// How far the log had come when the read first had all that its level asks for.
    fresh_at: Option<Lsn>,
    is_token_waived: bool,
}

/// The replica, as reads use it.
pub struct Reader<'a> {
    pub local: LocalPartition<'a>,
    pub group: &'a mut Group,
    pub freshness: &'a Freshness,
    pub unstable: &'a Unstable,
    pub held_answers: &'a mut HeldAnswers,
    pub ids: &'a IdGenerator,
}

enum Obstacle {
    /// This replica, or another of its region, may soon get over it.
    Local(&'static str),
    /// Another region need not have it.
    Regional(RegionId, &'static str),
    Refusal(Error),
}

impl Reads {
    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn take(&mut self, env: &mut Env, reader: &mut Reader<'_>, caller: Caller, request: Arc<Request>) {
        if self.waiting.len() + reader.held_answers.len() >= WAITING_MAX {
            return env.answer(caller, overloaded());
        }
        let barrier = (request.level >= BoundedStaleness).then(|| reader.group.request_barrier());
        self.attempt(
            env,
            reader,
            Read { caller, request, arrived: env.now, barrier, fresh_at: None, is_token_waived: false },
        );
    }

    pub fn step(&mut self, env: &mut Env, reader: &mut Reader<'_>) {
        std::mem::take(&mut self.waiting).into_iter().for_each(|read| self.attempt(env, reader, read));
    }

    /// A read changes nothing, so a fault that it meets harms no other.
    fn attempt(&mut self, env: &mut Env, reader: &mut Reader<'_>, read: Read) {
        let caller = read.caller;
        if let Err(fault) = self.advance(env, reader, read) {
            env.answer_fault(caller, reader.local.partition, &fault);
            self.fault = Some(fault);
        }
    }

    pub fn fail(&mut self, env: &mut Env, partition: PartitionId, job: JobId, fault: StoreError) {
        self.running.remove(&job).into_iter().for_each(|(held, _)| env.answer_fault(held.caller, partition, &fault));
        self.fault = Some(fault);
    }

    fn advance(&mut self, env: &mut Env, reader: &mut Reader<'_>, mut read: Read) -> Result<()> {
        let Some(obstacle) = examine(env, reader, &mut read)? else { return self.run(env, reader, read) };
        let (local, waited) = (reader.local, env.since(read.arrived));
        let answer = match obstacle {
            Obstacle::Refusal(error) => error.into(),
            Obstacle::Regional(region, reason) if region != local.region && waited >= REFER_AFTER => {
                // The other region must show this one's tentative writes, and under BoundedStaleness all that it has.
                let merges = local.state.serving().is_some_and(|rules| rules.control.terms.merges);
                let at_least = (merges || read.request.level == BoundedStaleness).then(|| local.token());
                Answer::Elsewhere { region, at_least, error: Error::unavailable(reason) }
            }
            Obstacle::Local(reason) | Obstacle::Regional(_, reason) if waited >= RETRY_AFTER => {
                Answer::Retry { leader: reader.group.leader(), error: Error::unavailable(reason) }
            }
            _ => {
                self.waiting.push(read);
                return Ok(());
            }
        };
        env.answer(read.caller, answer);
        Ok(())
    }

    fn run(&mut self, env: &mut Env, reader: &mut Reader<'_>, read: Read) -> Result<()> {
        let (Read { caller, request, is_token_waived, .. }, local) = (read, reader.local);
        let progress = &local.state.progress;
        let is_doubled = request.level >= BoundedStaleness;
        let held = Held {
            caller,
            reply: Reply { session: Some(local.token()), is_token_waived, ..Reply::default() },
            changed: None,
            stable: if request.level == Strong { reader.unstable.last_change(local.state, &request) } else { Lsn(0) },
            needs_lease: false,
            rollbacks: progress.rollbacks,
        };
        let Some(rules) = &local.state.rules else { return Ok(()) };
        if request.operation == Operation::Position {
            conclude(env, reader, (held, is_doubled), usage(rules, progress, &**reader.group.view())?);
        } else if is_slow(&request.operation) {
            let context = job_context(env, reader.group, rules, progress, reader.ids, env.wall);
            self.running.insert(env.start(Job::run_request(local.partition, context, request)), (held, is_doubled));
        } else {
            let context = context(rules, progress, &env.catalog, reader.ids, env.wall);
            let outcome = orrery_engine::run(&context, &**reader.group.view(), &request.scope, &request.operation)?;
            conclude(env, reader, (held, is_doubled), outcome.reply);
        }
        Ok(())
    }

    pub fn awaits(&self, job: JobId) -> bool {
        self.running.contains_key(&job)
    }

    pub fn finish(&mut self, env: &mut Env, reader: &mut Reader<'_>, job: JobId, reply: Reply) {
        if let Some(running) = self.running.remove(&job) {
            conclude(env, reader, running, reply);
        }
    }

    /// Sends back the reads that have not begun.
    pub fn turn_away(&mut self, env: &mut Env, reason: &str) {
        self.waiting.drain(..).for_each(|read| env.answer(read.caller, Answer::retry(reason)));
    }

    pub fn abandon(self, env: &mut Env) {
        let running = self.running.into_values().map(|(held, _)| held.caller);
        for caller in self.waiting.into_iter().map(|read| read.caller).chain(running) {
            env.answer(caller, Answer::retry("The replica has been removed."));
        }
    }
}

/// Whether it could show a version that a verdict will replace.
pub(super) fn shows_items(operation: &Operation) -> bool {
    matches!(
        operation,
        Operation::Item { .. } | Operation::ItemByRid { .. } | Operation::List(_) | Operation::Query { .. }
    )
}

fn usage(rules: &Rules, progress: &Progress, view: &dyn View) -> Result<Reply> {
    let is_indexing = !rules.derived.index().earlier(view)?.is_empty();
    let body =
        json!({ "items": progress.counts.items, "bytes": progress.counts.item_bytes, "isIndexing": is_indexing });
    Ok(Reply::new(200, body.to_string()))
}

fn conclude(env: &mut Env, reader: &mut Reader<'_>, (mut held, is_doubled): (Held, bool), reply: Reply) {
    let charge = reply.charge << u32::from(is_doubled);
    env.budgets.spend(&env.catalog, reader.local.partition, charge, env.now);
    held.reply = Reply { charge, session: held.reply.session, is_token_waived: held.reply.is_token_waived, ..reply };
    reader.held_answers.hold(env, reader.local, held);
}

fn examine(env: &mut Env, reader: &mut Reader<'_>, read: &mut Read) -> Result<Option<Obstacle>> {
    let (local, hub) = (reader.local, reader.local.hub(env));
    let Request { level, scope, operation, .. } = &*read.request;
    if *level >= BoundedStaleness && !read.barrier.is_some_and(|barrier| reader.group.has_passed(barrier)) {
        return Ok(Some(Obstacle::Local("The partition has no quorum in this region.")));
    }
    if reader.group.is_resuming_alone() {
        return Ok(Some(Obstacle::Local("The replica is starting.")));
    }
    if local.state.serving().is_none() {
        return Ok(Some(Obstacle::Regional(hub, "This region's copy of the partition is catching up.")));
    }
    if let Some(obstacle) = (*level >= BoundedStaleness).then(|| check_bounds(env, reader, &read.request)).flatten() {
        return Ok(Some(obstacle));
    }
    if let Some(token) = read.request.session.as_ref().filter(|_| *level >= Session) {
        let obstacle = match local.reach(env, token) {
            Reach::Reached => None,
            Reach::Waived => {
                read.is_token_waived = true;
                None
            }
            Reach::Behind(region) => {
                Some(Obstacle::Regional(region, "No region that has the session's writes can be reached."))
            }
            Reach::Beyond if reader.group.may_have_lost() => {
                Some(Obstacle::Local("This region's disks have gone back in time, and it is catching up."))
            }
            Reach::Beyond => Some(Obstacle::Refusal(foreign_token())),
        };
        if obstacle.is_some() {
            if read.barrier.is_none() && env.since(read.arrived) >= BARRIER_AFTER {
                read.barrier = Some(reader.group.request_barrier());
            }
            let is_newest = read.barrier.is_some_and(|barrier| reader.group.has_passed(barrier));
            return Ok(if is_newest {
                obstacle
            } else {
                Some(Obstacle::Local("The replica has not reached the session token."))
            });
        }
    }
    let since = *read.fresh_at.get_or_insert(local.state.progress.lsn);
    if shows_items(operation)
        && *level >= ConsistentPrefix
        && local.awaits_verdict(&**reader.group.view(), scope, since)?
    {
        let reason = "A write of this region clashes with another's, and the hub's verdict has not arrived.";
        return Ok(Some(Obstacle::Regional(hub, reason)));
    }
    Ok((is_slow(operation) && !env.has_room_for_job(local.partition))
        .then_some(Obstacle::Local("The node is busy with other queries of this container.")))
}

/// For the two levels that make promises about other regions.
fn check_bounds(env: &Env, reader: &Reader<'_>, request: &Request) -> Option<Obstacle> {
    let (local, hub) = (reader.local, reader.local.hub(env));
    let rules = local.state.serving().filter(|rules| rules.spans_regions())?;
    let reason = if rules.level() < request.level {
        "The account is changing its consistency level."
    } else if reader.group.may_have_lost() {
        "This region's disks have gone back in time, and it is catching up."
    } else if !local.holds_lease(env) {
        "This region is offline or cannot reach the catalog, so it cannot tell how far behind it is."
    } else if rules.level() == Strong {
        return None;
    } else if !local.state.is_in_epoch(env.catalog.epoch()) {
        "The hub is moving to another region."
    } else if !reader.freshness.is_within_bound(env, local) {
        "This region may be further behind a write region than bounded staleness allows."
    } else {
        return None;
    };
    Some(Obstacle::Regional(hub, reason))
}
