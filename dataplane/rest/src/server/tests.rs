//! The limits on connections and bodies, against a handler that answers with the size of the body.

use std::net::Ipv4Addr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::*;
use crate::answer::Answer;

/// Stands for a limit that the test does not mean to reach, and ends a test that hangs.
const LONG: Duration = Duration::from_secs(60);
const SHORT: Duration = Duration::from_millis(200);
const LIMITS: Limits = Limits {
    connections_max: 10,
    buffered_bytes_max: 8 << 20,
    head_timeout: LONG,
    body_timeout: LONG,
    idle_timeout: LONG,
};
const GET: &[u8] = b"GET / HTTP/1.1\r\nhost: a\r\n\r\n";

struct Sizer(Bodies);

impl Handler for Sizer {
    #[expect(deprecated, reason = "ring is the one provider that the workspace builds")]
    fn tls(&self) -> Arc<ServerConfig> {
        let builder = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let no_certificates = Arc::new(rustls::server::ResolvesServerCertUsingSni::new());
        Arc::new(
            builder
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_cert_resolver(no_certificates),
        )
    }

    async fn respond(&self, request: Request<Incoming>, _: Arrival, admission: Result<(), Error>) -> Response {
        let (head, body) = request.into_parts();
        let admission = if head.uri == "/locked" { Err(Error::new(401, "locked")) } else { admission };
        let answer: Answer = match self.0.take(admission, &head.headers, body).await {
            Ok(_) if head.uri == "/huge" => orrery_model::Reply::new(200, vec![b' '; 64 << 20]).into(),
            Ok(((), body)) => orrery_model::Reply::new(200, format!("{{{}}}", body.bytes.len())).into(),
            Err(error) => error.into(),
        };
        let mut response = answer.into_response(HeaderValue::from_static("id"));
        if head.uri == "/locked" {
            response.extensions_mut().insert(Stranger);
        }
        response
    }
}

struct Running {
    address: SocketAddr,
    close: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Running {
    async fn with(limits: Limits) -> Running {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (address, (close, closing)) = (listener.local_addr().unwrap(), oneshot::channel());
        Running {
            address,
            close,
            task: tokio::spawn(serve(listener, Arc::new(Sizer(Bodies::new(&limits))), limits, closing)),
        }
    }

    async fn send(&self, bytes: &[u8]) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(bytes).await.unwrap();
        stream
    }
}

fn post(length: usize, more_headers: &str) -> Vec<u8> {
    format!("POST / HTTP/1.1\r\nhost: a\r\n{more_headers}content-length: {length}\r\n\r\n").into()
}

/// Up to the closing brace of its body, or to the end of the connection.
async fn response(stream: &mut TcpStream) -> String {
    let mut text = Vec::new();
    while text.last() != Some(&b'}') && timeout(LONG, stream.read_buf(&mut text)).await.unwrap().unwrap_or(0) > 0 {}
    String::from_utf8_lossy(&text).into()
}

#[track_caller]
fn assert_answer(response: &str, status: u16, words: &str) {
    assert!(response.starts_with(&format!("HTTP/1.1 {status}")) && response.contains(words), "{response}");
}

#[tokio::test]
async fn a_body_at_the_limit_is_taken_and_a_larger_one_refused_on_a_connection_that_lives_on() {
    let server = Running::with(LIMITS).await;
    let mut stream = server.send(b"").await;
    for (length, status, words) in [(body::BYTES_MAX + 1, 413, "2 MB"), (body::BYTES_MAX, 200, "{2162688}")] {
        stream.write_all(&[post(length, ""), vec![b' '; length]].concat()).await.unwrap();
        assert_answer(&response(&mut stream).await, status, words);
    }
}

#[tokio::test]
async fn a_large_body_is_refused_when_it_is_chunked_or_only_announced() {
    let server = Running::with(LIMITS).await;
    let chunk = format!("100000\r\n{}\r\n", " ".repeat(1 << 20));
    let chunked =
        format!("POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked\r\n\r\n{}0\r\n\r\n", chunk.repeat(3));
    for request in [chunked.into_bytes(), post(1 << 40, ""), post(3 << 20, "expect: 100-continue\r\n")] {
        assert_answer(&response(&mut server.send(&request).await).await, 413, "RequestEntityTooLarge");
    }
}

#[tokio::test]
async fn bodies_share_one_budget() {
    let server = Running::with(Limits { buffered_bytes_max: 1000, ..LIMITS }).await;
    let request = |length| [post(length, ""), vec![b' '; length]].concat();
    assert_answer(&response(&mut server.send(&request(1001)).await).await, 429, "x-ms-substatus: 3201");
    for _ in 0..2 {
        assert_answer(&response(&mut server.send(&request(1000)).await).await, 200, "{1000}");
    }
}

#[tokio::test]
async fn large_or_many_headers_are_refused() {
    let server = Running::with(LIMITS).await;
    let large = |bytes| post(0, &format!("a: {}\r\n", "a".repeat(bytes)));
    assert_answer(&response(&mut server.send(&large(HEAD_BYTES_MAX - 100)).await).await, 200, "{0}");
    assert_answer(&response(&mut server.send(&large(HEAD_BYTES_MAX)).await).await, 431, "the limit is 65536");
    assert_answer(&response(&mut server.send(&post(0, &"a: a\r\n".repeat(101))).await).await, 431, "");
}

#[tokio::test]
async fn a_connection_that_stalls_before_its_request_is_closed() {
    let server = Running::with(Limits { head_timeout: SHORT, ..LIMITS }).await;
    for start in [&b""[..], &[TLS_HANDSHAKE], b"GET / HT", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"] {
        let mut stream = server.send(start).await;
        assert!(timeout(LONG / 2, stream.read_to_end(&mut Vec::new())).await.is_ok(), "{start:?}");
    }
}

#[tokio::test]
async fn headers_that_trickle_in_do_not_keep_a_connection() {
    let server = Running::with(Limits { head_timeout: SHORT * 5, ..LIMITS }).await;
    let mut stream = server.send(GET).await;
    assert_answer(&response(&mut stream).await, 200, "{0}");
    stream.write_all(b"GET / HTTP/1.1\r\na: ").await.unwrap();
    let trickle = async {
        while stream.write_all(b"a").await.is_ok() {
            tokio::time::sleep(SHORT / 10).await;
        }
    };
    timeout(LONG / 2, trickle).await.unwrap();
}

#[tokio::test]
async fn a_slow_body_is_refused() {
    let server = Running::with(Limits { body_timeout: SHORT, ..LIMITS }).await;
    assert_answer(&response(&mut server.send(&post(10, "")).await).await, 408, "Nothing was done");
}

#[tokio::test]
async fn a_client_that_takes_no_response_loses_its_place() {
    let limits = Limits { connections_max: 1, head_timeout: SHORT * 5, body_timeout: SHORT, ..LIMITS };
    let server = Running::with(limits).await;
    let _stalled = server.send(b"GET /huge HTTP/1.1\r\nhost: a\r\n\r\n").await;
    let place_is_free = async {
        while !response(&mut server.send(GET).await).await.starts_with("HTTP/1.1 200") {
            tokio::time::sleep(SHORT).await;
        }
    };
    timeout(LONG / 2, place_is_free).await.unwrap();
}

#[tokio::test]
async fn idle_and_unauthenticated_connections_are_closed() {
    let idle = Limits { head_timeout: SHORT * 5, idle_timeout: SHORT, ..LIMITS };
    for (limits, request, status) in [(idle, GET, 200), (LIMITS, b"GET /locked HTTP/1.1\r\nhost: a\r\n\r\n", 401)] {
        let server = Running::with(limits).await;
        let mut stream = server.send(request).await;
        assert_answer(&response(&mut stream).await, status, "");
        assert_eq!(timeout(LONG / 2, response(&mut stream)).await.unwrap(), "");
    }
}

#[tokio::test]
async fn a_connection_beyond_the_limit_is_told_so_and_the_others_go_on() {
    let server = Running::with(Limits { connections_max: 1, ..LIMITS }).await;
    let mut first = server.send(GET).await;
    assert_answer(&response(&mut first).await, 200, "");
    assert_answer(&response(&mut server.send(GET).await).await, 429, "limit of 1 connections");
    first.write_all(GET).await.unwrap();
    assert_answer(&response(&mut first).await, 200, "");
}

#[tokio::test]
async fn closing_finishes_the_request_in_flight_and_waits_for_no_idle_connection() {
    let server = Running::with(LIMITS).await;
    let (mut idle, _silent) = (server.send(GET).await, server.send(b"").await);
    response(&mut idle).await;
    let mut busy = server.send(&post(2, "expect: 100-continue\r\n")).await;
    busy.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).await.unwrap();

    server.close.send(()).unwrap();
    assert_eq!(response(&mut idle).await, "");
    busy.write_all(b"ab").await.unwrap();
    assert_answer(&response(&mut busy).await, 200, "{2}");
    timeout(LONG / 2, server.task).await.unwrap().unwrap();
}

#[tokio::test]
async fn the_same_port_speaks_http2() {
    let server = Running::with(LIMITS).await;
    let stream = TokioIo::new(server.send(b"").await);
    let (mut sender, connection) = hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    for (length, status) in [(body::BYTES_MAX + 1, 413), (1 << 20, 200)] {
        let request = Request::post("http://a/").body(Full::new(Bytes::from(vec![b' '; length]))).unwrap();
        assert_eq!(sender.send_request(request).await.unwrap().status(), status);
    }
}
