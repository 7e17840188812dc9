//! What a request needs to know of the state that it is about to see: whether that is recent enough for its session,
//! and whether it must wait for a verdict.

use orrery_model::request::Scope;
use orrery_model::{Lsn, PartitionId, RegionId, SessionToken};
use orrery_store::{Direction, KeyReader, Result, Table, View};

use crate::api::Event;
use crate::env::Env;
use crate::state::State;

/// With more conflicts than this waiting in a request's scope, it waits without looking at which concern it.
pub const UNRESOLVED_EXAMINED_MAX: usize = 64;

/// One partition in one region, as a replica has applied it or as its leader has decided it.
#[derive(Clone, Copy)]
pub struct LocalPartition<'a> {
    pub partition: PartitionId,
    pub region: RegionId,
    pub state: &'a State,
}

pub enum Reach {
    Reached,
    /// It names writes that a failover has stranded, and counts as reached without them.
    Waived,
    /// Someone has what is missing, or soon will: that region, as far as this node knows.
    Behind(RegionId),
    /// It would have come from this very region. If this state is the newest, the token is not one of ours.
    Beyond,
}

impl LocalPartition<'_> {
    pub fn token(&self) -> SessionToken {
        self.state.token(self.region)
    }

    pub fn is_hub(&self, env: &Env) -> bool {
        self.state.is_hub(self.region, env.catalog.epoch())
    }

    /// By the log or the catalog, whichever is newer. This region itself if both are known to be out of date.
    pub fn hub(&self, env: &Env) -> RegionId {
        let topology = &env.catalog.topology;
        match self.state.control().filter(|_| self.state.is_in_epoch(topology.epoch)) {
            Some(control) => control.hub,
            None if topology.epoch >= self.state.progress.fence => topology.hub,
            None => self.region,
        }
    }

    /// Whether the hub certainly still waits for this region, and no other region can have replaced it by force.
    pub fn holds_lease(&self, env: &Env) -> bool {
        self.state.rules.as_ref().is_some_and(|rules| {
            !rules.spans_regions() || env.lease.covers(rules.control.members.get(&self.region).copied(), env.now)
        })
    }

    /// Whether [`reach`](Self::reach) would say that it has been reached, with nothing waived.
    pub fn has_reached(&self, token: &SessionToken) -> bool {
        let progress = &self.state.progress;
        let seen = |origin| if origin == self.region { progress.written } else { progress.judged(origin) };
        token.lsn <= progress.lsn
            && self.state.contains(token.lsn)
            && token.origins.iter().all(|&(origin, sequence)| sequence <= seen(origin))
    }

    /// An LSN of an earlier epoch counts as reached even if a failover stranded it, and so does any write of a region
    /// that is no member. Whoever has seen a write of a member has also seen the entry that made it one.
    pub fn reach(&self, env: &mut Env, token: &SessionToken) -> Reach {
        let progress = &self.state.progress;
        if token.lsn > progress.lsn {
            let is_alone = self.state.rules.as_ref().is_some_and(|rules| !rules.spans_regions());
            let is_own = self.is_hub(env) && (token.lsn.epoch() <= progress.fence || is_alone);
            return if is_own { Reach::Beyond } else { Reach::Behind(self.hub(env)) };
        }
        let mut is_waived = !self.state.contains(token.lsn);
        for &(origin, sequence) in &token.origins {
            if origin == self.region {
                if sequence > progress.written {
                    return Reach::Beyond;
                }
            } else if sequence > progress.judged(origin) {
                if self.state.control().is_none_or(|control| control.members.contains_key(&origin)) {
                    return Reach::Behind(origin);
                }
                is_waived = true;
            }
        }
        if !is_waived {
            return Reach::Reached;
        }
        env.event(Event::TokenWaived { partition: self.partition });
        Reach::Waived
    }

    /// Whether the items in scope may be older than what a session has seen, or show half of a batch: a tentative
    /// version hides a newer confirmed one, this region's writes are out of sight, or a conflict that arose by `since`
    /// still waits for the procedure.
    pub fn awaits_verdict(&self, view: &dyn View, scope: &Scope, since: Lsn) -> Result<bool> {
        let progress = &self.state.progress;
        if progress.is_recovering(self.region)
            || (progress.counts.clashes > 0 && view.first(&Table::Clash.scope(scope))?.is_some())
        {
            return Ok(true);
        }
        let rows =
            (progress.counts.unresolved > 0).then(|| view.scan(&Table::Unresolved.scope(scope), Direction::Forward));
        for (count, row) in rows.into_iter().flatten().enumerate() {
            let (key, _) = row?;
            let mut reader = KeyReader::new(&key);
            reader.epk()?;
            if reader.number()? <= since.0 || count == UNRESOLVED_EXAMINED_MAX {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
