//! Numbers the envelopes to each peer, drops those from it that come twice, and notes that there have been any.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::message::Envelope;

const BOOTS_REMEMBERED: usize = 4;

#[derive(Default)]
pub struct Traffic(Mutex<BTreeMap<Arc<str>, Peer>>);

#[derive(Default)]
struct Peer {
    sent: u64,
    received: VecDeque<Window>,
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

impl Traffic {
    pub fn next_sequence(&self, to: &Arc<str>) -> u64 {
        let mut peers = self.0.lock();
        let peer = peers.entry(to.clone()).or_default();
        peer.sent += 1;
        peer.sent
    }

    /// Whether this is the first time that the envelope has arrived.
    pub fn is_new(&self, envelope: &Envelope) -> bool {
        let mut peers = self.0.lock();
        let windows = &mut peers.entry(envelope.from_name.clone()).or_default().received;
        if let Some(window) = windows.iter_mut().find(|window| window.boot == envelope.boot) {
            return window.insert(envelope.sequence);
        }
        windows.truncate(BOOTS_REMEMBERED - 1);
        windows.push_front(Window { boot: envelope.boot, highest: envelope.sequence, seen: 1 });
        true
    }

    /// Changes whenever that run of the peer has been heard from again.
    pub fn received(&self, from: &str, is_heeded: impl Fn(u64) -> bool) -> Option<(u64, u64)> {
        let peers = self.0.lock();
        peers
            .get(from)?
            .received
            .iter()
            .find(|window| is_heeded(window.boot))
            .map(|window| (window.boot, window.highest))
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
