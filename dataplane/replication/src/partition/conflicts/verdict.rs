//! The hub's verdict on a write that was made without its knowledge.
//!
//! A change is *clean* if the version that it replaced is still the committed one. Otherwise it conflicts, and the
//! container's policy decides. A batch is judged item by item, and all of the outcome goes into one entry of the log.

use std::cmp::Ordering;

use orrery_engine::{Context, TRANSACTION_BYTES_MAX, merge_patch, rank};
use orrery_model::item::ChangeKind;
use orrery_model::schema::ConflictPolicy;
use orrery_model::{Conflict, Epk, Item, ItemChange, Lsn, RegionId, Timestamp};
use orrery_store::derived::index::Allowance;
use orrery_store::log::Version;
use orrery_store::{Result, RowKey, Staged, Table, View, Writes, codec, conflicts, items};

use super::tombstone::{Tombstone, tombstone, tombstone_key};
use crate::api::ConflictOutcome;
use crate::partition::ledger::{Effects, etag_of};
use crate::state::{Write, kind_of};

pub fn unresolved_key(conflict: &Conflict) -> RowKey {
    Table::Unresolved.key().epk(&conflict.key).number(conflict.lsn.0).raw(conflict.item_id.as_bytes())
}

#[derive(Default)]
pub struct Verdict {
    pub effects: Effects,
    pub conflicts: Vec<(ChangeKind, ConflictOutcome)>,
    /// Some of the write was applied, and some was not.
    pub is_partial: bool,
}

#[derive(Clone, Copy)]
struct Policy<'a> {
    /// Set under last-writer-wins.
    path: Option<&'a str>,
    deletes_by_path: bool,
    /// What becomes of a version that does not stand.
    outcome: ConflictOutcome,
}

impl<'a> Policy<'a> {
    const FEED: Policy<'static> = Policy { path: None, deletes_by_path: false, outcome: ConflictOutcome::Queued };

    fn of(context: &Context<'a>) -> Policy<'a> {
        match &context.container.settings.conflicts {
            ConflictPolicy::LastWriterWins { path, deletes_by_path, record_losers } => Policy {
                path: Some(path),
                deletes_by_path: *deletes_by_path,
                outcome: if *record_losers { ConflictOutcome::Recorded } else { ConflictOutcome::Discarded },
            },
            ConflictPolicy::Custom { procedure: Some(_) } => {
                Policy { outcome: ConflictOutcome::Resolved, ..Policy::FEED }
            }
            ConflictPolicy::Custom { procedure: None } => Policy::FEED,
        }
    }
}

/// One side of a conflict.
#[derive(Clone)]
struct Side {
    id: String,
    kind: ChangeKind,
    /// The version that was written or, for a delete, the version that was deleted.
    version: Item,
    written: Timestamp,
    origin: RegionId,
}

impl Side {
    fn committed(id: &str, kind: ChangeKind, item: Item) -> Side {
        Side { id: id.to_owned(), kind, written: item.written, origin: item.etag.origin, version: item }
    }

    fn beats(&self, other: &Side, path: &str) -> bool {
        let number =
            |side: &Side| if path == "/_ts" { side.written.seconds() as f64 } else { rank(&side.version, path) };
        let by_number = number(self).partial_cmp(&number(other)).unwrap_or(Ordering::Equal);
        by_number.then((self.written, self.origin).cmp(&(other.written, other.origin))).is_gt()
    }
}

enum Ruling {
    /// A delete of what is already gone.
    Moot,
    Stands {
        after: Option<Item>,
        beaten: Vec<Side>,
    },
    Loses {
        met_delete: bool,
    },
}

impl Ruling {
    fn unopposed(after: Option<Item>) -> Ruling {
        Ruling::Stands { after, beaten: Vec::new() }
    }
}

pub struct Judge<'a> {
    pub context: &'a Context<'a>,
    pub view: &'a dyn View,
    /// Of the entry that will hold the verdict.
    pub lsn: Lsn,
    pub origin: RegionId,
    pub write: &'a Write,
}

impl Judge<'_> {
    /// Without `merges` the hub keeps no tombstones, and so cannot tell what a write conflicts with.
    pub fn judge(&self, merges: bool) -> Result<Verdict> {
        let changes = &self.write.changes;
        if !(merges && self.write.mergeable) {
            let rulings = changes.iter().map(|_| Ruling::Loses { met_delete: false }).collect();
            return Ok(self.record(Policy::FEED, rulings, Vec::new()));
        }
        let policy = Policy::of(self.context);
        let mut room = TRANSACTION_BYTES_MAX;
        let mut rulings =
            changes.iter().map(|change| self.rule(policy, change, &mut room)).collect::<Result<Vec<_>>>()?;
        let evicted = self.enforce_unique_keys(policy, &mut rulings)?;
        Ok(self.record(policy, rulings, evicted))
    }

    fn key(&self) -> &Epk {
        &self.write.key
    }

    fn incoming(&self, change: &ItemChange) -> Option<Side> {
        let version = change.after.as_ref().or(change.before.as_ref())?.clone();
        Some(Side {
            id: change.id.clone(),
            kind: kind_of(change),
            version,
            written: self.write.written,
            origin: self.origin,
        })
    }

    fn is_live(&self, item: &Item) -> bool {
        !self.context.derived.has_expired(item, self.context.now)
    }

    /// Small patches can merge into large items, so those are merged only while they fit in `room`.
    fn rule(&self, policy: Policy<'_>, change: &ItemChange, room: &mut usize) -> Result<Ruling> {
        let stored = items::get(self.view, self.key(), &change.id)?;
        let Some(incoming) = self.incoming(change) else { return Ok(Ruling::Moot) };
        if etag_of(stored.as_ref()) == etag_of(change.before.as_ref()) {
            return Ok(Ruling::unopposed(change.after.clone()));
        }
        let committed = stored.filter(|item| self.is_live(item));
        let tombstone = self.view.get(&tombstone_key(incoming.version.rid))?;
        let tombstone: Option<Tombstone> = tombstone.map(|row| codec::decode(&row)).transpose()?;
        if incoming.kind == ChangeKind::Delete {
            return Ok(rule_on_delete(policy, &incoming, committed, tombstone.is_some()));
        }
        if let Some(merged) = committed.as_ref().and_then(|committed| self.merge(committed, change))
            && let Some(left) = room.checked_sub(merged.body.len())
        {
            *room = left;
            return Ok(Ruling::unopposed(Some(merged)));
        }
        let loses = Ruling::Loses { met_delete: tombstone.is_some() };
        let mut rivals = Vec::from_iter(committed.map(|item| Side::committed(&change.id, incoming.kind, item)));
        if let Some(Tombstone { written, origin, deleted, .. }) = tombstone {
            let Some(version) = deleted else { return Ok(loses) };
            rivals.push(Side { id: change.id.clone(), kind: ChangeKind::Delete, version, written, origin });
        }
        let wins = rivals.iter().all(|rival| policy.path.is_some_and(|path| incoming.beats(rival, path)));
        Ok(if wins { Ruling::Stands { after: change.after.clone(), beaten: rivals } } else { loses })
    }

    /// Patches merge if only patches lie between the two versions and they touched different places.
    fn merge(&self, committed: &Item, change: &ItemChange) -> Option<Item> {
        let before = change.before.as_ref()?;
        if (before.rid, before.lineage) != (committed.rid, committed.lineage) {
            return None;
        }
        merge_patch(self.context, committed, change.after.as_ref()?, change.patched.as_ref()?)
    }

    /// A version must also beat every item that holds one of its unique keys; those are returned, to be deleted. When
    /// one loses, the version that it would have replaced keeps its own keys, so the rest are tried again.
    fn enforce_unique_keys(&self, policy: Policy<'_>, rulings: &mut [Ruling]) -> Result<Vec<Side>> {
        let (derived, changes) = (self.context.derived, &self.write.changes);
        'trial: while derived.has_unique_keys() {
            let mut writes = Writes::default();
            let mut rows = Staged::new(self.view, &mut writes);
            let standing = |at: usize| match &rulings[at] {
                Ruling::Stands { after, .. } => Some((at, &changes[at].id, after.as_ref())),
                _ => None,
            };
            let standing: Vec<_> = (0..changes.len()).filter_map(standing).collect();
            for (_, id, after) in &standing {
                let stored = items::get(self.view, self.key(), id)?;
                items::write(&mut rows, derived, &mut Allowance::new(0), (self.key(), id), stored.as_ref(), *after)?;
            }
            let mut evicted: Vec<Side> = Vec::new();
            for (at, id, after) in &standing {
                let Some(after) = after else { continue };
                let incoming = Side::committed(id, kind_of(&changes[*at]), (*after).clone());
                for (holder, item) in derived.unique_clashes(&rows, self.key(), id, after)? {
                    if !self.is_live(&item) || evicted.iter().any(|side| side.id == holder) {
                        continue;
                    }
                    let rival = Side::committed(&holder, ChangeKind::Create, item);
                    let is_own = standing.iter().any(|(_, id, _)| **id == holder);
                    if is_own || !policy.path.is_some_and(|path| incoming.beats(&rival, path)) {
                        rulings[*at] = Ruling::Loses { met_delete: false };
                        continue 'trial;
                    }
                    evicted.push(rival);
                }
            }
            return Ok(evicted);
        }
        Ok(Vec::new())
    }

    fn record(&self, policy: Policy<'_>, rulings: Vec<Ruling>, evicted: Vec<Side>) -> Verdict {
        let mut verdict = Verdict::default();
        let Effects { items, rows } = &mut verdict.effects;
        let (mut lost, mut displaced) = (Vec::new(), Vec::new());
        for (change, ruling) in self.write.changes.iter().zip(rulings) {
            match ruling {
                Ruling::Moot => {}
                Ruling::Loses { met_delete } => lost.extend(self.incoming(change).map(|side| (side, met_delete))),
                Ruling::Stands { after, beaten } => {
                    let revived = beaten.iter().filter(|side| side.kind == ChangeKind::Delete);
                    rows.extend(revived.map(|side| (tombstone_key(side.version.rid).into(), None)));
                    rows.extend(tombstone(self.context, self.lsn, (self.origin, self.write.written), change));
                    items.push(Version { id: change.id.clone(), item: after, patched: None });
                    displaced.extend(beaten);
                }
            }
        }
        verdict.is_partial = !lost.is_empty() && !items.is_empty();
        items.extend(evicted.iter().map(|side| Version { id: side.id.clone(), item: None, patched: None }));

        // Small versions can displace any amount, and an entry must stay small enough to ship. What was sent fits.
        let mut room = TRANSACTION_BYTES_MAX;
        let displaced = displaced.into_iter().chain(evicted).map(|side| (side, false));
        for (side, met_delete) in lost.into_iter().chain(displaced) {
            let left = room.checked_sub(side.version.body.len());
            let overflows = left.is_none() && policy.outcome == ConflictOutcome::Recorded;
            let outcome = if overflows { ConflictOutcome::Discarded } else { policy.outcome };
            room = left.unwrap_or(room);
            verdict.conflicts.push((side.kind, outcome));
            if outcome != ConflictOutcome::Discarded {
                let conflict = self.conflict(side, met_delete);
                let awaits_procedure = outcome == ConflictOutcome::Resolved;
                let key = if awaits_procedure { unresolved_key(&conflict) } else { conflicts::row_key(conflict.rid) };
                rows.push((key.into(), Some(codec::encode(&conflict))));
            }
        }
        verdict
    }

    fn conflict(&self, side: Side, met_delete: bool) -> Conflict {
        let Side { id, kind, version, origin, .. } = side;
        let Context { ids, now, .. } = *self.context;
        let (rid, etag, key) = (ids.rid(), ids.etag(), self.key().clone());
        Conflict { rid, etag, key, item_id: id, kind, version, met_delete, origin, detected: now, lsn: self.lsn }
    }
}

/// A delete affects only the rid that it saw.
fn rule_on_delete(policy: Policy<'_>, delete: &Side, committed: Option<Item>, was_deleted: bool) -> Ruling {
    let Some(committed) = committed.filter(|_| !was_deleted) else { return Ruling::Moot };
    let rival = Side::committed(&delete.id, ChangeKind::Replace, committed);
    let wins = rival.version.rid == delete.version.rid
        && policy.path.is_some_and(|path| !policy.deletes_by_path || delete.beats(&rival, path));
    if wins { Ruling::Stands { after: None, beaten: vec![rival] } } else { Ruling::Loses { met_delete: false } }
}
