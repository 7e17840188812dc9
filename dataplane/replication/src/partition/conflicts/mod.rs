//! The hub's verdict on a write that was made without its knowledge.
//!
//! **Promise.** All regions end up with the same items, under every policy. A version that does not stand goes to the
//! conflicts feed or to the container's procedure, or is counted as discarded.
//!
//! **How.** With multi-region writes a satellite commits a write as [tentative](super::ledger), along with the etag
//! that it replaced. The hub's `inbox` takes each origin's writes in order. **`Judge::judge` in `verdict` is where a
//! conflict is decided**: a change conflicts if that etag is no longer the committed one, and the container's policy
//! then says which side stands. The outcome is one entry of the confirmed log. A conflict for a procedure is only filed
//! there; the `resolver` runs the procedure later, and logs what it did.
//!
//! **Why only the hub decides.** Each region could apply the policy to the writes as they reach it. But they reach each
//! in another order, and only a rule like "the highest wins" ignores the order. A procedure, a unique key or a merge of
//! patches does not, so the regions would part for good.
//!
//! **Why deletes leave a `tombstone`.** The hub deletes an item while a satellite replaces it. When the replace arrives
//! there is nothing to conflict with, and it would bring the item back.
//!
//! `tests/simulation/tests/golden/conflict.txt` shows the messages, and the scripted cases `conflicts` each policy.

mod inbox;
mod resolver;
mod tombstone;
mod verdict;

pub use self::inbox::Inboxes;
pub use self::resolver::Resolver;
pub use self::tombstone::{Tombstone, effects_of};
