//! Merges the rows of several partitions by position, asking each only as far as is needed.

use futures::{StreamExt, TryStreamExt};
use orrery_model::request::Scope;

use super::Target;
use super::continuation::Subtotal;
use crate::Result;
use crate::bound::Grouping;
use crate::clock::Clock;
use crate::collector::{Collector, Position, Row};
use crate::fetch::{Fetch, Fetched, Unfinished};
use crate::limits::{Effort, GATHERED_BYTES_MAX, PAGE_BYTES_MAX, PARTITIONS_AT_ONCE};
use crate::metrics::Metrics;
use crate::need::routing::range_of;

/// A round counts as this share of a partition's allowance at least, which bounds their number.
const ROUND_SHARE_MIN: u64 = 16;

struct Stream {
    target: Target,
    /// Every row of this partition below it has been merged. `None` once all have.
    horizon: Option<Position>,
    /// While the partition has no final rows to give: how far it has come, and the best rows so far.
    pending: Option<(Unfinished, Collector)>,
}

impl Target {
    /// What stands before each of the partition's own positions.
    fn prefix(&self) -> Position {
        self.section.map_or_else(Vec::new, |section| section.to_be_bytes().into())
    }
}

pub struct Merge<'a> {
    streams: Vec<Stream>,
    rows: Collector,
    grouping: Option<&'a Grouping>,
    clock: Clock,
    effort: Effort,
    /// The steps that have been waited for. Those of partitions that work side by side count once.
    pub waited: u64,
    pub metrics: Metrics,
}

impl<'a> Merge<'a> {
    pub fn new(
        targets: Vec<Target>,
        from: &Position,
        grouping: Option<&'a Grouping>,
        clock: Clock,
        effort: Effort,
    ) -> Merge<'a> {
        let streams = targets.into_iter().map(|target| {
            let horizon = Some(target.prefix().max(from.clone())).filter(|first| first.starts_with(&target.prefix()));
            Stream { target, horizon, pending: None }
        });
        let rows = Collector::new(usize::MAX, usize::MAX);
        Merge { streams: streams.collect(), rows, grouping, clock, effort, waited: 0, metrics: Metrics::default() }
    }

    /// No row that is still to come lies below this. `None` when there is none.
    pub fn frontier(&self) -> Option<&Position> {
        self.horizon().into_iter().chain(self.rows.position(0)).min()
    }

    fn horizon(&self) -> Option<&Position> {
        self.streams.iter().filter_map(|stream| stream.horizon.as_ref()).min()
    }

    /// The next row, if no partition can still have one before it or a part of it.
    pub fn pop(&mut self) -> Option<(Position, Row)> {
        let first = self.rows.position(0)?;
        if self.horizon().is_none_or(|horizon| first < horizon) { self.rows.pop_first() } else { None }
    }

    /// Asks once more each partition that may have one of the next `wanted` rows.
    pub async fn advance<Answer>(&mut self, wanted: usize, fetch: &impl Fn(usize, Scope, Fetch) -> Answer) -> Result<()>
    where
        Answer: Future<Output = Result<Fetched>>,
    {
        let is_crowded = self.rows.bytes() > GATHERED_BYTES_MAX / 2;
        let bound = if is_crowded {
            self.horizon()
        } else {
            self.rows.position(wanted - 1).map(|last| last.max(self.horizon().unwrap_or(last)))
        };
        // The first section often fills the page by itself.
        let first = self.streams.iter().find(|stream| stream.horizon.is_some()).map(|stream| stream.target.section);
        let is_behind = |stream: &Stream| {
            (self.waited > 0 || Some(stream.target.section) == first)
                && stream.horizon.as_ref().is_some_and(|own| bound.is_none_or(|bound| own <= bound))
        };
        let behind: Vec<usize> = (0..self.streams.len()).filter(|at| is_behind(&self.streams[*at])).collect();
        let bytes_max = (GATHERED_BYTES_MAX / 2 / self.streams.len().max(1)).min(PAGE_BYTES_MAX);
        let rows_enough = wanted.min(wanted * 3 / 2 / behind.len().max(1) + 10);
        let requests: Vec<(usize, Scope, Fetch)> = behind
            .iter()
            .map(|at| {
                let Stream { target, horizon, pending } = &self.streams[*at];
                let from = horizon.as_ref().map_or_else(Vec::new, |horizon| horizon[target.prefix().len()..].into());
                let unfinished = pending.as_ref().map(|(own, _)| own.clone());
                let steps_max = self.effort.partition_steps;
                let request =
                    Fetch { clock: self.clock, from, rows_enough, rows_max: wanted, bytes_max, steps_max, unfinished };
                (target.range, target.scope.clone(), request)
            })
            .collect();
        let answers = futures::stream::iter(requests).map(|(range, scope, request)| fetch(range, scope, request));
        let answers: Vec<Fetched> = answers.buffered(PARTITIONS_AT_ONCE).try_collect().await?;

        let steps = answers.iter().map(|answer| answer.metrics.steps);
        let longest = steps.clone().max().unwrap_or(0).max(steps.sum::<u64>() / PARTITIONS_AT_ONCE as u64);
        self.waited += longest.max(self.effort.partition_steps.div_ceil(ROUND_SHARE_MIN));
        behind
            .into_iter()
            .zip(answers)
            .try_for_each(|(at, answer)| self.take(at, answer, Collector::new(wanted, bytes_max)))
    }

    fn take(&mut self, at: usize, mut answer: Fetched, empty: Collector) -> Result<()> {
        self.metrics.add(answer.metrics);
        let stream = &mut self.streams[at];
        let prefix = stream.target.prefix();
        for position in answer.rows.iter_mut().map(|(position, _)| position).chain(&mut answer.horizon) {
            position.splice(..0, prefix.iter().copied());
        }
        if stream.pending.is_some() || answer.unfinished.is_some() {
            let mut best = stream.pending.take().map_or(empty, |(_, best)| best);
            answer.horizon.into_iter().for_each(|horizon| best.lower_ceiling(horizon));
            answer.rows.into_iter().try_for_each(|(position, row)| best.merge(position, row, self.grouping))?;
            if let Some(unfinished) = answer.unfinished {
                stream.pending = Some((unfinished, best));
                return Ok(());
            }
            (answer.rows, answer.horizon) = (best.drain()?, best.ceiling().cloned());
        }
        // A partition reports nothing below where it was asked to start, whatever bucket it stopped in.
        stream.horizon = answer.horizon.map(|horizon| horizon.max(stream.horizon.take().unwrap_or_default()));
        answer.rows.into_iter().try_for_each(|(position, row)| self.rows.merge(position, row, self.grouping))
    }

    /// For an aggregate without GROUP BY: all that it takes to go on in another request.
    pub fn subtotal(&mut self) -> Result<Subtotal> {
        let mut left = Vec::new();
        for stream in self.streams.iter_mut().filter(|stream| stream.horizon.is_some()) {
            left.push((range_of(&stream.target.scope), stream.pending.as_ref().map_or(0, |(own, _)| own.next)));
            for (position, row) in stream.pending.as_mut().map_or(Ok(Vec::new()), |(_, best)| best.drain())? {
                self.rows.merge(position, row, self.grouping)?;
            }
        }
        let state = self.rows.drain()?.pop().map(|(_, state)| state);
        state.iter().try_for_each(|state| self.rows.merge(Vec::new(), state.clone(), self.grouping))?;
        Ok(Subtotal { state, left })
    }

    /// The inverse of [`subtotal`](Self::subtotal), though the partitions may have split since.
    pub fn resume(&mut self, subtotal: Subtotal) -> Result<()> {
        for Stream { target, .. } in std::mem::take(&mut self.streams) {
            for (range, next) in &subtotal.left {
                let pending =
                    Some((Unfinished { next: *next, ..Unfinished::default() }, Collector::new(1, usize::MAX)));
                let part = target.scope.within(range).map(|scope| Target { scope, ..target });
                self.streams.extend(part.map(|target| Stream { target, horizon: Some(Vec::new()), pending }));
            }
        }
        subtotal.state.into_iter().try_for_each(|state| self.rows.merge(Vec::new(), state, self.grouping))
    }
}
