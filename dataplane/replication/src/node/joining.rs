//! How an empty disk becomes a member of an account: by being named in its founding record, or by the welcome of its
//! catalog's leader. It never starts a catalog by itself, and never empties a disk that holds items.

use std::sync::Arc;

use orrery_model::Error;
use orrery_model::account::{CatalogId, Founding};
use orrery_store::{Result, Space, StoreError, View};

use super::catalog_lane::{CatalogLane, Stopped};
use crate::api::Output;
use crate::catalog::CatalogReplica;
use crate::env::{Identity, Lease, Registry};
use crate::group::Group;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::message::Message;
use crate::partition::PartitionReplica;
use crate::state::{Catalog, Topology};

/// The member that a disk is, as far as the disk says.
#[derive(Debug, PartialEq, Eq)]
pub struct Owner {
    /// A node of another name must leave the disk alone.
    pub name: String,
    /// Whether the account has other nodes, from which it could get back what it has lost.
    pub has_peers: bool,
}

impl Owner {
    /// `None` for a disk that has joined no account. `view` gives its spaces.
    pub fn of(view: impl Fn(Space) -> Option<Arc<dyn View>>) -> Result<Option<Owner>> {
        let Some(node) = view(Space::Node) else { return Ok(None) };
        let Some(Identity { membership: Some((_, me)), name, .. }) = Identity::read(&*node)? else { return Ok(None) };
        let record = Registry::replicas(&*node)?.into_iter().find(|record| record.id == ReplicaId::of_catalog(me));
        let catalog = match record.and_then(|record| view(Space::State(record.state))).map(|rows| Catalog::load(&*rows))
        {
            None | Some(Err(StoreError::Corrupt(_))) => Catalog::default(),
            Some(catalog) => catalog?,
        };
        let nodes = &catalog.topology.nodes;
        let name = name.as_deref().or(nodes.get(&me).map(|member| &*member.name));
        Ok(name.map(|name| Owner { name: name.into(), has_peers: nodes.len() > 1 }))
    }
}

impl CatalogLane {
    pub(super) fn found(&mut self, founding: &Founding) -> Result<std::result::Result<(), Error>> {
        let env = &mut self.env;
        if let Some((catalog, _)) = env.registry.membership() {
            let stranger = || Error::conflict(format!("{} holds the data of another account.", env.name));
            return Ok(if catalog == founding.catalog { Ok(()) } else { Err(stranger()) });
        }
        let topology = match Topology::found(founding) {
            Ok(topology) => topology,
            Err(error) => return Ok(Err(error)),
        };
        if let Some((id, _)) = topology.member_named(&env.name).filter(|(_, own)| own.disk == env.registry.disk_id()) {
            self.join(founding.catalog, id);
            self.catalog = Some(CatalogReplica::found(&mut self.env, &topology)?);
        }
        Ok(Ok(()))
    }

    /// The membership and the catalog's replica go to the disk in one batch.
    fn join(&mut self, catalog: CatalogId, id: NodeId) {
        let env = &mut self.env;
        tracing::info!(node = %env.name, id = id.0, "joining the account");
        env.registry.join(&mut env.batch, catalog, id, &env.name);
        (env.me, env.lease) = (id, Lease::default());
        env.syncs.want();
    }

    /// Whether some replica holds items, or anything else that the catalog does not.
    pub(super) fn holds_rows(&self) -> bool {
        let holds = |group: &Group| group.applied_index() > 0;
        self.unplaced.iter().any(holds)
            || self.lanes.each().any(|lane| lane.replicas().values().any(|replica| holds(&replica.group)))
    }

    pub(super) fn fence(&mut self, reason: &str) {
        if !std::mem::replace(&mut self.env.is_halted, true) {
            self.env.outputs.push(Output::Fenced(reason.into()));
        }
    }

    /// Its replicas are all empty.
    fn start_over(&mut self, stopped: &mut Stopped<'_>, catalog: CatalogId, id: NodeId) -> Result<()> {
        for partition in Vec::from_iter(stopped.replicas().map(PartitionReplica::partition)) {
            stopped.of(partition).close(partition);
        }
        self.unplaced.drain(..).for_each(|group| group.destroy(&mut self.env));
        self.catalog.take().into_iter().for_each(|catalog| catalog.close(&mut self.env));
        self.join(catalog, id);
        let group = Group::create(&mut self.env, GroupId::Catalog, ReplicaId::of_catalog(id), None)?;
        self.catalog = Some(CatalogReplica::new(&mut self.env, group));
        Ok(())
    }

    /// Messages to a name, from or to a node whose id is not known.
    pub(super) fn hear_by_name(&mut self, catalog: CatalogId, from: &Arc<str>, message: Message) -> Result<()> {
        let holds_rows = matches!(message, Message::Welcome { .. }) && self.holds_rows();
        let env = &mut self.env;
        let (own_disk, own_id) = (env.registry.disk_id(), env.registry.membership().map(|(_, id)| id));
        match message {
            Message::Hello { round } if *from != env.name => {
                env.mailbox.send_by_name(
                    from.clone(),
                    catalog,
                    Message::Identity { round, disk: own_disk, node: own_id },
                );
            }
            Message::Identity { round, disk, node } => {
                if let Some(leader) = self.catalog.as_mut().and_then(|catalog| catalog.leader.as_mut()) {
                    leader.hear_identity(env, from.clone(), round, disk, node);
                }
            }
            // With an id, this node had been removed from the account. Nobody can say any more what became of its
            // writes.
            Message::Welcome { disk, node } if disk == own_disk && own_id < Some(node) && holds_rows => {
                self.fence("the account has replaced the member that it was");
            }
            Message::Welcome { disk, node } if disk == own_disk && own_id < Some(node) => {
                self.stop_lanes(|own, stopped| own.start_over(stopped, catalog, node))?;
            }
            _ => {}
        }
        Ok(())
    }
}
