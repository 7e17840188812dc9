//! Messages between nodes.
//!
//! Each node dials every peer that it has something to say to, and sends on one gRPC stream; what it hears comes on the
//! streams that others dialled. Delivery is at most once and in order, with gaps: a message is dropped when its peer is
//! unreachable or its queue is full, and replication sends again what matters.

mod inbound;
mod link;
mod outbox;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;

pub use self::inbound::PeerService;
use self::link::{Link, Local, PeerReport};
use crate::inbox::Inbox;
use crate::state::State;

pub struct Peers {
    local: Arc<Local>,
    runtime: Handle,
    links: Mutex<HashMap<Arc<str>, Arc<Link>>>,
}

impl Peers {
    /// Must be called within a Tokio runtime, on which the links then run.
    pub fn new(state: Arc<State>, inbox: Arc<Inbox>, port: u16) -> Arc<Peers> {
        let local = Arc::new(Local { state, inbox, port });
        Arc::new(Peers { local, runtime: Handle::current(), links: Mutex::default() })
    }

    /// Never blocks.
    pub fn send(&self, peer: &str, envelope: Bytes) {
        self.link(peer).send(envelope);
    }

    /// To be called when the catalog or the dev-control file has changed.
    pub fn reconsider(&self) {
        self.links.lock().values().for_each(|link| link.reconsider());
    }

    pub fn report(&self) -> Vec<PeerReport> {
        self.links.lock().values().filter_map(|link| link.report()).collect()
    }

    /// Tells the peers that this node has links to, and `others`.
    pub fn tell_disk_full<'a>(&self, full: bool, others: impl Iterator<Item = &'a str>) {
        others.for_each(|peer| drop(self.link(peer)));
        self.links.lock().values().for_each(|link| link.tell_disk_full(full));
    }

    pub fn with_full_disks(&self) -> Vec<Arc<str>> {
        self.links.lock().iter().filter(|(_, link)| link.is_disk_full()).map(|(peer, _)| peer.clone()).collect()
    }

    fn link(&self, peer: &str) -> Arc<Link> {
        let mut links = self.links.lock();
        if let Some(link) = links.get(peer) {
            return link.clone();
        }
        let link = Link::new(peer.into(), self.local.clone());
        links.insert(peer.into(), link.clone());
        self.runtime.spawn(link.clone().maintain());
        link
    }
}
