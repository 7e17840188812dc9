//! The catalog, replica sets and regions, as state machines.
//!
//! A [`Node`] has no thread, socket, clock or source of chance of its own. A driver gives it [`Input`]s, a disk, a clock
//! and a seed, and carries out its [`Output`]s. So the pods, `orrery dev` and the simulation all run this same code.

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
pub use job::{Job, JobResult};
pub use message::{ENVELOPE_BYTES_MAX, Envelope};
pub use node::{Node, Owner};
pub use state::{Catalog, Range};
pub use tuning::Tuning;
