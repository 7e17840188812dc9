//! Notices a connection whose client has stalled. Requests only set flags; a timer counts how long each stays set.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::task::{Context, Poll};
use std::time::Duration;

use http::Version;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Limits;

/// hyper doubles a connection's buffer whenever a read fills it, and keeps it, so large bodies would make every
/// connection cost several times its share of the memory.
const READ_BYTES_MAX: usize = (32 << 10) - 1;

#[derive(Default)]
pub struct Activity {
    in_flight: AtomicU32,
    /// HTTP/2 has traffic between requests, which is not the start of one.
    is_multiplexed: AtomicBool,
    is_dismissed: AtomicBool,
    idle: Spell,
    receiving_head: Spell,
    sending: Spell,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Keep,
    /// Answer the requests in flight, and take no more.
    Finish,
    Drop,
}

/// Zero, or else one more than the ticks for which a state has lasted.
#[derive(Default)]
struct Spell(AtomicU32);

impl Spell {
    fn start(&self) {
        self.0.fetch_max(1, Relaxed);
    }

    fn end(&self) {
        self.0.store(0, Relaxed);
    }

    /// Counts a tick, and gives the least time for which the state can have lasted.
    fn tick(&self, tick: Duration) -> Duration {
        let before = self.0.fetch_update(Relaxed, Relaxed, |ticks| (ticks > 0).then(|| ticks.saturating_add(1)));
        before.map_or(Duration::ZERO, |ticks| tick * (ticks - 1))
    }
}

impl Activity {
    pub fn begin(self: &Arc<Self>, version: Version) -> InFlight {
        self.in_flight.fetch_add(1, Relaxed);
        self.is_multiplexed.store(version >= Version::HTTP_2, Relaxed);
        self.receiving_head.end();
        self.idle.end();
        InFlight(self.clone())
    }

    /// To be called once every `tick`.
    pub fn judge(&self, tick: Duration, limits: &Limits) -> Verdict {
        if self.in_flight.load(Relaxed) == 0 {
            self.idle.start();
        }
        let (idle, is_dismissed) = (self.idle.tick(tick), self.is_dismissed.load(Relaxed));
        let idle_max = if is_dismissed { Duration::ZERO } else { limits.idle_timeout };
        if self.receiving_head.tick(tick) >= limits.head_timeout
            || self.sending.tick(tick) >= limits.body_timeout
            || idle >= idle_max + limits.head_timeout
        {
            Verdict::Drop
        } else if idle >= idle_max {
            Verdict::Finish
        } else {
            Verdict::Keep
        }
    }
}

/// A request that has not been answered.
pub struct InFlight(Arc<Activity>);

impl InFlight {
    /// Has the connection end after its requests in flight.
    pub fn dismiss(&self) {
        self.0.is_dismissed.store(true, Relaxed);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(1, Relaxed);
    }
}

/// A stream that reports to an [`Activity`].
pub struct Watched<S> {
    stream: S,
    activity: Arc<Activity>,
}

impl<S> Watched<S> {
    pub fn new(stream: S, activity: Arc<Activity>) -> Watched<S> {
        activity.receiving_head.start();
        Watched { stream, activity }
    }

    fn note_sending<T>(&self, poll: Poll<T>) -> Poll<T> {
        if poll.is_pending() {
            self.activity.sending.start();
        }
        poll
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let stream = Pin::new(&mut self.stream);
        let poll = if buffer.remaining() <= READ_BYTES_MAX {
            stream.poll_read(cx, buffer)
        } else {
            let mut part = ReadBuf::new(buffer.initialize_unfilled_to(READ_BYTES_MAX));
            let (poll, filled) = (stream.poll_read(cx, &mut part), part.filled().len());
            buffer.advance(filled);
            poll
        };
        let activity = &self.activity;
        if poll.is_ready() && activity.in_flight.load(Relaxed) == 0 && !activity.is_multiplexed.load(Relaxed) {
            activity.receiving_head.start();
        }
        poll
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.note_sending(poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.note_sending(poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper flushes once it has written all that it holds, so a client that takes a trickle is still stalled.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        if poll.is_ready() {
            self.activity.sending.end();
        }
        self.note_sending(poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
