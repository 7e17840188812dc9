//! The catalog, replica sets and regions, as state machines.
//!
//! A [`Node`] has no thread, socket, clock or source of chance of its own. A driver gives it [`Input`]s, a disk, a clock
//! and a seed, and carries out its [`Output`]s. So the pods, `orrery dev` and the simulation all run this same code.

mod api;
mod budget;
mod catalog;
mod env;
mod export;
mod group;
mod ids;
mod job;
mod mailbox;
mod marks;
mod message;
mod node;
mod partition;
mod registry;
mod router;
mod sweep;
mod tuning;

pub use api::*;
pub use catalog::{Catalog, Range};
pub use job::{Job, JobResult};
pub use message::{ENVELOPE_BYTES_MAX, Envelope};
pub use node::{Node, Owner};
pub use registry::spaces_in_use;
pub use tuning::Tuning;
