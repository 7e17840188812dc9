//! One partition's part of a query: its first rows from some position on, within an allowance of work.

mod access;
mod cursor;
mod run;

use bytes::Bytes;
use orrery_model::request::{Page, Scope};
use orrery_model::schema::ContainerSettings;
use orrery_model::{EpkRange, Error, Reply, Timestamp, compact};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::collector::Position;
use crate::eval::{Clock, Udfs, no_udfs};
use crate::index::Coverage;
use crate::limits::{BRIEF_STEPS, Effort, ITEM_STEPS_MAX, LIGHT_BODY_BYTES_MAX};
use crate::metrics::Metrics;
use crate::page::{self, Request};
use crate::program::{Program, Spec};
use crate::{QueryPage, Result};

pub type Keys<'a> = Box<dyn Iterator<Item = Result<Bytes>> + 'a>;
pub type Rids<'a> = Box<dyn Iterator<Item = Result<u64>> + 'a>;

/// One snapshot of a partition's items and index entries.
pub trait Source {
    fn coverage(&self) -> Coverage<'_>;

    /// The index entries from `start` up to, but without, `end`.
    fn entries(&self, start: &[u8], end: &[u8], backward: bool) -> Keys<'_>;

    /// Rids in order, from `first` on. They take in every item of the request's scope and, when that is one logical
    /// partition, no other.
    fn rids(&self, first: u64, backward: bool) -> Rids<'_>;

    /// When the scope is a prefix of a hierarchical key: the rids of its items, in any order.
    fn rids_under_prefix(&self) -> Option<Rids<'_>>;

    /// Whether the item is in the scope and has not expired. It may cost less than reading it.
    fn is_visible(&self, rid: u64) -> Result<bool>;

    /// The item's JSON. `None` when it is not visible, unless `even_if_hidden`.
    fn item(&self, rid: u64, even_if_hidden: bool) -> Result<Option<Bytes>>;
}

/// What a partition has to run a query with.
#[derive(Clone, Copy)]
pub struct Partition<'a> {
    pub source: &'a dyn Source,
    pub scope: &'a Scope,
    pub settings: &'a ContainerSettings,
    pub udfs: &'a dyn Udfs,
}

/// The content of an `Operation::Query`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Task {
    /// The body of the client's request.
    pub body: Bytes,
    pub work: Work,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Work {
    /// Answered with a [`Fetched`].
    Fetch(Fetch),
    /// Answered with a [`QueryPage`], for a query that needs no other partition and cannot be finished elsewhere.
    Page(Page, Timestamp),
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Fetch {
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
pub(crate) struct Fetched {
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
pub(crate) struct Unfinished {
    pub prefix: Position,
    /// What the index entries of those items start with, if they have any.
    pub entry: Option<Vec<u8>>,
    /// The next rid, inverted when rids run downwards.
    pub next: u64,
}

impl Partition<'_> {
    /// Answers an `Operation::Query`.
    pub fn answer(self, request: &[u8]) -> Result<Reply> {
        let Task { body, work } = decode(request)?;
        match work {
            Work::Fetch(fetch) => {
                self.fetch(&body, &fetch, ITEM_STEPS_MAX).map(|fetched| reply(&fetched, &fetched.metrics))
            }
            Work::Page(page, now) => self.page(&body, &page, now).map(|page| reply(&page, &page.metrics)),
        }
    }

    /// What [`answer`](Self::answer) would give, if that is rows and takes little work. Finding out takes no more.
    pub fn answer_if_brief(self, request: &[u8]) -> Option<Reply> {
        let task = (request.len() <= LIGHT_BODY_BYTES_MAX).then(|| decode(request))?;
        let Ok(Task { body, work: Work::Fetch(fetch) }) = task else { return None };
        let fetch = Fetch { steps_max: fetch.steps_max.min(BRIEF_STEPS), ..fetch };
        // A user's function may take any time.
        let fetched = Partition { udfs: &no_udfs, ..self }.fetch(&body, &fetch, BRIEF_STEPS).ok()?;
        (fetched.metrics.steps < BRIEF_STEPS).then(|| reply(&fetched, &fetched.metrics))
    }

    fn fetch(self, body: &[u8], fetch: &Fetch, item_steps_max: u64) -> Result<Fetched> {
        let program = Program::compile(&Spec::read(body)?, self.settings, Some(fetch.clock))?;
        run::fetch(self, &program, fetch, item_steps_max)
    }

    /// One page of a query that reads this partition alone, as a script's do.
    pub fn page(self, body: &[u8], page: &Page, now: Timestamp) -> Result<QueryPage> {
        let request = Request::new(body, self.settings, page, now, Effort::DEFAULT)?;
        let fetch = |_, _, fetch: Fetch| std::future::ready(run::fetch(self, &request.program, &fetch, ITEM_STEPS_MAX));
        let targets = page::targets(&[EpkRange::ALL], self.scope, None);
        let answer = futures::FutureExt::now_or_never(request.page(targets, fetch, self.udfs));
        answer.unwrap_or_else(|| Err(Error::internal("A query waited, with nothing to wait for.")))
    }
}

fn reply(answer: &impl Serialize, metrics: &Metrics) -> Reply {
    Reply { charge: metrics.charge(), ..Reply::new(200, compact::encode(answer)) }
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| Error::internal(format!("A node sent a malformed part of a query: {error}.")))
}
