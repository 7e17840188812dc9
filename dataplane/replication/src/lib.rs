//! The catalog, replica sets and regions, as state machines.
//!
//! A [`Node`] has no thread, socket, clock or source of chance of its own. A driver gives it [`Input`]s, a disk, a
//! clock and a seed, lends threads to its lanes, and carries out its [`Output`]s. So the pods, `orrery dev` and the
//! simulation all run this same code.
//!
//! A partition has two logs, one above the other. Within a region, a *Raft log* makes its four replicas equal. Between
//! regions, the *confirmed log* orders the writes: the hub's leader writes it, and it is stored as rows that Raft
//! replicates like any others. Raft indexes and terms never leave their region; LSNs and epochs are the same
//! everywhere.
//!
//! Each module uses only those above it. Each folder's `mod.rs` says what it promises, and why a simpler way fails.
//!
//! | Module | Job |
//! |---|---|
//! | `ids`, `tuning` | Names of nodes and replicas; limits and timers |
//! | `state` | What is stored |
//! | `message` | What is sent |
//! | `job` | Work for other threads |
//! | `api`, `env` | What a driver sees of a node; what the parts of a node share |
//! | `group` | One Raft group, which replicates rows and knows nothing of their meaning |
//! | `catalog` | The group that spans the account, and its leader's decisions |
//! | `partition` | One replica of one partition: `serving`, `shipping`, `conflicts`, `failover`, `splits` |
//! | `node` | All the replicas of one node, in lanes that run side by side |
//!
//! To see it move, read the scripts in `tests/simulation/tests/golden`: a write, a failover, a conflict and a split,
//! message by message. `docs/glossary.md` defines the words.

mod api;
mod catalog;
mod env;
mod group;
mod ids;
mod job;
mod message;
mod node;
mod partition;
mod state;
mod tuning;

pub use api::*;
pub use env::spaces_in_use;
pub use ids::LaneId;
pub use job::{Job, JobResult};
pub use message::{ENVELOPE_BYTES_MAX, Envelope, Topic};
pub use node::{DirectRead, Effort, Node, Owner, PendingSync, Unserved};
pub use state::{Catalog, Range};
pub use tuning::Tuning;
