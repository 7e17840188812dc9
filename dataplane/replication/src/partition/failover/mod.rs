//! A new hub, and the repair of a region whose log the hub does not continue.
//!
//! **Promise.** A failover keeps every write that any region which is not offline has. Under Strong that is every
//! acknowledged one. Any other acknowledged write is *stranded*: it stays on its region's disks, and when that returns
//! goes to the conflicts feed, or under multi-region writes is judged like any other.
//!
//! **How.** The [catalog](crate::catalog) names the hub and its epoch; each partition then does its own `takeover`. The
//! new hub *fences* the other regions, so that they take nothing more from the old one. It waits for those that are not
//! offline, or for all if its own disks may have lost entries. It pulls the furthest of their logs, and opens its epoch
//! with an entry. A region that comes back with other entries runs a `repair`: it undoes them, or replaces its rows
//! with a seed if its log does not reach back that far.
//!
//! **Why fence before pulling.** The new hub asks a satellite where it is, and hears 7. An append of the old hub that
//! was still on its way then brings the satellite entry 8, and a client reads it. The new hub writes another entry 8,
//! and the client's write, which a live region had, is gone.
//!
//! An epoch has one hub, so two logs that agree on the epoch of an entry agree up to there. That fails only if a hub's
//! disks go back in time and it writes an LSN twice, which is the subject of `rewind`.
//!
//! `tests/simulation/tests/golden/failover.txt` shows the messages, and the scripted cases `failover` and `rewinds` the
//! executions.

mod repair;
mod rewind;
mod takeover;

pub use self::rewind::{RegionPoll, WARY_FOR};
pub use self::takeover::{PULL_EVERY, Takeover};
