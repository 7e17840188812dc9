//! How an empty disk becomes a member of an account: by being named in its founding record, or by the welcome of its
//! catalog's leader. It never starts a catalog by itself.

use std::sync::Arc;

use orrery_model::Error;
use orrery_model::account::{CatalogId, Founding};
use orrery_store::Result;

use super::Node;
use crate::catalog::{CatalogReplica, Lease, Topology};
use crate::group::Group;
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::message::Message;

impl Node {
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
        env.registry.join(&mut env.applied, catalog, id);
        (env.me, env.lease, env.must_sync) = (id, Lease::default(), true);
    }

    /// Messages to a name, from or to a node whose id is not known.
    pub(super) fn hear_by_name(&mut self, catalog: CatalogId, from: &Arc<str>, message: Message) -> Result<()> {
        let env = &mut self.env;
        let (own_disk, own_id) = (env.registry.disk_id(), env.registry.membership().map(|(_, id)| id));
        match message {
            Message::Hello { round } if *from != env.name => {
                env.post.send_by_name(from.clone(), catalog, Message::Identity { round, disk: own_disk, node: own_id });
            }
            Message::Identity { round, disk, node } => {
                if let Some(leader) = self.catalog.as_mut().and_then(|catalog| catalog.leader.as_mut()) {
                    leader.hear_identity(env, from.clone(), round, disk, node);
                }
            }
            // With an id, this node had been removed from the account, and its replicas count for nothing.
            Message::Welcome { disk, node } if disk == own_disk && own_id < Some(node) => {
                self.catalog.take().into_iter().for_each(|catalog| catalog.close(env));
                std::mem::take(&mut self.partitions).into_values().for_each(|replica| replica.close(env));
                self.join(catalog, node);
                let group = Group::create(&mut self.env, GroupId::Catalog, ReplicaId::of_catalog(node), None)?;
                self.catalog = Some(CatalogReplica::new(&mut self.env, group));
            }
            _ => {}
        }
        Ok(())
    }
}
