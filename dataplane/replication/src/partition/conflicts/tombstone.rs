//! What the hub remembers of a delete, so that a concurrent write can be judged against it.

use orrery_engine::Context;
use orrery_model::item::ChangeKind;
use orrery_model::schema::ConflictPolicy;
use orrery_model::{Item, ItemChange, Lsn, RegionId, Timestamp};
use orrery_store::log::Version;
use orrery_store::{Result, RowKey, Table, codec};
use serde::{Deserialize, Serialize};

use crate::env::Env;
use crate::partition::ledger::{Effects, Ledger, context};
use crate::state::{RowChange, kind_of};

/// The deletion of one rid, kept until no write that was made in ignorance of it can still arrive.
#[derive(Serialize, Deserialize)]
pub struct Tombstone {
    pub lsn: Lsn,
    pub written: Timestamp,
    pub origin: RegionId,
    /// Only where an update can beat a delete.
    pub deleted: Option<Item>,
}

pub fn tombstone_key(rid: u64) -> RowKey {
    Table::Tombstone.key().number(rid)
}

/// The tombstone for the item that a change deletes, or deletes and creates again. Expiry leaves none, and so loses
/// to any concurrent write.
pub fn tombstone(
    context: &Context<'_>,
    lsn: Lsn,
    author: (RegionId, Timestamp),
    change: &ItemChange,
) -> Option<RowChange> {
    let (origin, written) = author;
    let ended = change
        .before
        .as_ref()
        .filter(|before| kind_of(change) != ChangeKind::Replace && !context.derived.has_expired(before, written))?;
    let policy = &context.container.settings.conflicts;
    let deleted = matches!(policy, ConflictPolicy::LastWriterWins { deletes_by_path: true, .. }).then(|| ended.clone());
    Some((tombstone_key(ended.rid).into(), Some(codec::encode(&Tombstone { lsn, written, origin, deleted }))))
}

/// The effects of changes that were made on the hub's own, present state.
pub fn effects_of(env: &Env, ledger: &Ledger, written: Timestamp, changes: Vec<ItemChange>) -> Result<Effects> {
    let rules = ledger.rules()?;
    let merges = rules.control.terms.merges;
    let context = context(&rules, ledger.progress(), &env.catalog, &ledger.ids, written);
    let tombstone_of = |change| tombstone(&context, ledger.next_lsn(), (ledger.region, written), change);
    let rows = changes.iter().filter(|_| merges).filter_map(tombstone_of).collect();
    // The paths are needed only if a failover makes this region send the write again.
    let version =
        |change: ItemChange| Version { id: change.id, item: change.after, patched: change.patched.filter(|_| merges) };
    Ok(Effects { items: changes.into_iter().map(version).collect(), rows })
}
