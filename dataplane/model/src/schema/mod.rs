//! Everything in the catalog that SDKs manage: databases, containers, scripts, offers, users and permissions.
//!
//! A [`Schema`] is a pure state machine. The catalog's leader runs a [`Command`] once, and every node applies the
//! [`Edit`]s that result. Each [`Resource`] is one row of JSON under its rid, and one more row holds the counters
//! that keep rids and etags from ever repeating.

mod command;
mod container;
mod copy;
mod copying;
mod declare;
mod definition;
mod draft;
mod indexing;
mod input;
mod offer;
mod permission;
mod resource;
mod script;
mod state;
#[cfg(test)]
mod tests;

pub use command::Command;
pub use container::{
    CompositePath, ComputedProperty, ConflictPolicy, Container, ContainerSettings, Drainer, IndexingPolicy,
    VectorEmbedding,
};
pub use copy::{BlockedItem, ContainerCopy, CopyProgress, CopySource};
pub use declare::{DeclaredContainer, DeclaredThroughput};
pub use offer::{Offer, Provision, Throughput, ThroughputMode};
pub use permission::{Permission, PermissionMode, PermissionTarget};
pub use resource::{Detail, Feed, Resource};
pub use script::{Script, ScriptKind, Timing, Trigger, TriggerOperation};
pub use state::{Edit, Executed, Schema};

pub use crate::key::{KeyHash, PartitionKeyDefinition};
