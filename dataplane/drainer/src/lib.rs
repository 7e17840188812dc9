//! The drainer: the sidecar behind `orrery drain`, which empties conflicts feeds.
//!
//! It works on the partitions that its node leads as hub, and keeps nothing that matters: an entry leaves the feed in
//! the transaction that stores its merged item. So it may be killed at any moment, and two may briefly work on one
//! partition. A merge may be computed more than once, but is applied only once.
//!
//! `sidecar` finds those partitions, and `schedule` picks entries from the `feed` of each. An `entry` is merged with
//! the committed item (`merge`) by a rule, by a script, or by a call to the user's `webhook`. The sidecar also runs
//! [`orrery_copier`] for the containers that are being copied.

mod entry;
mod feed;
mod log;
mod merge;
mod schedule;
mod sidecar;
mod webhook;

pub use sidecar::{Options, Sidecar};
