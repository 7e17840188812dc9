//! Chooses the moment that an [export](crate::job::Export) shows.
//!
//! With a quorum, a barrier makes this replica's rows as new as any. Without one, every acknowledged write is still in
//! the log of one of any two replicas of four, though neither may know that it is committed. So the replica with the
//! furthest log exports its rows with all of that log applied, which is also where a recovery would go on from.

use std::time::Duration;

use orrery_model::PartitionId;
use orrery_model::request::{Moment, Scope};
use orrery_store::Result;

use crate::env::Env;
use crate::group::{BarrierTicket, Group};
use crate::job::Export;
use crate::message::{Answer, Caller};
use crate::state::{SplitPhase, State};
use crate::tuning::millis;

const BARRIER_WITHIN: Duration = millis(400);
const STANDINGS_WITHIN: Duration = millis(700);

#[derive(Default)]
pub struct WantedExports(Vec<Wanted>);

struct Wanted {
    caller: Caller,
    scope: Scope,
    accepts_stale: bool,
    arrived: Duration,
    barrier: BarrierTicket,
    /// The round in which the other replicas were asked about their logs.
    round: Option<u64>,
}

impl Wanted {
    fn turn_away(self, env: &mut Env, reason: &str) {
        env.answer(self.caller, Answer::retry(reason));
    }
}

impl WantedExports {
    pub fn is_waiting(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn turn_away(&mut self, env: &mut Env, reason: &str) {
        self.0.drain(..).for_each(|wanted| wanted.turn_away(env, reason));
    }

    pub fn take(&mut self, env: &Env, group: &mut Group, caller: Caller, scope: Scope, accepts_stale: bool) {
        let barrier = group.request_barrier();
        self.0.push(Wanted { caller, scope, accepts_stale, arrived: env.now, barrier, round: None });
    }

    pub fn step(&mut self, env: &mut Env, partition: PartitionId, group: &mut Group) -> Result<()> {
        for mut wanted in std::mem::take(&mut self.0) {
            let waited = env.since(wanted.arrived);
            let (view, is_complete) = match wanted.round {
                _ if group.has_passed(wanted.barrier) => (group.snapshot(env), true),
                Some(round) if waited >= STANDINGS_WITHIN => match group.furthest_since(env, round) {
                    Ok(is_complete) => (group.snapshot_with_log(env)?, is_complete),
                    Err(node) => {
                        env.answer(wanted.caller, Answer::Refer(node));
                        continue;
                    }
                },
                round => {
                    wanted.round = round.or_else(|| (waited >= BARRIER_WITHIN).then(|| group.ask_standings(env)));
                    self.0.push(wanted);
                    continue;
                }
            };
            let (state, is_complete) = (State::load(&*view)?, is_complete && !group.may_have_lost());
            if state.serving().is_none() || state.progress.split_phase != SplitPhase::Whole || group.is_void() {
                wanted.turn_away(env, "This region's copy of the partition is catching up.");
            } else if !is_complete && !wanted.accepts_stale {
                wanted.turn_away(env, "No replica can tell that it has every acknowledged write.");
            } else {
                let moment = Moment { lsn: state.progress.lsn, taken: env.wall, is_complete };
                env.begin_export(wanted.caller, Export { partition, scope: wanted.scope, view, state, moment });
            }
        }
        Ok(())
    }
}
