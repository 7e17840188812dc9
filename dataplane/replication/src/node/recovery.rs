//! A node's part in a [recovery](orrery_model::recovery), which needs no other node.

use orrery_model::Error;
use orrery_model::recovery::{Order, Replica, Survey};
use orrery_store::Result;

use super::Node;
use crate::group::Group;
use crate::ids::{NodeId, ReplicaId};

impl Node {
    pub(super) fn survey(&self) -> std::result::Result<Survey, Error> {
        let env = &self.env;
        let no_member = || Error::not_found(format!("{} has not joined an account.", env.name));
        let (catalog, member) = env.registry.membership().ok_or_else(no_member)?;
        let describe = |group: &Group| {
            let (partition, membership) = (group.group_id().partition(), group.membership());
            let state = partition.and_then(|partition| self.partitions.get(&partition)).map(|replica| replica.state());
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
        Ok(Survey {
            name: env.name.to_string(),
            catalog,
            member: member.0,
            fenced: env.registry.fenced().iter().chain(&env.catalog.topology.fenced).map(|node| node.0).collect(),
            layout: env.catalog.layout(),
            replicas: self.groups().map(describe).collect(),
        })
    }

    /// What it has done is on the disk when it returns.
    pub(super) fn obey(&mut self, order: Order) -> Result<std::result::Result<(), Error>> {
        let env = &mut self.env;
        match order {
            Order::Fence { catalog, members } => {
                if env.registry.membership().is_none_or(|(own, me)| own != catalog || members.contains(&me.0)) {
                    return Ok(Err(Error::conflict(format!("{} is no survivor of that account.", env.name))));
                }
                env.registry.fence(&mut env.applied, members.into_iter().map(NodeId));
                env.disk.write(std::mem::take(&mut env.applied), true)?;
            }
            Order::Force { partition, replica, voters, term } => {
                let group = match partition {
                    None => self.catalog.as_mut().map(|catalog| &mut catalog.group),
                    Some(partition) => self.partitions.get_mut(&partition).map(|replica| &mut replica.group),
                };
                let Some(group) = group.filter(|group| group.id().0 == replica && voters.contains(&replica)) else {
                    return Ok(Err(Error::conflict(format!("{} no longer has that replica.", env.name))));
                };
                group.force(env, voters.into_iter().map(ReplicaId).collect(), term)?;
                self.touched.extend(partition);
            }
        }
        Ok(Ok(()))
    }
}
