//! The confirmed log on its way to the satellites, and their writes on their way to the hub.
//!
//! **Promise.** Each region applies the hub's entries once, in order and without gaps. Each write of a satellite gets
//! one verdict, whichever leaders or hubs are lost on the way.
//!
//! **Out.** The hub has a `link` to each satellite, which sends committed entries, a window at a time. The satellite's
//! `receiver` applies those that follow on from its log, and acknowledges what its own replica set has committed. An
//! entry that every *member* region has is *stable*. `retention` keeps the log for a region that is away, within
//! bounds; beyond them the region gets a `seed`, a copy of the confirmed rows.
//!
//! **Back.** A satellite numbers its writes, and its `outbox` submits them in order. The hub takes only the next number
//! of each origin, so sending one again is harmless.
//!
//! **Why a write stays in the outbox after its verdict.** The hub judges a write and tells its origin, which forgets
//! it. The hub is lost before a third region has that entry, and the third is forced in as the hub. The origin must
//! undo the entry, which shows only what survived of the write, perhaps nothing. So a write is kept, in its original
//! form, until its verdict is stable.
//!
//! The scripted cases `tentative` and `regions` of the simulation hold these executions.

mod contacts;
mod link;
mod outbox;
mod receiver;
mod retention;
mod seed;

pub use self::contacts::{Contacts, Sender, ask_position, send_as_replica};
pub use self::link::{Link, Source};
pub use self::outbox::Outbox;
pub use self::receiver::{AckSource, Receiver, account_for_write};
pub use self::retention::trim_log;
pub use self::seed::{confirmed_tables, seed_row_key};
