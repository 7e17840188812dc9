//! The regions' ports. Each speaks HTTP and HTTPS, 1.1 and 2, and hands its requests to [`Forwarder`].

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use orrery_admin::Credentials;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::forward::{Arrival, Forwarder};

const CONNECTIONS_MAX: usize = 4096;
const BACKLOG: u32 = 1024;
/// For the first byte, and again for the TLS handshake.
const GREETING_TIMEOUT: Duration = Duration::from_secs(30);
/// Also how long a connection may lie idle. A client whose write races with the close cannot know its outcome.
const HEADER_TIMEOUT: Duration = Duration::from_secs(600);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const TLS_HANDSHAKE: u8 = 0x16;

/// Which region has which port. A port stays open after its region has gone, to tell clients so.
pub struct Ports {
    address: IpAddr,
    first: u16,
    /// The region of each port from `first` on.
    regions: Vec<Option<String>>,
    /// Bound, and not yet served.
    fresh: Vec<TcpListener>,
}

impl Ports {
    pub fn new(address: IpAddr, first: u16) -> Ports {
        Ports { address, first, regions: Vec::new(), fresh: Vec::new() }
    }

    /// Gives each region that has none the lowest free port, in order. A region never changes its port while `dev`
    /// runs, since clients hold it. On failure no region gets one.
    pub fn assign(&mut self, regions: &[String]) -> anyhow::Result<()> {
        let new: Vec<_> = regions.iter().filter(|region| self.port_of(region).is_none()).collect();
        let free = self.regions.iter().filter(|region| region.is_none()).count();
        for region in new.iter().skip(free) {
            let port = u16::try_from(usize::from(self.first) + self.regions.len());
            let port = port.map_err(|_| anyhow!("no port is left for {region}: choose a lower --port"))?;
            self.fresh.extend(self.listen(port).map_err(|error| self.explain(&error, port, region))?);
            self.regions.push(None);
        }
        for (slot, region) in self.regions.iter_mut().filter(|slot| slot.is_none()).zip(new) {
            *slot = Some(region.clone());
        }
        Ok(())
    }

    pub fn release(&mut self, region: &str) {
        self.regions.iter_mut().for_each(|slot| drop(slot.take_if(|name| name == region)));
    }

    pub fn port_of(&self, region: &str) -> Option<u16> {
        self.regions().find(|(_, name)| *name == region).map(|(port, _)| port)
    }

    pub fn regions(&self) -> impl Iterator<Item = (u16, &str)> {
        (self.first..=u16::MAX).zip(&self.regions).filter_map(|(port, region)| Some((port, region.as_deref()?)))
    }

    /// How a client on this machine reaches a port.
    pub fn endpoint(&self, port: u16) -> String {
        if self.address == Ipv4Addr::LOCALHOST || self.address.is_unspecified() {
            format!("http://localhost:{port}/")
        } else {
            format!("http://{}/", SocketAddr::new(self.address, port))
        }
    }

    pub fn serve(&mut self, proxy: &Arc<Proxy>) {
        for listener in self.fresh.drain(..) {
            tokio::spawn(proxy.clone().accept(listener));
        }
    }

    fn listen(&self, port: u16) -> io::Result<Vec<TcpListener>> {
        let mut listeners = vec![listen(SocketAddr::new(self.address, port))?];
        // `localhost` is also ::1 where there is IPv6, and some clients try nothing else.
        if self.address == Ipv4Addr::LOCALHOST {
            match listen((Ipv6Addr::LOCALHOST, port).into()) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => return Err(error),
                listener => listeners.extend(listener),
            }
        }
        Ok(listeners)
    }

    fn explain(&self, error: &io::Error, port: u16, region: &str) -> anyhow::Error {
        match error.kind() {
            ErrorKind::AddrInUse => {
                anyhow!("port {port}, for {region}, is in use: stop what listens there, or choose another --port")
            }
            ErrorKind::AddrNotAvailable => {
                anyhow!("{} is not an address of this machine: choose another with --listen", self.address)
            }
            _ => anyhow!("cannot listen on port {port}, for {region} ({error}): choose another --port"),
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

pub struct Proxy {
    forwarder: Forwarder,
    tls: TlsAcceptor,
    connections: Arc<Semaphore>,
}

impl Proxy {
    pub fn new(forwarder: Forwarder, credentials: &Credentials) -> anyhow::Result<Arc<Proxy>> {
        let chain = CertificateDer::pem_slice_iter(credentials.certificate.as_bytes()).collect::<Result<_, _>>()?;
        let key = PrivateKeyDer::from_pem_slice(credentials.key.as_bytes())?;
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but is the provider that the workspace builds"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let mut tls = rustls::ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .context("cannot use the certificate")?;
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let connections = Arc::new(Semaphore::new(CONNECTIONS_MAX));
        Ok(Arc::new(Proxy { forwarder, tls: Arc::new(tls).into(), connections }))
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        while let Ok(permit) = self.connections.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                // Most likely out of file descriptors, which ending connections will give back.
                tokio::time::sleep(ACCEPT_BACKOFF).await;
                continue;
            };
            let proxy = self.clone();
            tokio::spawn(async move {
                let _ = proxy.greet(stream).await;
                drop(permit);
            });
        }
    }

    /// The first byte tells TLS from plain HTTP.
    async fn greet(self: Arc<Self>, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let port = stream.local_addr()?.port();
        let mut first = [0];
        tokio::time::timeout(GREETING_TIMEOUT, stream.peek(&mut first)).await??;
        if first == [TLS_HANDSHAKE] {
            let stream = tokio::time::timeout(GREETING_TIMEOUT, self.tls.accept(stream)).await??;
            self.converse(stream, Arrival { port, scheme: "https" }).await;
        } else {
            self.converse(stream, Arrival { port, scheme: "http" }).await;
        }
        Ok(())
    }

    async fn converse(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, arrival: Arrival) {
        let service = service_fn(move |request| {
            let proxy = self.clone();
            async move { Ok::<_, Infallible>(proxy.forwarder.answer(arrival, request).await) }
        });
        let mut server = auto::Builder::new(TokioExecutor::new());
        server.http1().timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
        server.http2().timer(TokioTimer::new()).keep_alive_interval(HEADER_TIMEOUT);
        let _ = server.serve_connection(TokioIo::new(stream), service).await;
    }
}
