//! What an item must hold to yield any row, worked out from a select's filters.
//!
//! A [`Need`] is necessary, not sufficient: it picks partitions and candidates, and the filters still decide.

pub mod routing;
mod spans;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

pub use self::spans::{Span, Spans};
use crate::bound::{Expr, ITEM, Select, Slot, Step};
use crate::pattern::{self, Piece};
use crate::syntax::{Comparison, Operator, SubqueryKind};
use crate::value::Value;
use crate::value::key::tag;

/// Analysis stops narrowing once it has looked at constants of this weight: a query can name a large one many times.
const CONSTANT_BYTES_MAX: usize = 4 << 20;
const CONSTANT_OVERHEAD_BYTES: usize = 256;
/// Nor does it go on cutting up the values of one path beyond this many spans in all.
const SPANS_CUT_MAX: usize = 100_000;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path(pub Vec<Segment>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Segment {
    Name(Arc<str>),
    /// Only ever the whole path.
    Computed(Arc<str>),
    /// Some element of an array. With a slot, the one that is bound to it.
    Element(Option<Slot>),
}

impl Path {
    pub fn named<'n>(names: impl Iterator<Item = &'n str>) -> Path {
        Path(names.map(|name| Segment::Name(name.into())).collect())
    }

    fn then(&self, segment: Segment) -> Option<Path> {
        let has_parts = !matches!(self.0[..], [Segment::Computed(_)]) && self.0.len() < orrery_model::json::DEPTH_MAX;
        has_parts.then(|| Path([&self.0[..], &[segment]].concat()))
    }

    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.0.iter().filter_map(|segment| if let Segment::Name(name) = segment { Some(name) } else { None })
    }

    /// For a path that consists of names.
    pub fn value_in<'v>(&self, item: &'v Value) -> Option<&'v Value> {
        self.names().try_fold(item, |value, name| value.member(name))
    }

    /// Whether an item has just one value there, be it undefined.
    pub fn is_single(&self) -> bool {
        !self.0.iter().any(|segment| matches!(segment, Segment::Element(_)))
    }
}

/// As an indexing policy writes it.
impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|segment| match segment {
            Segment::Name(name) | Segment::Computed(name) => write!(f, "/{name}"),
            Segment::Element(_) => f.write_str("/[]"),
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Need {
    /// Of none: any item will do.
    All(Vec<Need>),
    /// Of none: no item will.
    Any(Vec<Need>),
    Within(Path, Spans),
}

impl Need {
    const ANYTHING: Need = Need::All(Vec::new());
    const NOTHING: Need = Need::Any(Vec::new());

    fn within(path: Path, spans: Spans) -> Need {
        if spans.is_empty() { Need::NOTHING } else { Need::Within(path, spans) }
    }

    /// Needs of one value are merged, so that `x > 1 AND x < 5` is one range.
    fn all(needs: impl IntoIterator<Item = Need>) -> Need {
        let (mut by_path, mut others, mut cut) = (BTreeMap::<Path, Spans>::new(), Vec::new(), 0);
        for need in needs.into_iter().flat_map(|need| if let Need::All(inner) = need { inner } else { vec![need] }) {
            match need {
                Need::Within(path, spans) if !path.0.contains(&Segment::Element(None)) => {
                    match by_path.get_mut(&path) {
                        Some(own) if cut < SPANS_CUT_MAX => (cut, *own) = (cut + own.len(), own.intersection(&spans)),
                        Some(_) => {}
                        None => drop(by_path.insert(path, spans)),
                    }
                }
                other => others.push(other),
            }
        }
        others.extend(by_path.into_iter().map(|(path, spans)| Need::within(path, spans)));
        match &others[..] {
            _ if others.contains(&Need::NOTHING) => Need::NOTHING,
            [_] => others.swap_remove(0),
            _ => Need::All(others),
        }
    }

    fn any(needs: impl IntoIterator<Item = Need>) -> Need {
        let (mut by_path, mut others) = (BTreeMap::<Path, Vec<Span>>::new(), Vec::new());
        for need in needs.into_iter().flat_map(|need| if let Need::Any(inner) = need { inner } else { vec![need] }) {
            match need {
                Need::Within(path, spans) => by_path.entry(path).or_default().extend(spans.into_vec()),
                other => others.push(other),
            }
        }
        others.extend(by_path.into_iter().map(|(path, spans)| Need::Within(path, Spans::new(spans))));
        match &others[..] {
            _ if others.contains(&Need::ANYTHING) => Need::ANYTHING,
            [_] => others.swap_remove(0),
            _ => Need::Any(others),
        }
    }

    /// The needs that must all be met.
    pub fn terms(&self) -> &[Need] {
        if let Need::All(terms) = self { terms } else { std::slice::from_ref(self) }
    }

    /// Where the value at a path must lie, whatever else holds.
    pub fn spans_at(&self, path: &Path) -> Option<&Spans> {
        self.terms().iter().find_map(|term| match term {
            Need::Within(own, spans) if own == path => Some(spans),
            _ => None,
        })
    }
}

/// Knows which variables stand for which parts of the item.
#[derive(Default)]
pub struct Analysis {
    paths: BTreeMap<Slot, Path>,
    /// The same for the members of the objects that the query builds and binds.
    members: BTreeMap<(Slot, Arc<str>), Path>,
    /// What it takes for a variable to be true. LINQ writes `Any` as a JOIN that binds an EXISTS.
    truths: BTreeMap<Slot, Need>,
    constant_bytes: usize,
}

impl Analysis {
    pub fn of(select: &Select) -> (Analysis, Need) {
        let mut analysis = Analysis { paths: [(ITEM, Path::default())].into(), ..Analysis::default() };
        let need = analysis.steps(&select.steps);
        (analysis, need)
    }

    /// The part of the item that an expression reads, if it does no more than that.
    pub fn path(&self, expr: &Expr) -> Option<Path> {
        match expr {
            Expr::Variable(slot) => self.paths.get(slot).cloned(),
            Expr::Computed(name, _) => Some(Path(vec![Segment::Computed(name.clone())])),
            Expr::Member(base, name) => match base.slot().and_then(|slot| self.members.get(&(slot, name.clone()))) {
                Some(path) => Some(path.clone()),
                None => self.path(base)?.then(Segment::Name(name.clone())),
            },
            Expr::Operator(Operator::Index, args) if args[1].constant()?.as_f64().is_some() => {
                self.path(&args[0])?.then(Segment::Element(None))
            }
            _ => None,
        }
    }

    fn steps(&mut self, steps: &[Step]) -> Need {
        let mut needs = Vec::new();
        for step in steps {
            match step {
                Step::Filter(filter) => needs.push(self.need(filter, true)),
                Step::Bind(slot, Expr::Object(names, values)) => {
                    for (name, value) in names.iter().zip(values) {
                        self.members.extend(self.path(value).map(|path| ((*slot, name.clone()), path)));
                    }
                }
                Step::Bind(slot, exists @ Expr::Subquery(SubqueryKind::Exists, _)) => {
                    let need = self.need(exists, true);
                    self.truths.insert(*slot, need);
                }
                Step::Bind(slot, value) => self.paths.extend(self.path(value).map(|path| (*slot, path))),
                Step::Each(slot, array) => {
                    let element = self.path(array).and_then(|path| path.then(Segment::Element(Some(*slot))));
                    self.paths.extend(element.map(|path| (*slot, path)));
                }
            }
        }
        Need::all(needs)
    }

    fn within(&self, expr: &Expr, spans: Spans) -> Need {
        self.path(expr).filter(|path| !path.0.is_empty()).map_or(Need::ANYTHING, |path| Need::within(path, spans))
    }

    /// What it takes for the expression to be exactly `truth`.
    fn need(&mut self, expr: &Expr, truth: bool) -> Need {
        self.constant_bytes += expr
            .children()
            .into_iter()
            .filter_map(Expr::constant)
            .map(|value| value.weight() + CONSTANT_OVERHEAD_BYTES)
            .sum::<usize>();
        match expr {
            _ if self.constant_bytes > CONSTANT_BYTES_MAX => Need::ANYTHING,
            Expr::Constant(value) if value.as_bool() == Some(truth) => Need::ANYTHING,
            Expr::Constant(_) => Need::NOTHING,
            Expr::Variable(slot) if truth && self.truths.contains_key(slot) => {
                self.truths.remove(slot).unwrap_or(Need::ANYTHING)
            }
            Expr::Operator(Operator::Not, args) => self.need(&args[0], !truth),
            Expr::Operator(operator @ (Operator::And | Operator::Or), args) => {
                let needs: Vec<Need> = args.iter().map(|arg| self.need(arg, truth)).collect();
                if (*operator == Operator::And) == truth { Need::all(needs) } else { Need::any(needs) }
            }
            Expr::Operator(Operator::Compare(comparison), args) => {
                let comparison = if truth { *comparison } else { negated(*comparison) };
                match &args[..] {
                    [Expr::Constant(value), other] => self.compared(other, mirrored(comparison), value),
                    [other, Expr::Constant(value)] => self.compared(other, comparison, value),
                    // A subquery without a row is undefined, and so is any comparison with it.
                    [Expr::Subquery(SubqueryKind::Scalar, select), _]
                    | [_, Expr::Subquery(SubqueryKind::Scalar, select)]
                        if !select.is_total() =>
                    {
                        self.steps(&select.steps)
                    }
                    _ => Need::ANYTHING,
                }
            }
            Expr::Operator(Operator::Between, args) if truth => {
                let bounds = [(Comparison::GreaterOrEqual, &args[1]), (Comparison::LessOrEqual, &args[2])];
                let needs =
                    bounds.map(|(comparison, bound)| Some(self.compared(&args[0], comparison, bound.constant()?)));
                Need::all(needs.into_iter().flatten())
            }
            Expr::Operator(Operator::Like, args) if truth => self.within(&args[0], like_spans(args)),
            Expr::OneOf(value, choices) if truth => self.within(value, Spans::points(choices.by_key.values())),
            Expr::Call(function, args) if truth => self.call(function.name, args),
            Expr::Call(function, args) if function.name == "IS_DEFINED" => match self.path(&args[0]) {
                Some(path) if path.is_single() => self.within(&args[0], Spans::points([&Value::Undefined])),
                _ => Need::ANYTHING,
            },
            Expr::Subquery(SubqueryKind::Exists, select) if truth && !select.is_total() => self.steps(&select.steps),
            _ => self.within(expr, Spans::points([&Value::Bool(truth)])),
        }
    }

    fn compared(&mut self, expr: &Expr, comparison: Comparison, value: &Value) -> Need {
        match (expr, comparison, value) {
            (_, Comparison::Equal, Value::Bool(truth)) => self.need(expr, *truth),
            (Expr::Call(function, args), Comparison::Equal, Value::Number(number)) if function.name == "ABS" => {
                // ABS works in doubles, so a wide integer has more neighbours than these two.
                let is_exact = number.as_f64().abs() < 1e15;
                let roots = Spans::points([value, &Value::Number(number.negated())]);
                if is_exact { self.within(&args[0], roots) } else { Need::ANYTHING }
            }
            // An index holds only the type of an array or object, and its parts under paths of their own.
            (_, Comparison::Equal, Value::Array(_) | Value::Object(_)) => {
                let parts = self.path(expr).map(|path| holds(path, value));
                Need::all(parts.into_iter().chain([self.within(expr, Spans::points([value]))]))
            }
            _ => self.within(expr, Spans::compared(comparison, value)),
        }
    }

    /// What it takes for a call to be true.
    fn call(&self, name: &str, args: &[Expr]) -> Need {
        let text = args.get(1).and_then(Expr::constant).filter(|value| value.as_str().is_some());
        let heeds_case = args.get(2).is_none_or(|flag| *flag == Expr::Constant(false.into()));
        let spans = match (name, text) {
            ("STARTSWITH", Some(Value::String(prefix))) if heeds_case => Spans::prefixed(prefix),
            ("STRINGEQUALS", Some(text)) if heeds_case => Spans::points([text]),
            ("STARTSWITH" | "STRINGEQUALS", Some(Value::String(prefix))) => Spans::prefixed_in_any_case(prefix),
            ("STARTSWITH" | "STRINGEQUALS" | "ENDSWITH" | "CONTAINS" | "REGEXMATCH" | "IS_STRING", _) => {
                Spans::types(tag::STRING, tag::STRING)
            }
            ("IS_DEFINED", _) => Spans::types(tag::NULL, tag::OBJECT),
            ("IS_NULL", _) => Spans::points([&Value::Null]),
            ("IS_BOOL", _) => Spans::points([&false.into(), &true.into()]),
            ("IS_NUMBER" | "IS_INTEGER" | "IS_FINITE_NUMBER", _) => Spans::types(tag::NUMBER, tag::NUMBER),
            ("IS_ARRAY", _) => Spans::types(tag::ARRAY, tag::ARRAY),
            ("IS_OBJECT", _) => Spans::types(tag::OBJECT, tag::OBJECT),
            ("ARRAY_CONTAINS", _) => return self.contains(&args[0], &args[1]),
            ("ARRAY_CONTAINS_ALL", _) => return Need::all(args[1..].iter().map(|arg| self.contains(&args[0], arg))),
            ("ARRAY_CONTAINS_ANY", _) => return Need::any(args[1..].iter().map(|arg| self.contains(&args[0], arg))),
            _ => return Need::ANYTHING,
        };
        self.within(&args[0], spans)
    }

    fn contains(&self, array: &Expr, element: &Expr) -> Need {
        match (self.path(array).and_then(|path| path.then(Segment::Element(None))), element.constant()) {
            (Some(path), Some(value)) => holds(path, value),
            _ => Need::ANYTHING,
        }
    }
}

/// An object or array is found by the first few of its parts.
fn holds(path: Path, value: &Value) -> Need {
    match value {
        Value::Object(members) if path.0.len() < 6 => Need::all(
            members
                .iter()
                .take(3)
                .filter_map(|(name, value)| Some(holds(path.then(Segment::Name(name.clone()))?, value))),
        ),
        Value::Array(elements) if path.0.len() < 6 => Need::all(
            elements.iter().take(3).filter_map(|element| Some(holds(path.then(Segment::Element(None))?, element))),
        ),
        Value::Object(_) | Value::Array(_) => Need::ANYTHING,
        Value::Undefined => Need::NOTHING,
        scalar => Need::within(path, Spans::points([scalar])),
    }
}

fn like_spans(args: &[Expr]) -> Spans {
    let pieces = || {
        let escape = args.get(2).map_or(Some(None), |escape| pattern::escape_character(Some(escape.constant()?)))?;
        pattern::pieces(args[1].constant()?.as_str().filter(|pattern| pattern.len() < 4096)?, escape)
    };
    let Some(pieces) = pieces() else { return Spans::prefixed("") };
    let prefix: String =
        pieces.iter().map_while(|piece| if let Piece::Literal(own) = piece { Some(own) } else { None }).collect();
    if prefix.chars().count() == pieces.len() { Spans::points([&prefix.into()]) } else { Spans::prefixed(&prefix) }
}

/// The comparison that is true where this one is false.
fn negated(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Equal => Comparison::NotEqual,
        Comparison::NotEqual => Comparison::Equal,
        Comparison::Less => Comparison::GreaterOrEqual,
        Comparison::LessOrEqual => Comparison::Greater,
        Comparison::Greater => Comparison::LessOrEqual,
        Comparison::GreaterOrEqual => Comparison::Less,
    }
}

/// The same comparison with its operands swapped.
fn mirrored(comparison: Comparison) -> Comparison {
    match comparison {
        Comparison::Less => Comparison::Greater,
        Comparison::LessOrEqual => Comparison::GreaterOrEqual,
        Comparison::Greater => Comparison::Less,
        Comparison::GreaterOrEqual => Comparison::LessOrEqual,
        same => same,
    }
}
