//! A node's part in a [recovery](orrery_model::recovery), which needs no other node.

use orrery_model::Error;
use orrery_model::recovery::{Order, Replica, Survey};
use orrery_store::Result;

use super::catalog_lane::CatalogLane;
use crate::group::Group;
use crate::ids::{NodeId, ReplicaId};
use crate::state::State;

impl CatalogLane {
    pub(super) fn survey(&self) -> std::result::Result<Survey, Error> {
        let env = &self.env;
        let no_member = || Error::not_found(format!("{} has not joined an account.", env.name));
        let (catalog, member) = env.registry.membership().ok_or_else(no_member)?;
        let describe = |group: &Group, state: Option<&State>| {
            let (partition, membership) = (group.group_id().partition(), group.membership());
            Replica {
                id: group.id().0,
                partition,
                term: group.term(),
                last: group.last_point().rank(),
                voters: membership.voters.iter().map(|voter| voter.node().0).collect(),
                voters_index: membership.index,
                has_rows: group.applied_index() > 0 && !group.is_void(),
                is_rewound: group.abstains(),
                group_has_gone_back: env.marks.is_rewound() && group.doubt.may_have_lost,
                epoch: state.map_or(0, |state| state.progress.fence),
                revision: state.and_then(|state| state.control()).map_or(0, |control| control.terms.revision),
            }
        };
        let mut replicas = Vec::from_iter(self.own_groups().map(|group| describe(group, None)));
        for lane in self.lanes.each() {
            replicas.extend(lane.replicas().values().map(|replica| describe(&replica.group, Some(replica.state()))));
        }
        replicas.sort_by_key(|replica| replica.partition);
        Ok(Survey {
            name: env.name.to_string(),
            catalog,
            member: member.0,
            fenced: env.registry.fenced().iter().chain(&env.catalog.topology.fenced).map(|node| node.0).collect(),
            layout: env.catalog.layout(),
            replicas,
        })
    }

    /// What it has done is on the disk when it returns.
    pub(super) fn obey(&mut self, order: Order) -> Result<std::result::Result<(), Error>> {
        self.stop_lanes(|own, stopped| {
            let name = own.env.name.clone();
            match order {
                Order::Fence { catalog, members } => {
                    let env = &mut own.env;
                    if env.registry.membership().is_none_or(|(own, me)| own != catalog || members.contains(&me.0)) {
                        return Ok(Err(Error::conflict(format!("{name} is no survivor of that account."))));
                    }
                    env.registry.fence(&mut env.batch, members.into_iter().map(NodeId));
                    env.write_and_sync().map(Ok)
                }
                Order::Force { partition, replica, voters, term } => {
                    let found = match partition {
                        None => own.catalog.as_mut().map(|catalog| (&mut catalog.group, &mut own.env)),
                        Some(partition) => {
                            stopped.of(partition).touch(partition).map(|(replica, env)| (&mut replica.group, env))
                        }
                    };
                    let Some((group, env)) =
                        found.filter(|(group, _)| group.id().0 == replica && voters.contains(&replica))
                    else {
                        return Ok(Err(Error::conflict(format!("{name} no longer has that replica."))));
                    };
                    group.force(env, voters.into_iter().map(ReplicaId).collect(), term).map(Ok)
                }
            }
        })
    }
}
