//! Works off the backlog of items that were too costly to index with their writes. See
//! [`backlog`](orrery_store::derived::index::backlog).

use std::collections::VecDeque;

use orrery_store::Result;
use orrery_store::derived::index::Allowance;
use orrery_store::derived::index::backlog::{self, Plan, Size};

use super::Ledger;
use crate::env::Env;
use crate::group::{Group, Ticket};
use crate::job::{Job, JobId};

/// A rebuild needs the backlog to be empty now and then, so after this many jobs in a row writes wait for that.
const JOBS_BEFORE_REBUILD_MAX: usize = 4;

pub struct Indexing {
    pub allowance: Allowance,
    phase: Phase,
    /// What the last job did not plan for or, while one runs, all that it may find.
    unplanned: Size,
    /// Since the backlog was last empty.
    jobs: usize,
}

enum Phase {
    Idle,
    /// The job's snapshot is taken once this is applied.
    Due(Ticket),
    Planning(JobId),
    Staging(VecDeque<Plan>),
}

impl Indexing {
    pub fn new(env: &Env, group: &Group) -> Indexing {
        let allowance = Allowance::new(env.tuning.index_entries_max);
        let mut indexing = Indexing { allowance, phase: Phase::Idle, unplanned: Size::default(), jobs: 0 };
        indexing.follow_members(env, group);
        indexing
    }

    /// A replica of format 1 knows no markers, and its queries would miss their items.
    fn follow_members(&mut self, env: &Env, group: &Group) {
        let is_understood = !group.membership().all().any(|replica| env.mailbox.is_format_1(replica.node()));
        self.allowance.entries_max = is_understood.then_some(env.tuning.index_entries_max);
    }

    pub fn drop_plans(&mut self) {
        self.phase = Phase::Idle;
    }
}

impl Ledger {
    pub fn has_index_backlog(&self) -> bool {
        self.indexing.allowance.may_have_backlog
    }

    /// Whether clients' writes should wait.
    pub fn is_behind_on_indexing(&self) -> bool {
        let Indexing { allowance, unplanned, jobs, .. } = &self.indexing;
        allowance.deferred.plus(*unplanned).is_full() || (self.needs_upkeep && *jobs >= JOBS_BEFORE_REBUILD_MAX)
    }

    /// A step of rebuilding the derived tables, if their definition has changed. Says whether another is due at once.
    pub fn step_upkeep(&mut self, env: &Env, group: &Group) -> Result<bool> {
        self.indexing.follow_members(env, group);
        if let Some(rules) = self.state.rules.clone().filter(|_| self.needs_upkeep) {
            self.needs_upkeep = rules.derived.upkeep(&mut self.staging.rows(), &mut self.indexing.allowance)?;
        }
        Ok(self.needs_upkeep)
    }

    pub fn step_indexing(&mut self, env: &mut Env, group: &Group) -> Result<()> {
        let Some(rules) = self.state.rules.clone().filter(|_| self.has_index_backlog()) else { return Ok(()) };
        let (has_room, indexing) = (self.has_room(), &mut self.indexing);
        if let Phase::Staging(plans) = &mut indexing.phase
            && has_room
        {
            let mut room = env.tuning.index_entries_max.div_ceil(2);
            while let Some(plan) = plans.front_mut().filter(|_| room > 0)
                && plan.stage(&mut self.staging.rows(), &mut room)?
            {
                plans.pop_front();
            }
            if plans.is_empty() {
                indexing.phase = Phase::Idle;
            }
        }
        if matches!(indexing.phase, Phase::Idle) {
            if backlog::is_empty(&self.staging.rows())? {
                (indexing.allowance.deferred, indexing.unplanned, indexing.jobs) = Default::default();
                indexing.allowance.may_have_backlog = false;
                return Ok(());
            }
            indexing.phase = Phase::Due(self.staging.ticket());
        }
        if matches!(indexing.phase, Phase::Due(ticket) if self.staging.is_applied(ticket))
            && env.has_room_for_job(self.partition)
        {
            indexing.phase = Phase::Planning(env.start(Job::index(self.partition, group.snapshot(env), rules)));
            indexing.unplanned = indexing.unplanned.plus(std::mem::take(&mut indexing.allowance.deferred));
            indexing.jobs += 1;
        }
        Ok(())
    }

    pub fn finish_indexing(&mut self, job: JobId, plans: Vec<Plan>, unplanned: Size) {
        if matches!(self.indexing.phase, Phase::Planning(own) if own == job) {
            (self.indexing.phase, self.indexing.unplanned) = (Phase::Staging(plans.into()), unplanned);
        }
    }
}
