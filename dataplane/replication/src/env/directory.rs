//! What a node knows of its peers: their names, which run of each it heeds, and which can be reached.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::ids::NodeId;
use crate::message::Envelope;
use crate::tuning::millis;

const RETIRING_FOR: Duration = millis(1_000);

#[derive(Clone, Default)]
pub struct Directory {
    names: BTreeMap<NodeId, Arc<str>>,
    peers: BTreeMap<Arc<str>, Peer>,
    links_down: BTreeSet<Arc<str>>,
    /// The nodes of this region from which nothing has come for a while, not even a pulse.
    silent: BTreeSet<NodeId>,
    news: u64,
}

#[derive(Clone, Default)]
struct Peer {
    retiring_until: Duration,
    /// By its last envelope. Until there is one, it is taken to be of this release.
    is_format_1: bool,
    /// The run whose envelope was last heeded.
    heeded_boot: Option<u64>,
    /// Its link has, since the last envelope that was heeded.
    has_been_down: bool,
}

impl Directory {
    pub fn name(&self, node: NodeId) -> Option<&Arc<str>> {
        self.names.get(&node)
    }

    fn peer(&self, node: NodeId) -> Option<&Peer> {
        self.peers.get(self.names.get(&node)?)
    }

    /// Rises whenever a peer comes or goes.
    pub fn news(&self) -> u64 {
        self.news
    }

    pub fn learn(&mut self, node: NodeId, name: &Arc<str>) {
        self.names.entry(node).or_insert_with(|| name.clone());
    }

    /// Says whether the envelope is of another run than the last one that was heeded from that name.
    pub fn heed(&mut self, envelope: &Envelope) -> bool {
        let peer = self.peers.entry(envelope.from_name.clone()).or_default();
        (peer.is_format_1, peer.has_been_down) = (envelope.stamp.is_none(), false);
        peer.heeded_boot.replace(envelope.boot).is_some_and(|before| before != envelope.boot)
    }

    /// Whether [`heed`](Self::heed) would have nothing to note.
    pub fn expects(&self, from: NodeId, envelope: &Envelope) -> bool {
        let is_alike = |peer: &Peer| !peer.has_been_down && peer.is_format_1 == envelope.stamp.is_none();
        self.name(from) == Some(&envelope.from_name)
            && self.heeds(from, envelope.boot)
            && self.peer(from).is_some_and(is_alike)
    }

    pub fn heeds(&self, node: NodeId, boot: u64) -> bool {
        self.peer(node).is_some_and(|peer| peer.heeded_boot == Some(boot))
    }

    /// Whether some run of the node has been heard, with no sign since that it has ended.
    pub fn knows_run_of(&self, node: NodeId) -> bool {
        self.peer(node).is_some_and(|peer| peer.heeded_boot.is_some() && !peer.has_been_down)
    }

    pub fn is_format_1(&self, node: NodeId) -> bool {
        self.peer(node).is_some_and(|peer| peer.is_format_1)
    }

    /// Returns the ids that the peer has had.
    pub fn set_link(&mut self, peer: Arc<str>, up: bool) -> Vec<NodeId> {
        let nodes = self.names.iter().filter(|(_, name)| **name == peer).map(|(node, _)| *node).collect();
        self.news += 1;
        if up {
            self.links_down.remove(&peer);
        } else {
            self.peers.entry(peer.clone()).and_modify(|peer| peer.has_been_down = true);
            self.links_down.insert(peer);
        }
        nodes
    }

    pub fn silent(&self) -> &BTreeSet<NodeId> {
        &self.silent
    }

    pub fn set_silent(&mut self, nodes: BTreeSet<NodeId>) {
        (self.silent, self.news) = (nodes, self.news + 1);
    }

    pub fn set_retiring(&mut self, peer: Arc<str>, now: Duration) {
        self.peers.entry(peer).or_default().retiring_until = now + RETIRING_FOR;
    }

    pub fn is_linked(&self, node: NodeId) -> bool {
        self.links_down.is_empty() || self.names.get(&node).is_none_or(|name| !self.links_down.contains(name))
    }

    /// For a node of this region: whether its pulses come, and it can be written to.
    pub fn is_present(&self, node: NodeId) -> bool {
        self.is_linked(node) && !self.silent.contains(&node)
    }

    /// Whether the node is a good choice for work that another could do.
    pub fn is_available(&self, node: NodeId, now: Duration) -> bool {
        self.is_linked(node) && self.peer(node).is_none_or(|peer| peer.retiring_until <= now)
    }
}
