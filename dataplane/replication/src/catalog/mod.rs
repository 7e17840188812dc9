//! The catalog: one Raft group for the account, which holds everything that is not an item.
//!
//! **Promise.** There is one hub in each epoch. A region counts as offline only once it has stopped serving the reads
//! and writes that depend on its being online. Items never wait for the catalog, except for leases.
//!
//! **How.** Every node has a copy (`replica`), and reports to the leader twice a second. The `leader` keeps what it has
//! heard (`health`), and decides from that alone: which `regions` are online and which is the hub, the `placement` of
//! replicas, and `splits`. A decision is a change of rows, and each node acts on its own copy when
//! that arrives, so a new leader needs to remember nothing.
//!
//! **Why leases.** Suppose that the leader dropped a silent region at once. The hub would stop waiting for it and
//! acknowledge a Strong write, while that region, cut off but alive, served the old value as Strong. So a region serves
//! such reads only under a lease, timed from before it asked, and the leader waits until every lease must have run out.
//! A new leader cannot know what the last one granted, and waits out a whole one.
//!
//! The scripted cases `regions` and `failover` of the simulation hold these executions.

mod audits;
mod draft;
mod health;
mod leader;
mod placement;
mod recovery;
mod regions;
mod replica;
mod splits;
mod status;

pub use self::replica::CatalogReplica;
pub use self::status::local_status;
