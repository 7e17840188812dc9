//! The peer port: mutual TLS, then gRPC for other nodes and for the admin API.

use std::net::SocketAddr;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use orrery_admin::MESSAGE_BYTES_MAX;
use orrery_admin::proto::admin_server::AdminServer;
use orrery_admin::proto::peer_server::PeerServer;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::OwnedSemaphorePermit;
use tokio_rustls::TlsAcceptor;
use tonic::server::NamedService;
use tower::ServiceExt;
use tower::util::Either;

use crate::admin::AdminService;
use crate::peers::PeerService;
use crate::{NodeHandle, listen};

/// Bounds only those who have yet to show a certificate.
const HANDSHAKES_MAX: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const STREAMS_MAX: u32 = 128;
/// Keeps 40 MB/s in flight across a round trip of 100 ms.
const WINDOW_BYTES: u32 = 4 << 20;
const FRAME_BYTES_MAX: u32 = 1 << 20;
/// The sender pings far more often. This only clears away the connections of peers that have vanished.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
struct Services {
    peers: PeerServer<PeerService>,
    admin: AdminServer<AdminService>,
}

impl Services {
    /// A path is `/SERVICE/METHOD`. Either service answers one that it does not know with `Unimplemented`.
    fn at(&self, path: &str) -> Either<PeerServer<PeerService>, AdminServer<AdminService>> {
        let is_for_peers = path.split('/').nth(1) == Some(PeerServer::<PeerService>::NAME);
        if is_for_peers { Either::Left(self.peers.clone()) } else { Either::Right(self.admin.clone()) }
    }
}

pub async fn serve(listener: TcpListener, node: NodeHandle) {
    let peers = PeerServer::new(PeerService(node.peers().clone())).max_decoding_message_size(MESSAGE_BYTES_MAX);
    let admin = AdminServer::new(AdminService(node.clone())).max_decoding_message_size(MESSAGE_BYTES_MAX);
    let services = Services { peers, admin };
    listen::accept_each(listener, HANDSHAKES_MAX, |stream, remote, slot| {
        serve_connection(node.clone(), services.clone(), stream, remote, slot)
    })
    .await;
}

async fn serve_connection(
    node: NodeHandle,
    services: Services,
    stream: TcpStream,
    remote: SocketAddr,
    handshake_slot: OwnedSemaphorePermit,
) {
    let acceptor = TlsAcceptor::from(node.state().tls.load().peer.clone());
    let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(stream)).await;
    drop(handshake_slot);
    let stream = match handshake.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok(stream) => stream,
        Err(error) => {
            // Anyone can cause this, so it is counted, and stays out of the log unless asked for.
            node.metrics().record_refused_connection();
            tracing::debug!(%remote, %error, "refused a connection to the peer port");
            return;
        }
    };
    let service = tower::service_fn(move |mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(remote);
        services.at(request.uri().path()).oneshot(request)
    });
    let served = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .max_concurrent_streams(STREAMS_MAX)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES_MAX)
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(service))
        .await;
    if let Err(error) = served {
        tracing::debug!(%remote, %error, "a connection to the peer port ended");
    }
}
