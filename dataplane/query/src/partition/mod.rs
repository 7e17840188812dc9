//! One partition's part of a query: its first rows from some position on, within an allowance of work.

mod access;
mod cursor;
mod run;
mod source;

use orrery_model::request::Page;
use orrery_model::{EpkRange, Error, Reply, Timestamp, compact};
use serde::Serialize;

pub use self::source::{Keys, Partition, Rids, Source};
use crate::eval::no_udfs;
use crate::fetch::{Fetch, Fetched, Task, Work, decode};
use crate::limits::{BRIEF_STEPS, Effort, ITEM_STEPS_MAX, LIGHT_BODY_BYTES_MAX};
use crate::metrics::Metrics;
use crate::page::{self, Request};
use crate::program::{Program, Spec};
use crate::{QueryPage, Result};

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
        let answer =
            futures::FutureExt::now_or_never(request.page(targets, fetch, self.udfs, || self.source.is_late()));
        answer.unwrap_or_else(|| Err(Error::internal("A query waited, with nothing to wait for.")))
    }
}

fn reply(answer: &impl Serialize, metrics: &Metrics) -> Reply {
    Reply { charge: metrics.charge(), ..Reply::new(200, compact::encode(answer)) }
}
