//! Runs one request against one view of a partition, and says what it answers and what it changes.
//!
//! Nothing here writes, waits or knows of replicas. A refusal is a [`Reply`]; an `Err` is a fault of the disk. Apart
//! from what users' scripts do, the outcome depends only on the [`Context`], the view and the request.

mod batch;
mod change_feed;
mod charge;
mod conflicts;
mod context;
mod item;
mod list;
mod outcome;
mod query;
mod scripts;
mod transaction;

use std::cell::Cell;

use orrery_model::request::{FeedStart, ItemOperation, Scope, Triggers};
use orrery_model::{Epk, Error, Operation, Reply};
pub use orrery_query::is_on_credit;
use orrery_store::{Result, View};

pub use self::charge::{page as page_charge, replicated_charge};
use self::conflicts::feed;
pub use self::conflicts::{Resolution, merge_patch, rank, resolve};
pub use self::context::Context;
use self::item::Step;
pub use self::outcome::Outcome;
use self::outcome::{Attempt, split};
use self::transaction::Transaction;
pub use self::transaction::{LOGICAL_PARTITION_BYTES_MAX, TRANSACTION_BYTES_MAX};

/// What a lane may parse for one write: of its body, and as much again of the items that it patches.
const BRIEF_BYTES_MAX: usize = 128 << 10;

/// Whether the operation may take long enough to hold up replication, and so runs on another thread.
pub fn is_slow(operation: &Operation) -> bool {
    match operation {
        Operation::Item { operation, triggers } | Operation::ItemByRid { operation, triggers, .. } => {
            *triggers != Triggers::default()
                || Step::from(operation).body.len() > BRIEF_BYTES_MAX
                || matches!(operation, ItemOperation::Patch { body, .. } if may_hold_condition(body))
        }
        Operation::Batch { body } => body.len() > BRIEF_BYTES_MAX || may_hold_condition(body),
        Operation::ChangeFeed { start, .. } => *start != FeedStart::Now,
        Operation::Procedure { .. }
        | Operation::DeleteKey
        | Operation::List(_)
        | Operation::Query { .. }
        | Operation::ListConflicts(_)
        | Operation::Export { .. } => true,
        Operation::ReadConflict { .. }
        | Operation::DeleteConflict { .. }
        | Operation::DrainConflict { .. }
        | Operation::Position => false,
    }
}

/// A patch's condition is a query. This errs towards yes, which spares a parse; the escapes could spell the name.
fn may_hold_condition(body: &[u8]) -> bool {
    [&b"\"condition\""[..], b"\\u006", b"\\u007"].iter().any(|text| memchr::memmem::find(body, text).is_some())
}

pub fn run(context: &Context<'_>, view: &dyn View, scope: &Scope, operation: &Operation) -> Result<Outcome> {
    run_within(context, view, (scope, operation), &Cell::new(Some(usize::MAX)))
}

/// For a write that is not [slow](is_slow) by its looks. `None` if the items that it patches make it so.
pub fn write_if_brief(
    context: &Context<'_>,
    view: &dyn View,
    scope: &Scope,
    operation: &Operation,
) -> Result<Option<Outcome>> {
    let patchable_bytes = Cell::new(Some(BRIEF_BYTES_MAX));
    let outcome = run_within(context, view, (scope, operation), &patchable_bytes)?;
    Ok(patchable_bytes.get().map(|_| outcome))
}

fn run_within(
    context: &Context<'_>,
    view: &dyn View,
    (scope, operation): (&Scope, &Operation),
    patchable_bytes: &Cell<Option<usize>>,
) -> Result<Outcome> {
    let begin = || whole_key(scope).map(|key| Transaction::new(context, view, key).metered(patchable_bytes));
    let refused = |error| Reply { charge: charge::LOOKUP, ..Reply::from(error) }.into();
    Ok(split(attempt(context, view, (scope, operation), begin))?.unwrap_or_else(refused))
}

/// What [`run`] would give, if the operation is a query that takes little work. Finding out takes no more.
pub fn run_if_brief(
    context: &Context<'_>,
    view: &dyn View,
    scope: &Scope,
    operation: &Operation,
) -> Result<Option<Outcome>> {
    let Operation::Query { request } = operation else { return Ok(None) };
    Ok(query::run_if_brief(context, view, scope, request)?.map(Outcome::from))
}

fn attempt<'a>(
    context: &Context<'_>,
    view: &dyn View,
    (scope, operation): (&Scope, &Operation),
    begin: impl FnOnce() -> std::result::Result<Transaction<'a>, Error>,
) -> Attempt<Outcome> {
    Ok(match operation {
        Operation::Item { operation, triggers } => run_item(begin()?, operation.into(), triggers)?,
        Operation::ItemByRid { rid, operation, triggers } => run_item_by_rid(begin()?, *rid, operation, triggers)?,
        Operation::Batch { body } => batch::run(begin()?, body)?,
        Operation::Procedure { id, arguments, log } => scripts::run_procedure(begin()?, id, arguments, *log)?,
        Operation::DeleteKey => item::delete_all(begin()?)?,
        Operation::List(page) => list::items(context, view, scope, page)?.into(),
        Operation::Query { request } => query::run(context, view, scope, request)?.into(),
        Operation::ChangeFeed { all_versions, start, items_max } => {
            change_feed::read(context, view, scope, *all_versions, *start, *items_max)?.into()
        }
        Operation::ListConflicts(page) => feed::list(context, view, scope, page)?.into(),
        Operation::ReadConflict { rid } => feed::read(context, view, scope, *rid)?.into(),
        Operation::DeleteConflict { rid } => feed::delete(view, scope, *rid)?,
        Operation::DrainConflict { rid, committed_etag, outcome } => {
            feed::drain(begin()?, *rid, committed_etag.as_deref(), outcome)?
        }
        Operation::Position => Reply::new(200, "").into(),
        Operation::Export { .. } => return Err(Error::internal("An export is replication's to serve.").into()),
    })
}

fn run_item(mut transaction: Transaction<'_>, step: Step<'_>, triggers: &Triggers) -> Attempt<Outcome> {
    let reply = if *triggers == Triggers::default() {
        item::apply(&mut transaction, step)?
    } else {
        scripts::apply_with_triggers(&mut transaction, step, triggers)?
    };
    Ok(transaction.commit(reply))
}

fn run_item_by_rid(
    mut transaction: Transaction<'_>,
    rid: u64,
    operation: &ItemOperation,
    triggers: &Triggers,
) -> Attempt<Outcome> {
    let id =
        transaction.id_of(rid)?.ok_or_else(|| Error::not_found("No item has this rid in this logical partition."))?;
    run_item(transaction, Step { id: &id, ..operation.into() }, triggers)
}

fn whole_key(scope: &Scope) -> std::result::Result<&Epk, Error> {
    match scope {
        Scope::Key(key) => Ok(key),
        Scope::Range(_) => Err(Error::bad_request("This operation needs a whole partition key.")),
    }
}
