//! The TLS settings of the peer port and the gateway, made from the files of one moment.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use orrery_admin::Credentials;
use orrery_admin::pki::{self, CA_FILE, CERTIFICATE_FILE, KEY_FILE};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{RootCertStore, ServerConfig};

use crate::{Config, NodeError};

/// The contents of the files, to tell whether they have changed.
#[derive(PartialEq, Eq)]
pub struct TlsFiles {
    pub node: Credentials,
    /// The gateway's own certificate and key.
    gateway: Option<(String, String)>,
}

impl TlsFiles {
    pub fn read(config: &Config) -> Result<TlsFiles, NodeError> {
        let node = Credentials::read(&config.tls).map_err(|error| unusable("--tls", &config.tls, error))?;
        let read = |folder: &Path, name| {
            fs::read_to_string(folder.join(name))
                .map_err(|error| unusable("--gateway-tls", folder, format!("{name}: {error}")))
        };
        let gateway = match &config.gateway_tls {
            Some(folder) => Some((read(folder, CERTIFICATE_FILE)?, read(folder, KEY_FILE)?)),
            None => None,
        };
        Ok(TlsFiles { node, gateway })
    }
}

pub struct Tls {
    pub files: TlsFiles,
    /// Admits only the holders of a certificate from the account's authority.
    pub peer: Arc<ServerConfig>,
    pub gateway: Arc<ServerConfig>,
    /// When each certificate expires, by its role.
    pub expiries: [(&'static str, SystemTime); 3],
}

impl Tls {
    pub fn new(files: TlsFiles, config: &Config) -> Result<Tls, NodeError> {
        let in_tls = |cause| unusable("--tls", &config.tls, cause);
        let in_gateway_tls = |cause| match &config.gateway_tls {
            Some(folder) => unusable("--gateway-tls", folder, cause),
            None => in_tls(cause),
        };
        let Credentials { ca, certificate, key } = &files.node;
        let (gateway_certificate, gateway_key) = match &files.gateway {
            Some((certificate, key)) => (certificate, key),
            None => (certificate, key),
        };
        Ok(Tls {
            peer: server(certificate, key, members_of(ca).map_err(in_tls)?, &["h2"]).map_err(in_tls)?,
            gateway: for_clients(gateway_certificate, gateway_key).map_err(in_gateway_tls)?,
            expiries: [
                ("authority", last_expiry(ca).map_err(in_tls)?),
                ("node", expiry(certificate).map_err(in_tls)?),
                ("gateway", expiry(gateway_certificate).map_err(in_gateway_tls)?),
            ],
            files,
        })
    }
}

/// The settings of a port that SDKs use.
pub fn for_clients(certificate: &str, key: &str) -> Result<Arc<ServerConfig>, String> {
    server(certificate, key, WebPkiClientVerifier::no_client_auth(), &["h2", "http/1.1"])
}

fn unusable(flag: &'static str, path: &Path, cause: impl ToString) -> NodeError {
    NodeError::Unusable { flag, path: path.into(), cause: cause.to_string() }
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is the one provider that the workspace builds"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn server(
    certificate: &str,
    key: &str,
    clients: Arc<dyn ClientCertVerifier>,
    protocols: &[&str],
) -> Result<Arc<ServerConfig>, String> {
    let chain = certificates(certificate, CERTIFICATE_FILE)?;
    // The parser's own message may quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| format!("{KEY_FILE} holds no PEM key"))?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_client_cert_verifier(clients).with_single_cert(chain, key))
        .map_err(|error| format!("{CERTIFICATE_FILE} and {KEY_FILE} are not a pair: {error}"))?;
    config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().into()).collect();
    Ok(Arc::new(config))
}

fn members_of(authorities: &str) -> Result<Arc<dyn ClientCertVerifier>, String> {
    let mut roots = RootCertStore::empty();
    for authority in certificates(authorities, CA_FILE)? {
        roots.add(authority).map_err(|error| format!("{CA_FILE}: {error}"))?;
    }
    WebPkiClientVerifier::builder_with_provider(roots.into(), provider())
        .build()
        .map_err(|error| format!("{CA_FILE}: {error}"))
}

fn certificates(pem: &str, file: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(format!("{file} holds no PEM certificate")),
    }
}

fn expiry(pem: &str) -> Result<SystemTime, String> {
    pki::inspect(pem).map(|info| info.not_after).map_err(|error| error.to_string())
}

/// While one authority replaces another, the old one's end does not matter.
fn last_expiry(bundle: &str) -> Result<SystemTime, String> {
    let mut starts = bundle.match_indices("-----BEGIN CERTIFICATE-----");
    starts.try_fold(SystemTime::UNIX_EPOCH, |last, (start, _)| Ok(last.max(expiry(&bundle[start..])?)))
}
