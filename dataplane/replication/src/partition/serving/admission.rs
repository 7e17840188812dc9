//! Whether a region may run a write now, and if so as what.

use std::time::Duration;

use orrery_model::ConsistencyLevel::BoundedStaleness;
use orrery_model::error::substatus;
use orrery_model::{Error, Request};

use crate::env::Env;
use crate::message::{Answer, SPLITTING, container_gone, foreign_token};
use crate::partition::ledger::Ledger;
use crate::partition::local::Reach;
use crate::partition::shipping::Outbox;
use crate::state::{Rules, SplitPhase};

/// Writes are throttled at this share of T, which leaves the region that lags some time to catch up.
const AGE_SHARE_MAX: f64 = 0.8;
const THROTTLE_RETRY_MS: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It goes straight into the confirmed log.
    Confirmed,
    Tentative,
}

pub enum Admission {
    Run(Mode),
    Wait(&'static str),
    Answer(Answer),
    /// A refusal that is true only if this replica still leads.
    RefuseAsLeader(Error),
}

/// A hub needs its lease if another could take its place unasked, or if its reads and refusals must be linearizable.
pub fn needs_lease(env: &Env, rules: &Rules) -> bool {
    let could_mislead = env.catalog.topology.desired.automatic_failover || rules.level() >= BoundedStaleness;
    rules.spans_regions() && !rules.control.terms.policy.multi_region_writes && could_mislead
}

pub fn admit(env: &mut Env, ledger: &Ledger, request: &Request) -> Admission {
    let mode = match mode(env, ledger, request) {
        Admission::Run(_) if ledger.is_on_hold => {
            return Admission::Wait("This region is making sure that no other has writes which its disks have lost.");
        }
        Admission::Run(mode) => mode,
        other => return other,
    };
    let merges = ledger.state().control().is_some_and(|control| control.terms.merges);
    let Some(token) = &request.session else { return Admission::Run(mode) };
    if !merges {
        // The session has seen a later hub.
        let is_deposed =
            token.lsn.epoch() > ledger.progress().fence && ledger.rules().is_ok_and(|rules| rules.spans_regions());
        return if is_deposed { forbidden(env) } else { Admission::Run(mode) };
    }
    match ledger.local().reach(env, token) {
        Reach::Reached | Reach::Waived => Admission::Run(mode),
        Reach::Behind(_) => Admission::Wait("This region has not received the writes that the session has seen."),
        Reach::Beyond => Admission::RefuseAsLeader(foreign_token()),
    }
}

fn mode(env: &Env, ledger: &Ledger, request: &Request) -> Admission {
    let (local, topology, progress) = (ledger.local(), &env.catalog.topology, ledger.progress());
    if progress.split_phase != SplitPhase::Whole {
        return Admission::Answer(Answer::retry(SPLITTING));
    }
    if progress.sealed {
        return Admission::Answer(container_gone().into());
    }
    if let Some(rules) = local.state.serving().filter(|_| local.is_hub(env)) {
        return if progress.judged(local.region) < progress.written {
            Admission::Wait("The new hub is judging the writes that it had taken as a satellite.")
        } else if !needs_lease(env, rules) || local.holds_lease(env) {
            Admission::Run(Mode::Confirmed)
        } else if topology.desired.automatic_failover && env.lease.is_long_lost(env.now) {
            forbidden(env)
        } else {
            Admission::Wait("The hub cannot reach the catalog, and takes no writes without its lease.")
        };
    }
    let may_be_tentative = request.allow_tentative && !request.operation.needs_hub();
    let takes_writes = local.state.serving().map(|rules| &rules.control.terms).is_some_and(|terms| {
        terms.policy.multi_region_writes
            && terms.origins.contains(&local.region)
            && !terms.retiring.contains(&local.region)
    });
    if may_be_tentative && takes_writes {
        Admission::Run(Mode::Tentative)
    } else if topology.hub == local.region && topology.epoch == progress.fence {
        Admission::Wait("This region is taking over as the hub.")
    } else if request.operation.needs_hub() {
        let error = Error::unavailable("Only the hub changes the conflicts feed, and it cannot be reached.");
        Admission::Answer(Answer::Elsewhere { region: topology.hub, at_least: None, error })
    } else if may_be_tentative
        && topology.in_force.multi_region_writes
        && !topology.terms.retiring.contains(&local.region)
    {
        Admission::Wait("This region's copy of the partition is catching up.")
    } else {
        forbidden(env)
    }
}

fn forbidden(env: &Env) -> Admission {
    let region = env.region().map(|region| env.catalog.topology.region_name(region)).unwrap_or_default();
    let error = Error::forbidden(format!("{region} does not take this write. The account lists its writable regions."));
    Admission::Answer(error.with_substatus(substatus::WRITE_FORBIDDEN).into())
}

/// The writes that some member may lack, and how many of them K allows this region.
fn writes_at_large(ledger: &Ledger, outbox: &Outbox, rules: &Rules) -> (u64, u64) {
    let (terms, progress) = (&rules.control.terms, ledger.progress());
    if terms.merges {
        (outbox.unsettled(ledger), (terms.policy.staleness_writes_max / terms.origins.len().max(1) as u64).max(1))
    } else {
        (progress.lsn.index() - progress.stable.index(), terms.policy.staleness_writes_max.max(1))
    }
}

/// The shares of K and T that are in use, where they bind.
pub fn staleness_used(env: &Env, ledger: &Ledger, outbox: &Outbox) -> Option<(f64, f64)> {
    let rules = ledger.state().serving().filter(|rules| rules.level() == BoundedStaleness)?;
    let (writes, writes_max) = writes_at_large(ledger, outbox, rules);
    let age = if writes == 0 { Duration::ZERO } else { outbox.unsettled_age_at_most(env) };
    let seconds_max = rules.control.terms.policy.staleness_seconds_max.max(1);
    Some((writes as f64 / writes_max as f64, age.as_secs_f64() / f64::from(seconds_max)))
}

pub fn throttle(env: &Env, ledger: &Ledger, outbox: &Outbox) -> Result<(), Error> {
    env.budgets.admit(&env.catalog, ledger.partition, env.now)?;
    let Some(rules) = ledger.state().serving().filter(|rules| rules.spans_regions()) else { return Ok(()) };
    // Nobody waits for a region that is offline, so its writes make nobody stale.
    let is_awaited = rules.control.members.contains_key(&ledger.region);
    let (writes_used, age_used) = staleness_used(env, ledger, outbox).filter(|_| is_awaited).unwrap_or_default();
    let reason = if writes_at_large(ledger, outbox, rules).0 >= env.tuning.outbox_writes_max {
        "This region holds as many unreplicated writes as it can."
    } else if writes_used >= 1.0 {
        "Another region would fall more than maxStalenessPrefix writes behind."
    } else if age_used >= AGE_SHARE_MAX {
        "Another region would fall more than maxIntervalInSeconds behind."
    } else {
        return Ok(());
    };
    Err(Error::throttled(substatus::REPLICATION_BEHIND, THROTTLE_RETRY_MS, reason))
}
