//! Deletes from a child of a split the keys that went to its sibling.
//!
//! Requests are scoped to the child's own keys, so nobody sees the others meanwhile. The hub deletes them through the
//! confirmed log, which keeps the regions equal at every LSN, and ends with an entry that says that it has.

use bytes::Bytes;
use orrery_model::ConsistencyLevel::BoundedStaleness;
use orrery_model::request::Scope;
use orrery_model::{Conflict, Epk, EpkRange};
use orrery_store::log::{Cause, Version};
use orrery_store::{KeyRange, Result, Row, Table, codec, items};

use crate::env::Env;
use crate::partition::ledger::{Effects, Ledger, next_rows, set_control};
use crate::state::Control;

/// How many entries may be on their way to other regions before pruning waits.
const UNSTABLE_MAX: u64 = 1_024;

#[derive(Default)]
pub struct Pruner {
    /// What is left to look at, the last first. `None` before the first step.
    remaining: Option<Vec<KeyRange>>,
}

fn suspects(keys: &EpkRange) -> Vec<KeyRange> {
    let outside = |table: Table| {
        let own = table.scope(&Scope::Range(keys.clone()));
        [table.range().before(own.start), table.range().starting_at(own.end)]
    };
    [&outside(Table::Item)[..], &outside(Table::Unresolved), &[Table::Conflict.range()]].concat()
}

/// Bounded staleness counts these entries too, so they leave half of K to clients.
fn entries_allowed(ledger: &Ledger, control: &Control) -> u64 {
    let (policy, progress) = (control.terms.policy, ledger.progress());
    let most = if policy.level == BoundedStaleness { policy.staleness_writes_max / 2 } else { UNSTABLE_MAX };
    most.clamp(1, UNSTABLE_MAX).saturating_sub(progress.lsn.index() - progress.stable.index())
}

impl Pruner {
    pub fn step(&mut self, env: &Env, ledger: &mut Ledger) -> Result<()> {
        let rules = ledger.rules()?;
        let control = &rules.control;
        if control.pruned_for == ledger.partition.range || entries_allowed(ledger, control) == 0 {
            return Ok(());
        }
        let remaining = self.remaining.get_or_insert_with(|| suspects(&ledger.keys));
        while let Some(range) = remaining.pop() {
            let rows = next_rows(&ledger.rows(), &range)?;
            if let Some((first, _)) = rows.first() {
                let is_items = Table::Item.holds(first);
                let last =
                    if is_items { prune_items(env, ledger, control, &rows) } else { prune_rows(env, ledger, &rows) };
                remaining.push(range.after(&last?));
                return Ok(());
            }
        }
        set_control(env, ledger, Control { pruned_for: ledger.partition.range, ..control.clone() })
    }
}

/// Returns the last row that it has dealt with, as does `prune_rows`.
fn prune_items(env: &Env, ledger: &mut Ledger, control: &Control, rows: &[Row]) -> Result<Bytes> {
    let located = rows.iter().map(|(row_key, _)| items::locate(row_key)).collect::<Result<Vec<_>>>()?;
    let mut done = 0;
    for items in located.chunk_by(|one, next| one.0 == next.0) {
        let deleted = items.iter().map(|(_, id)| Version { id: id.clone(), item: None, patched: None });
        let effects = Effects { items: deleted.collect(), rows: Vec::new() };
        ledger.append(env.wall, Cause::Housekeeping, items[0].0.clone(), effects)?;
        done += items.len();
        if !ledger.staging.has_room() || entries_allowed(ledger, control) == 0 {
            break;
        }
    }
    Ok(rows[done - 1].0.clone())
}

fn prune_rows(env: &Env, ledger: &mut Ledger, rows: &[Row]) -> Result<Bytes> {
    let (mut foreign, mut last) = (Vec::new(), Bytes::new());
    for (row_key, value) in rows {
        if !ledger.keys.contains(&codec::decode::<Conflict>(value)?.key) {
            foreign.push((row_key.clone(), None));
        }
        last = row_key.clone();
    }
    if !foreign.is_empty() {
        ledger.append(env.wall, Cause::Housekeeping, Epk::default(), Effects::of_rows(foreign))?;
    }
    Ok(last)
}
