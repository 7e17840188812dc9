//! What is stored, as plain values: the catalog, a Raft group's members, and where a partition stands.
//!
//! Everything else in the crate reads these, and they import nothing of it but ids. They have no timers and send
//! nothing.
//!
//! Their encodings are part of the data format. The catalog's rows and a partition's [`Control`] are JSON, so their
//! field names are fixed, and a new field needs a default. The rest is positional, so nothing may be added or
//! reordered.

mod catalog;
mod group;
mod lineage;
mod outbox;
mod partition;
mod placement;
mod repair;
mod topology;

pub use self::catalog::{Catalog, placement_key};
pub use self::group::{Applied, LogPoint, Membership, RowChange};
pub use self::lineage::{Epochs, Stints};
pub use self::outbox::{Write, kind_of, outbox_key, read_outbox};
pub use self::partition::{Control, Counts, Progress, Rules, SplitPhase, State};
pub use self::placement::{Placement, REPLICAS, Range, ReplicaSet};
pub use self::repair::{Goal, Repair, SeedEnd};
pub use self::topology::{Member, Topology, desired_nodes};
