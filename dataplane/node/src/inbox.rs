//! The queue into the replication thread.
//!
//! It has two lanes, and every turn takes a bounded share of each. So clients cannot starve the messages that keep
//! leaders in place, nor can a busy peer starve clients. Admission bounds the lane of calls. Peers' frames are bounded
//! in bytes, and a peer that finds no room waits, which its connection's flow control passes on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use orrery_model::Reply;
use orrery_replication::{Call, Envelope, Input};
use parking_lot::{Condvar, Mutex};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::admission::Ticket;

/// What one turn takes from a lane, give or take an entry. It bounds how long timers and replies wait for the turn.
const TURN_ENTRIES_MAX: usize = 512;
const TURN_BYTES_MAX: usize = 4 << 20;

pub enum Entry {
    Input(Input),
    Frame(Vec<Envelope>, Room),
    Call(Call, Caller),
    /// A turn on another thread has left work that is due before the replication thread would wake.
    Nudge,
    /// The store has a whole copy in fresh files, which can take its place once it is closed.
    Rewritten,
}

pub struct Caller {
    pub reply: oneshot::Sender<Reply>,
    /// `None` for the admin API, which must work on an overloaded node.
    pub ticket: Option<Ticket>,
}

/// A frame's share of the inbox.
pub struct Room(OwnedSemaphorePermit);

pub struct Inbox {
    lanes: Mutex<Lanes>,
    arrival: Condvar,
    room: Arc<Semaphore>,
    room_bytes: u32,
}

#[derive(Default)]
struct Lanes {
    internal: VecDeque<Entry>,
    clients: VecDeque<Entry>,
    is_awaited: bool,
    closed: bool,
}

impl Lanes {
    fn is_empty(&self) -> bool {
        self.internal.is_empty() && self.clients.is_empty()
    }
}

impl Inbox {
    pub fn new(frame_bytes_max: usize) -> Inbox {
        let room_bytes = frame_bytes_max.min(1 << 28) as u32;
        let room = Arc::new(Semaphore::new(room_bytes as usize));
        Inbox { lanes: Mutex::default(), arrival: Condvar::new(), room, room_bytes }
    }

    /// A frame larger than the whole inbox waits until it has it to itself.
    pub async fn room_for(&self, frame_bytes: usize) -> Room {
        let bytes = frame_bytes.clamp(1, self.room_bytes as usize) as u32;
        Room(self.room.clone().acquire_many_owned(bytes).await.expect("the semaphore is never closed"))
    }

    /// A closed inbox drops the entry, which its caller sees.
    pub fn push(&self, entry: Entry) {
        let mut lanes = self.lanes.lock();
        match entry {
            _ if lanes.closed => return,
            Entry::Call(_, Caller { ticket: Some(_), .. }) => lanes.clients.push_back(entry),
            _ => lanes.internal.push_back(entry),
        }
        drop(lanes);
        self.arrival.notify_one();
    }

    /// Moves one turn's entries to `turn`, waiting at most `patience` for the first. False once the inbox is closed.
    pub fn take(&self, patience: Duration, turn: &mut Vec<Entry>) -> bool {
        let mut lanes = self.lanes.lock();
        if lanes.is_empty() && !lanes.closed && !patience.is_zero() {
            lanes.is_awaited = true;
            self.arrival.wait_for(&mut lanes, patience);
            lanes.is_awaited = false;
        }
        take_share(&mut lanes.internal, turn);
        take_share(&mut lanes.clients, turn);
        !lanes.closed
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.lock().is_empty()
    }

    /// Whether the replication thread waits here, and nothing has come for it.
    pub fn is_quiet(&self) -> bool {
        let lanes = self.lanes.lock();
        lanes.is_awaited && lanes.is_empty()
    }

    pub fn close(&self) {
        *self.lanes.lock() = Lanes { closed: true, ..Lanes::default() };
        self.arrival.notify_one();
    }
}

fn take_share(lane: &mut VecDeque<Entry>, turn: &mut Vec<Entry>) {
    let (mut entries, mut bytes) = (0, 0);
    while entries < TURN_ENTRIES_MAX
        && bytes < TURN_BYTES_MAX
        && let Some(entry) = lane.pop_front()
    {
        entries += 1;
        bytes += match &entry {
            Entry::Frame(_, Room(permit)) => permit.num_permits(),
            Entry::Call(_, Caller { ticket: Some(ticket), .. }) => ticket.bytes(),
            _ => 0,
        };
        turn.push(entry);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::admission::Admission;

    #[test]
    fn a_flood_of_calls_does_not_hold_up_a_peer() {
        let (inbox, admission) = (Inbox::new(1000), Admission::new(usize::MAX, usize::MAX));
        for _ in 0..10 * TURN_ENTRIES_MAX {
            let caller = Caller { reply: oneshot::channel().0, ticket: admission.admit(0).ok() };
            inbox.push(Entry::Call(Call::SyncCatalog, caller));
        }
        inbox.push(Entry::Input(Input::Link { peer: "other".into(), up: true }));

        let mut turn = Vec::new();
        assert!(inbox.take(Duration::ZERO, &mut turn));
        assert!(matches!(turn[0], Entry::Input(Input::Link { .. })));
        assert_eq!(turn.len(), 1 + TURN_ENTRIES_MAX);
    }

    #[test]
    fn a_frame_waits_until_earlier_ones_have_been_taken() {
        let inbox = Inbox::new(1000);
        inbox.push(Entry::Frame(Vec::new(), inbox.room_for(5000).now_or_never().unwrap()));
        assert!(inbox.room_for(1).now_or_never().is_none());
        inbox.take(Duration::ZERO, &mut Vec::new());
        assert!(inbox.room_for(1000).now_or_never().is_some());
    }

    #[test]
    fn it_is_quiet_only_while_its_reader_waits() {
        let inbox = Inbox::new(1000);
        assert!(!inbox.is_quiet());
        std::thread::scope(|scope| {
            scope.spawn(|| inbox.take(Duration::from_secs(60), &mut Vec::new()));
            while !inbox.is_quiet() {
                std::thread::yield_now();
            }
            inbox.push(Entry::Nudge);
            assert!(!inbox.is_quiet());
        });
        assert!(!inbox.is_quiet());
    }

    #[test]
    fn closing_releases_every_caller() {
        let inbox = Inbox::new(1000);
        let call = || {
            let (reply, answer) = oneshot::channel();
            inbox.push(Entry::Call(Call::Status, Caller { reply, ticket: None }));
            answer
        };
        let before = call();
        inbox.close();
        assert!(before.blocking_recv().is_err() && call().blocking_recv().is_err());
        assert!(!inbox.take(Duration::MAX, &mut Vec::new()));
    }
}
