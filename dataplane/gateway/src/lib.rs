//! What any wire protocol needs of a node: who may do what, the way to the partitions, sessions, paging and charges.
//!
//! It knows no wire format, and keeps no data. A *front end*, such as `orrery-rest`, takes a request through it:
//!
//! 1. It finds the [`Credential`](auth::Credential) with the [`Gateway`]'s keys, and names the request's [`Target`].
//! 2. [`Gateway::dispatch`] checks that the credential allows it, and calls the front end's [`Request::attempt`] with
//!    an [`Exchange`]: one moment of this node's catalog. If that proves out of date, it fetches a newer and calls
//!    again.
//! 3. The attempt opens the container's [`Partitions`], which give each call its level and its part of the session
//!    token. The modules here run the operations that take more than one call.
//! 4. The front end encodes the reply and the [`Receipt`], and has the gateway [`record`](Gateway::record) the request.
//!
//! An item is JSON text that passes through as bytes. An [`Error`](orrery_model::Error) has the status and substatus of
//! Cosmos DB, which a front end of another protocol translates.

pub mod account;
mod audit;
pub mod auth;
mod budget_wait;
pub mod bulk;
pub mod change_feed;
mod clock;
pub mod conflicts;
mod dispatch;
mod exchange;
mod freshness;
pub mod items;
pub mod paging;
mod partitions;
pub mod query;
pub mod schema;
mod stop;
mod target;
pub mod usage;

pub use audit::Record;
pub use clock::now;
pub use dispatch::{Gateway, Request};
pub use exchange::Exchange;
pub use partitions::{Consistency, Partitions, Receipt};
pub use stop::{Stop, unsupported};
pub use target::{Action, Data, ItemVerb, Target, Verb};
