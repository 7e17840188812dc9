//! A region whose replicas have all gone back in time, while other regions have what it has forgotten.
//!
//! Left alone it would give its LSNs, sequence numbers, etags and rids out a second time, and the others would take the
//! new for the old. Three things prevent or undo that:
//!
//! - A leader that has just started makes nothing until it has heard from the regions that may know more, or a few
//!   seconds have passed. One whose group knows that it may have lost entries waits until it has caught up:
//!   [`RegionPoll`].
//! - A hub that finds a satellite ahead of it asks the catalog for a new epoch, and takes over from itself, which pulls
//!   that log. A satellite that finds verdicts on writes that it does not know [rejoins](Ledger::rejoin).
//! - If it was too late for that, the logs have forked, and their [`Stints`](crate::state::Stints) show where. The
//!   shorter one is replaced by a seed, and what it alone held goes to the conflicts feed.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::item::{IdCounters, IdGenerator};
use orrery_model::{Conflict, Epk, Item, ItemChange, Lsn, RegionId};
use orrery_store::{Result, RowKey, Table, View, codec};

use crate::api::Event;
use crate::env::Env;
use crate::group::Group;
use crate::message::Position;
use crate::partition::ledger::{Ledger, STEP_MAX};
use crate::partition::local::LocalPartition;
use crate::partition::shipping::ask_position;
use crate::state::{Goal, Write, outbox_key, read_outbox};
use crate::tuning::millis;

/// How long after its start a node that suspects nothing waits to hear from the other regions.
pub const WARY_FOR: Duration = millis(4_000);
const RECALL_EVERY: Duration = millis(200);

/// Finds out how far the other regions have come, for a group that may have lost entries.
#[derive(Default)]
pub struct RegionPoll {
    probe: Option<u64>,
    asked_at: Duration,
    positions: BTreeMap<RegionId, Lsn>,
}

impl RegionPoll {
    pub fn hear(&mut self, from: RegionId, position: Position) {
        if self.probe == Some(position.probe) {
            self.positions.entry(from).or_insert(position.lsn);
        }
    }

    /// A region that the log still counts as a member is awaited even if the catalog has taken it offline since.
    pub fn step(&mut self, env: &mut Env, local: LocalPartition<'_>, group: &mut Group) {
        if !group.doubt.may_have_lost {
            return;
        }
        let topology = env.catalog.topology.clone();
        let is_member = |id: &RegionId| local.state.control().is_some_and(|control| control.members.contains_key(id));
        let others = topology.by_priority().filter(|id| *id != local.region);
        let awaited =
            others.filter(|id| is_member(id) || (topology.regions[id].caught_up && !topology.is_offline(*id)));
        let (heard, silent): (Vec<_>, Vec<_>) = awaited.partition(|id| self.positions.contains_key(id));
        if silent.is_empty() && heard.iter().all(|id| self.positions[id] <= local.state.progress.lsn) {
            (group.doubt.may_have_lost, env.report_soon, *self) = (false, true, RegionPoll::default());
        } else if env.since(self.asked_at) >= RECALL_EVERY {
            self.asked_at = env.now;
            let probe = *self.probe.get_or_insert_with(|| env.nonce());
            for region in silent {
                ask_position(env, local, region, probe);
            }
        }
    }
}

/// The writes of the outbox that have yet to get new sequence numbers: the first and the last.
fn renumbering_key() -> RowKey {
    Table::Upkeep.key().raw(b"rn")
}

impl Ledger {
    /// Acts on what the hub says of this region: every region has the log up to `floor`, and its writes up to `judged`
    /// have verdicts. If it does not remember that, it goes on beyond those, and the writes that it has in hand, whose
    /// numbers may be taken, go to the conflicts feed.
    pub fn rejoin(&mut self, floor: u64, judged: u64) {
        let progress = self.progress();
        let (own, written) = (progress.judged(self.region), progress.written);
        let has_gone_back = floor > progress.lsn.index() && judged > own && !progress.is_recovering(self.region);
        if progress.repair.is_some() || !(has_gone_back || judged > written) {
            return;
        }
        tracing::warn!(partition = %self.partition, "this region has forgotten writes of its own that another has");
        self.rows().put(renumbering_key(), codec::encode(&(own + 1, written)));
        self.progress_mut().written = written.max(judged);
        self.skip_ids();
        self.start_repair(Goal::Hide);
    }

    /// Leaps over the etags and rids that a forgotten past may have drawn, by a different amount each time.
    pub fn skip_ids(&mut self) {
        let (IdCounters { etags, rids }, leap) = (self.ids.counters(), (1 << 28) + self.progress().clock.0 % (1 << 28));
        self.ids = IdGenerator::new(
            self.region,
            self.partition.range,
            IdCounters { etags: etags + (leap << 12), rids: rids + leap },
        );
    }

    /// Says whether writes remain to be renumbered.
    pub(super) fn renumber(&mut self) -> Result<bool> {
        let Some(row) = self.rows().get(&renumbering_key())? else { return Ok(false) };
        let (mut next, last): (u64, u64) = codec::decode(&row)?;
        for sequence in (next..=last).take(STEP_MAX) {
            let write = read_outbox(&self.rows(), sequence)?;
            self.rows().delete(outbox_key(sequence));
            self.strand(write.key, write.changes);
            next = sequence + 1;
            if !self.staging.has_room() {
                break;
            }
        }
        self.rows().set(renumbering_key(), (next <= last).then(|| codec::encode(&(next, last))));
        Ok(next <= last)
    }

    fn strand(&mut self, key: Epk, changes: Vec<ItemChange>) {
        if changes.is_empty() || !self.keys.contains(&key) {
            return;
        }
        let progress = self.progress_mut();
        progress.written += 1;
        progress.last_hidden = progress.written;
        let (sequence, written) = (progress.written, progress.clock);
        self.put_in_outbox(Write { sequence, written, mergeable: false, key, changes });
        self.report(Event::Stranded { partition: self.partition });
    }

    /// Called as a seed replaces an item. What this log alone did to it is kept: a version, or its deletion.
    pub(super) fn rescue_item(&mut self, key: Epk, id: String, own: Option<Item>, seeded: Option<Item>) -> Result<()> {
        let Some(keep) = self.fork()? else { return Ok(()) };
        let (before, after) = match (own, seeded) {
            (Some(own), seeded) if own.lsn.index() > keep && seeded.as_ref().is_none_or(|one| one.body != own.body) => {
                (None, Some(own))
            }
            (None, Some(seeded)) if seeded.lsn.index() <= keep => (Some(seeded), None),
            _ => return Ok(()),
        };
        self.strand(key, vec![ItemChange { id, before, after, patched: None }]);
        Ok(())
    }

    /// Called as a seed replaces an entry of the conflicts feed, or one that waits for the procedure.
    pub(super) fn rescue_conflict(&mut self, row: &Bytes) -> Result<()> {
        let Conflict { key, item_id: id, kind, version, lsn, .. } = codec::decode(row)?;
        if self.fork()?.is_some_and(|keep| lsn.index() > keep) {
            let is_delete = kind == orrery_model::item::ChangeKind::Delete;
            let (before, after) = if is_delete { (Some(version), None) } else { (None, Some(version)) };
            self.strand(key, vec![ItemChange { id, before, after, patched: None }]);
        }
        Ok(())
    }
}
