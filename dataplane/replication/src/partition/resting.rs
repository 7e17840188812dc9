//! When a replica can go without ticks.
//!
//! A replica of a [quiet](crate::group) group that has nothing in hand is put to rest, and then costs its lane nothing.
//! It is still stepped for any message or call, and ticked when the node's facts change or its alarm is due.

use std::time::Duration;

use super::PartitionReplica;
use crate::env::Env;
use crate::state::SplitPhase;

/// What is not worth an alarm of its own, such as trimming the change feed, waits for this one.
const REST_MAX: Duration = Duration::from_secs(30);

impl PartitionReplica {
    pub fn can_rest(&self, env: &Env) -> bool {
        self.group.can_rest(env)
            && self.is_ready()
            && self.split_phase() == SplitPhase::Whole
            && !env.catalog.is_splitting(self.partition)
            && !self.publisher.is_pinned()
            && self.held_answers.len() == 0
            && self.freshness.is_idle()
            && self.bug(env).is_none()
            && self.leader.as_ref().is_none_or(|leader| leader.can_rest(env, &self.group))
    }

    /// When it must be ticked, if it rests. That tick meets any fault of the disk that this does.
    pub fn alarm(&self, env: &Env) -> Duration {
        let own = self.leader.as_ref().and_then(|leader| leader.alarm(env, &self.group).unwrap_or(Some(env.now)));
        own.into_iter().fold(env.now + REST_MAX, Duration::min)
    }
}
