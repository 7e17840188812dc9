//! The regions' ports in `orrery dev`. Each is served as a gateway's is, with the same limits, and hands its requests
//! to the region's nodes. A region of one node needs no balancing, so while that runs it gets the connections
//! themselves.
//!
//! It is a crate of its own because requests pass through it, so it is optimised where the rest of `dev` is not.

mod forward;
mod routes;

use std::path::PathBuf;
use std::sync::Arc;

use hyper::body::Incoming;
use hyper::{Request, StatusCode};
use orrery_model::Error;
use orrery_rest::server::{self, Bodies, Handler, Limits, Response, Stranger};
use rustls::ServerConfig;
use tokio::net::TcpListener;
use tokio::sync::watch;

pub use orrery_rest::server::HANDOVER_VARIABLE;

use crate::forward::{Arrival, Forwarder};
pub use crate::routes::{ProcessState, Route, Routes};

/// It allows 4,096 connections to a port.
const MEMORY_BYTES: usize = 512 << 20;
/// For all ports together.
const BUFFERED_BYTES_MAX: usize = 256 << 20;

pub struct Proxy {
    forwarder: Forwarder,
    tls: Arc<ServerConfig>,
    authority_pem: String,
    limits: Limits,
    /// A whole body is held, since it may have to be sent twice.
    bodies: Bodies,
}

impl Proxy {
    /// `authority_pem` is what a client must trust for `tls`.
    pub fn new(routes: watch::Receiver<Routes>, tls: Arc<ServerConfig>, authority_pem: String) -> Arc<Proxy> {
        let limits = Limits { buffered_bytes_max: BUFFERED_BYTES_MAX, ..Limits::for_memory(MEMORY_BYTES) };
        let (forwarder, bodies) = (Forwarder::new(routes), Bodies::new(&limits));
        let proxy = Arc::new(Proxy { forwarder, tls, authority_pem, limits, bodies });
        let own = proxy.clone();
        tokio::spawn(async move { own.forwarder.pool.close_idle_links().await });
        proxy
    }

    /// Serves a port for as long as the runtime lives.
    pub fn spawn(self: &Arc<Proxy>, port: u16, listener: TcpListener) {
        let handler = Arc::new(Port { proxy: self.clone(), port });
        tokio::spawn(server::serve(listener, handler, self.limits, std::future::pending::<()>()));
    }
}

struct Port {
    proxy: Arc<Proxy>,
    port: u16,
}

impl Handler for Port {
    fn tls(&self) -> Arc<ServerConfig> {
        self.proxy.tls.clone()
    }

    fn successor(&self) -> Option<PathBuf> {
        self.proxy.forwarder.handover_of(self.port)
    }

    async fn respond(&self, request: Request<Incoming>, by: server::Arrival, admission: Result<(), Error>) -> Response {
        if let Some(response) = server::certificate(&request, &self.proxy.authority_pem).filter(|_| admission.is_ok()) {
            return response;
        }
        let (head, body) = request.into_parts();
        let arrival = Arrival { port: self.port, scheme: if by.is_tls { "https" } else { "http" } };
        let outcome = match self.proxy.bodies.take(admission, &head.headers, body).await {
            Ok(((), body)) => self.proxy.forwarder.answer(arrival, head, body.bytes.clone()).await,
            Err(refusal) => Err(refusal),
        };
        let mut response = outcome.unwrap_or_else(orrery_rest::refusal);
        if response.status() == StatusCode::UNAUTHORIZED {
            response.extensions_mut().insert(Stranger);
        }
        response
    }
}
