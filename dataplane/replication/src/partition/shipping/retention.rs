//! Trims the confirmed log.
//!
//! An entry is kept until it is stable, since a failover may have to ship or undo it. After that it is kept for the
//! regions that are away, within limits, and for the all-versions change feed.
//!
//! The entry of a delete holds the deleted item, so with a log that is kept, deleting would free nothing. Once a disk is
//! full, a partition in which something is deleted therefore gives up all of its log that is stable.

use std::time::Duration;

use orrery_store::{Result, log};

use crate::env::Env;
use crate::partition::ledger::{Ledger, STEP_MAX, missing_entry};

/// `needed_after` is where a region that is catching up has come to. Says whether more may be due.
pub fn trim_log(env: &Env, ledger: &mut Ledger, needed_after: Option<u64>) -> Result<bool> {
    ledger.has_deleted &= env.full_disk.is_some();
    let must_shed = ledger.has_deleted;
    let retention = ledger.state().control().and_then(|control| control.container.settings.change_retention_minutes);
    let last = ledger.progress().stable.index().min(needed_after.unwrap_or(u64::MAX));
    for _ in 0..2 * STEP_MAX {
        let progress = ledger.progress();
        let index = progress.trimmed + 1;
        let is_overgrown = progress.lsn.index() - progress.trimmed > env.tuning.confirmed_log_entries_max
            || progress.log_bytes > env.tuning.confirmed_log_bytes_max;
        if index > last || (index > progress.floor && !is_overgrown && !must_shed) {
            return Ok(false);
        }
        if let Some(minutes) = retention.filter(|_| !must_shed) {
            let entry = log::get(&ledger.rows(), index)?.ok_or_else(|| missing_entry(index))?.entry;
            if env.wall.since(entry.confirmed) < Duration::from_mins(minutes.into()) {
                return Ok(false);
            }
        }
        ledger.take_logged(index)?;
        ledger.progress_mut().trimmed = index;
    }
    Ok(true)
}
