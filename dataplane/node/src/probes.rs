//! The metrics port: `/metrics`, `/healthz` and `/readyz`, in plain HTTP.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;

use crate::state::Phase;
use crate::{NodeHandle, listen, metrics};

const CONNECTIONS_MAX: usize = 256;
/// Also how long an idle connection is kept.
const HEADER_TIMEOUT: Duration = Duration::from_secs(20);
const HEADER_BYTES_MAX: usize = 16 << 10;
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub async fn serve(listener: TcpListener, node: NodeHandle) {
    let serve_connection = |stream, _, slot| {
        let node = node.clone();
        async move {
            let service = service_fn(|request: hyper::Request<_>| {
                let (node, (head, _)) = (node.clone(), request.into_parts());
                async move { Ok::<_, Infallible>(respond(answer(&node, &head.method, head.uri.path()).await)) }
            });
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(HEADER_BYTES_MAX);
            let _ = builder.serve_connection(TokioIo::new(stream), service).await;
            drop(slot);
        }
    };
    listen::accept_each(listener, CONNECTIONS_MAX, serve_connection).await;
}

async fn answer(node: &NodeHandle, method: &Method, path: &str) -> (StatusCode, String) {
    let (status, text) = match path {
        _ if method != Method::GET && method != Method::HEAD => (StatusCode::METHOD_NOT_ALLOWED, "only GET is served"),
        "/metrics" => return (StatusCode::OK, metrics::scrape::text(node).await),
        "/healthz" | "/readyz" if !node.state().is_responsive() => {
            (StatusCode::SERVICE_UNAVAILABLE, "replication is stuck")
        }
        "/healthz" => (StatusCode::OK, "ok"),
        "/readyz" => match node.state().phase() {
            Phase::Ready => (StatusCode::OK, "ready"),
            Phase::Starting if node.catalog().is_none() => (StatusCode::SERVICE_UNAVAILABLE, "in no account yet"),
            Phase::Starting => (StatusCode::SERVICE_UNAVAILABLE, "catching up"),
            _ => (StatusCode::SERVICE_UNAVAILABLE, "stopping"),
        },
        _ => (StatusCode::NOT_FOUND, "this port serves /metrics, /healthz and /readyz"),
    };
    (status, format!("{text}\n"))
}

fn respond((status, text): (StatusCode, String)) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(text));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(TEXT));
    response
}
