//! Opens a folder or an S3-compatible store.
//!
//! Credentials come from three environment variables and from nowhere else. The store's HTTP client refuses every
//! host but the store's own, so nothing can fall back to a cloud's metadata address.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures::FutureExt;
use futures::future::BoxFuture;
use http_body_util::{BodyExt, Full, Limited};
use hyper::Uri;
use object_store::aws::{AmazonS3Builder, AwsCredential};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse, HttpResponseBody,
    HttpService,
};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, ObjectStore, StaticCredentialProvider};
use orrery_admin::causes;
use orrery_command::{Failure, outbound};

use crate::archive::FILE_BYTES_MAX;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

pub struct S3Options {
    /// `None` is Amazon's, in that region.
    pub endpoint: Option<String>,
    pub region: String,
}

/// `place` is a folder, which is made if `create` is set, or `s3://BUCKET/PREFIX`.
pub fn open(place: &str, s3: &S3Options, create: bool) -> anyhow::Result<Arc<dyn ObjectStore>> {
    match place.split_once("://") {
        Some(("s3", rest)) => Ok(open_s3(rest, s3).map_err(Failure::Invalid)?),
        Some((scheme, _)) => {
            Err(Failure::Invalid(format!("{scheme}:// is not supported: use a folder or s3://")).into())
        }
        None if s3.endpoint.is_some() => Err(Failure::Invalid("--s3-endpoint needs an s3:// place".into()).into()),
        None => {
            if create {
                std::fs::create_dir_all(place).with_context(|| format!("cannot create {place}"))?;
            }
            std::fs::read_dir(place).with_context(|| format!("cannot read the folder {place}"))?;
            Ok(Arc::new(LocalFileSystem::new_with_prefix(place)?.with_fsync(true).with_automatic_cleanup(true)))
        }
    }
}

fn open_s3(bucket_and_prefix: &str, s3: &S3Options) -> Result<Arc<dyn ObjectStore>, String> {
    let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let (bucket, prefix) = bucket_and_prefix.split_once('/').unwrap_or((bucket_and_prefix, ""));
    if let Some(name) = [bucket, &s3.region].into_iter().find(|name| !is_name(name)) {
        return Err(format!("{name:?} is not the name of a bucket or a region"));
    }
    let prefix = Path::parse(prefix).map_err(|error| format!("the prefix is invalid: {error}"))?;
    let endpoint = s3.endpoint.clone().unwrap_or_else(|| format!("https://s3.{}.amazonaws.com", s3.region));
    let url = endpoint.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https")));
    let url =
        url.filter(|_| !endpoint.contains(['@', '?', '#'])).ok_or("--s3-endpoint must be like https://HOST:PORT")?;

    let builder = AmazonS3Builder::new()
        .with_credentials(Arc::new(StaticCredentialProvider::new(credentials()?)))
        .with_http_connector(Transport { client: outbound::client(&url)?, url })
        .with_endpoint(endpoint)
        .with_allow_http(true)
        .with_region(&s3.region)
        .with_bucket_name(bucket);
    Ok(Arc::new(PrefixStore::new(builder.build().map_err(|error| error.to_string())?, prefix)))
}

fn credentials() -> Result<AwsCredential, String> {
    let optional = |name: &str| {
        let value = std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
        let is_sendable = value.iter().all(|value| value.bytes().all(|byte| byte.is_ascii_graphic()));
        if is_sendable { Ok(value) } else { Err(format!("{name} holds characters that no credential has")) }
    };
    let required = |name: &str| {
        optional(name)?.ok_or_else(|| format!("{name} is not set, and only static credentials are supported"))
    };
    Ok(AwsCredential {
        key_id: required("AWS_ACCESS_KEY_ID")?,
        secret_key: required("AWS_SECRET_ACCESS_KEY")?,
        token: optional("AWS_SESSION_TOKEN")?,
    })
}

#[derive(Clone, Debug)]
struct Transport {
    client: outbound::Client<HttpRequestBody>,
    url: Uri,
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

impl HttpService for Transport {
    fn call<'own: 'call, 'call>(&'own self, request: HttpRequest) -> BoxFuture<'call, Result<HttpResponse, HttpError>> {
        let late = |error| Err(HttpError::new(HttpErrorKind::Timeout, error));
        async move { tokio::time::timeout(REQUEST_TIMEOUT, self.exchange(request)).await.unwrap_or_else(late) }.boxed()
    }
}

impl Transport {
    /// The whole answer is read here, so that the time limit and the store's retries cover its body too.
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let failure = |kind, reason: String| HttpError::new(kind, io::Error::other(reason));
        if !request.uri().host().zip(self.url.host()).is_some_and(|(asked, own)| asked.eq_ignore_ascii_case(own)) {
            return Err(failure(HttpErrorKind::Unknown, "the request is not for the object store".into()));
        }
        let response = self.client.request(request).await.map_err(|error| {
            failure(if error.is_connect() { HttpErrorKind::Connect } else { HttpErrorKind::Request }, causes(&error))
        })?;
        let (head, body) = response.into_parts();
        let body = Limited::new(body, FILE_BYTES_MAX).collect().await;
        let body = body.map_err(|error| failure(HttpErrorKind::Interrupted, causes(&*error)))?.to_bytes();
        Ok(HttpResponse::from_parts(head, HttpResponseBody::new(Full::new(body).map_err(|never| match never {}))))
    }
}
