//! Takes in another region's log: appends to this one, undoes what differs, and says how far it has come.

use orrery_engine::replicated_charge;
use orrery_model::{Lsn, RegionId};
use orrery_store::log::{Cause, Entry};
use orrery_store::{Direction, Result, Table, View, items};

use super::contacts::Contacts;
use super::outbox::Outbox;
use super::seed::SeedReceiver;
use crate::api::Event;
use crate::env::Env;
use crate::message::{Ack, Append, Fork, PieceId, RegionMessage, SeedPiece};
use crate::partition::ledger::Ledger;
use crate::state::{Goal, Rules, State};

const REISSUES_MAX: usize = 128;

#[derive(Default)]
pub struct Receiver {
    /// The region whose orders are being followed.
    upstream: Option<RegionId>,
    gap: Option<(u64, Lsn)>,
    /// Set when entries remain that the upstream lacks and that cannot be undone: the last index before them.
    fork: Option<u64>,
    seed: SeedReceiver,
    /// What the last acknowledgement said. `None` if one is owed even though nothing has changed.
    told: Option<(u32, Lsn, bool, Option<PieceId>)>,
}

impl Receiver {
    /// A new leader speaks first, so that the hub need not search for it.
    pub fn new(upstream: Option<RegionId>) -> Receiver {
        Receiver { upstream, ..Receiver::default() }
    }

    pub fn follow(&mut self, upstream: RegionId) {
        if self.upstream != Some(upstream) {
            self.forget();
            self.upstream = Some(upstream);
        }
    }

    pub fn forget(&mut self) {
        (self.upstream, self.gap, self.fork, self.told) = Default::default();
        self.seed.abandon();
    }

    pub fn owe_ack(&mut self) {
        self.told = None;
    }

    pub fn append(&mut self, env: &mut Env, ledger: &mut Ledger, append: Append) -> Result<()> {
        let Append { round, after, entries, stable, floor, .. } = append;
        let last = entries.last().map_or(after, |entry| entry.lsn);
        if entries.is_empty() {
            self.owe_ack();
        }
        if ledger.progress().repair.is_some() {
            return Ok(());
        }
        let mut previous = after;
        for entry in entries {
            if std::mem::replace(&mut previous, entry.lsn) == ledger.progress().lsn {
                account_for(env, ledger, &entry);
                ledger.confirm(entry)?;
            }
        }
        if ledger.state().contains(last) {
            self.fork = None;
            ledger.note_spread(stable.min(last), floor.min(last.index()));
        } else {
            self.gap = Some((round, ledger.progress().lsn));
            self.owe_ack();
        }
        Ok(())
    }

    /// An entry that is undone is forgotten, since its origin still has the write. That holds only after a failover,
    /// and not for an entry that every region had. The rest are left for a seed to replace, which keeps what they did.
    pub fn undo(&mut self, ledger: &mut Ledger, theirs: &Fork) {
        let progress = ledger.progress();
        let (Some(Rules { control, .. }), last) =
            (ledger.state().serving().map(|rules| &**rules), progress.lsn.index())
        else {
            return;
        };
        let by_epochs = control.epochs.fork(&theirs.epochs).filter(|keep| *keep < last);
        // A hub of format 1 drops the stints.
        let has_stints = by_epochs.is_none() || (control.stints.last_run() != 0 && theirs.stints.last_run() != 0);
        let by_stints = control.stints.fork(&theirs.stints, last.min(theirs.last.index())).filter(|_| has_stints);
        let Some(keep) = by_epochs.into_iter().chain(by_stints).min() else { return };
        if by_epochs == Some(keep) && progress.trimmed.max(progress.floor) < last {
            tracing::warn!(partition = %ledger.partition, entries = last - keep, "undoing entries that the hub does not have");
            ledger.start_repair(Goal::Undo { keep: keep.max(progress.floor), forced_epoch: theirs.forced_epoch });
        } else if self.fork.replace(keep).is_none() {
            self.owe_ack();
        }
    }

    pub fn hear_piece(&mut self, env: &Env, ledger: &mut Ledger, piece: SeedPiece) -> Result<()> {
        self.owe_ack();
        if ledger.progress().repair.is_none() {
            self.seed.hear(env, ledger, piece, self.fork)?;
            self.fork.take_if(|_| ledger.progress().repair.is_some());
        }
        Ok(())
    }

    pub fn clean_up(&mut self, env: &Env, ledger: &mut Ledger) -> Result<()> {
        self.seed.clean_up(env, ledger)
    }

    pub fn acknowledge(&mut self, env: &mut Env, from: AckSource<'_>) -> Result<()> {
        let AckSource { view, applied, ledger, outbox, contacts } = from;
        let progress = &applied.progress;
        let (is_repairing, piece_stored) = (progress.repair.is_some(), self.seed.stored(ledger));
        let telling = Some((progress.fence, progress.lsn, is_repairing, piece_stored));
        let Some(upstream) = self.upstream.filter(|_| self.told != telling) else { return Ok(()) };
        self.told = telling;
        // The verdicts on this region's own writes will cover many of the items, so those are awaited first.
        let asks_reissue = progress.counts.reissues > 0 && !is_repairing && !progress.is_recovering(ledger.region);
        let rows = asks_reissue.then(|| view.scan(&Table::Reissue.range(), Direction::Forward).take(REISSUES_MAX));
        let ack = Ack {
            fence: progress.fence,
            position: progress.lsn,
            writes: progress.writes(),
            gap: self.gap.take(),
            piece_stored,
            is_repairing,
            wants_seed: self.fork.is_some(),
            horizon: outbox.horizon(),
            backlog_age: outbox.unjudged_age(env),
            reissue: rows.into_iter().flatten().map(|row| items::locate(&row?.0)).collect::<Result<_>>()?,
        };
        let run = applied.control().map_or(0, |control| control.stints.last_run());
        contacts.send(env, upstream, RegionMessage::AckIn { ack: Box::new(ack), run });
        Ok(())
    }
}

/// What an acknowledgement is made from.
pub struct AckSource<'a> {
    pub view: &'a dyn View,
    pub applied: &'a State,
    pub ledger: &'a Ledger,
    pub outbox: &'a Outbox,
    pub contacts: &'a Contacts,
}

fn account_for(env: &mut Env, ledger: &mut Ledger, entry: &Entry) {
    if let Cause::Write { id, written, .. } = entry.cause
        && ledger.keys.contains(&entry.key)
    {
        let versions = entry.items.iter().map(|version| version.item.as_ref());
        account_for_write(env, ledger, (id.origin, written), replicated_charge(versions));
    }
}

/// Measures the latency of another region's write, and charges for it if this region takes writes too.
pub fn account_for_write(
    env: &mut Env,
    ledger: &mut Ledger,
    (origin, written): (RegionId, orrery_model::Timestamp),
    charge: u64,
) {
    let topology = &env.catalog.topology;
    let has_caught_up = topology.regions.get(&ledger.region).is_some_and(|region| region.caught_up);
    if origin == ledger.region || !has_caught_up || written.0 == 0 {
        return;
    }
    let (partition, source) = (ledger.partition, topology.region_name(origin));
    ledger.report(Event::Replicated { partition, source, latency: env.wall.since(written) });
    // A backlog is not charged: the region's own clients would be throttled for as long as it took to build up.
    if topology.in_force.multi_region_writes && !topology.is_offline(origin) && !topology.is_offline(ledger.region) {
        env.budgets.spend(&env.catalog, partition, charge, env.now);
    }
}
