//! How the hub changes a partition's control row.

use orrery_model::ConsistencyLevel::Strong;
use orrery_model::Epk;
use orrery_store::log::Cause;
use orrery_store::{Result, Table, codec};

use super::{Effects, Ledger};
use crate::env::Env;
use crate::state::Control;

/// Whether the next entry must begin a stint.
pub fn lacks_stint(env: &Env, control: &Control) -> bool {
    control.terms.origins.len() > 1 && control.stints.last_run() != env.marks.boot()
}

pub fn set_control(env: &Env, ledger: &mut Ledger, mut control: Control) -> Result<()> {
    let is_strong = |control: &Control| control.terms.policy.level == Strong;
    if ledger.state().control().is_some_and(is_strong) && !is_strong(&control) {
        control.left_strong = ledger.next_lsn();
    }
    if lacks_stint(env, &control) {
        control.stints.begin(ledger.next_lsn(), env.marks.boot());
    }
    let row = (Table::Control.key().into(), Some(codec::encode_json(&control)));
    ledger.append(env.wall, Cause::Housekeeping, Epk::default(), Effects::of_rows(vec![row]))
}
