//! Runs the container's merge procedure on conflicts.
//!
//! The hub has already logged each conflict and let the committed version stand. So the procedure's arguments are
//! taken from the items as they are when it runs, which may be after further writes.

use std::time::{Duration, Instant};

use orrery_model::item::ChangeKind;
use orrery_model::schema::{ConflictPolicy, ScriptKind};
use orrery_model::{Conflict, Epk, Error, ItemChange};
use orrery_script::Invocation;
use orrery_store::{Result, View};

use crate::context::Context;
use crate::item::text_of;
use crate::outcome::{Attempt, split};
use crate::scripts::{self, Session};
use crate::transaction::{TRANSACTION_BYTES_MAX, Transaction};

/// Writes to the logical partition wait while it runs.
const TIME_LIMIT: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Resolution {
    /// What the runs that succeeded did together.
    pub changes: Vec<ItemChange>,
    /// For each conflict that was tried, why it must go to the feed, if it must. At least the first is tried; the
    /// rest are left for another call once the runs have taken as long as one may, or have written much.
    pub failures: Vec<Option<String>>,
}

/// Runs the container's procedure on conflicts of one logical partition, in order, each as a transaction that sees
/// those before it. Slow.
pub fn resolve(context: &Context<'_>, view: &dyn View, key: &Epk, conflicts: &[Conflict]) -> Result<Resolution> {
    let started = Instant::now();
    let mut all = Transaction::new(context, view, key);
    let mut failures = Vec::new();
    for conflict in conflicts {
        let so_far = all.view()?;
        match split(resolve_one(Transaction::new(context, &so_far, key), conflict))? {
            Ok(changes) => {
                for ItemChange { id, after, .. } in changes {
                    all.set(all.slot(&id)?, after, None);
                }
                failures.push(None);
            }
            Err(error) => failures.push(Some(error.message)),
        }
        if started.elapsed() >= TIME_LIMIT || all.bytes() >= TRANSACTION_BYTES_MAX / 8 {
            break;
        }
    }
    Ok(Resolution { changes: all.into_changes(), failures })
}

fn resolve_one(mut transaction: Transaction<'_>, conflict: &Conflict) -> Attempt<Vec<ItemChange>> {
    let context = transaction.context;
    let ConflictPolicy::Custom { procedure: Some(id) } = &context.container.settings.conflicts else {
        return Err(Error::bad_request("The container has no merge procedure.").into());
    };
    let script = scripts::find(context, ScriptKind::Procedure, id)?;
    let arguments = arguments(&mut transaction, conflict)?;
    let invocation = Invocation { arguments: Some(&arguments), ..Invocation::default() };
    Session::new(&mut transaction, TIME_LIMIT).run(&script.body, invocation)?;
    Ok(transaction.into_changes())
}

/// `[incomingItem, existingItem, isTombstone, conflictingItems]`.
///
/// The existing item is never among the conflicting ones: procedures delete those and then replace it.
fn arguments(transaction: &mut Transaction<'_>, conflict: &Conflict) -> Attempt<String> {
    let Conflict { item_id, kind, version, met_delete, .. } = conflict;
    let slot = transaction.slot(item_id)?;
    let incoming = (*kind != ChangeKind::Delete).then_some(version);
    // Another rid means that the id was created a second time, either after a delete or in two regions at once.
    let existing = slot.live().filter(|committed| match kind {
        ChangeKind::Create => false,
        ChangeKind::Replace => committed.rid == version.rid || !met_delete,
        ChangeKind::Delete => committed.rid == version.rid,
    });

    let mut conflicting = Vec::new();
    if let Some(incoming) = incoming {
        conflicting.extend(slot.live().filter(|_| existing.is_none()).cloned());
        conflicting.extend(transaction.unique_clashes(item_id, incoming)?.into_iter().map(|(_, item)| item));
    }
    let is_tombstone = match kind {
        ChangeKind::Create => *met_delete,
        // With nothing left to clash with, the item was deleted while the conflict waited.
        ChangeKind::Replace => existing.is_none() && (*met_delete || conflicting.is_empty()),
        ChangeKind::Delete => true,
    };

    let (incoming, existing) = (incoming.map_or(Ok("null"), text_of)?, existing.map_or(Ok("null"), text_of)?);
    let conflicting = conflicting.iter().map(text_of).collect::<std::result::Result<Vec<_>, _>>()?.join(",");
    Ok(format!("[{incoming},{existing},{is_tombstone},[{conflicting}]]"))
}
