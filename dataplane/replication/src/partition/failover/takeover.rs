//! How a region becomes the hub of a partition, be it a new partition, a planned failover or a forced one.
//!
//! It fences every region that is not offline, so that their logs stand still, and pulls the furthest of them. That
//! has every write which any online region has. Then it opens its epoch with a new control row.

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_model::status::RegionState;
use orrery_model::{ConsistencyLevel, Lsn, RegionId};
use orrery_store::Result;

use crate::env::Env;
use crate::message::Order;
use crate::partition::ledger::{Ledger, set_control};
use crate::partition::shipping::{Contacts, Link};
use crate::state::{Control, Goal, Topology};
use crate::tuning::millis;

pub const PULL_EVERY: Duration = millis(300);

#[derive(Default)]
pub struct Takeover {
    /// The region that is being pulled from, and when it was last asked.
    pulling: Option<(RegionId, Duration)>,
}

impl Takeover {
    pub fn pulls_from(&self, region: RegionId) -> bool {
        self.pulling.is_some_and(|(source, _)| source == region)
    }

    pub fn step(
        &mut self,
        env: &mut Env,
        ledger: &mut Ledger,
        links: &mut BTreeMap<RegionId, Link>,
        contacts: &Contacts,
        may_have_lost: bool,
    ) -> Result<()> {
        links.values_mut().for_each(|link| link.fence(env, contacts));
        let topology = env.catalog.topology.clone();
        let awaited = topology.regions.keys().filter(|id| is_awaited(&topology, **id, ledger.region, may_have_lost));
        let positions: Option<Vec<_>> = awaited.map(|id| Some((links.get(id)?.fenced_at()?, *id))).collect();
        let Some(positions) = positions.filter(|_| ledger.progress().repair.is_none()) else { return Ok(()) };

        if let Some((_, source)) = positions.into_iter().max().filter(|(lsn, _)| *lsn > ledger.progress().lsn) {
            let is_due = self.pulling.is_none_or(|(asked, at)| asked != source || env.since(at) >= PULL_EVERY);
            if let Some(link) = links.get_mut(&source).filter(|_| is_due) {
                self.pulling = Some((source, env.now));
                link.order(env, contacts, Order::Pull);
            }
            return Ok(());
        }
        self.pulling = None;
        if ledger.progress().counts.shadows > 0 {
            ledger.start_repair(Goal::Hide);
            return Ok(());
        }
        open_epoch(env, ledger)
    }
}

/// An offline region is left out because this one has its writes, or is within their bound. If this one's disks may
/// have lost entries, that no longer holds, and only a person can choose to go on without the other.
fn is_awaited(topology: &Topology, other: RegionId, own: RegionId, may_have_lost: bool) -> bool {
    let forced_to = topology.desired.force_failover_to.as_ref().and_then(|name| topology.region_named(name));
    let accepts_loss = forced_to == Some(own) && topology.in_force.level != ConsistencyLevel::Strong;
    let may_have_more = topology.regions[&other].caught_up && !topology.given_up.contains(&other);
    other != own && (!topology.is_offline(other) || (may_have_lost && may_have_more && !accepts_loss))
}

fn open_epoch(env: &Env, ledger: &mut Ledger) -> Result<()> {
    let (topology, own) = (&env.catalog.topology, ledger.region);
    let Some(container) = env.catalog.schema().container(ledger.partition.container) else { return Ok(()) };
    let previous = ledger.state().control();
    let was_member = |id: &RegionId| {
        previous
            .is_some_and(|control| control.members.get(id) == topology.regions.get(id).map(|region| &region.generation))
    };
    // A member that is not offline may hold a lease, and so must be waited for as before.
    let members = topology.regions.iter().filter(|(id, region)| {
        **id == own || region.state == RegionState::Online || (region.state != RegionState::Offline && was_member(id))
    });
    let mut epochs = previous.map(|control| control.epochs.clone()).unwrap_or_default();
    epochs.0.push(ledger.next_lsn());
    let control = Control {
        hub: own,
        epochs,
        forced_epoch: previous.filter(|_| was_member(&own)).map_or(topology.epoch, |control| control.forced_epoch),
        left_strong: previous.map_or(Lsn(0), |control| control.left_strong),
        members: members.map(|(id, region)| (*id, region.generation)).collect(),
        terms: topology.terms.clone(),
        container: (**container).clone(),
        pruned_for: previous.map_or(ledger.partition.range, |control| control.pruned_for),
        stints: previous.map(|control| control.stints.clone()).unwrap_or_default(),
    };
    // A hub takes over from itself only if it has gone back in time.
    if previous.is_some_and(|control| control.hub == own) {
        ledger.skip_ids();
    }
    set_control(env, ledger, control)
}
