//! Requests against one partition in memory.

mod batches;
mod change_feed;
mod conflicts;
mod expiry;
mod items;
mod partition;
mod patches;
mod procedures;
mod triggers;
mod unreadable;
