//! A partition as its leader has decided it, ahead of what Raft has committed.
//!
//! **Promise.** The items, their index entries, the change feed, the confirmed log and the counts change together, in
//! one proposal. So every change to a partition's rows goes through the [`Ledger`].
//!
//! **How.** The hub makes the next entry of the confirmed log with [`Ledger::append`]. Every region, the hub too,
//! applies an entry with [`Ledger::confirm`], which keeps the values that it replaces so that a failover can undo it.
//!
//! The ledger has to run ahead of the commit: two creates of one id that arrive together would otherwise both find it
//! free. In return nothing that it holds may be shown or shipped yet. Whoever waits for that takes a [`Ticket`].

mod control;
mod indexing;
mod repair;
mod tentative;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use orrery_engine::Context;
use orrery_model::item::IdGenerator;
use orrery_model::request::Scope;
use orrery_model::{Conflict, Epk, EpkRange, Etag, Item, ItemChange, Lsn, PartitionId, RegionId, Timestamp};
use orrery_store::log::{self, Cause, Entry, Logged, Version};
use orrery_store::{Direction, KeyRange, Result, Row, Staged, StoreError, Table, View, changes, codec, items};

pub use self::control::{lacks_stint, set_control};
use self::indexing::Indexing;
use super::local::{LocalPartition, UNRESOLVED_EXAMINED_MAX};
use crate::api::Event;
use crate::env::Env;
use crate::group::{Group, Staging, Ticket};
use crate::job::JobContext;
use crate::state::{Catalog, Progress, RowChange, Rules, SplitPhase, State};

/// How many rows or entries one step of background work deals with, so that requests never wait long behind it.
pub const STEP_MAX: usize = 256;

pub struct Ledger {
    pub partition: PartitionId,
    pub region: RegionId,
    /// After a split the rows and the log have other keys too, which are the sibling's business.
    pub keys: EpkRange,
    pub staging: Staging,
    pub ids: IdGenerator,
    /// Logical partitions that a script is working on. The hub changes no item of theirs meanwhile.
    pub locked: BTreeSet<Epk>,
    /// Logical partitions that something is being computed from, and whether they have changed since.
    pub watched: BTreeMap<Epk, bool>,
    /// Whether the derived tables may still have to catch up with the container's definition.
    pub needs_upkeep: bool,
    /// It takes no writes until it has heard from the other regions: see `rewind` in [`failover`](super::failover).
    pub is_on_hold: bool,
    /// An item has been deleted while some node's disk is full.
    pub has_deleted: bool,
    /// What a request has met before it changed anything. The replica acts on it.
    pub fault: Option<StoreError>,
    indexing: Indexing,
    state: State,
    must_save: bool,
    /// Nothing is proposed after the freeze.
    has_frozen: bool,
    saved_stable: Lsn,
    /// Reported once the rows that they describe are committed.
    events: VecDeque<(Ticket, Event)>,
}

impl Ledger {
    pub fn new(env: &Env, group: &Group, partition: PartitionId, region: RegionId, state: State) -> Ledger {
        Ledger {
            partition,
            region,
            keys: env.catalog.keys_of(partition),
            staging: Staging::new(group, env.tuning.chunk_bytes),
            ids: IdGenerator::new(region, partition.range, state.progress.id_counters),
            locked: BTreeSet::new(),
            watched: BTreeMap::new(),
            needs_upkeep: true,
            is_on_hold: false,
            has_deleted: false,
            fault: None,
            indexing: Indexing::new(env, group),
            must_save: false,
            has_frozen: false,
            saved_stable: state.progress.stable,
            state,
            events: VecDeque::new(),
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn local(&self) -> LocalPartition<'_> {
        LocalPartition { partition: self.partition, region: self.region, state: &self.state }
    }

    /// See [`LocalPartition::awaits_verdict`].
    pub fn awaits_verdict(&mut self, scope: &Scope) -> Result<bool> {
        let local = LocalPartition { partition: self.partition, region: self.region, state: &self.state };
        local.awaits_verdict(&self.staging.rows(), scope, self.state.progress.lsn)
    }

    /// Whether one of the changed items has a conflict that the procedure has yet to resolve.
    pub fn awaits_procedure(&mut self, key: &Epk, changes: &[ItemChange]) -> Result<bool> {
        if self.progress().counts.unresolved == 0 {
            return Ok(false);
        }
        let (rows, range) = (self.rows(), Table::Unresolved.scope(&Scope::Key(key.clone())));
        for (count, row) in rows.scan(&range, Direction::Forward).enumerate() {
            let conflict: Conflict = codec::decode(&row?.1)?;
            if count == UNRESOLVED_EXAMINED_MAX || changes.iter().any(|change| change.id == conflict.item_id) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn progress(&self) -> &Progress {
        &self.state.progress
    }

    pub fn progress_mut(&mut self) -> &mut Progress {
        self.must_save = true;
        &mut self.state.progress
    }

    /// These are not worth a proposal of their own: losing them only delays what they allow.
    pub fn note_spread(&mut self, stable: Lsn, floor: u64) {
        let progress = &mut self.state.progress;
        progress.stable = progress.stable.max(stable);
        progress.floor = progress.floor.max(floor);
    }

    /// Lets the other replicas know what is stable.
    pub fn save_stable(&mut self) {
        self.must_save |= self.saved_stable != self.progress().stable;
    }

    pub fn rules(&self) -> Result<Arc<Rules>> {
        self.state.rules.clone().ok_or_else(|| StoreError::Bug("a partition has items but no control row".into()))
    }

    pub fn rows(&mut self) -> Staged<'_> {
        self.staging.rows()
    }

    /// Whether background work may go on.
    pub fn has_room(&self) -> bool {
        self.staging.has_room() && self.staging.can_propose()
    }

    pub fn has_room_for_write(&self) -> bool {
        self.staging.has_room() && !(self.indexing.allowance.is_spent() && self.staging.has_open_rows())
    }

    pub fn is_idle(&self) -> bool {
        self.staging.is_idle() && !self.must_save
    }

    /// A proposal that is yet to be made. Its commit shows that this replica still led at the time of asking.
    pub fn ticket(&mut self) -> Ticket {
        self.must_save = true;
        self.staging.next_ticket()
    }

    pub fn report(&mut self, event: Event) {
        let ticket = self.ticket();
        self.events.push_back((ticket, event));
    }

    pub fn settle(&mut self, env: &mut Env, group: &Group) {
        self.staging.settle(group);
        while let Some((_, event)) = self.events.pop_front_if(|(ticket, _)| self.staging.is_applied(*ticket)) {
            env.event(event);
        }
    }

    pub fn propose(&mut self, group: &mut Group) {
        let is_due = (self.must_save || self.staging.has_open_rows()) && !self.has_frozen;
        if is_due && self.staging.can_propose() && group.accepts_proposals() {
            self.state.progress.id_counters = self.ids.counters();
            self.staging.rows().put(Table::Progress.key(), codec::encode(&self.state.progress));
            (self.must_save, self.saved_stable) = (false, self.state.progress.stable);
            self.staging.propose(group);
            self.indexing.allowance.renew();
            self.has_frozen = self.state.progress.split_phase != SplitPhase::Whole && !self.staging.has_open_rows();
        }
    }

    /// A reading of the hybrid logical clock that no other write of this region has.
    pub fn tick_clock(&mut self, wall: Timestamp) -> Timestamp {
        let clock = &mut self.state.progress.clock;
        *clock = wall.max(Timestamp(clock.0.saturating_add(1)));
        *clock
    }

    pub fn observe_clock(&mut self, moment: Timestamp) {
        self.state.progress.clock = self.state.progress.clock.max(moment);
    }

    /// Runs the engine on the rows as they have been decided.
    pub fn with_engine<T>(
        &mut self,
        catalog: &Catalog,
        now: Timestamp,
        run: impl FnOnce(&Context<'_>, &dyn View) -> Result<T>,
    ) -> Result<T> {
        let rules = self.rules()?;
        run(&context(&rules, &self.state.progress, catalog, &self.ids, now), &self.staging.rows())
    }

    /// For any table but that of items. Returns the value that it replaces.
    pub fn set_row(&mut self, key: impl Into<Bytes>, value: Option<Bytes>) -> Result<Option<Bytes>> {
        let key = key.into();
        let before = self.rows().get(&key)?;
        if before == value {
            return Ok(before);
        }
        if let Some(count) = self.state.progress.counts.of_table(&key) {
            *count = *count + u64::from(value.is_some()) - u64::from(before.is_some());
        }
        if Table::Control.holds(&key) {
            let rules = value.as_deref().map(Rules::decode).transpose()?;
            let previous = std::mem::replace(&mut self.state.rules, rules.clone());
            if let Some(rules) = rules {
                rules.derived.adopt(&mut self.rows(), previous.as_ref().map(|previous| &previous.derived))?;
                self.indexing.drop_plans();
                self.needs_upkeep = true;
            }
        }
        self.rows().set(key, value);
        Ok(before)
    }

    /// Changes the version that readers see. `before` must be the one that they see now.
    pub fn show(&mut self, key: &Epk, id: &str, before: Option<&Item>, after: Option<&Item>) -> Result<()> {
        let rules = self.rules()?;
        items::write(&mut self.staging.rows(), &rules.derived, &mut self.indexing.allowance, (key, id), before, after)?;
        let bytes = |item: Option<&Item>| item.map_or(0, |item| item.body.len() as u64);
        let counts = &mut self.state.progress.counts;
        counts.items = counts.items + u64::from(after.is_some()) - u64::from(before.is_some());
        counts.item_bytes = counts.item_bytes + bytes(after) - bytes(before);
        if let Some(changed) = self.watched.get_mut(key) {
            *changed = true;
        }
        Ok(())
    }

    /// Changes the confirmed version, which a tentative one may be hiding. Returns the one that it replaces.
    pub fn set_confirmed(&mut self, key: &Epk, id: &str, after: Option<&Item>) -> Result<Option<Item>> {
        let before = match self.shadow(key, id)? {
            Some(shadow) => self.set_shadowed(key, id, shadow, after)?,
            None => {
                let before = items::get(&self.rows(), key, id)?;
                self.show(key, id, before.as_ref(), after)?;
                before
            }
        };
        if let Some(before) = &before {
            self.rows().delete(changes::feed_key(before.lsn, key, id));
        }
        if let Some(after) = after {
            self.rows().put(changes::feed_key(after.lsn, key, id), Bytes::new());
        }
        Ok(before)
    }

    /// Applies the next entry of the confirmed log.
    pub fn confirm(&mut self, entry: Entry) -> Result<()> {
        let mut rows_before = Vec::with_capacity(entry.rows.len());
        for (key, value) in &entry.rows {
            rows_before.push(self.set_row(key.clone(), value.clone())?);
        }
        let mut items_before = Vec::with_capacity(entry.items.len());
        for Version { id, item, .. } in &entry.items {
            items_before.push(self.set_confirmed(&entry.key, id, item.as_ref())?);
            self.has_deleted |= item.is_none();
            if self.progress().counts.reissues > 0 {
                self.set_row(items::row_key(Table::Reissue, &entry.key, id), None)?;
            }
        }
        self.observe_clock(entry.confirmed);
        self.progress_mut().lsn = entry.lsn;
        if let Cause::Write { id, .. } = entry.cause {
            self.progress_mut().judged.insert(id.origin, id.sequence);
            if id.origin == self.region {
                self.follow_verdict(id.sequence)?;
            }
        }
        self.keep(Logged { entry, items_before, rows_before })
    }

    /// Only other regions and the all-versions feed read the log, so a partition that has neither keeps none.
    fn keep(&mut self, logged: Logged) -> Result<()> {
        let (rules, index) = (self.rules()?, logged.entry.lsn.index());
        let is_read = rules.spans_regions() || rules.control.container.settings.change_retention_minutes.is_some();
        if !is_read && self.progress().trimmed + 1 == index {
            self.progress_mut().trimmed = index;
            return Ok(());
        }
        let row = codec::encode(&logged);
        self.progress_mut().log_bytes += row.len() as u64;
        self.rows().put(log::row_key(index), row);
        Ok(())
    }

    /// Removes an entry from either end of the log that is kept.
    pub fn take_logged(&mut self, index: u64) -> Result<Bytes> {
        let row = self.set_row(log::row_key(index), None)?.ok_or_else(|| missing_entry(index))?;
        self.progress_mut().log_bytes -= row.len() as u64;
        Ok(row)
    }

    /// On the hub: the LSN of the next entry.
    pub fn next_lsn(&self) -> Lsn {
        Lsn::new(self.progress().fence, self.progress().lsn.index() + 1)
    }

    /// On the hub: makes the next entry, and applies it.
    pub fn append(&mut self, wall: Timestamp, cause: Cause, key: Epk, effects: Effects) -> Result<()> {
        let Effects { mut items, rows } = effects;
        let (lsn, confirmed) = (self.next_lsn(), self.tick_clock(wall));
        for item in items.iter_mut().filter_map(|version| version.item.as_mut()) {
            (item.lsn, item.confirmed) = (lsn, confirmed);
        }
        self.confirm(Entry { lsn, confirmed, cause, key, items, rows })?;
        if self.state.control().is_some_and(|control| control.members.len() == 1) {
            self.note_spread(lsn, 0);
        }
        Ok(())
    }
}

/// What an entry changes.
#[derive(Default)]
pub struct Effects {
    pub items: Vec<Version>,
    pub rows: Vec<RowChange>,
}

impl Effects {
    pub fn of_item(id: String, item: Option<Item>) -> Effects {
        Effects { items: vec![Version { id, item, patched: None }], rows: Vec::new() }
    }

    pub fn of_rows(rows: Vec<RowChange>) -> Effects {
        Effects { items: Vec::new(), rows }
    }
}

pub fn context<'a>(
    rules: &'a Rules,
    progress: &Progress,
    catalog: &'a Catalog,
    ids: &'a IdGenerator,
    now: Timestamp,
) -> Context<'a> {
    let (container, derived, schema) = (&rules.control.container, &rules.derived, catalog.schema());
    Context { container, derived, schema, ids, now, lsn: progress.lsn, log_start: progress.trimmed + 1 }
}

pub fn etag_of(item: Option<&Item>) -> Option<Etag> {
    item.map(|item| item.etag)
}

pub fn missing_entry(index: u64) -> StoreError {
    StoreError::Bug(format!("the confirmed log lacks entry {index}"))
}

/// What a job sees: the applied rows as they are now.
pub fn job_context(
    env: &Env,
    group: &Group,
    rules: &Arc<Rules>,
    progress: &Progress,
    ids: &IdGenerator,
    now: Timestamp,
) -> JobContext {
    JobContext {
        view: group.snapshot(env),
        rules: rules.clone(),
        catalog: env.catalog.clone(),
        ids: ids.clone(),
        now,
        lsn: progress.lsn,
        log_start: progress.trimmed + 1,
    }
}

const STEP_BYTES_MAX: usize = 512 << 10;

/// One step's worth of rows. None means that the range has ended.
pub fn next_rows(view: &dyn View, range: &KeyRange) -> Result<Vec<Row>> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    for row in view.scan(range, Direction::Forward).take(STEP_MAX) {
        let (key, value) = row?;
        bytes += key.len() + value.len();
        rows.push((key, value));
        if bytes >= STEP_BYTES_MAX {
            break;
        }
    }
    Ok(rows)
}
