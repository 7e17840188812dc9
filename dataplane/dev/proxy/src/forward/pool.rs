//! Connections to the nodes. The task of a request drives the one that it has taken, since handing the request to
//! another task and the answer back would cost as much as the rest of the proxy.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// Shorter than the gateway's, so that no write is sent down a connection that the node is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Failed {
    NotSent,
    Unanswered,
}

/// By node, the longest idle first.
#[derive(Default)]
pub struct Pool(Mutex<Idle>);

type Idle = HashMap<SocketAddr, VecDeque<(Instant, Box<Link>)>>;

struct Link {
    sender: http1::SendRequest<Full<Bytes>>,
    /// `None` once it has ended.
    connection: Option<http1::Connection<TokioIo<TcpStream>, Full<Bytes>>>,
}

impl Pool {
    pub async fn send(&self, node: SocketAddr, mut request: Request<Full<Bytes>>) -> Result<Response<Bytes>, Failed> {
        loop {
            let (mut link, is_new) = match self.take(node) {
                Some(link) => (link, false),
                None => (Box::pin(Link::open(node)).await.ok_or(Failed::NotSent)?, true),
            };
            match link.exchange(request).await {
                Ok(response) => {
                    self.idle().entry(node).or_default().push_back((Instant::now(), link));
                    return Ok(response);
                }
                Err(Some(unsent)) if !is_new => request = unsent,
                Err(Some(_)) => return Err(Failed::NotSent),
                Err(None) => return Err(Failed::Unanswered),
            }
        }
    }

    fn idle(&self) -> MutexGuard<'_, Idle> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self, node: SocketAddr) -> Option<Box<Link>> {
        let mut idle = self.idle();
        let links = idle.get_mut(&node)?;
        while links.pop_front_if(|(since, _)| since.elapsed() > IDLE_TIMEOUT).is_some() {}
        links.pop_back().map(|(_, link)| link)
    }

    /// An idle connection holds one of a node's places.
    pub async fn close_idle_links(&self) {
        loop {
            tokio::time::sleep(IDLE_TIMEOUT).await;
            self.idle().retain(|_, links| {
                links.retain(|(since, _)| since.elapsed() <= IDLE_TIMEOUT);
                !links.is_empty()
            });
        }
    }
}

impl Link {
    async fn open(node: SocketAddr) -> Option<Box<Link>> {
        let stream = TcpStream::connect(node).await.ok()?;
        stream.set_nodelay(true).ok()?;
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.ok()?;
        Some(Box::new(Link { sender, connection: Some(connection) }))
    }

    /// An error has the request if no byte of it was sent.
    async fn exchange(
        &mut self,
        request: Request<Full<Bytes>>,
    ) -> Result<Response<Bytes>, Option<Request<Full<Bytes>>>> {
        let Link { sender, connection } = self;
        let mut exchange = pin!(async {
            if sender.ready().await.is_err() {
                return Err(Some(request));
            }
            let response = sender.try_send_request(request).await.map_err(|mut error| error.take_message())?;
            let (head, body) = response.into_parts();
            Ok(Response::from_parts(head, body.collect().await.map_err(|_| None)?.to_bytes()))
        });
        poll_fn(|context| {
            // First, so that it notices if the node has closed it meanwhile. Dropping it fails the exchange.
            connection.take_if(|connection| Pin::new(connection).poll(context).is_ready());
            exchange.as_mut().poll(context)
        })
        .await
    }
}
