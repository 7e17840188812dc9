//! The Cosmos DB REST protocol, over HTTP/1.1 and HTTP/2, with and without TLS, on one port.
//!
//! It is a front end on `orrery-gateway`: it turns paths and headers into the gateway's values, and replies into
//! responses. Rights, routing, sessions and paging are decided there.
//!
//! ```text
//! server ──▶ handler ──▶ route, authentication ──▶ gateway ──┬──▶ account
//!                                                            ├──▶ resources   databases, containers, users, …
//!                                                            └──▶ data        items, feeds, queries, conflicts
//! ```

mod account;
mod answer;
mod authentication;
mod data;
#[cfg(test)]
mod fuzz;
mod handler;
mod headers;
mod query;
mod resources;
mod route;
pub mod server;

use std::sync::Arc;

use orrery_gateway::Gateway;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

pub use crate::answer::refusal;
use crate::handler::Rest;
use crate::server::{Bodies, Handover, Limits};

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The node's memory budget. Connections and the bodies of requests each get a share of it.
    pub memory_bytes: usize,
    /// Whether the account document names the scheme and host by which the client came, and not the regions'
    /// endpoints as the catalog has them. That suits an account whose regions are ports of one machine.
    pub advertise_request_host: bool,
}

/// Serves until the node closes, and ends once the requests in flight have been answered.
pub fn spawn(
    listener: TcpListener,
    handover: Option<Handover>,
    gateway: Arc<Gateway>,
    options: Options,
) -> JoinHandle<()> {
    let limits = Limits::for_memory(options.memory_bytes);
    let node = gateway.node().clone();
    let rest = Arc::new(Rest { gateway, options, bodies: Bodies::new(&limits), handover });
    // A future is compiled in the crate that polls it. Spawning it here keeps the whole protocol out of the caller's.
    tokio::spawn(async move { server::serve(listener, rest, limits, node.closing()).await })
}
