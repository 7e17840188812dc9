//! HTTP to services outside the account: webhooks and object stores.

use std::sync::Arc;

use hyper::Uri;
use hyper::body::Body;
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rustls::{ClientConfig, RootCertStore};

pub type Client<B> = hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, B>;

/// It follows no redirect and uses no proxy. Plain HTTP works in an image that has no certificate authorities.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is the one provider that the workspace builds"
)]
pub fn client<B: Body<Data: Send> + Send>(url: &Uri) -> Result<Client<B>, String> {
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let trusting = match url.scheme_str() {
        Some("https") => builder.with_native_roots().map_err(|error| {
            format!("no certificate authorities to check the server against ({error}): set SSL_CERT_FILE")
        })?,
        _ => builder.with_root_certificates(RootCertStore::empty()),
    };
    let connector = HttpsConnectorBuilder::new().with_tls_config(trusting.with_no_client_auth());
    Ok(hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .build(connector.https_or_http().enable_http1().build()))
}
