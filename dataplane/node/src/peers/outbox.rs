//! The messages that wait to be sent to one peer, and the faults that `orrery dev` injects into them.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use orrery_admin::proto::Frame;
use orrery_replication::ENVELOPE_BYTES_MAX;
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep};

/// Envelopes are coalesced until a frame is this large.
const FRAME_BYTES: usize = 256 << 10;
/// What a queued envelope costs beside its bytes, so that tiny ones are bounded too.
const ENTRY_BYTES: usize = 64;

const _: () = assert!(ENVELOPE_BYTES_MAX + 2 * FRAME_BYTES <= orrery_admin::MESSAGE_BYTES_MAX);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub sent_bytes: u64,
    pub dropped_messages: u64,
}

pub struct Outbox {
    queue: Mutex<Queue>,
    bytes_max: usize,
}

#[derive(Default)]
struct Queue {
    /// Each with the moment when it was queued. It is due after the delay that holds now, so a change of the delay
    /// acts at once and reorders nothing.
    envelopes: VecDeque<(Instant, Bytes)>,
    bytes: usize,
    cut: bool,
    delay: Duration,
    /// Only the stream of the newest connection may take envelopes.
    connection: u64,
    stream: Option<Waker>,
    traffic: Traffic,
    disk_full: bool,
}

impl Outbox {
    pub fn new(bytes_max: usize) -> Arc<Outbox> {
        Arc::new(Outbox { queue: Mutex::default(), bytes_max })
    }

    /// The queue may pass its bound by one envelope, so that one larger than the bound still gets through.
    pub fn push(&self, envelope: Bytes) {
        let mut queue = self.queue.lock();
        if queue.cut || queue.bytes >= self.bytes_max || envelope.len() > ENVELOPE_BYTES_MAX {
            queue.traffic.dropped_messages += 1;
            return;
        }
        queue.bytes += envelope.len() + ENTRY_BYTES;
        queue.envelopes.push_back((Instant::now(), envelope));
        // Behind others, it is the stream's own timer or appetite that wakes it.
        let stream = if queue.envelopes.len() == 1 { queue.stream.take() } else { None };
        drop(queue);
        stream.into_iter().for_each(Waker::wake);
    }

    pub fn set_faults(&self, cut: bool, delay: Duration) {
        let mut queue = self.queue.lock();
        (queue.cut, queue.delay) = (cut, delay);
        if cut {
            queue.discard();
        }
        queue.wake();
    }

    pub fn set_disk_full(&self, full: bool) {
        let mut queue = self.queue.lock();
        if std::mem::replace(&mut queue.disk_full, full) != full {
            queue.wake();
        }
    }

    /// Ends the stream, and drops what waits, which would be stale by the next connection.
    pub fn disconnect(&self) {
        let mut queue = self.queue.lock();
        queue.connection += 1;
        queue.discard();
        queue.wake();
    }

    /// The frames of one connection, until [`Outbox::disconnect`].
    pub fn frames(self: &Arc<Self>) -> Frames {
        let timer = Box::pin(tokio::time::sleep(Duration::ZERO));
        Frames { outbox: self.clone(), connection: self.queue.lock().connection, timer, told_disk_full: false }
    }

    pub fn traffic(&self) -> Traffic {
        self.queue.lock().traffic
    }
}

impl Queue {
    fn discard(&mut self) {
        self.traffic.dropped_messages += std::mem::take(&mut self.envelopes).len() as u64;
        self.bytes = 0;
    }

    fn wake(&mut self) {
        self.stream.take().into_iter().for_each(Waker::wake);
    }

    fn take_due(&mut self, now: Instant) -> Vec<Bytes> {
        let (mut envelopes, mut frame_bytes) = (Vec::new(), 0);
        while frame_bytes < FRAME_BYTES
            && let Some((_, envelope)) = self.envelopes.pop_front_if(|(queued, _)| now - *queued >= self.delay)
        {
            frame_bytes += envelope.len() + ENTRY_BYTES;
            self.traffic.sent_bytes += envelope.len() as u64;
            envelopes.push(envelope);
        }
        self.bytes -= frame_bytes;
        envelopes
    }
}

/// The HTTP/2 connection polls this itself, so no task stands between a lane and the socket.
pub struct Frames {
    outbox: Arc<Outbox>,
    connection: u64,
    timer: Pin<Box<Sleep>>,
    told_disk_full: bool,
}

impl Stream for Frames {
    type Item = Frame;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Frame>> {
        let Frames { outbox, connection, timer, told_disk_full } = self.get_mut();
        loop {
            let mut queue = outbox.queue.lock();
            if queue.connection != *connection {
                return Poll::Ready(None);
            }
            let envelopes = queue.take_due(Instant::now());
            let disk_full = queue.disk_full;
            if std::mem::replace(told_disk_full, disk_full) != disk_full || !envelopes.is_empty() {
                return Poll::Ready(Some(Frame { greeting: None, envelopes, disk_full }));
            }
            queue.stream = Some(context.waker().clone());
            let Some(due) = queue.envelopes.front().map(|(queued, _)| *queued + queue.delay) else {
                return Poll::Pending;
            };
            drop(queue);
            timer.as_mut().reset(due);
            ready!(timer.as_mut().poll(context));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, StreamExt};

    use super::*;

    fn at_once(frames: &mut Frames) -> Vec<Bytes> {
        frames.next().now_or_never().flatten().map_or_else(Vec::new, |frame| frame.envelopes)
    }

    #[tokio::test]
    async fn waiting_envelopes_leave_in_one_frame_and_a_full_queue_drops() {
        let outbox = Outbox::new(3 * ENTRY_BYTES);
        let mut frames = outbox.frames();
        ["a", "b", "c", "d"].into_iter().for_each(|text| outbox.push(text.into()));
        assert_eq!(at_once(&mut frames), ["a", "b", "c"]);
        assert_eq!(outbox.traffic(), Traffic { sent_bytes: 3, dropped_messages: 1 });

        outbox.push(vec![0; 1 << 20].into());
        assert_eq!(at_once(&mut frames).len(), 1);
    }

    #[tokio::test]
    async fn a_delayed_envelope_never_leaves_early() {
        let (outbox, delay) = (Outbox::new(1000), Duration::from_millis(30));
        let mut frames = outbox.frames();
        outbox.set_faults(false, delay);
        let queued = Instant::now();
        outbox.push("a".into());
        assert_eq!(frames.next().await.unwrap().envelopes, ["a"]);
        assert!(queued.elapsed() >= delay);
    }

    #[tokio::test]
    async fn lifting_a_delay_frees_what_waits_in_order() {
        let outbox = Outbox::new(1000);
        let mut frames = outbox.frames();
        outbox.set_faults(false, Duration::from_secs(3600));
        outbox.push("a".into());
        assert!(at_once(&mut frames).is_empty());
        outbox.set_faults(false, Duration::ZERO);
        outbox.push("b".into());
        assert_eq!(at_once(&mut frames), ["a", "b"]);
    }

    #[tokio::test]
    async fn a_cut_loses_what_is_on_its_way_too() {
        let outbox = Outbox::new(1000);
        let mut frames = outbox.frames();
        outbox.push("before".into());
        outbox.set_faults(true, Duration::ZERO);
        outbox.push("during".into());
        outbox.set_faults(false, Duration::ZERO);
        outbox.push("after".into());
        assert_eq!(at_once(&mut frames), ["after"]);
    }

    #[tokio::test]
    async fn every_connection_hears_of_a_full_disk_without_waiting_for_a_message() {
        let outbox = Outbox::new(1000);
        let news = |frames: &mut Frames| frames.next().now_or_never().flatten().map(|frame| frame.disk_full);
        let mut first = outbox.frames();
        outbox.set_disk_full(true);
        assert_eq!([news(&mut first), news(&mut first)], [Some(true), None]);
        outbox.disconnect();
        let mut second = outbox.frames();
        assert_eq!(news(&mut second), Some(true));
        outbox.set_disk_full(false);
        assert_eq!([news(&mut second), news(&mut second)], [Some(false), None]);
    }

    #[tokio::test]
    async fn the_stream_of_a_lost_connection_takes_nothing() {
        let outbox = Outbox::new(1000);
        let mut old = outbox.frames();
        outbox.disconnect();
        outbox.push("a".into());
        assert_eq!(old.next().await, None);
        assert_eq!(at_once(&mut outbox.frames()), ["a"]);
    }
}
