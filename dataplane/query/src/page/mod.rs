//! Makes one page of a query's result out of what its partitions yield.

mod continuation;
mod merge;

use bytes::Bytes;
use orrery_model::request::{Page, Scope};
use orrery_model::schema::ContainerSettings;
use orrery_model::{EpkRange, Error, Timestamp};
use serde::{Deserialize, Serialize};

use self::continuation::{Continuation, POSITION_BYTES_MAX};
use self::merge::Merge;
use crate::bound::ITEM;
use crate::clock::Clock;
use crate::collector::{Position, Row, check_row};
use crate::eval::{Runtime, Udfs};
use crate::fetch::{Fetch, Fetched};
use crate::limits::{
    CONTINUATION_BYTES_MAX, Effort, GATHERED_BYTES_MAX, ITEM_STEPS_MAX, LIGHT_ROWS_MAX, PAGE_BYTES_MAX,
    PAGE_ROWS_DEFAULT, PAGE_ROWS_MAX,
};
use crate::metrics::Metrics;
use crate::need::routing::range_of;
use crate::program::{Program, Spec};
use crate::value::Value;
use crate::{Result, json};

#[derive(Debug, Serialize, Deserialize)]
pub struct QueryPage {
    /// Each is JSON.
    pub rows: Vec<Bytes>,
    pub continuation: Option<String>,
    /// In hundredths of a request unit.
    pub charge: u64,
    pub metrics: Metrics,
}

impl QueryPage {
    fn new(rows: Vec<Bytes>, continuation: Option<String>, mut metrics: Metrics) -> QueryPage {
        (metrics.rows, metrics.row_bytes) = (rows.len() as u64, rows.iter().map(|row| row.len() as u64).sum());
        QueryPage { rows, continuation, charge: metrics.charge(), metrics }
    }

    pub fn json_array(&self) -> Vec<u8> {
        [b"[", &self.rows.join(&b',')[..], b"]"].concat()
    }
}

/// A partition to ask, by its place among the container's ranges, and the keys to ask it for.
pub struct Target {
    pub range: usize,
    pub scope: Scope,
    /// When rows come one range after another: the place of this partition's first ancestor among those that the
    /// container started with. A split does not change that order, so continuations outlive it.
    pub section: Option<u16>,
}

/// `keys` are those that the query's filters leave possible, if they name any.
pub fn targets(ranges: &[EpkRange], scope: &Scope, keys: Option<&[Scope]>) -> Vec<Target> {
    let in_scope = ranges
        .iter()
        .enumerate()
        .filter_map(|(range, own)| Some(Target { range, scope: scope.within(own)?, section: None }));
    let narrowed = in_scope.clone().filter_map(|target| {
        let (Some(keys), Scope::Range(own)) = (keys, &target.scope) else { return Some(target) };
        let mut inside = keys.iter().filter_map(|key| key.within(own));
        let first = inside.next()?;
        let scope = match inside.next_back() {
            Some(last) => {
                Scope::Range(EpkRange { min: range_of(&first).min, max: range_of(&last).max.min(own.max.clone()) })
            }
            None => first,
        };
        Some(Target { scope, ..target })
    });
    let narrowed: Vec<Target> = narrowed.collect();
    // Some partition is always asked, so that the answer has a session token.
    if narrowed.is_empty() { in_scope.take(1).collect() } else { narrowed }
}

/// A request for one page, checked and compiled.
pub struct Request {
    pub program: Program,
    pub clock: Clock,
    pub continuation_bytes_max: usize,
    start: Continuation,
    /// The later of the continuation's position and that of `resumeFilter`.
    from: Position,
    rows_max: usize,
    is_planar: bool,
    effort: Effort,
}

/// Takes rows in order, applies OFFSET and LIMIT, and keeps track of where the next page starts.
struct Filler {
    rows: Vec<Bytes>,
    bytes: usize,
    rows_max: usize,
    bytes_max: usize,
    offset: u64,
    end: u64,
    /// Where the query stands. Its `from` and `repeats` describe the last row that was too long to name.
    mark: Continuation,
    /// The rows to pass over because an earlier page consumed them.
    repeats_left: u64,
    /// The row that did not fit.
    turned_away: Option<Position>,
}

impl Filler {
    fn has_ended(&self) -> bool {
        self.mark.consumed >= self.end
    }

    /// How many more rows it takes to fill the page.
    fn wanted(&self) -> u64 {
        if self.turned_away.is_some() || self.rows.len() == self.rows_max {
            return 0;
        }
        let consumed = self.mark.consumed;
        let to_fill = self.offset.saturating_sub(consumed).saturating_add((self.rows_max - self.rows.len()) as u64);
        to_fill.min(self.end.saturating_sub(consumed))
    }

    fn take(&mut self, position: Position, row: Bytes) {
        let cut = position.get(..POSITION_BYTES_MAX);
        if self.repeats_left > 0 && cut == Some(&self.mark.from) {
            self.repeats_left -= 1;
            return;
        }
        if self.mark.consumed >= self.offset {
            if !self.rows.is_empty() && self.bytes + row.len() > self.bytes_max {
                self.turned_away = Some(position);
                return;
            }
            self.bytes += row.len() + 1;
            self.rows.push(row);
        }
        self.mark.consumed += 1;
        self.repeats_left = 0;
        if let Some(cut) = cut {
            self.mark.repeats = if cut == self.mark.from { self.mark.repeats + 1 } else { 1 };
            self.mark.from = cut.into();
        }
    }

    fn continuation(&self, frontier: &[u8]) -> Continuation {
        let from = frontier[..frontier.len().min(POSITION_BYTES_MAX)].to_vec();
        Continuation { repeats: if from == self.mark.from { self.mark.repeats } else { 0 }, from, ..self.mark.clone() }
    }
}

impl Request {
    pub fn new(
        body: &[u8],
        settings: &ContainerSettings,
        page: &Page,
        now: Timestamp,
        effort: Effort,
    ) -> Result<Request> {
        let spec = Spec::read(body)?;
        let first = || Ok((Continuation { started: now, ..Continuation::default() }, None));
        let (start, seal) = page
            .continuation
            .as_deref()
            .map_or_else(first, |token| Continuation::decode(token).map(|(start, seal)| (start, Some(seal))))?;
        let clock = Clock { now, started: start.started };
        let program = Program::compile(&spec, settings, Some(clock))?;
        if seal.is_some_and(|seal| seal != start.seal(&program)) {
            return Err(crate::error::invalid_continuation());
        }
        let resumed = spec.resume_filter.map_or(Ok(Vec::new()), |filter| program.resume_position(&filter))?;
        let from = resumed.max(start.from.clone());
        let rows_max = page.items_max.unwrap_or(PAGE_ROWS_DEFAULT).clamp(1, PAGE_ROWS_MAX) as usize;
        let continuation_bytes_max = CONTINUATION_BYTES_MAX;
        Ok(Request {
            program,
            clock,
            continuation_bytes_max,
            start,
            from,
            rows_max,
            is_planar: settings.geometry,
            effort,
        })
    }

    /// Whether merging the partitions' rows may take long.
    pub fn is_heavy(&self) -> bool {
        let Program { head, tails, .. } = &self.program;
        let rows = (self.rows_max as u64).min(head.limit.unwrap_or(u64::MAX)) + head.offset;
        head.grouping.is_some() || !tails.is_empty() || rows > LIGHT_ROWS_MAX
    }

    pub async fn page<Answer>(
        &self,
        targets: Vec<Target>,
        fetch: impl Fn(usize, Scope, Fetch) -> Answer,
        udfs: impl Udfs,
        is_late: impl Fn() -> bool,
    ) -> Result<QueryPage>
    where
        Answer: Future<Output = Result<Fetched>>,
    {
        let (head, is_paged) = (&self.program.head, self.program.tails.is_empty());
        // Rows that a later stage needs all at once are read again from the start for every page.
        let mark = if is_paged { self.start.clone() } else { Continuation::default() };
        let mut merge = Merge::new(
            targets,
            if is_paged { &self.from } else { &mark.from },
            head.grouping.as_ref(),
            self.clock,
            self.effort,
        );
        let (rows_max, bytes_max) =
            if is_paged { (self.rows_max, PAGE_BYTES_MAX) } else { (usize::MAX, GATHERED_BYTES_MAX) };
        let end = head.limit.map_or(u64::MAX, |limit| head.offset + limit);
        let (rows, repeats_left, offset) = (Vec::new(), mark.repeats, head.offset);
        let mut filler =
            Filler { rows, bytes: 0, rows_max, bytes_max, offset, end, mark, repeats_left, turned_away: None };
        if let Some(subtotal) = filler.mark.subtotal.take().filter(|_| head.is_total()) {
            merge.resume(subtotal)?;
        }
        let continuation = self.fill(&mut filler, &mut merge, &fetch, &udfs, is_late).await?;
        let mut metrics = merge.metrics;
        if is_paged {
            return Ok(QueryPage::new(filler.rows, continuation, metrics));
        }
        if continuation.is_some() {
            return Err(too_many_to_hold());
        }
        let rows = self.run_tails(&filler.rows, &udfs, &mut metrics)?;
        page_of(&rows, &self.start, self.rows_max, &self.program, metrics)
    }

    /// Returns the continuation.
    async fn fill<Answer>(
        &self,
        filler: &mut Filler,
        merge: &mut Merge<'_>,
        fetch: &impl Fn(usize, Scope, Fetch) -> Answer,
        udfs: &impl Udfs,
        is_late: impl Fn() -> bool,
    ) -> Result<Option<String>>
    where
        Answer: Future<Output = Result<Fetched>>,
    {
        let Effort { partition_steps, page_rounds, rounds_max } = self.effort;
        let mut has_seen_row = false;
        loop {
            let wanted = (filler.wanted() + filler.repeats_left).clamp(1, PAGE_ROWS_MAX.into());
            merge.advance(wanted as usize, fetch).await?;
            has_seen_row |= self.take_rows(filler, merge, !has_seen_row, udfs)?;
            let frontier = filler.turned_away.as_ref().or(merge.frontier()).filter(|_| !filler.has_ended());
            let Some(mut next) = frontier.map(|frontier| filler.continuation(frontier)) else { return Ok(None) };
            let is_late = self.program.tails.is_empty() && (merge.waited >= page_rounds * partition_steps || is_late());
            let has_advanced = next.consumed > self.start.consumed || next.from > self.from;
            if filler.wanted() == 0 || (is_late && has_advanced) {
                return Ok(Some(next.encode(&self.program)));
            }
            if is_late && self.program.head.is_total() {
                next.subtotal = Some(merge.subtotal()?);
                let token = next.encode(&self.program);
                if token.len() <= self.continuation_bytes_max {
                    return Ok(Some(token));
                }
            }
            if merge.waited >= rounds_max * partition_steps {
                return Err(Error::bad_request(
                    "The query must read too many items before it can return a row. Narrow its filter, or index the \
                     paths that it filters, sorts or groups by.",
                ));
            }
        }
    }

    /// Moves the rows that are final to the page, and says whether there were any.
    fn take_rows(&self, filler: &mut Filler, merge: &mut Merge<'_>, is_first: bool, udfs: &dyn Udfs) -> Result<bool> {
        let head = &self.program.head;
        let mut runtime = Runtime::new(self.program.slot_count, self.clock, self.is_planar, udfs);
        // Aggregates of no items at all still make a row.
        let is_empty_total = is_first && head.is_total() && merge.frontier().is_none();
        let mut empty =
            head.grouping.as_ref().filter(|_| is_empty_total).map(|own| (Vec::new(), Row::Group(own.accumulators())));
        let mut has_taken = false;
        while filler.wanted() > 0
            && let Some((position, row)) = empty.take().or_else(|| merge.pop())
        {
            has_taken = true;
            match (row, &head.grouping) {
                (Row::Group(group), Some(grouping)) => {
                    runtime.enter_group(grouping, group)?;
                    let value = runtime.eval(&head.projection)?;
                    if let Some(text) = runtime.text(&value)? {
                        check_row(text.as_bytes())?;
                        filler.take(position, text.into());
                    }
                }
                (row, _) => filler.take(position, row.encode()?),
            }
        }
        merge.metrics.steps += runtime.steps();
        Ok(has_taken)
    }

    fn run_tails(&self, rows: &[Bytes], udfs: &dyn Udfs, metrics: &mut Metrics) -> Result<Vec<Value>> {
        let mut runtime = Runtime::new(self.program.slot_count, self.clock, self.is_planar, udfs);
        let (mut values, mut weight) = (Vec::with_capacity(rows.len()), 0);
        for row in rows {
            let value = json::parse_stored(row, None)?;
            weight += value.weight();
            values.push(Some(value).filter(|_| weight <= GATHERED_BYTES_MAX).ok_or_else(too_many_to_hold)?);
        }
        runtime.budget().allow(ITEM_STEPS_MAX);
        for tail in &self.program.tails {
            runtime.variables[ITEM] = Value::array(values);
            values = runtime.rows(tail, usize::MAX)?;
        }
        metrics.steps += runtime.steps();
        Ok(values)
    }
}

fn too_many_to_hold() -> Error {
    Error::bad_request(format!(
        "The query must hold more than {} MB of rows at once. That is so for a subquery in FROM with DISTINCT, GROUP BY, \
         ORDER BY or TOP, for DISTINCT sorted by what it does not select, and for sorted groups. Narrow it.",
        GATHERED_BYTES_MAX >> 20
    ))
}

/// The page of a result that is all in memory.
fn page_of(
    all: &[Value],
    start: &Continuation,
    rows_max: usize,
    program: &Program,
    metrics: Metrics,
) -> Result<QueryPage> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    for value in all.iter().skip(start.consumed as usize).take(rows_max) {
        let text = json::text(value)?.unwrap_or_default();
        check_row(text.as_bytes())?;
        bytes += text.len() + 1;
        if bytes > PAGE_BYTES_MAX && !rows.is_empty() {
            break;
        }
        rows.push(Bytes::from(text));
    }
    let next = Continuation { consumed: start.consumed + rows.len() as u64, ..start.clone() };
    Ok(QueryPage::new(rows, (next.consumed < all.len() as u64).then(|| next.encode(program)), metrics))
}
