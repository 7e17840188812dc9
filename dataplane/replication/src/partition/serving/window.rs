//! Direct reads: those that run on whatever thread received them, and never enter the replica's lane.
//!
//! The replica publishes its applied state in a [`Window`], along with a view of the rows. A reader checks its level
//! against that state, and runs. If it would have to wait for anything but a barrier it is sent to the lane, where
//! [`reads`](super::reads) has the whole story.
//!
//! The view must show the rows of exactly that state, or a session could be given a token older than what it has read.
//! A snapshot does, but one that an idle replica kept would stop the whole disk from freeing anything. So the view is
//! *pinned* to a snapshot from before a replica's rows change until a tick has passed without a change. Otherwise it is
//! live, and the reader makes sure afterwards that the window has not moved on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwapOption;
use event_listener::Event;
use orrery_engine::is_slow;
use orrery_model::ConsistencyLevel::{BoundedStaleness, ConsistentPrefix, Session, Strong};
use orrery_model::item::IdGenerator;
use orrery_model::request::Scope;
use orrery_model::{Operation, PartitionId, RegionId, Reply, Request};
use orrery_store::{Space, View};

use super::reads::shows_items;
use crate::env::{Env, Facts, Shared};
use crate::group::{BarrierTicket, Group};
use crate::partition::ledger::context;
use crate::partition::local::LocalPartition;
use crate::state::{SplitPhase, State};

#[derive(Default)]
pub struct Window {
    /// `None` while the replica serves nothing.
    published: ArcSwapOption<Published>,
    /// Each read that needs a barrier draws a number. The lane starts one for all that have been drawn.
    drawn: AtomicU64,
    passed: AtomicU64,
    passing: Event,
    /// The lane will look at `drawn` again without being told.
    is_attended: AtomicBool,
}

#[derive(Clone)]
struct Published {
    partition: PartitionId,
    region: RegionId,
    state: State,
    may_have_lost: bool,
    ids: IdGenerator,
    space: Space,
    view: Arc<dyn View>,
    is_pinned: bool,
}

/// How much a direct read may do on this thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// No more than a thread that serves connections can spare.
    Brief,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unserved {
    NeedsFullEffort,
    /// Nothing has been done or charged. Make a [`Call`](crate::Call) of it.
    NeedsLane,
}

impl Window {
    /// Whether the read could be served as things stand, given a barrier.
    pub fn is_open_to(&self, shared: &Shared, facts: &Facts, request: &Request) -> bool {
        self.published.load().as_ref().is_some_and(|published| published.suits(shared, facts, request))
    }

    /// Also says whether the lane must be told.
    pub fn draw_barrier(&self) -> (u64, bool) {
        (self.drawn.fetch_add(1, SeqCst) + 1, !self.is_attended.swap(true, SeqCst))
    }

    pub fn has_passed(&self, barrier: u64) -> bool {
        self.passed.load(SeqCst) >= barrier
    }

    /// It may never end, as when there is no quorum.
    pub async fn passing(&self, barrier: u64) {
        while !self.has_passed(barrier) {
            event_listener::listener!(self.passing => listener);
            if !self.has_passed(barrier) {
                listener.await;
            }
        }
    }

    /// `scope` is the request's, within the partition's keys. A fault of the disk is left for the lane to meet.
    pub fn read(
        &self,
        shared: &Shared,
        facts: &Facts,
        request: &Request,
        scope: &Scope,
        effort: Effort,
    ) -> Result<Reply, Unserved> {
        loop {
            let published = self.published.load_full().filter(|published| published.suits(shared, facts, request));
            let published = published.ok_or(Unserved::NeedsLane)?;
            let has_moved_on = || self.published.load().as_ref().is_none_or(|now| !Arc::ptr_eq(now, &published));
            // Long work is not worth doing twice, so it gets a snapshot of its own.
            let own =
                (!published.is_pinned && is_slow(&request.operation)).then(|| shared.disk.snapshot(published.space));
            if own.is_some() && has_moved_on() {
                continue;
            }
            let outcome =
                published.run(shared, facts, &**own.as_ref().unwrap_or(&published.view), (request, scope), effort);
            if published.is_pinned || own.is_some() || !has_moved_on() {
                return outcome;
            }
        }
    }
}

impl Published {
    fn local(&self) -> LocalPartition<'_> {
        LocalPartition { partition: self.partition, region: self.region, state: &self.state }
    }

    /// The table in [`reads`](super::reads), but for the barrier and what takes a look at the rows.
    fn suits(&self, shared: &Shared, facts: &Facts, request: &Request) -> bool {
        let (Some(rules), progress) = (self.state.serving(), &self.state.progress) else { return false };
        let holds_lease =
            || facts.lease.covers(rules.control.members.get(&self.region).copied(), shared.clock.monotonic());
        let is_current = match request.level {
            Strong | BoundedStaleness if rules.spans_regions() => {
                rules.level() == Strong && !self.may_have_lost && holds_lease()
            }
            _ => true,
        };
        let token = request.session.as_ref().filter(|_| request.level >= Session);
        is_current
            && (request.level < Strong || progress.stable == progress.lsn)
            && token.is_none_or(|token| self.local().has_reached(token))
            && !matches!(request.operation, Operation::Export { .. } | Operation::Position)
    }

    fn run(
        &self,
        shared: &Shared,
        facts: &Facts,
        view: &dyn View,
        (request, scope): (&Request, &Scope),
        effort: Effort,
    ) -> Result<Reply, Unserved> {
        let (Some(rules), local, operation) = (&self.state.rules, self.local(), &request.operation) else {
            return Err(Unserved::NeedsLane);
        };
        let must_be_settled = shows_items(operation) && request.level >= ConsistentPrefix;
        if must_be_settled && local.awaits_verdict(view, scope, self.state.progress.lsn) != Ok(false) {
            return Err(Unserved::NeedsLane);
        }
        let context = context(rules, &self.state.progress, &facts.catalog, &self.ids, shared.clock.wall());
        let outcome = match effort {
            Effort::Brief if is_slow(operation) => orrery_engine::run_if_brief(&context, view, scope, operation),
            _ => orrery_engine::run(&context, view, scope, operation).map(Some),
        };
        let reply = outcome.map_err(|_| Unserved::NeedsLane)?.ok_or(Unserved::NeedsFullEffort)?.reply;
        let charge = reply.charge << u32::from(request.level >= BoundedStaleness);
        Ok(Reply { charge, session: Some(local.token()), ..reply })
    }
}

/// The replica's side of its window.
#[derive(Default)]
pub struct Publisher {
    window: Arc<Window>,
    published: Option<Arc<Published>>,
    /// Since it last published, and since the last tick.
    has_changed: bool,
    is_busy: bool,
    may_unpin: bool,
    /// The last number that the barrier under way vouches for.
    barrier: Option<(u64, BarrierTicket)>,
}

impl Publisher {
    pub fn window(&self) -> &Arc<Window> {
        &self.window
    }

    pub fn is_pinned(&self) -> bool {
        self.published.as_ref().is_some_and(|published| published.is_pinned)
    }

    fn publish(&mut self, published: Option<Published>) {
        self.published = published.map(Arc::new);
        self.window.published.store(self.published.clone());
    }

    /// Until the next step.
    pub fn close(&mut self) {
        self.publish(None);
    }

    pub fn pin(&mut self, env: &Env) {
        if let Some(live) = self.published.as_deref().filter(|published| !published.is_pinned) {
            self.publish(Some(Published { view: env.disk.snapshot(live.space), is_pinned: true, ..live.clone() }));
        }
    }

    pub fn note_change(&mut self) {
        (self.has_changed, self.is_busy, self.may_unpin) = (true, true, false);
    }

    pub fn tick(&mut self) {
        self.may_unpin = !std::mem::take(&mut self.is_busy);
    }

    /// Call when the rows on the disk are those of `local`. A barrier counts as passed only after they are published.
    pub fn step(&mut self, env: &mut Env, local: LocalPartition<'_>, group: &mut Group, ids: &IdGenerator) {
        let (LocalPartition { partition, region, state }, may_have_lost) = (local, group.may_have_lost());
        let serves = state.progress.split_phase == SplitPhase::Whole
            && !(state.progress.sealed || group.is_void() || group.is_resuming_alone());
        let is_outdated = |old: &Published| {
            self.has_changed || old.may_have_lost != may_have_lost || (old.is_pinned && self.may_unpin)
        };
        if self.published.as_deref().map_or(serves, |old| !serves || is_outdated(old)) {
            let ([space, ..], is_pinned) = (group.spaces(), !self.may_unpin);
            self.publish(serves.then(|| {
                let view = if is_pinned { group.snapshot(env) } else { group.view().clone() };
                Published {
                    partition,
                    region,
                    state: state.clone(),
                    may_have_lost,
                    ids: ids.clone(),
                    space,
                    view,
                    is_pinned,
                }
            }));
        }
        self.has_changed = false;
        self.attend(env, group);
    }

    fn attend(&mut self, env: &mut Env, group: &mut Group) {
        let window = &*self.window;
        loop {
            if let Some((drawn, ticket)) = self.barrier {
                group.advance_barriers(env);
                if !group.has_passed(ticket) {
                    return;
                }
                window.passed.store(drawn, SeqCst);
                window.passing.notify(usize::MAX);
            }
            window.is_attended.store(false, SeqCst);
            let drawn = window.drawn.load(SeqCst);
            self.barrier = (!window.has_passed(drawn)).then(|| (drawn, group.request_barrier()));
            if self.barrier.is_none() {
                return;
            }
            window.is_attended.store(true, SeqCst);
        }
    }
}
