//! Gathers outgoing messages into envelopes, drops incoming duplicates, and remembers which peers can be reached.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use orrery_model::account::CatalogId;
use orrery_store::codec;

use super::marks::Marks;
use crate::api::Output;
use crate::ids::NodeId;
use crate::message::{Envelope, Message};
use crate::tuning::millis;

const ENVELOPE_BYTES: usize = 2 << 20;
const BOOTS_REMEMBERED: usize = 4;
const RETIRING_FOR: Duration = millis(1_000);

pub struct Mailbox {
    name: Arc<str>,
    names: BTreeMap<NodeId, Arc<str>>,
    queued: BTreeMap<NodeId, Vec<Message>>,
    /// For peers that have no id yet, or whose id is in doubt.
    queued_by_name: Vec<(Arc<str>, CatalogId, Message)>,
    peers: BTreeMap<Arc<str>, Peer>,
    links_down: BTreeSet<Arc<str>>,
}

#[derive(Default)]
struct Peer {
    sent: u64,
    received: VecDeque<Window>,
    retiring_until: Duration,
    /// By its last envelope. Until there is one, it is taken to be of this release.
    is_format_1: bool,
    /// The run whose envelope was last heeded.
    heeded_boot: Option<u64>,
    /// Its link has, since the last envelope that was heeded.
    has_been_down: bool,
}

/// The newest sequence numbers seen from one run of a peer. Anything older than the window counts as seen.
struct Window {
    boot: u64,
    highest: u64,
    /// Bit n stands for `highest - n`.
    seen: u128,
}

impl Window {
    fn insert(&mut self, sequence: u64) -> bool {
        let shifted = |bits: u128, by: u64| u32::try_from(by).ok().and_then(|by| bits.checked_shl(by)).unwrap_or(0);
        if sequence > self.highest {
            self.seen = shifted(self.seen, sequence - self.highest);
            self.highest = sequence;
        }
        let bit = shifted(1, self.highest - sequence);
        let new = bit & !self.seen != 0;
        self.seen |= bit;
        new
    }
}

impl Mailbox {
    pub fn new(name: Arc<str>) -> Mailbox {
        Mailbox {
            name,
            names: BTreeMap::new(),
            queued: BTreeMap::new(),
            queued_by_name: Vec::new(),
            peers: BTreeMap::new(),
            links_down: BTreeSet::new(),
        }
    }

    pub fn learn(&mut self, node: NodeId, name: &Arc<str>) {
        self.names.entry(node).or_insert_with(|| name.clone());
    }

    pub fn send(&mut self, to: NodeId, message: Message) {
        self.queued.entry(to).or_default().push(message);
    }

    /// Has an envelope go to the node, if only for its stamp.
    pub fn nudge(&mut self, to: NodeId) {
        self.queued.entry(to).or_default();
    }

    pub fn send_by_name(&mut self, name: Arc<str>, catalog: CatalogId, message: Message) {
        self.queued_by_name.push((name, catalog, message));
    }

    /// Takes what this node has sent to itself.
    pub fn take_own(&mut self, me: NodeId) -> Vec<Message> {
        self.queued.remove(&me).unwrap_or_default()
    }

    pub fn has_own(&self, me: NodeId) -> bool {
        self.queued.contains_key(&me)
    }

    pub fn has_mail(&self) -> bool {
        !self.queued.is_empty()
    }

    pub fn flush(&mut self, me: Option<(CatalogId, NodeId)>, marks: &Marks, output: &mut dyn FnMut(Output)) {
        let from = me.map(|(_, node)| node);
        for (peer, catalog, message) in std::mem::take(&mut self.queued_by_name) {
            output(self.seal(peer, (catalog, from, None), marks, vec![message]));
        }
        let Some((catalog, me)) = me else { return };
        for (to, messages) in std::mem::take(&mut self.queued) {
            if to == me {
                self.queued.insert(me, messages);
                continue;
            }
            let Some(peer) = self.names.get(&to).cloned() else { continue };
            let is_format_1 = self.peers.get(&peer).is_some_and(|peer| peer.is_format_1);
            let (address, mut batch, mut bytes) = ((catalog, from, Some(to)), Vec::with_capacity(messages.len()), 0);
            for message in
                messages.into_iter().filter_map(|one| if is_format_1 { one.in_format_1() } else { Some(one) })
            {
                let size = codec::encoded_bytes(&message);
                if bytes > 0 && bytes + size > ENVELOPE_BYTES {
                    output(self.seal(peer.clone(), address, marks, std::mem::take(&mut batch)));
                    bytes = 0;
                }
                bytes += size;
                batch.push(message);
            }
            output(self.seal(peer, address, marks, batch));
        }
    }

    fn seal(
        &mut self,
        peer: Arc<str>,
        (catalog, from, to): (CatalogId, Option<NodeId>, Option<NodeId>),
        marks: &Marks,
        messages: Vec<Message>,
    ) -> Output {
        let sent = &mut self.peers.entry(peer.clone()).or_default().sent;
        *sent += 1;
        let (from_name, boot, stamp) = (self.name.clone(), marks.boot(), Some(marks.stamp(to)));
        Output::Send {
            peer,
            envelope: Envelope { catalog, from_name, from, to, boot, sequence: *sent, messages, stamp },
        }
    }

    /// Says whether the envelope is of another run than the last one that was heeded from that name.
    pub fn heed(&mut self, envelope: &Envelope) -> bool {
        let Some(peer) = self.peers.get_mut(&envelope.from_name) else { return false };
        (peer.is_format_1, peer.has_been_down) = (envelope.stamp.is_none(), false);
        peer.heeded_boot.replace(envelope.boot).is_some_and(|before| before != envelope.boot)
    }

    /// Whether some run of the node has been heard, with no sign since that it has ended.
    pub fn knows_run_of(&self, node: NodeId) -> bool {
        let peer = self.names.get(&node).and_then(|name| self.peers.get(name));
        peer.is_some_and(|peer| peer.heeded_boot.is_some() && !peer.has_been_down)
    }

    /// Whether this is the first time that the envelope has arrived.
    pub fn is_new(&mut self, envelope: &Envelope) -> bool {
        let windows = &mut self.peers.entry(envelope.from_name.clone()).or_default().received;
        if let Some(window) = windows.iter_mut().find(|window| window.boot == envelope.boot) {
            return window.insert(envelope.sequence);
        }
        windows.truncate(BOOTS_REMEMBERED - 1);
        windows.push_front(Window { boot: envelope.boot, highest: envelope.sequence, seen: 1 });
        true
    }

    /// Returns the ids that the peer has had.
    pub fn set_link(&mut self, peer: Arc<str>, up: bool) -> Vec<NodeId> {
        let nodes = self.names.iter().filter(|(_, name)| **name == peer).map(|(node, _)| *node).collect();
        if up {
            self.links_down.remove(&peer);
        } else {
            self.peers.entry(peer.clone()).and_modify(|peer| peer.has_been_down = true);
            self.links_down.insert(peer);
        }
        nodes
    }

    pub fn set_retiring(&mut self, peer: Arc<str>, now: Duration) {
        self.peers.entry(peer).or_default().retiring_until = now + RETIRING_FOR;
    }

    pub fn is_linked(&self, node: NodeId) -> bool {
        self.links_down.is_empty() || self.names.get(&node).is_none_or(|name| !self.links_down.contains(name))
    }

    /// Whether the node is a good choice for work that another could do.
    pub fn is_available(&self, node: NodeId, now: Duration) -> bool {
        let peer = self.names.get(&node).and_then(|name| self.peers.get(name));
        self.is_linked(node) && peer.is_none_or(|peer| peer.retiring_until <= now)
    }
}

#[cfg(test)]
mod tests {
    use super::Window;

    #[test]
    fn window_admits_each_sequence_once_in_any_order() {
        let mut window = Window { boot: 1, highest: 5, seen: 1 };
        let admitted = [7, 6, 7, 5, 4, 300, 6, 200, 200, 100].map(|sequence| window.insert(sequence));
        assert_eq!(admitted, [true, true, false, false, true, true, false, true, false, false]);
    }
}
