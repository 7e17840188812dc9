//! The chores of a partition's hub: it keeps the control row in step with the catalog, removes what has expired and the
//! tombstones that are spent, and asks for audits.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::status::RegionState;
use orrery_model::{Epk, Lsn, RegionId};
use orrery_store::log::Cause;
use orrery_store::{Result, Table, codec, items};

use crate::env::Env;
use crate::partition::conflicts::{Inboxes, Tombstone};
use crate::partition::ledger::{Effects, Ledger, STEP_MAX, lacks_stint, next_rows, set_control};
use crate::partition::shipping::Link;
use crate::partition::splits::prune::Pruner;
use crate::state::State;
use crate::tuning::millis;

/// A region becomes a member once it is this close, because from then on writes may wait for it.
const JOINING_LAG_MAX: Duration = millis(2_500);
/// A large partition is audited less often, so that it takes a small share of what its nodes can read.
const AUDITED_BYTES_PER_SECOND: u64 = 128 << 10;

#[derive(Default)]
pub struct Hub {
    pub inboxes: Inboxes,
    pruner: Pruner,
    tombstone_cursor: Bytes,
    /// Whether there may be expired items or spent tombstones to remove.
    sweeps_due: (bool, bool),
    audit_at: Option<Duration>,
    /// The entry of this leader's last audit.
    audited: Lsn,
}

impl Hub {
    pub fn tick(&mut self) {
        self.sweeps_due = (true, true);
    }

    pub fn sweep(&mut self, env: &Env, ledger: &mut Ledger, horizon: Lsn) -> Result<()> {
        let (expiry, tombstones) = self.sweeps_due;
        self.sweeps_due = (expiry && expire(env, ledger)?, tombstones && self.purge_tombstones(env, ledger, horizon)?);
        if ledger.progress().counts.reissues > 0 {
            let rows = next_rows(&ledger.rows(), &Table::Reissue.range())?;
            reissue(env, ledger, rows.iter().map(|(key, _)| items::locate(key)).collect::<Result<_>>()?)?;
        }
        self.audit(env, ledger)?;
        self.pruner.step(env, ledger)
    }

    /// `None` while nothing has changed since the last, or no client has ever written.
    pub fn audit_at(&self, ledger: &Ledger) -> Option<Duration> {
        self.audit_at.filter(|_| ledger.progress().lsn != self.audited && ledger.progress().writes() > 0)
    }

    /// Asks every replica for a [digest](crate::job::Sweep).
    fn audit(&mut self, env: &Env, ledger: &mut Ledger) -> Result<()> {
        // Spread by the clock's last digits, so that the partitions of a node do not all ask at once.
        let first = || env.tuning.audit_pause.mul_f64(0.1 + (env.wall.0 % 1_000) as f64 / 10_000.0);
        self.audit_at.get_or_insert_with(|| env.now + first());
        if self.audit_at(ledger).is_none_or(|due| env.now < due) {
            return Ok(());
        }
        let reading = Duration::from_secs(ledger.progress().counts.item_bytes / AUDITED_BYTES_PER_SECOND);
        (self.audit_at, self.audited) = (Some(env.now + env.tuning.audit_pause.max(reading)), ledger.next_lsn());
        let row = (Table::Audit.key().into(), Some(codec::encode(&self.audited)));
        ledger.append(env.wall, Cause::Housekeeping, Epk::default(), Effects::of_rows(vec![row]))
    }

    /// Removes tombstones up to the horizon, and says whether it found any.
    fn purge_tombstones(&mut self, env: &Env, ledger: &mut Ledger, horizon: Lsn) -> Result<bool> {
        if ledger.progress().counts.tombstones == 0 {
            return Ok(false);
        }
        let rows = next_rows(&ledger.rows(), &Table::Tombstone.range().after(&self.tombstone_cursor))?;
        self.tombstone_cursor = rows.last().map(|(key, _)| key.clone()).unwrap_or_default();
        let mut spent = Vec::new();
        for (key, value) in rows {
            spent.extend((codec::decode::<Tombstone>(&value)?.lsn <= horizon).then_some((key, None)));
        }
        if spent.is_empty() {
            return Ok(false);
        }
        ledger.append(env.wall, Cause::Housekeeping, Epk::default(), Effects::of_rows(spent)).map(|()| true)
    }
}

/// Says whether more may be due.
fn expire(env: &Env, ledger: &mut Ledger) -> Result<bool> {
    let mut due = ledger.rules()?.derived.expired(&ledger.rows(), env.wall, STEP_MAX)?;
    due.retain(|(key, _)| !ledger.locked.contains(key));
    let is_full = due.len() == STEP_MAX;
    for (key, id) in due {
        if !ledger.staging.has_room() {
            return Ok(true);
        }
        ledger.append(env.wall, Cause::Expiry, key, Effects::of_item(id, None))?;
    }
    Ok(is_full)
}

/// Logs the present state of items again, for the change feed. Their etags stay, so this conflicts with nothing.
pub fn reissue(env: &Env, ledger: &mut Ledger, located: Vec<(Epk, String)>) -> Result<()> {
    for (key, id) in located {
        if ledger.staging.has_room() {
            let item = items::get(&ledger.rows(), &key, &id)?;
            ledger.append(env.wall, Cause::Reissue, key, Effects::of_item(id, item))?;
        }
    }
    Ok(())
}

/// Logs a new control row if the catalog has moved on. This node's copy of the catalog may be older than the one from
/// which the row was last written, so nothing is ever taken back to an earlier revision, version or generation.
pub fn follow_catalog(env: &Env, ledger: &mut Ledger, links: &BTreeMap<RegionId, Link>, applied: &State) -> Result<()> {
    let (topology, rules) = (&env.catalog.topology, ledger.rules()?);
    let present = &rules.control;
    let mut members = present.members.clone();
    members.retain(|id, generation| match topology.regions.get(id) {
        Some(region) => region.state != RegionState::Offline || region.generation < *generation,
        None => id.0 > topology.regions_used,
    });
    for (id, region) in &topology.regions {
        if present.members.get(id) >= Some(&region.generation) {
            continue;
        }
        let is_close = links.get(id).is_some_and(|link| is_close(env, link, applied));
        if region.state == RegionState::Online || (region.state == RegionState::Joining && is_close) {
            members.insert(*id, region.generation);
        } else {
            // Its earlier generation went offline, although this node never saw that.
            members.remove(id);
        }
    }
    let terms = Some(&topology.terms).filter(|terms| terms.revision > present.terms.revision);
    let container = env.catalog.schema().container(ledger.partition.container);
    let container = container.filter(|container| container.version > present.container.version);
    if members == present.members && terms.is_none() && container.is_none() && !lacks_stint(env, present) {
        return Ok(());
    }
    let mut control = present.clone();
    control.members = members;
    terms.into_iter().for_each(|terms| control.terms = terms.clone());
    container.into_iter().for_each(|container| control.container = (**container).clone());
    set_control(env, ledger, control)
}

fn is_close(env: &Env, link: &Link, applied: &State) -> bool {
    let in_epoch = link.matched().is_some_and(|lsn| lsn.epoch() == applied.progress.fence);
    let has_drained = link.last_ack.as_ref().is_some_and(|ack| !ack.is_repairing && ack.backlog_age < JOINING_LAG_MAX);
    let report = link.report(env, applied);
    in_epoch && has_drained && report.answers && report.lag_age < JOINING_LAG_MAX
}
