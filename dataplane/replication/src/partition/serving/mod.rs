//! A client's read or write, from its arrival at a replica to its answer.
//!
//! **Promise.** A write is applied at most once, and acknowledged only when three of four replicas have it on disk;
//! under Strong, in every member region. A read sees one snapshot that is good enough for its level. No Strong answer
//! shows a change that a failover could still undo.
//!
//! **A write** runs on the leader:
//!
//! 1. `admission` says whether this region may run it now, as confirmed or as tentative, or must throttle it.
//! 2. `writes` runs it in the engine, stages the result, and keeps the answer until that proposal is committed.
//! 3. `held` has the last word. **`Held::deliver` is where a write is acknowledged**: at once, or under Strong when its
//!    entry is stable, and on a hub that could be replaced only under its lease.
//!
//! **A read** runs on any replica, once that has what the table in `reads` asks for. `freshness` tells bounded
//! staleness how old the replica's view is. Under Strong the answer then waits in `held` too. A read that has
//! nothing to wait for but a barrier runs outside the lane, through the replica's `window`.
//!
//! **Why even a 404 waits.** The hub commits a delete, and ships it. A Strong read in the hub finds nothing. If it said
//! so at once, the client could next ask a satellite that the delete has not reached, and find the item. So every
//! answer, be it a 404, a 409 or an empty page, waits until the last change of its logical partition is in every member
//! region.
//!
//! `tests/simulation/tests/golden/write.txt` shows the messages, and the scripted cases `levels` the executions.

mod admission;
mod exports;
mod freshness;
mod held;
mod hidden;
mod reads;
mod window;
mod writes;

pub use self::admission::staleness_used;
pub use self::exports::WantedExports;
pub use self::freshness::Freshness;
pub use self::held::{HeldAnswers, Unstable};
pub use self::reads::{Reader, Reads};
pub use self::window::{Effort, Publisher, Unserved, Window};
pub use self::writes::Writes;
