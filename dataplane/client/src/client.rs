//! Signs requests, and sends them over a pool of HTTP/1.1 connections.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderName, HeaderValue, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_rustls::ConfigBuilderExt;
use hyper_util::rt::TokioIo;
use orrery_model::signing::AccountKey;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};
use tokio_rustls::TlsConnector;

use crate::{Error, Request, Response};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const IDLE_CONNECTIONS_MAX: usize = 1024;
/// Far above the largest page.
const RESPONSE_BYTES_MAX: usize = 64 << 20;

const DATE: HeaderName = HeaderName::from_static("x-ms-date");
const VERSION: HeaderName = HeaderName::from_static("x-ms-version");

type Connection = SendRequest<Full<Bytes>>;
type Cause = Box<dyn std::error::Error + Send + Sync>;

/// One endpoint. Clones share their connections.
#[derive(Clone)]
pub struct Client {
    endpoint: Arc<Endpoint>,
    timeout: Duration,
}

struct Endpoint {
    url: String,
    host: String,
    port: u16,
    authority: HeaderValue,
    tls: Option<TlsConnector>,
    key: AccountKey,
    idle: Mutex<Vec<Connection>>,
}

impl Client {
    /// An `https://` endpoint must have a certificate that the system trusts.
    pub fn new(endpoint: &str, key: AccountKey) -> Result<Client, Error> {
        Client::trusting(endpoint, key, None)
    }

    /// Trusts the authorities in `authorities_pem`, if it is given, in place of the system's.
    pub fn trusting(endpoint: &str, key: AccountKey, authorities_pem: Option<&[u8]>) -> Result<Client, Error> {
        let invalid = || Error::Invalid(format!("{endpoint:?} is not an endpoint such as https://localhost:8081/"));
        let uri: Uri = endpoint.parse().map_err(|_| invalid())?;
        let authority = uri.authority().filter(|_| uri.path() == "/").ok_or_else(invalid)?;
        let (tls, default_port) = match (uri.scheme_str(), authorities_pem) {
            (Some("http"), _) => (None, 80),
            (Some("https"), pem) => (Some(connector(pem)?), 443),
            _ => return Err(invalid()),
        };
        let endpoint = Endpoint {
            url: endpoint.to_owned(),
            host: authority.host().trim_matches(['[', ']']).to_owned(),
            port: authority.port_u16().unwrap_or(default_port),
            authority: HeaderValue::from_str(authority.as_str()).map_err(|_| invalid())?,
            tls,
            key,
            idle: Mutex::default(),
        };
        Ok(Client { endpoint: Arc::new(endpoint), timeout: DEFAULT_TIMEOUT })
    }

    /// For each request, from connecting to the last byte of the answer.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Client {
        Client { timeout, ..self }
    }

    pub async fn send(&self, request: &Request) -> Result<Response, Error> {
        let (endpoint, deadline) = (&*self.endpoint, Instant::now() + self.timeout);
        let not_sent = |cause: String| Error::NotSent { endpoint: endpoint.url.clone(), cause };
        let unanswered = |cause: String| Error::Unanswered { endpoint: endpoint.url.clone(), cause };
        let late = || format!("timed out after {:?}", self.timeout);

        let signed = endpoint.sign(request)?;
        let connected = timeout_at(deadline, endpoint.connection()).await.map_err(|_| not_sent(late()))?;
        let mut connection = connected.map_err(|cause| not_sent(cause.to_string()))?;
        let exchange = async {
            let (head, body) = connection.send_request(signed).await?.into_parts();
            let body = Limited::new(body, RESPONSE_BYTES_MAX).collect().await?.to_bytes();
            Ok::<_, Cause>(Response { status: head.status.as_u16(), headers: head.headers, body })
        };
        let answered = timeout_at(deadline, exchange).await.map_err(|_| unanswered(late()))?;
        let response = answered.map_err(|cause| unanswered(cause.to_string()))?;
        let mut idle = endpoint.idle();
        if idle.len() < IDLE_CONNECTIONS_MAX {
            idle.push(connection);
        }
        Ok(response)
    }

    /// Follows the continuations of a list or a query to its end. Any page that fails is an error.
    pub async fn rows(&self, request: &Request) -> Result<Vec<Value>, Error> {
        let (mut request, mut rows) = (request.clone(), Vec::new());
        loop {
            let page = self.send(&request).await?.success()?;
            rows.extend(page.rows()?);
            let Some(token) = page.continuation() else { return Ok(rows) };
            request = request.continuation(token);
        }
    }
}

impl Endpoint {
    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn sign(&self, request: &Request) -> Result<http::Request<Full<Bytes>>, Error> {
        let Request { method, path, headers, body, invalid_header } = request;
        if let Some(name) = invalid_header {
            return Err(Error::Invalid(format!("the value of {name} has characters that a header cannot carry")));
        }
        let mut signed = http::Request::new(Full::new(body.clone()));
        *signed.method_mut() = method.clone();
        *signed.uri_mut() = path.parse().map_err(|_| Error::Invalid(format!("{path:?} is not an escaped path")))?;
        *signed.headers_mut() = headers.clone();

        let ascii = |text: String| HeaderValue::try_from(text).expect("dates and signatures are ASCII");
        let headers = signed.headers_mut();
        headers.insert(HOST, self.authority.clone());
        headers.entry(VERSION).or_insert(HeaderValue::from_static("2020-07-15"));
        let date = headers.entry(DATE).or_insert_with(|| ascii(httpdate::fmt_http_date(SystemTime::now())));
        let mut signature = ascii(self.key.authorization(method.as_str(), path, date.to_str().unwrap_or_default()));
        signature.set_sensitive(true);
        headers.entry(AUTHORIZATION).or_insert(signature);
        Ok(signed)
    }

    async fn connection(&self) -> Result<Connection, Cause> {
        loop {
            let Some(mut connection) = self.idle().pop() else { break };
            if connection.ready().await.is_ok() {
                return Ok(connection);
            }
        }
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => handshake(tls.connect(ServerName::try_from(self.host.clone())?, stream).await?).await,
            None => handshake(stream).await,
        }
    }
}

async fn handshake(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Result<Connection, Cause> {
    let (mut connection, driver) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver);
    connection.ready().await?;
    Ok(connection)
}

fn connector(authorities_pem: Option<&[u8]>) -> Result<TlsConnector, Error> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but is the provider that the workspace builds"
    )]
    let config = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::Invalid(error.to_string()))?;
    let config = match authorities_pem {
        Some(pem) => {
            let mut roots = rustls::RootCertStore::empty();
            roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten());
            if roots.is_empty() {
                return Err(Error::Invalid("the authority's file holds no certificate in PEM form".into()));
            }
            config.with_root_certificates(roots)
        }
        None => config
            .with_native_roots()
            .map_err(|error| Error::Invalid(format!("cannot read the system's certificate authorities: {error}")))?,
    };
    Ok(TlsConnector::from(Arc::new(config.with_no_client_auth())))
}
