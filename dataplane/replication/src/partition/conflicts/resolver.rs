//! Runs the container's procedure on the conflicts that wait for it.
//!
//! A verdict only files the conflict, so the log never waits for a script. The procedure runs later, on a snapshot and
//! on another thread, and what it did is logged if its logical partition has not changed meanwhile. If it has, the
//! procedure runs again while that one logical partition is locked.

use std::collections::BTreeSet;

use bytes::Bytes;
use orrery_engine::Resolution;
use orrery_model::request::Scope;
use orrery_model::{Conflict, Epk, Timestamp};
use orrery_store::log::Cause;
use orrery_store::{KeyReader, Result, Table, codec, conflicts};

use super::tombstone::effects_of;
use super::verdict::unresolved_key;
use crate::api::{ConflictOutcome, Event};
use crate::env::Env;
use crate::group::{Group, Ticket};
use crate::job::{ConflictCase, Job, JobId};
use crate::partition::ledger::{Ledger, job_context, next_rows};

#[derive(Default)]
pub struct Resolver {
    /// The logical partitions take turns, so that one whose procedure always runs out of time delays the rest but once.
    cursor: Bytes,
    run: Option<Run>,
    contended: BTreeSet<Epk>,
}

struct Run {
    cases: Vec<ConflictCase>,
    locks: bool,
    /// The snapshot is taken once this is applied.
    ticket: Ticket,
    started: Option<(JobId, Timestamp)>,
}

impl Resolver {
    /// Drops the run that is under way, and lets go of what it held.
    pub fn stop(&mut self, ledger: &mut Ledger) {
        ledger.watched.clear();
        for (key, _) in self.run.take().filter(|run| run.locks).into_iter().flat_map(|run| run.cases) {
            ledger.locked.remove(&key);
        }
    }

    pub fn step(&mut self, env: &mut Env, ledger: &mut Ledger, group: &Group) -> Result<()> {
        if self.run.is_none() && ledger.progress().counts.unresolved > 0 && ledger.has_room() {
            self.run = self.choose(ledger)?;
        }
        if let Some(run) = self.run.as_mut().filter(|run| run.started.is_none())
            && ledger.staging.is_applied(run.ticket)
            && env.has_room_for_job(ledger.partition)
        {
            let now = ledger.tick_clock(env.wall);
            let context = job_context(env, group, &ledger.rules()?, ledger.progress(), &ledger.ids, now);
            run.started = Some((env.start(Job::resolve(ledger.partition, context, run.cases.clone())), now));
        }
        Ok(())
    }

    fn choose(&mut self, ledger: &mut Ledger) -> Result<Option<Run>> {
        let contended = self.contended.pop_first();
        let own = Table::Unresolved.scope(&Scope::Range(ledger.keys.clone()));
        let range = match &contended {
            Some(key) => Table::Unresolved.key().epk(key).range(),
            None => own.clone().starting_at(self.cursor.clone()),
        };
        let mut rows = next_rows(&ledger.rows(), &range)?;
        if rows.is_empty() && contended.is_none() {
            rows = next_rows(&ledger.rows(), &own)?;
        }
        let mut cases: Vec<ConflictCase> = Vec::new();
        for (row_key, value) in rows {
            let key = KeyReader::new(&row_key).epk()?;
            match cases.last_mut() {
                Some((last, conflicts)) if *last == key => conflicts.push(codec::decode(&value)?),
                _ if ledger.locked.contains(&key) => self.cursor = after(&key),
                _ => cases.push((key, vec![codec::decode(&value)?])),
            }
        }
        ledger.watched = cases.iter().map(|(key, _)| (key.clone(), false)).collect();
        ledger.locked.extend(contended.clone().filter(|_| !cases.is_empty()));
        let ticket = ledger.staging.ticket();
        Ok((!cases.is_empty()).then_some(Run { cases, locks: contended.is_some(), ticket, started: None }))
    }

    /// There is a resolution for each of the first cases.
    pub fn finish(&mut self, env: &Env, ledger: &mut Ledger, job: JobId, resolutions: Vec<Resolution>) -> Result<()> {
        let run = self.run.take_if(|run| run.started.is_some_and(|(own, _)| own == job));
        let Some(Run { cases, locks, started: Some((_, now)), .. }) = run else { return Ok(()) };
        let changed = std::mem::take(&mut ledger.watched);
        if locks {
            ledger.locked.retain(|key| !changed.contains_key(key));
        }
        for ((key, conflicts), resolution) in cases.into_iter().zip(resolutions) {
            if !locks {
                self.cursor = after(&key);
            }
            // A client's script may have started there since, and counts on its snapshot too.
            if changed.get(&key) == Some(&false) && !ledger.locked.contains(&key) {
                log(env, ledger, key, &conflicts, resolution, now)?;
            } else {
                self.contended.insert(key);
            }
        }
        Ok(())
    }
}

fn after(key: &Epk) -> Bytes {
    Table::Unresolved.key().epk(key).range().end
}

fn log(
    env: &Env,
    ledger: &mut Ledger,
    key: Epk,
    tried: &[Conflict],
    resolution: Resolution,
    now: Timestamp,
) -> Result<()> {
    let partition = ledger.partition;
    let mut effects = effects_of(env, ledger, now, resolution.changes)?;
    for (conflict, failure) in tried.iter().zip(resolution.failures) {
        effects.rows.push((unresolved_key(conflict).into(), None));
        let outcome = if failure.is_some() { ConflictOutcome::Queued } else { ConflictOutcome::Resolved };
        ledger.report(Event::Conflict { partition, kind: conflict.kind, outcome });
        if let Some(reason) = failure {
            effects.rows.push((conflicts::row_key(conflict.rid).into(), Some(codec::encode(conflict))));
            ledger.report(Event::ResolverFailed { partition, reason });
        }
    }
    ledger.append(env.wall, Cause::Resolution, key, effects)
}
