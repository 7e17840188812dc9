//! How a replica set finds its counterparts' leaders in the other regions.

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_model::{PartitionId, RegionId};

use crate::env::Env;
use crate::ids::NodeId;
use crate::message::{Message, RegionMessage};
use crate::partition::local::LocalPartition;
use crate::tuning::millis;

/// After this long without a word from a leader, another replica may have taken its place.
const CONTACT_FRESH: Duration = millis(1_200);

/// After this long a lower term is believed too. The region's disks may have gone back in time.
const TERM_BINDS_FOR: Duration = millis(5_000);

/// A leader's address book.
pub struct Contacts {
    partition: PartitionId,
    own: RegionId,
    term: u64,
    leaders: BTreeMap<RegionId, Contact>,
}

struct Contact {
    node: NodeId,
    term: u64,
    heard_at: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Deposed,
    Known,
    /// It knows nothing of what was sent to the leader before it.
    New,
}

impl Contacts {
    pub fn new(partition: PartitionId, own: RegionId, term: u64) -> Contacts {
        Contacts { partition, own, term, leaders: BTreeMap::new() }
    }

    pub fn hear(&mut self, env: &Env, region: RegionId, node: NodeId, term: u64) -> Sender {
        let known = self.leaders.get(&region).map(|contact| contact.term);
        if known > Some(term) && env.since(self.leaders[&region].heard_at) < TERM_BINDS_FOR {
            return Sender::Deposed;
        }
        self.leaders.insert(region, Contact { node, term, heard_at: env.now });
        if known == Some(term) { Sender::Known } else { Sender::New }
    }

    fn leader(&self, env: &Env, region: RegionId) -> Option<NodeId> {
        let contact = self.leaders.get(&region)?;
        (env.since(contact.heard_at) < CONTACT_FRESH && env.mailbox.is_linked(contact.node)).then_some(contact.node)
    }

    /// Large messages wait for this, so that they are not sent four times.
    pub fn knows_leader(&self, env: &Env, region: RegionId) -> bool {
        self.leader(env, region).is_some()
    }

    /// To the region's leader, or else to all of its replicas.
    pub fn send(&self, env: &mut Env, region: RegionId, body: RegionMessage) {
        let message = Message::Region { partition: self.partition, from: self.own, term: self.term, body };
        if let Some(node) = self.leader(env, region) {
            return env.mailbox.send(node, message);
        }
        for replica in env.catalog.replica_set(self.partition, region).into_iter().flat_map(|set| set.replicas()) {
            env.mailbox.send(replica.node(), message.clone());
        }
    }
}

/// Says whether there was a replica to ask.
pub fn ask_position(env: &mut Env, local: LocalPartition<'_>, region: RegionId, probe: u64) -> bool {
    let replicas = env.catalog.replica_set(local.partition, region).into_iter().flat_map(|set| &set.wanted);
    let nodes: Vec<_> = replicas.map(|replica| replica.node()).filter(|node| env.mailbox.is_linked(*node)).collect();
    let node = nodes.get(env.random_below(nodes.len()));
    node.inspect(|node| send_as_replica(env, local, **node, RegionMessage::AskPosition { probe })).is_some()
}

/// For the messages that need no leader at either end.
pub fn send_as_replica(env: &mut Env, local: LocalPartition<'_>, node: NodeId, body: RegionMessage) {
    env.mailbox.send(node, Message::Region { partition: local.partition, from: local.region, term: 0, body });
}
