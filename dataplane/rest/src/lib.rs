//! The Cosmos DB REST protocol, over HTTP/1.1 and HTTP/2, with and without TLS, on one port.
//!
//! The gateway keeps no state of its own. It reads this node's copy of the catalog, turns each request into calls to
//! replication, and turns the replies into a response. It never parses an item: bodies pass through as bytes.
//!
//! ```text
//! server ──▶ route, auth ──▶ dispatch ──┬──▶ account
//!                                       ├──▶ resources   databases, containers, scripts, offers, users, permissions
//!                                       └──▶ data        items, feeds, queries, conflicts
//! ```

mod account;
mod answer;
mod auth;
mod data;
mod dispatch;
mod freshness;
#[cfg(test)]
mod fuzz;
mod headers;
mod query;
mod resources;
mod route;
pub mod server;

use std::sync::Arc;

use orrery_node::NodeHandle;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

pub use crate::answer::refusal;
use crate::dispatch::Gateway;
use crate::server::Limits;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The node's memory budget. Connections and the bodies of requests each get a share of it.
    pub memory_bytes: usize,
    /// Whether the account document names the scheme and host by which the client came, and not the regions'
    /// endpoints as the catalog has them. That suits an account whose regions are ports of one machine.
    pub advertise_request_host: bool,
}

/// Serves until the node closes, and ends once the requests in flight have been answered.
pub fn spawn(listener: TcpListener, node: NodeHandle, options: Options) -> JoinHandle<()> {
    let limits = Limits::for_memory(options.memory_bytes);
    let gateway = Arc::new(Gateway::new(node.clone(), options, &limits));
    // A future is compiled in the crate that polls it. Spawning it here keeps the whole gateway out of the caller's.
    tokio::spawn(async move { server::serve(listener, gateway, limits, node.closing()).await })
}
