//! Reads candidates, bucket by bucket, until there are rows enough or the allowance is spent.
//!
//! A bucket is the items whose positions share a prefix: all of them, or those with one term of an index that is being
//! walked. Buckets come in the order of positions. Within one, items come in the order of rids, which either is the
//! order of positions too, so that reading can stop anywhere, or is not, so that the bucket must be read to its end.

use bytes::Bytes;

use super::access::{self, Order, Probe, Walk};
use super::cursor::{Cursor, Reader};
use super::source::Partition;
use crate::aggregate::Aggregate;
use crate::bound::{Expr, ITEM, Input};
use crate::collector::{Collector, Position, Row};
use crate::eval::Runtime;
use crate::fetch::{Fetch, Fetched, Unfinished};
use crate::index::{PATH_TERM_BYTES_MAX, split_entry};
use crate::limits::{ENTRY_STEPS, ITEM_STEPS, SEEK_STEPS};
use crate::metrics::Metrics;
use crate::need::Path;
use crate::program::{Layout, Program};
use crate::value::Value;
use crate::value::key::{self, tag};
use crate::{Result, hash, json};

/// A bucket with more entries is read through a cursor, which a filter can skip along.
const SMALL_BUCKET_MAX: usize = 32;
/// Enough to look at the few shapes that most containers have before any item is read in vain.
const SHAPES_CREDIT: u64 = 2000;
/// A head start over the scan, so that a range of a few dozen entries reads no item in vain.
const RANGE_CREDIT: u64 = 32 * ENTRY_STEPS;
/// When more items than this do not decide a MIN or MAX, the filter is selective, and its own indexes serve better.
const PROBED_MAX: usize = 16;

/// An item that takes more than `item_steps_max` is an error.
pub fn fetch(partition: Partition<'_>, program: &Program, fetch: &Fetch, item_steps_max: u64) -> Result<Fetched> {
    let mut metrics = Metrics { requests: 1, ..Metrics::default() };
    let (filter, order) = access::choose(partition, program, &mut metrics);
    let mut run = Run {
        program,
        fetch,
        item_steps_max,
        reader: Reader { source: partition.source, backward: program.is_descending(), steps: 0 },
        runtime: Runtime::new(program.slot_count, fetch.clock, partition.settings.geometry, partition.udfs),
        collector: Collector::new(fetch.rows_max, fetch.bytes_max),
        census: Census { next: Some(0), is_taken: false, ordinals: Vec::new(), wasted: 0, credit: 0 },
        filter,
        rids: Cursor::rids(),
        unfinished: None,
        metrics,
    };
    run.run(&order)?;
    run.metrics.steps = run.steps();
    let (rows, horizon) = (run.collector.drain()?, run.collector.ceiling().cloned());
    Ok(Fetched { rows, horizon, unfinished: run.unfinished, metrics: run.metrics })
}

struct Run<'a> {
    program: &'a Program,
    fetch: &'a Fetch,
    item_steps_max: u64,
    reader: Reader<'a>,
    runtime: Runtime<'a>,
    collector: Collector,
    filter: Cursor<'a>,
    /// Supplies the candidates while nothing narrows them.
    rids: Cursor<'a>,
    census: Census,
    unfinished: Option<Unfinished>,
    metrics: Metrics,
}

/// The filter's candidates, listed during a walk as fast as the walk reads items in vain. If they turn out to be few,
/// sorting them is cheaper than walking on.
struct Census {
    /// `None` once it is complete.
    next: Option<u64>,
    is_taken: bool,
    ordinals: Vec<u64>,
    wasted: u64,
    credit: i64,
}

struct Bucket<'a> {
    prefix: Position,
    /// What its index entries start with.
    entry: Option<Vec<u8>>,
    members: Cursor<'a>,
    /// Whether to skip along with the filter's cursor, which costs more than reading a few items.
    is_filtered: bool,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Positions go on with the rid.
    InOrder,
    Unsorted,
    /// Every tuple yields the same row.
    Uniform,
}

impl<'a> Bucket<'a> {
    fn of_all(prefix: Position, kind: Kind) -> Bucket<'a> {
        Bucket { prefix, entry: None, members: Cursor::Open, is_filtered: true, kind }
    }
}

impl<'a> Run<'a> {
    fn steps(&self) -> u64 {
        self.reader.steps + self.runtime.steps()
    }

    fn is_spent(&self) -> bool {
        self.steps() >= self.fetch.steps_max || (self.metrics.items_read > 0 && self.reader.source.is_late())
    }

    fn has_enough(&self) -> bool {
        self.collector.len() >= self.fetch.rows_enough.max(1) || self.collector.ceiling().is_some()
    }

    fn run(&mut self, order: &Order) -> Result<()> {
        if self.program.head.input == Input::Nothing {
            return self.tuples(&[], &[], 0, None).map(drop);
        }
        if let Some(Unfinished { prefix, entry, next }) = self.fetch.unfinished.clone() {
            // The index may have been dropped since the last fetch, and the prefix alone then tells the members.
            let members = match (order, &entry) {
                (Order::Walk(walk), Some(entry)) if entry.starts_with(&walk.index) => Cursor::term(entry.clone()),
                (Order::Walk(walk @ Walk { lacking: Some(path), .. }), None) if prefix == lacking_prefix(walk) => {
                    Cursor::lacking(path.clone())
                }
                _ => Cursor::Open,
            };
            let bucket = Bucket { entry, members, ..Bucket::of_all(prefix.clone(), Kind::Unsorted) };
            self.read(bucket, next, true)?;
            self.close(&prefix);
            return Ok(());
        }
        if self.filter.is_open() && matches!(order, Order::ByRid(_) | Order::Unknown) {
            self.filter.feed(RANGE_CREDIT, &mut self.reader)?;
        }
        match order {
            Order::ByRid(prefix) => self.read(Bucket::of_all(prefix.clone(), Kind::InOrder), 0, true).map(drop),
            Order::Extremes(probes) if self.probe(probes)? => Ok(()),
            Order::Extremes(_) | Order::Unknown => {
                self.read(Bucket::of_all(Vec::new(), Kind::Unsorted), 0, true).map(drop)
            }
            Order::Walk(walk) => self.walk(walk),
        }
    }

    /// Says whether it has read the items that decide every MIN and MAX. If not, reading them again does no harm.
    fn probe(&mut self, probes: &[Probe]) -> Result<bool> {
        for Probe { path, start, end, backward } in probes {
            self.reader.steps += SEEK_STEPS;
            let mut deciding: Option<Vec<u8>> = None;
            for (count, entry) in self.reader.source.entries(start, end, *backward).enumerate() {
                let entry = entry?;
                let (term, rid) = split_entry(&entry)?;
                // The items of a term that was cut may differ, so all of them count.
                let is_cut = term.len() == size_of::<u64>() + PATH_TERM_BYTES_MAX;
                match &deciding {
                    Some(deciding) if !is_cut || deciding != term => break,
                    _ if count == PROBED_MAX || self.is_spent() => return Ok(false),
                    _ if self.item(&[], &[], rid)? && self.last_item_has(path, term) => deciding = Some(term.into()),
                    _ => {}
                }
            }
        }
        Ok(true)
    }

    /// An item that repeats a name also has entries for the values that do not count.
    fn last_item_has(&self, path: &Path, term: &[u8]) -> bool {
        path.value_in(&self.runtime.variables[ITEM]).is_some_and(|value| {
            let mut own = Vec::new();
            key::push_column(&mut own, value, false);
            own.starts_with(&term[size_of::<u64>()..])
        })
    }

    /// Leaves out whatever follows a bucket.
    fn close(&mut self, prefix: &[u8]) {
        if !prefix.is_empty() {
            self.collector.lower_ceiling(key::successor(prefix));
        }
    }

    /// Reads a bucket from the ordinal `first` on, and says whether it got to the end. A later bucket that cannot be
    /// finished is left for the next fetch.
    fn read(&mut self, mut bucket: Bucket<'a>, first: u64, is_first_bucket: bool) -> Result<bool> {
        let from = &self.fetch.from;
        let first = match from.strip_prefix(&bucket.prefix[..]) {
            None if *from > bucket.prefix => return Ok(true),
            Some(rest) if bucket.kind == Kind::InOrder => leading_number(rest),
            _ => first,
        };
        let (mut next, mut has_missed) = (first, false);
        loop {
            let before = self.steps();
            let Some(found) = self.seek(&mut bucket, next)? else { return Ok(true) };
            let has_enough = found == next && bucket.kind == Kind::InOrder && self.has_enough();
            if has_enough || (next > first && self.is_spent()) {
                match bucket.kind {
                    Kind::InOrder => self.collector.lower_ceiling([&bucket.prefix[..], &found.to_be_bytes()].concat()),
                    _ if !is_first_bucket => self.collector.lower_ceiling(bucket.prefix),
                    _ => {
                        self.close(&bucket.prefix);
                        self.unfinished = Some(Unfinished { prefix: bucket.prefix, entry: bucket.entry, next: found });
                    }
                }
                return Ok(false);
            }
            if found > next {
                // One miss finds the next candidate. More are cursors that leapfrog without meeting.
                if std::mem::replace(&mut has_missed, true) {
                    self.waste(self.steps() - before, &mut bucket.members)?;
                }
                next = found;
                continue;
            }
            has_missed = false;
            if !self.item(&bucket.prefix, &[], found)? {
                self.waste(self.steps() - before, &mut bucket.members)?;
            } else if bucket.kind == Kind::Uniform {
                return Ok(true);
            }
            let Some(after) = found.checked_add(1) else { return Ok(true) };
            next = after;
        }
    }

    /// As [`Cursor::seek`], among the bucket's members that pass the filter's cursor.
    fn seek(&mut self, bucket: &mut Bucket<'a>, target: u64) -> Result<Option<u64>> {
        let Some(found) = bucket.members.seek(target, &mut self.reader)? else { return Ok(None) };
        match bucket.is_filtered {
            false => Ok(Some(found)),
            true if bucket.members.is_open() && self.filter.is_open() => self.rids.seek(found, &mut self.reader),
            true => self.filter.seek(found, &mut self.reader),
        }
    }

    /// Gives what could have spared some work as much work of its own.
    fn waste(&mut self, steps: u64, members: &mut Cursor<'a>) -> Result<()> {
        members.feed(steps, &mut self.reader)?;
        self.filter.feed(steps, &mut self.reader)?;
        self.census.wasted += steps;
        self.census.credit += steps as i64;
        if !self.census.is_taken || self.filter.is_open() {
            return Ok(());
        }
        while let Some(next) = self.census.next.filter(|_| self.census.credit > 0) {
            let before = self.reader.steps;
            self.census.next = match self.filter.seek(next, &mut self.reader)? {
                Some(found) if found == next => {
                    self.census.ordinals.push(found);
                    found.checked_add(1)
                }
                further => further,
            };
            self.census.credit -= (self.reader.steps - before) as i64;
        }
        Ok(())
    }

    fn walk(&mut self, walk: &Walk) -> Result<()> {
        self.census.is_taken = true;
        let mut is_first = true;
        if !walk.backward && !self.read_lacking(walk, &mut is_first)? {
            return Ok(());
        }
        let (source, (mut start, mut end)) = (self.reader.source, self.entries_left(walk));
        'reopen: loop {
            self.reader.steps += SEEK_STEPS;
            let mut entries = source.entries(&start, &end, walk.backward).peekable();
            while let Some(entry) = entries.next().transpose()? {
                let (term, rid) = split_entry(&entry)?;
                let mut ordinals = vec![self.reader.flip(rid)];
                let is_same_term = |next: &Result<Bytes>| {
                    next.as_ref().is_ok_and(|next| next.len() == entry.len() && next.starts_with(term))
                };
                while let Some(next) = entries.next_if(|next| ordinals.len() <= SMALL_BUCKET_MAX && is_same_term(next))
                {
                    ordinals.push(self.reader.flip(split_entry(&next?)?.1));
                }
                self.reader.steps += ENTRY_STEPS * ordinals.len() as u64;
                let is_large = ordinals.len() > SMALL_BUCKET_MAX;
                let members = if is_large { Cursor::term(term.into()) } else { self.small_bucket(ordinals) };
                let own = &term[walk.index.len()..];
                let prefix = [&walk.fixed[..], &if walk.backward { key::inverted(own) } else { own.into() }].concat();
                let (kind, before) = (self.kind(walk, own), (self.steps(), self.collector.len()));
                if !self.step(
                    Bucket { prefix, entry: Some(term.into()), members, is_filtered: is_large, kind },
                    &mut is_first,
                )? {
                    return Ok(());
                }
                if is_large {
                    if self.collector.len() == before.1 {
                        self.waste(self.steps() - before.0, &mut Cursor::Open)?;
                    }
                    if walk.backward {
                        end = term.into()
                    } else {
                        start = key::successor(term)
                    }
                    continue 'reopen;
                }
            }
            break;
        }
        if walk.backward {
            self.read_lacking(walk, &mut is_first)?;
        }
        Ok(())
    }

    /// The part of the walk's range that holds the buckets from `fetch.from` on.
    fn entries_left(&self, walk: &Walk) -> (Vec<u8>, Vec<u8>) {
        let (start, end) = (walk.start.clone(), walk.end.clone());
        let rest = match self.fetch.from.strip_prefix(&walk.fixed[..]) {
            Some(rest) => rest,
            None if self.fetch.from < walk.fixed => return (start, end),
            None => return (end.clone(), end),
        };
        let columns = walk
            .descending
            .iter()
            .try_fold(0, |length, descending| Some(length + key::column_length(&rest[length..], *descending)?));
        let term = &rest[..columns.unwrap_or(rest.len()).min(walk.term_bytes_max)];
        match walk.backward {
            false => (start.max([&walk.index, term].concat()), end),
            true => (start, end.min(key::successor(&[&walk.index[..], &key::inverted(term)].concat()))),
        }
    }

    fn small_bucket(&mut self, mut ordinals: Vec<u64>) -> Cursor<'a> {
        if self.census.next.is_none() {
            let count = ordinals.len();
            ordinals.retain(|ordinal| self.census.ordinals.binary_search(ordinal).is_ok());
            self.census.wasted += ENTRY_STEPS * (count - ordinals.len()) as u64;
        }
        ordinals.sort_unstable();
        Cursor::List(ordinals)
    }

    fn kind(&self, walk: &Walk, term: &[u8]) -> Kind {
        let head = &self.program.head;
        let is_exact = walk.is_whole && term.len() < walk.term_bytes_max;
        let is_nested = [tag::ARRAY, tag::OBJECT].iter().any(|tag| term == [*tag] || term == [!tag]);
        let is_one_row = match (&self.program.layout, &head.grouping) {
            (Layout::Tuples, _) => return if is_exact { Kind::InOrder } else { Kind::Unsorted },
            (Layout::Distinct(parts), _) => parts.len() == 1 && head.order.iter().all(|column| column.expr == parts[0]),
            (Layout::Groups, grouping) => grouping.as_ref().is_some_and(|grouping| {
                grouping.keys.len() == 1 && grouping.aggregates.iter().all(|(_, own, _)| *own == Aggregate::First)
            }),
        };
        if is_one_row && is_exact && !is_nested && head.order.len() <= 1 { Kind::Uniform } else { Kind::Unsorted }
    }

    fn read_lacking(&mut self, walk: &Walk, is_first: &mut bool) -> Result<bool> {
        let prefix = lacking_prefix(walk);
        let Some(path) = walk.lacking.clone().filter(|_| self.fetch.from < key::successor(&prefix)) else {
            return Ok(true);
        };
        let mut members = Cursor::lacking(path);
        members.feed(SHAPES_CREDIT, &mut self.reader)?;
        if !members.is_open() && members.seek(0, &mut self.reader)?.is_none() {
            return Ok(true);
        }
        self.step(Bucket { members, ..Bucket::of_all(prefix, self.kind(walk, &[tag::UNDEFINED])) }, is_first)
    }

    /// Takes the next bucket of a walk, and says whether to go on.
    fn step(&mut self, bucket: Bucket<'a>, is_first: &mut bool) -> Result<bool> {
        if key::successor(&bucket.prefix) <= self.fetch.from {
            return Ok(true);
        }
        let was_first = std::mem::take(is_first);
        let candidates = self.census.ordinals.len() as u64;
        let sorting_is_cheaper = self.census.next.is_none() && candidates * ITEM_STEPS <= self.census.wasted;
        if !was_first && sorting_is_cheaper && !self.has_enough() {
            self.sort_rest(bucket.prefix)?;
            return Ok(false);
        }
        if !was_first && (self.has_enough() || self.is_spent()) {
            self.collector.lower_ceiling(bucket.prefix);
            return Ok(false);
        }
        self.read(bucket, 0, was_first)
    }

    /// Ends a walk by reading every candidate for the rows from `floor` on.
    fn sort_rest(&mut self, floor: Position) -> Result<()> {
        for ordinal in std::mem::take(&mut self.census.ordinals) {
            if self.is_spent() {
                self.collector.lower_ceiling(floor);
                break;
            }
            self.item(&[], &floor, ordinal)?;
        }
        Ok(())
    }

    /// Offers the item's rows that start with `prefix`, from `floor` on, and says whether any starts so.
    fn item(&mut self, prefix: &[u8], floor: &[u8], ordinal: u64) -> Result<bool> {
        let (rid, properties) = (self.reader.flip(ordinal), self.program.properties.as_deref());
        let is_passed_on =
            matches!(self.program.layout, Layout::Tuples) && self.program.head.projection == Expr::Variable(ITEM);
        let reads_nothing = properties.is_some_and(<[_]>::is_empty);
        self.runtime.random = hash::mix(self.fetch.clock.now.0 ^ hash::mix(rid));
        if reads_nothing && !is_passed_on {
            self.reader.steps += 2 * ENTRY_STEPS;
            return Ok(self.reader.source.is_visible(rid)? && self.tuples(prefix, floor, ordinal, None)?);
        }
        self.reader.steps += ITEM_STEPS;
        let Some(body) = self.reader.source.item(rid, false)? else { return Ok(false) };
        self.runtime.budget().allow(self.item_steps_max);
        self.runtime.budget().spend_on_reading(body.len())?;
        self.metrics.items_read += 1;
        self.metrics.bytes_read += body.len() as u64;
        self.runtime.variables[ITEM] = if reads_nothing { Value::Null } else { json::parse_item(&body, properties) };
        let has_rows = self.tuples(prefix, floor, ordinal, is_passed_on.then_some(&body))?;
        self.metrics.items_matched += u64::from(has_rows);
        Ok(has_rows)
    }

    /// `row` is the row of every tuple, when that is the item as it is stored.
    fn tuples(&mut self, prefix: &[u8], floor: &[u8], ordinal: u64, row: Option<&Bytes>) -> Result<bool> {
        let (Program { head, layout, .. }, collector) = (self.program, &mut self.collector);
        let floor = floor.max(&self.fetch.from);
        let (mut number, mut has_rows) = (0_u32, false);
        self.runtime.budget().allow(self.item_steps_max);
        self.runtime.for_each_tuple(&head.steps, &mut |runtime| {
            let mut position = Vec::with_capacity(32);
            runtime.push_columns(&mut position, &head.order)?;
            match (layout, &head.grouping) {
                (Layout::Distinct(parts), _) => runtime.push_identity(&mut position, parts)?,
                (_, Some(grouping)) => runtime.push_identity(&mut position, &grouping.keys)?,
                _ => position.extend(ordinal.to_be_bytes().into_iter().chain(number.to_be_bytes())),
            }
            number += 1;
            if !position.starts_with(prefix) {
                return Ok(true);
            }
            has_rows = true;
            if position[..] < *floor || !collector.admits(&position) {
                return Ok(true);
            }
            match (&head.grouping, row) {
                (Some(grouping), _) => {
                    collector.update(position, grouping, |group| runtime.accumulate(grouping, group))?
                }
                _ if collector.holds(&position) => {}
                (None, Some(row)) => collector.put(position, Row::Json(row.clone())),
                (None, None) => {
                    let value = runtime.eval(&head.projection)?;
                    runtime
                        .text(&value)?
                        .into_iter()
                        .for_each(|text| collector.put(position.clone(), Row::Json(text.into())));
                }
            }
            Ok(true)
        })?;
        Ok(has_rows)
    }
}

fn lacking_prefix(walk: &Walk) -> Position {
    [&walk.fixed[..], &[if walk.backward { !tag::UNDEFINED } else { tag::UNDEFINED }]].concat()
}

/// The number in the first eight bytes, of which there may be fewer.
fn leading_number(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)))
}
