//! The way into replication, whichever state machine is running, or none.
//!
//! Admission bounds the calls. Peers' frames are bounded in bytes, and a peer that finds no room waits, which its
//! connection's flow control passes on.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use orrery_model::Reply;
use orrery_replication::{Call, Envelope, Input};
use parking_lot::{Condvar, Mutex};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::admission::Ticket;

pub enum Entry {
    Input(Input),
    Frame(Vec<Envelope>, Room),
    Call(Call, Caller),
    /// The store has a whole copy in fresh files, which can take its place once it is closed.
    Rewritten,
    /// The node is stopping.
    Closed,
}

pub struct Caller {
    pub reply: oneshot::Sender<Reply>,
    /// `None` for the admin API, which must work on an overloaded node.
    pub ticket: Option<Ticket>,
}

/// A frame's share of the inbox.
pub struct Room(OwnedSemaphorePermit);

impl Room {
    pub fn bytes(&self) -> usize {
        self.0.num_permits()
    }
}

type Recipient = Box<dyn Fn(Entry) + Send + Sync>;

pub struct Inbox {
    recipient: ArcSwapOption<Recipient>,
    is_closed: Mutex<bool>,
    closing: Condvar,
    room: Arc<Semaphore>,
    room_bytes: u32,
}

impl Inbox {
    pub fn new(frame_bytes_max: usize) -> Inbox {
        let room_bytes = frame_bytes_max.min(1 << 28) as u32;
        let room = Arc::new(Semaphore::new(room_bytes as usize));
        Inbox { recipient: ArcSwapOption::empty(), is_closed: false.into(), closing: Condvar::new(), room, room_bytes }
    }

    /// A frame larger than the whole inbox waits until it has it to itself.
    pub async fn room_for(&self, frame_bytes: usize) -> Room {
        let bytes = frame_bytes.clamp(1, self.room_bytes as usize) as u32;
        Room(self.room.clone().acquire_many_owned(bytes).await.expect("the semaphore is never closed"))
    }

    /// Without a recipient the entry is dropped, which its caller sees.
    pub fn push(&self, entry: Entry) {
        if let Some(recipient) = &*self.recipient.load() {
            recipient(entry);
        }
    }

    /// It is called on the thread that pushes. False once the inbox is closed.
    pub fn deliver_to(&self, recipient: impl Fn(Entry) + Send + Sync + 'static) -> bool {
        let is_closed = self.is_closed.lock();
        self.recipient.store((!*is_closed).then(|| Arc::new(Box::new(recipient) as Recipient)));
        !*is_closed
    }

    /// False once the inbox is closed, which also ends the pause.
    pub fn pause(&self, length: std::time::Duration) -> bool {
        let mut is_closed = self.is_closed.lock();
        self.closing.wait_while_for(&mut is_closed, |is_closed| !*is_closed, length);
        !*is_closed
    }

    pub fn close(&self) {
        *self.is_closed.lock() = true;
        self.closing.notify_all();
        self.recipient.swap(None).into_iter().for_each(|recipient| recipient(Entry::Closed));
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_frame_waits_until_earlier_ones_have_been_dealt_with() {
        let inbox = Inbox::new(1000);
        let frame = Entry::Frame(Vec::new(), inbox.room_for(5000).now_or_never().unwrap());
        assert!(inbox.room_for(1).now_or_never().is_none());
        drop(frame);
        assert!(inbox.room_for(1000).now_or_never().is_some());
    }

    #[test]
    fn closing_releases_every_caller_and_takes_no_new_recipient() {
        let (inbox, (entries, kept)) = (Inbox::new(1000), std::sync::mpsc::channel());
        assert!(inbox.deliver_to(move |entry| entries.send(entry).unwrap()));
        inbox.close();
        assert!(matches!(kept.recv(), Ok(Entry::Closed)) && !inbox.deliver_to(|_| panic!("it is closed")));
        let (reply, answer) = oneshot::channel();
        inbox.push(Entry::Call(Call::Status, Caller { reply, ticket: None }));
        assert!(answer.blocking_recv().is_err() && !inbox.pause(std::time::Duration::MAX));
    }
}
