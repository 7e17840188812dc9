//! What the node that makes a page asks of a partition, and what it gets back.

use bytes::Bytes;
use orrery_model::request::Page;
use orrery_model::{Error, Operation, Timestamp};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::clock::Clock;
use crate::collector::Position;
use crate::metrics::Metrics;

/// The content of an `Operation::Query`.
#[derive(Serialize, Deserialize)]
pub struct Task {
    /// The body of the client's request.
    pub body: Bytes,
    pub work: Work,
}

#[derive(Serialize, Deserialize)]
pub enum Work {
    /// Answered with a [`Fetched`].
    Fetch(Fetch),
    /// Answered with a `QueryPage`, for a query that needs no other partition and cannot be finished elsewhere.
    Page(Page, Timestamp),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Fetch {
    pub clock: Clock,
    pub from: Position,
    /// It may stop at this many rows, and will if that saves work.
    pub rows_enough: usize,
    pub rows_max: usize,
    pub bytes_max: usize,
    pub steps_max: u64,
    pub unfinished: Option<Unfinished>,
}

#[derive(Serialize, Deserialize)]
pub struct Fetched {
    /// In order, from the position asked for.
    pub rows: Vec<(Position, Bytes)>,
    /// Where the rows that were left out begin. `None` when there are none.
    pub horizon: Option<Position>,
    /// Set when more items must be read before any row is final. The next fetch must carry it, with the same `from`,
    /// and its rows must be merged with these.
    pub unfinished: Option<Unfinished>,
    pub metrics: Metrics,
}

/// How far a partition has come in reading the items whose positions start with `prefix`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Unfinished {
    pub prefix: Position,
    /// What the index entries of those items start with, if they have any.
    pub entry: Option<Vec<u8>>,
    /// The next rid, inverted when rids run downwards.
    pub next: u64,
}

/// It follows the [`Task`], where a node of format 1 does not look.
const ON_CREDIT: &[u8] = &[1];

/// The same part of a query, to be run even though the partition's request units are spent.
pub fn on_credit(operation: &Operation) -> Option<Operation> {
    let Operation::Query { request } = operation else { return None };
    Some(Operation::Query { request: [request, ON_CREDIT].concat().into() })
}

pub fn is_on_credit(operation: &Operation) -> bool {
    let Operation::Query { request } = operation else { return false };
    postcard::take_from_bytes::<Task>(request).is_ok_and(|(_, rest)| rest == ON_CREDIT)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| Error::internal(format!("A node sent a malformed part of a query: {error}.")))
}
