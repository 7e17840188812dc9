//! Finds the [window](crate::partition::Window) for a read, so that it can run without a lane.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use orrery_model::ConsistencyLevel::{BoundedStaleness, Session};
use orrery_model::{PartitionId, Reply, Request};

use super::Node;
use crate::api::{Task, Work};
use crate::env::Facts;
use crate::ids::LaneId;
use crate::partition::{Effort, Unserved, Window};

/// Of every replica on the node.
pub type Windows = Arc<ArcSwap<BTreeMap<PartitionId, Arc<Window>>>>;

pub struct DirectRead {
    window: Arc<Window>,
    barrier: u64,
}

impl DirectRead {
    pub fn is_ready(&self) -> bool {
        self.window.has_passed(self.barrier)
    }

    /// It never ends without a quorum, so make a [`Call`](crate::Call) of the read after a short while.
    pub async fn ready(&self) {
        self.window.passing(self.barrier).await;
    }
}

/// The router has more to do for a read if this is not so.
fn is_routine(facts: &Facts, request: &Request) -> bool {
    !facts.retiring && !facts.is_halted && request.level <= facts.catalog.policy().level.max(Session)
}

impl Node {
    /// `None` if the request must be a [`Call`](crate::Call). It waits for no lane.
    pub fn begin_read(&self, request: &Request, deliver: &mut dyn FnMut(LaneId, Work)) -> Option<DirectRead> {
        let window =
            (!request.operation.is_write()).then(|| self.windows.load().get(&request.partition).cloned())??;
        if request.level < BoundedStaleness {
            return Some(DirectRead { window, barrier: 0 });
        }
        let facts = self.shared.facts.load();
        if !is_routine(&facts, request) || !window.is_open_to(&self.shared, &facts, request) {
            return None;
        }
        let (barrier, is_news) = window.draw_barrier();
        if is_news {
            deliver(LaneId::of_partition(request.partition, self.shared.lanes), Work(Task::Barrier(request.partition)));
        }
        Some(DirectRead { window, barrier })
    }

    /// For the request that the read was begun with. It may be called again with more effort.
    pub fn finish_read(&self, read: &DirectRead, request: &Request, effort: Effort) -> Result<Reply, Unserved> {
        let (shared, facts) = (&*self.shared, self.shared.facts.load_full());
        // After a split a partition holds its sibling's keys for a while, and no request may see those.
        let scope = facts.catalog.range(request.partition).and_then(|range| request.scope.within(&range.keys));
        let scope = scope.filter(|_| read.is_ready() && is_routine(&facts, request)).ok_or(Unserved::NeedsLane)?;
        let now = shared.clock.monotonic();
        if let Err(refusal) = shared.budgets.admit_read(&facts.catalog, request, now) {
            return Ok(refusal.into());
        }
        let reply = read.window.read(shared, &facts, request, &scope, effort)?;
        shared.budgets.spend(&facts.catalog, request.partition, reply.charge, now);
        Ok(reply)
    }
}
