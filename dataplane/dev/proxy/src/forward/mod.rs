//! Takes a request from a region's port to one of its nodes, as a load balancer in front of the region would.
//!
//! Every request draws its node anew, so that a client on one connection still meets replicas that lag. A request goes
//! to a second node only if it is a read or certainly did not reach the first. So 503 still means "not applied", and a
//! write whose fate is unknown gets 408.

mod pool;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::{Authority, Uri};
use hyper::{Method, Request, Response};
use orrery_model::Error;
use orrery_model::error::substatus;
use rand::seq::IteratorRandom;
use tokio::sync::watch;

use self::pool::{Failed, Pool};
use crate::{ProcessState, Route, Routes};

/// How long a request waits for a node that has been paused under it, or for a region whose nodes are all starting.
const PAUSE_GRACE: Duration = Duration::from_secs(1);
const START_GRACE: Duration = Duration::from_secs(3);

/// How a request came in.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub port: u16,
    pub scheme: &'static str,
}

type Answer = Response<Full<Bytes>>;

pub struct Forwarder {
    routes: watch::Receiver<Routes>,
    pub pool: Pool,
    /// The ports whose nodes have outlasted [`START_GRACE`]. Without a quorum they may never become ready.
    stuck: Mutex<BTreeSet<u16>>,
}

impl Forwarder {
    pub fn new(routes: watch::Receiver<Routes>) -> Forwarder {
        Forwarder { routes, pool: Pool::default(), stuck: Mutex::default() }
    }

    pub fn handover_of(&self, port: u16) -> Option<PathBuf> {
        self.routes.borrow().get(&port)?.handover.clone()
    }

    pub async fn answer(&self, arrival: Arrival, mut head: Parts, body: Bytes) -> Result<Answer, Error> {
        rewrite_headers(&mut head, arrival);
        self.deliver(arrival.port, head, body).await
    }

    async fn deliver(&self, port: u16, head: Parts, body: Bytes) -> Result<Answer, Error> {
        self.wait_while_starting(port).await;
        if let Some(answer) = self.ask_region(port, &head, &body).await? {
            return Ok(answer);
        }
        let route = self.routes.borrow().get(&port).cloned();
        // The JavaScript SDK reads the account again only after a 403, and only from the endpoint that it was given.
        // Where that is a region which is gone, or a hub which has been replaced, this port must show it the way.
        let shows_the_way = route.as_ref().is_none_or(|route| route.is_former_hub);
        if shows_the_way && let Some(account) = self.relay_account_read(port, &head).await {
            return Ok(account);
        }
        Err(match route {
            None => Error::forbidden("No region has this port any more.").with_substatus(substatus::REGION_GONE),
            Some(Route { region, .. }) if shows_the_way && !is_read(&head) => {
                Error::forbidden(format!("{region} is down, and another region has become the hub."))
                    .with_substatus(substatus::WRITE_FORBIDDEN)
            }
            Some(Route { region, .. }) => Error::unavailable(format!("No node of {region} is running.")),
        })
    }

    async fn wait_while_starting(&self, port: u16) {
        let starting = |routes: &Routes| {
            let has = |state| routes.get(&port).is_some_and(|route| route.nodes_that_are(state).next().is_some());
            !has(ProcessState::Running) && has(ProcessState::Starting)
        };
        let stuck = || self.stuck.lock().unwrap_or_else(PoisonError::into_inner);
        if !starting(&self.routes.borrow()) {
            stuck().remove(&port);
        } else if !stuck().contains(&port) {
            let mut routes = self.routes.clone();
            if tokio::time::timeout(START_GRACE, routes.wait_for(|routes| !starting(routes))).await.is_err() {
                stuck().insert(port);
            }
        }
    }

    /// `None` when no node of the region took the request.
    async fn ask_region(&self, port: u16, head: &Parts, body: &Bytes) -> Result<Option<Answer>, Error> {
        let mut tried = Vec::new();
        while let Some(node) = self.draw_node(port, &tried) {
            tried.push(node);
            let outcome = tokio::select! {
                biased;
                outcome = self.ask_node(node, head, body) => outcome,
                () = self.stays_paused(port, node) => Err(Failed::Unanswered),
            };
            match outcome {
                Ok(answer) => return Ok(Some(answer)),
                Err(Failed::Unanswered) if !is_read(head) => {
                    let message = "The node stopped before it answered. The write may or may not have been applied.";
                    return Err(Error::unknown_outcome(message));
                }
                Err(_) => {}
            }
        }
        Ok(None)
    }

    fn draw_node(&self, port: u16, tried: &[SocketAddr]) -> Option<SocketAddr> {
        let routes = self.routes.borrow();
        let route = routes.get(&port)?;
        let draw = |state| route.nodes_that_are(state).filter(|node| !tried.contains(node)).choose(&mut rand::rng());
        // A node that came back alone never becomes ready, but can serve weak reads and say why it refuses the rest.
        draw(ProcessState::Running).or_else(|| draw(ProcessState::Starting))
    }

    async fn ask_node(&self, node: SocketAddr, head: &Parts, body: &Bytes) -> Result<Answer, Failed> {
        let path = head.uri.path_and_query().filter(|path| path.as_str().starts_with('/'));
        let mut request = Request::new(Full::new(body.clone()));
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = path.cloned().map_or_else(Uri::default, Uri::from);
        *request.headers_mut() = head.headers.clone();
        let mut response = self.pool.send(node, request).await?;
        remove_hop_headers(response.headers_mut());
        Ok(response.map(Full::new))
    }

    async fn stays_paused(&self, port: u16, node: SocketAddr) {
        let mut routes = self.routes.clone();
        let paused = |routes: &Routes| {
            routes.get(&port).is_some_and(|route| route.nodes.contains(&(node, ProcessState::Paused)))
        };
        while routes.wait_for(paused).await.is_ok() {
            if tokio::time::timeout(PAUSE_GRACE, routes.wait_for(|routes| !paused(routes))).await.is_err() {
                return;
            }
        }
    }

    /// Has the hub answer a signed `GET /`. It checks the signature.
    async fn relay_account_read(&self, port: u16, head: &Parts) -> Option<Answer> {
        if head.method != Method::GET || head.uri.path() != "/" || !head.headers.contains_key(header::AUTHORIZATION) {
            return None;
        }
        let hub = self.routes.borrow().iter().find(|(_, route)| route.is_hub).map(|(port, _)| *port)?;
        // The gateway takes Host for its own region's, and works out the others' from it.
        let mut head = head.clone();
        let host = head.headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        if let Some(host) = host
            && let Some(seen) = host.port_u16()
        {
            let shifted = i32::from(seen) + i32::from(hub) - i32::from(port);
            head.headers.insert(header::HOST, format!("{}:{shifted}", host.host()).parse().ok()?);
        }
        self.ask_region(hub, &head, &Bytes::new()).await.ok()?
    }
}

/// Whether sending it twice does no harm. A batch counts as a write, even if it only reads.
fn is_read(head: &Parts) -> bool {
    let set = |name| head.headers.get(name).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"true"));
    // A query goes to a feed. The same header on the execution of a stored procedure means nothing.
    let on_feed = head.uri.path().trim_matches('/').split('/').count() % 2 == 1;
    let on_items = head.uri.path().trim_end_matches('/').ends_with("/docs");
    let is_query = (on_items && set("x-ms-cosmos-is-query-plan-request"))
        || (set("x-ms-documentdb-isquery") && !set("x-ms-cosmos-is-batch-request"));
    head.method.is_safe() || (head.method == Method::POST && on_feed && is_query)
}

/// The gateway advertises the scheme and host by which the client came.
fn rewrite_headers(head: &mut Parts, arrival: Arrival) {
    remove_hop_headers(&mut head.headers);
    head.headers.remove(header::EXPECT);
    head.headers
        .entry(const { HeaderName::from_static("x-forwarded-proto") })
        .or_insert(HeaderValue::from_static(arrival.scheme));
    if !head.headers.contains_key(header::HOST) {
        // HTTP/2 has the host in the URI, and HTTP/1.0 may have none.
        let host = head.uri.authority().map_or_else(|| format!("localhost:{}", arrival.port), Authority::to_string);
        head.headers.extend(HeaderValue::try_from(host).map(|host| (header::HOST, host)));
    }
}

fn remove_hop_headers(headers: &mut HeaderMap) {
    use header::{CONNECTION, TE, TRANSFER_ENCODING, UPGRADE};
    const OTHERS: [HeaderName; 2] =
        [HeaderName::from_static("keep-alive"), HeaderName::from_static("proxy-connection")];
    for name in [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE].into_iter().chain(OTHERS) {
        headers.remove(name);
    }
}

#[cfg(test)]
mod tests;
