//! Connections: accepting them, telling TLS from plain text, and ending those that hold a place without using it.

mod activity;
mod body;
mod handover;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_TYPE};
use http::{HeaderValue, Method, Request};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use orrery_model::Error;
use orrery_model::error::substatus;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};
use tokio_rustls::TlsAcceptor;

use self::activity::{Activity, Verdict, Watched};
pub use self::body::{Bodies, Received};
pub use self::handover::{HANDOVER_VARIABLE, Handover};

/// For the path and the headers together.
pub const HEAD_BYTES_MAX: usize = 64 << 10;
const STREAMS_MAX: u32 = 256;
/// So many connections beyond the limit are told why they are refused. Any more are closed unanswered.
const REFUSALS_MAX: usize = 64;
/// After an error such as having no file descriptor left, which would otherwise spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// The first byte of a TLS handshake. No HTTP method starts with it.
const TLS_HANDSHAKE: u8 = 0x16;

pub type Response = http::Response<Full<Bytes>>;

/// Marks the response to a client that has shown no credential, and so does not keep its place.
#[derive(Clone, Copy)]
pub struct Stranger;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub connections_max: usize,
    /// For the bodies of all the requests that have not been answered.
    pub buffered_bytes_max: usize,
    /// For a TLS handshake, and from the first byte of a request to the end of its headers.
    pub head_timeout: Duration,
    /// For a request's body to arrive, and for a response to be taken.
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
}

impl Limits {
    pub fn for_memory(bytes: usize) -> Limits {
        Limits {
            connections_max: bytes / (128 << 10),
            buffered_bytes_max: (bytes / 16).max(2 * body::BYTES_MAX),
            head_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(240),
        }
    }
}

/// How a request came in.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub client: SocketAddr,
    pub is_tls: bool,
    /// The client has connected to a port of `orrery dev`.
    pub is_handed_over: bool,
}

/// The answer to a request for the certificate, where Microsoft's emulator offers its own.
pub fn certificate<Body>(request: &Request<Body>, authority_pem: &str) -> Option<Response> {
    (request.method() == Method::GET && request.uri().path() == "/_explorer/emulator.pem").then(|| {
        let mut response = Response::new(Full::from(authority_pem.to_owned()));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/x-pem-file"));
        response
    })
}

pub trait Handler: Send + Sync + 'static {
    /// Asked for each connection, so that a renewed certificate is used.
    fn tls(&self) -> Arc<ServerConfig>;

    /// Where other processes hand it connections.
    fn handover(&self) -> Option<&Handover> {
        None
    }

    /// The [`Handover`] of a process that should get the next connection instead.
    fn successor(&self) -> Option<PathBuf> {
        None
    }

    /// `admission` is an error when the request must be refused with it.
    fn respond(
        &self,
        request: Request<Incoming>,
        arrival: Arrival,
        admission: Result<(), Error>,
    ) -> impl Future<Output = Response> + Send;
}

/// Returns once `closing` has resolved and every connection has ended.
pub async fn serve<H: Handler>(listener: TcpListener, handler: Arc<H>, limits: Limits, closing: impl Future) {
    let places = Arc::new(Semaphore::new(limits.connections_max));
    let refusals = Arc::new(Semaphore::new(REFUSALS_MAX));
    let close = watch::Sender::new(false);
    let mut closing = pin!(closing);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted.map(|(stream, _)| Accepted::Own(stream)),
            Some(carrier) = async { Some(handler.handover()?.accept().await) } => carrier.map(Accepted::Carrier),
            _ = &mut closing => break,
        };
        let accepted = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "the gateway cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let place = places.clone().try_acquire_owned();
        let has_place = place.is_ok();
        let Ok(permit) = place.or_else(|_| refusals.clone().try_acquire_owned()) else { continue };
        let connection = Connection { handler: handler.clone(), limits, has_place, close: close.subscribe() };
        tokio::spawn(async move {
            connection.run(accepted).await;
            drop(permit);
        });
    }
    drop(listener);
    close.send_replace(true);
    close.closed().await;
}

enum Accepted {
    Own(TcpStream),
    Carrier(UnixStream),
}

struct Connection<H> {
    handler: Arc<H>,
    limits: Limits,
    has_place: bool,
    close: watch::Receiver<bool>,
}

impl<H: Handler> Connection<H> {
    async fn run(mut self, accepted: Accepted) -> Option<()> {
        let (stream, is_handed_over) = match accepted {
            Accepted::Own(stream) => (stream, false),
            Accepted::Carrier(carrier) => (handover::receive(carrier).await.ok()?, true),
        };
        if let Some(socket) = self.handler.successor()
            && handover::hand_over(&stream, &socket).await.is_ok()
        {
            return Some(());
        }
        let arrival = Arrival { client: stream.peer_addr().ok()?, is_tls: false, is_handed_over };
        stream.set_nodelay(true).ok()?;
        let mut first = [0];
        tokio::select! {
            biased;
            peeked = timeout(self.limits.head_timeout, stream.peek(&mut first)) => peeked.ok()?.ok()?,
            _ = self.close.changed() => return None,
        };
        if first == [TLS_HANDSHAKE] {
            let handshake = TlsAcceptor::from(self.handler.tls()).accept(stream);
            let stream = timeout(self.limits.head_timeout, handshake).await.ok()?.ok()?;
            Box::pin(self.speak(stream, Arrival { is_tls: true, ..arrival })).await;
        } else {
            Box::pin(self.speak(stream, arrival)).await;
        }
        Some(())
    }

    async fn speak(self, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, arrival: Arrival) {
        let Connection { handler, limits, has_place, mut close } = self;
        let activity = Arc::new(Activity::default());
        let service = service_fn(|request: Request<Incoming>| {
            let (handler, in_flight) = (handler.clone(), activity.begin(request.version()));
            async move {
                let admission = if has_place { check_head(&request) } else { Err(crowded(limits.connections_max)) };
                let is_http1 = request.version() < http::Version::HTTP_2;
                let mut response = handler.respond(request, arrival, admission).await;
                if !has_place || response.extensions().get::<Stranger>().is_some() {
                    in_flight.dismiss();
                    if is_http1 {
                        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                    }
                }
                Ok::<_, Infallible>(response)
            }
        });

        // hyper's own refusal has no body, so it is left for what is far beyond the limit.
        let mut builder = auto::Builder::new(TokioExecutor::new());
        builder.http1().max_buf_size(2 * HEAD_BYTES_MAX).header_read_timeout(None);
        builder.http2().max_header_list_size(2 * HEAD_BYTES_MAX as u32).max_concurrent_streams(STREAMS_MAX);
        let stream = TokioIo::new(Watched::new(stream, activity.clone()));
        let mut connection = pin!(builder.serve_connection(stream, service));

        let tick = limits.head_timeout / 10;
        let mut ticks = interval_at(Instant::now() + tick, tick);
        // A process that was paused must not blame its clients for the time.
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut closing = pin!(close.changed());
        let mut is_closing = false;
        loop {
            tokio::select! {
                biased;
                _ = connection.as_mut() => return,
                _ = ticks.tick() => match activity.judge(tick, &limits) {
                    Verdict::Keep => {}
                    Verdict::Finish => connection.as_mut().graceful_shutdown(),
                    Verdict::Drop => return,
                },
                _ = &mut closing, if !is_closing => {
                    is_closing = true;
                    connection.as_mut().graceful_shutdown();
                }
            }
        }
    }
}

fn check_head(request: &Request<Incoming>) -> Result<(), Error> {
    let headers: usize = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    let bytes = headers + request.uri().path().len();
    if bytes > HEAD_BYTES_MAX {
        let message = format!("The request's path and headers have {bytes} bytes, and the limit is {HEAD_BYTES_MAX}.");
        return Err(Error::new(431, message));
    }
    Ok(())
}

fn crowded(connections_max: usize) -> Error {
    let message = format!("This node has its limit of {connections_max} connections. Share one client, or add memory.");
    Error::throttled(substatus::OVERLOADED, 1000, message)
}
