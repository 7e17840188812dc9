//! Drives replication with threads, a disk and sockets.
//!
//! A pool of threads takes the turns of replication's lanes, and its syncs. Everything else hands it inputs through the
//! inbox: the gateway's calls, other nodes' messages, and the results of jobs that ran on the worker threads. Its
//! outputs never block it: messages go to a bounded queue for each peer, and replies to whoever is waiting. A read, as
//! a rule, goes nowhere near it.
//!
//! ```text
//! gateway ─┬─▶ direct reads ◀─────── store ◀─┐
//!          └─admission─┐                     │   ┌──▶ replies
//! peer port ───────────┼──▶ inbox ──▶ driver ┴───┼──▶ outboxes ──▶ peers
//! workers ─────────────┘                         └──▶ workers
//! ```

mod admin;
mod admission;
mod clock;
mod config;
mod direct;
mod driver;
mod error;
mod folder;
mod handle;
mod idle_compaction;
mod inbox;
mod keys;
mod listen;
mod metrics;
mod parts;
mod peer_port;
mod peers;
mod probes;
mod reload;
mod repair;
mod server;
mod space;
mod state;
mod storage;
#[cfg(test)]
mod testing;
mod tls;
mod watcher;

pub use config::Config;
pub use error::NodeError;
pub use handle::NodeHandle;
pub use keys::Keys;
pub use listen::{bind, listen};
pub use metrics::RequestSample;
pub use orrery_replication::Tuning;
pub use server::Server;
pub use tls::for_clients as tls_for_clients;
