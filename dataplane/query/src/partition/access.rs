//! Chooses the indexes that narrow a query, and the one that yields its rows in order.

use orrery_model::path;
use orrery_model::request::Scope;

use super::cursor::{Cursor, Entries};
use super::source::Partition;
use crate::aggregate::Aggregate;
use crate::collector::Position;
use crate::index::{Coverage, PATH_TERM_BYTES_MAX, TUPLE_TERM_BYTES_MAX, Tuple};
use crate::metrics::{self, Metrics};
use crate::need::{Analysis, Need, Path, Span, Spans};
use crate::program::{Layout, Program};
use crate::value::Value;
use crate::value::key::{self, tag};

/// Every seek visits each part of a cursor, so a filter with more parts is not followed further.
const CURSORS_MAX: usize = 256;
/// Columns that a filter fixes are skipped only while their keys leave room in a term for what follows.
const FIXED_BYTES_MAX: usize = 100;

/// A walk along an index. Each term is a *bucket*: the items whose positions start alike.
pub struct Walk {
    /// The index's id, and then the keys of its leading columns that the filter fixes.
    pub index: Vec<u8>,
    /// What every position starts with: the keys of the leading columns that the filter fixes.
    pub fixed: Position,
    /// Whether positions run against the index. They then hold its terms inverted.
    pub backward: bool,
    /// The direction, in positions, of each column that the rest of a term holds.
    pub descending: Vec<bool>,
    /// A term of this length, after `index`, may have been cut.
    pub term_bytes_max: usize,
    /// Whether positions have no further columns.
    pub is_whole: bool,
    /// The entries worth reading.
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    /// Set when the items that lack this path may yield rows. They have no entries.
    pub lacking: Option<Path>,
}

/// A range of one path's index, to be read from one end.
pub struct Probe {
    pub path: Path,
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    pub backward: bool,
}

pub enum Order {
    /// Every position starts with these bytes, and goes on with the rid.
    ByRid(Position),
    Walk(Walk),
    /// The query asks only for MIN and MAX of indexed paths. The first matching item in each of these decides it.
    Extremes(Vec<Probe>),
    /// Every candidate must be read before any row is final.
    Unknown,
}

struct Chooser<'p> {
    coverage: Coverage<'p>,
    need: &'p Need,
    metrics: &'p mut Metrics,
    cursors_left: usize,
}

pub fn choose<'a>(partition: Partition<'a>, program: &Program, metrics: &mut Metrics) -> (Cursor<'a>, Order) {
    let (analysis, need) = Analysis::of(&program.head);
    let mut chooser =
        Chooser { coverage: partition.source.coverage(), need: &need, metrics, cursors_left: CURSORS_MAX };
    let scope = match partition.scope {
        Scope::Key(_) => Some(Cursor::rids()),
        Scope::Range(_) => partition.source.rids_under_prefix().map(Cursor::unsorted),
    };
    if scope.is_some() {
        partition.settings.partition_key.paths.iter().for_each(|at| chooser.used(&Path::named(path::segments(at))));
    }
    let parts: Vec<Cursor<'a>> = chooser.cursor(&need).into_iter().chain(scope).collect();

    let identity = match &program.layout {
        Layout::Tuples => None,
        Layout::Distinct(parts) => parts.first(),
        Layout::Groups => program.head.grouping.as_ref().and_then(|grouping| grouping.keys.first()),
    };
    let sorted = program.head.order.iter().map(|column| (&column.expr, column.descending));
    let columns = sorted.chain(identity.filter(|_| program.head.order.is_empty()).map(|expr| (expr, false)));
    let columns: Vec<_> =
        columns.map(|(expr, descending)| (analysis.path(expr).filter(Path::is_single), descending)).collect();
    let order = match chooser.order(&columns) {
        Order::ByRid(_) if program.head.is_total() => {
            let aggregates = program.head.grouping.iter().flat_map(|grouping| &grouping.aggregates);
            let probes =
                aggregates.map(|(_, aggregate, argument)| chooser.probes(*aggregate, &analysis.path(argument)?));
            probes
                .collect::<Option<Vec<_>>>()
                .map_or(Order::Unknown, |all| Order::Extremes(all.into_iter().flatten().collect()))
        }
        Order::ByRid(_) if !matches!(program.layout, Layout::Tuples) => Order::Unknown,
        order => order,
    };
    (if parts.is_empty() { Cursor::Open } else { Cursor::All(parts) }, order)
}

impl Chooser<'_> {
    fn used(&mut self, path: &Path) {
        metrics::note(&mut self.metrics.indexes_used, vec![format!("{path}/?")]);
    }

    fn used_tuple(&mut self, tuple: &Tuple) {
        match &tuple.columns[..] {
            [only] => self.used(&only.path),
            columns => {
                let names = columns.iter().map(|column| composite_name(&column.path, column.descending));
                metrics::note(&mut self.metrics.indexes_used, names.collect());
            }
        }
    }

    /// `None` when no index narrows the need.
    fn cursor<'a>(&mut self, need: &Need) -> Option<Cursor<'a>> {
        self.cursors_left = self.cursors_left.checked_sub(1)?;
        match need {
            Need::Within(path, spans) => self.lookup(path, spans),
            Need::Any(needs) => needs.iter().map(|need| self.cursor(need)).collect::<Option<_>>().map(Cursor::Any),
            Need::All(needs) => {
                let (composite, served) = self.composite(need).unzip();
                let is_served = |need: &&Need| matches!(need, Need::Within(path, _) if served.iter().flatten().any(|own| own == path));
                let others: Vec<_> =
                    needs.iter().filter(|need| !is_served(need)).filter_map(|need| self.cursor(need)).collect();
                let parts: Vec<_> = composite.into_iter().chain(others).collect();
                (!parts.is_empty()).then_some(Cursor::All(parts))
            }
        }
    }

    fn lookup<'a>(&mut self, path: &Path, spans: &Spans) -> Option<Cursor<'a>> {
        if let Some(id) = self.coverage.path(path) {
            if spans.holds_nested() && !path.is_single() {
                return None;
            }
            self.used(path);
            let index = id.to_be_bytes();
            let defined =
                Cursor::of(spans.iter().map(|span| entries(&index, span, false, true, PATH_TERM_BYTES_MAX)).collect());
            return Some(if spans.holds_undefined() {
                Cursor::Any(vec![Cursor::lacking(path.clone()), defined])
            } else {
                defined
            });
        }
        let Some(tuple) = self
            .coverage
            .tuples()
            .filter(|tuple| tuple.columns[0].path == *path)
            .min_by_key(|tuple| tuple.columns.len())
        else {
            metrics::note(&mut self.metrics.indexes_wanted, vec![format!("{path}/?")]);
            return None;
        };
        Some(self.tuple_cursor(tuple, &tuple.id.to_be_bytes(), 0, spans))
    }

    fn tuple_cursor<'a>(&mut self, tuple: &Tuple, index: &[u8], column: usize, spans: &Spans) -> Cursor<'a> {
        self.used_tuple(tuple);
        let (descending, is_last) = (tuple.columns[column].descending, column + 1 == tuple.columns.len());
        Cursor::of(spans.iter().map(|span| entries(index, span, descending, is_last, TUPLE_TERM_BYTES_MAX)).collect())
    }

    /// The composite index that serves most terms of the need, and the paths whose own indexes then add nothing.
    fn composite<'a>(&mut self, need: &Need) -> Option<(Cursor<'a>, Vec<Path>)> {
        let candidates = self.coverage.tuples().filter_map(|tuple| {
            let (fixed, _) =
                fixed_columns(need, tuple.columns.iter().map(|column| (Some(&column.path), column.descending)));
            let last = (1..=fixed.min(tuple.columns.len() - 1))
                .rfind(|at| need.spans_at(&tuple.columns[*at].path).is_some())?;
            Some((last, tuple))
        });
        let (last, tuple) = candidates.max_by_key(|(last, _)| *last)?;
        let spans = need.spans_at(&tuple.columns[last].path)?;
        let cursor = self.tuple_cursor(tuple, &tuple_index(need, tuple, last), last, spans);
        // While it is being gathered, the other columns' own indexes narrow the scan.
        let served = &tuple.columns[if cursor.is_open() { last } else { 0 }..=last];
        Some((cursor, served.iter().map(|column| column.path.clone()).collect()))
    }

    /// `columns` are those that positions start with. One that is no plain path has `None`.
    fn order(&mut self, columns: &[(Option<Path>, bool)]) -> Order {
        let (count, fixed) =
            fixed_columns(self.need, columns.iter().map(|(path, descending)| (path.as_ref(), *descending)));
        let free = &columns[count..];
        let (path, descending) = match free.first() {
            None => return Order::ByRid(fixed),
            Some((None, _)) => return Order::Unknown,
            Some((Some(path), descending)) => (path, *descending),
        };
        let spans = self.need.spans_at(path);
        let best = self.coverage.tuples().filter_map(|tuple| Some((self.skipped_columns(tuple, free)?, tuple)));
        let best = best.max_by_key(|(skipped, tuple)| (tuple.columns.len(), *skipped));
        if best.is_none_or(|(skipped, tuple)| tuple.columns.len() - skipped < free.len()) && columns.len() > 1 {
            let names = columns.iter().map(|(path, descending)| Some(composite_name(path.as_ref()?, *descending)));
            names
                .collect::<Option<_>>()
                .into_iter()
                .for_each(|names| metrics::note(&mut self.metrics.indexes_wanted, names));
        }
        let (index, stored_descending, walked, bytes_max, lacking) = if let Some((skipped, tuple)) = best {
            self.used_tuple(tuple);
            let index = tuple_index(self.need, tuple, skipped);
            (index, tuple.columns[skipped].descending, tuple.columns.len() - skipped, TUPLE_TERM_BYTES_MAX, None)
        } else if let Some(id) = self.coverage.path(path) {
            self.used(path);
            let is_in_every_item = ["id", "_ts"].into_iter().any(|name| *path == Path::named([name].into_iter()));
            let lacking = (!is_in_every_item && spans.is_none_or(Spans::holds_undefined)).then(|| path.clone());
            (id.to_be_bytes().into(), false, 1, PATH_TERM_BYTES_MAX, lacking)
        } else {
            metrics::note(&mut self.metrics.indexes_wanted, vec![format!("{path}/?")]);
            return Order::Unknown;
        };
        let (start, end) = range(&index, &hull(spans), stored_descending, bytes_max);
        Order::Walk(Walk {
            term_bytes_max: size_of::<u64>() + bytes_max - index.len(),
            index,
            fixed,
            backward: descending != stored_descending,
            descending: free[..walked].iter().map(|(_, descending)| *descending).collect(),
            is_whole: walked == free.len(),
            start,
            end,
            lacking,
        })
    }

    /// An array or object makes MIN undefined, and sorts last, so MIN looks for one of those too.
    fn probes(&mut self, aggregate: Aggregate, path: &Path) -> Option<Vec<Probe>> {
        let is_extreme = matches!(aggregate, Aggregate::Min | Aggregate::Max) && path.is_single();
        let index = self.coverage.path(path).filter(|_| is_extreme)?.to_be_bytes();
        self.used(path);
        let probe = |span: &Span| {
            let (start, end) = range(&index, span, false, PATH_TERM_BYTES_MAX);
            Probe { path: path.clone(), start, end, backward: aggregate == Aggregate::Max }
        };
        let nested = (aggregate == Aggregate::Min).then(|| probe(&Spans::types(tag::ARRAY, tag::OBJECT)[0]));
        Some([probe(&hull(self.need.spans_at(path)))].into_iter().chain(nested).collect())
    }

    /// How many columns of the tuple the filter must fix for the rest to be the first of `free`, all in the same
    /// direction or all in the opposite one.
    fn skipped_columns(&self, tuple: &Tuple, free: &[(Option<Path>, bool)]) -> Option<usize> {
        let (fixed, _) =
            fixed_columns(self.need, tuple.columns.iter().map(|column| (Some(&column.path), column.descending)));
        (0..=fixed.min(tuple.columns.len() - 1)).find(|&skipped| {
            let rest = &tuple.columns[skipped..];
            let is_opposite = rest[0].descending != free[0].1;
            rest.len() <= free.len()
                && rest.iter().zip(free).all(|(own, (path, descending))| {
                    Some(&own.path) == path.as_ref() && (own.descending != *descending) == is_opposite
                })
        })
    }
}

/// The one span that takes in all of these. Without any, every value.
fn hull(spans: Option<&Spans>) -> Span {
    match spans.and_then(|spans| spans.first().zip(spans.last())) {
        Some((first, last)) => Span { start: first.start.clone(), end: last.end.clone(), point: None },
        None => Span { start: vec![tag::UNDEFINED], end: vec![tag::END], point: None },
    }
}

fn composite_name(path: &Path, descending: bool) -> String {
    format!("{path} {}", if descending { "DESC" } else { "ASC" })
}

/// How many of the leading columns the need fixes to one value, and their keys.
fn fixed_columns<'c>(need: &Need, columns: impl Iterator<Item = (Option<&'c Path>, bool)>) -> (usize, Vec<u8>) {
    let (mut count, mut keys) = (0, Vec::new());
    for (path, descending) in columns {
        let value = path.and_then(|path| need.spans_at(path)).and_then(Spans::only);
        let Some(value) = value.filter(|value| keys.len() + Value::weight(value) <= FIXED_BYTES_MAX) else { break };
        key::push_column(&mut keys, value, descending);
        count += 1;
    }
    (count, keys)
}

/// The tuple's id, and the keys of its first `count` columns, which the need fixes.
fn tuple_index(need: &Need, tuple: &Tuple, count: usize) -> Vec<u8> {
    let columns = tuple.columns[..count].iter().map(|column| (Some(&column.path), column.descending));
    [&tuple.id.to_be_bytes()[..], &fixed_columns(need, columns).1].concat()
}

/// The entries that start with `index` and go on with a column in the span.
fn entries(index: &[u8], span: &Span, descending: bool, is_last_column: bool, term_bytes_max: usize) -> Entries {
    let (start, end) = range(index, span, descending, term_bytes_max);
    if span.point.is_none() || !is_last_column {
        return Entries::Range(start, end);
    }
    let mut term = [index, &if descending { key::inverted(&span.start) } else { span.start.clone() }].concat();
    term.truncate(size_of::<u64>() + term_bytes_max);
    Entries::Term(term)
}

fn range(index: &[u8], span: &Span, descending: bool, term_bytes_max: usize) -> (Vec<u8>, Vec<u8>) {
    let beyond_inverse = |bound: &[u8]| key::successor(&[index, &key::inverted(bound)].concat());
    let (mut start, mut end) = match descending {
        false => ([index, &span.start].concat(), [index, &span.end].concat()),
        true => (beyond_inverse(&span.end), beyond_inverse(&span.start)),
    };
    // A term that was cut stands for every value that starts so.
    let length_max = size_of::<u64>() + term_bytes_max;
    start.truncate(length_max);
    if end.len() > length_max {
        end = key::successor(&end[..length_max]);
    }
    (start, end)
}
