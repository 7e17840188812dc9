//! The tree of a query as it was written.

use std::sync::Arc;

use orrery_model::Error;

use crate::value::Value;

#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    pub distinct: bool,
    pub top: Option<Count>,
    pub selection: Selection,
    /// The first stands after FROM, and each of the others after a JOIN.
    pub sources: Vec<Source>,
    pub filter: Option<Expr>,
    pub group_by: Vec<Expr>,
    pub order_by: Vec<SortKey>,
    pub offset_limit: Option<(Count, Count)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Selection {
    Star(Offset),
    Value(Expr),
    List(Vec<(Expr, Option<Arc<str>>)>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Source {
    pub alias: Option<Arc<str>>,
    /// A subquery, or a name followed by a path.
    pub from: Expr,
    /// Whether it was written `alias IN from`.
    pub elements: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: Option<bool>,
}

/// A literal or a parameter.
pub type Count = Expr;

#[derive(Clone, Debug, PartialEq)]
pub struct Expr {
    pub kind: Kind,
    pub args: Vec<Expr>,
    pub at: Offset,
    pub(super) height: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Literal(Value),
    Parameter(Arc<str>),
    Name(Arc<str>),
    Member(Arc<str>),
    Operator(Operator),
    /// The names of the members, whose values are the arguments.
    Object(Vec<Arc<str>>),
    Call(Arc<str>),
    Udf(Arc<str>),
    Subquery(SubqueryKind, Box<Query>),
    /// In a rewritten query, where the client puts a filter of its own.
    Placeholder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Not,
    Negate,
    Plus,
    BitNot,
    /// These two take any number of operands, so that a long chain is not a deep tree.
    And,
    Or,
    Compare(Comparison),
    Arithmetic(Arithmetic),
    Concatenate,
    Coalesce,
    Conditional,
    Between,
    In,
    Like,
    Index,
    Array,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    BitAnd,
    BitOr,
    BitXor,
    ShiftLeft,
    ShiftRight,
    ShiftRightUnsigned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubqueryKind {
    Scalar,
    Exists,
    Array,
}

/// A place in the query's text, in bytes. It does not count when trees are compared.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offset(pub usize);

impl PartialEq for Offset {
    fn eq(&self, _: &Offset) -> bool {
        true
    }
}

impl Offset {
    pub fn error(self, text: &str, kind: &str, message: impl std::fmt::Display) -> Error {
        let before = text.get(..self.0).unwrap_or(text);
        let line = before.matches('\n').count() + 1;
        let column = before.chars().rev().take_while(|&character| character != '\n').count() + 1;
        Error::bad_request(format!("{kind} at line {line}, column {column}: {message}."))
    }
}

impl Expr {
    pub fn new(kind: Kind, args: Vec<Expr>, at: Offset) -> Expr {
        let inner = match &kind {
            Kind::Subquery(_, query) => crate::limits::SUBQUERY_HEIGHT + query.height(),
            _ => args.iter().map(|arg| arg.height).max().unwrap_or(0),
        };
        Expr { kind, args, at, height: inner + 1 }
    }

    /// The name that it goes by in a select list or FROM clause when it has no alias.
    pub fn implied_name(&self) -> Option<&Arc<str>> {
        match (&self.kind, &self.args[..]) {
            (Kind::Name(name) | Kind::Member(name), _) => Some(name),
            (Kind::Operator(Operator::Index), [_, Expr { kind: Kind::Literal(Value::String(name)), .. }]) => Some(name),
            _ => None,
        }
    }
}

impl Selection {
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        let (value, columns) = match self {
            Selection::Star(_) => (None, &[][..]),
            Selection::Value(expr) => (Some(expr), &[][..]),
            Selection::List(columns) => (None, &columns[..]),
        };
        value.into_iter().chain(columns.iter().map(|(expr, _)| expr))
    }
}

impl Source {
    pub fn name(&self) -> Option<&Arc<str>> {
        self.alias.as_ref().or_else(|| self.from.implied_name())
    }
}

impl Query {
    fn height(&self) -> usize {
        let sources = self.sources.iter().map(|source| &source.from);
        let keys = self.group_by.iter().chain(self.order_by.iter().map(|key| &key.expr));
        self.selection
            .expressions()
            .chain(sources)
            .chain(&self.filter)
            .chain(keys)
            .map(|expr| expr.height)
            .max()
            .unwrap_or(0)
    }
}

/// The names of a select list's columns. Those that have none are `$1`, `$2` and so on.
pub fn column_names(columns: &[(Expr, Option<Arc<str>>)]) -> Vec<Arc<str>> {
    let mut unnamed = 0;
    let name_of = |(expr, alias): &(Expr, Option<Arc<str>>)| {
        alias.as_ref().or_else(|| expr.implied_name()).cloned().unwrap_or_else(|| {
            unnamed += 1;
            format!("${unnamed}").into()
        })
    };
    columns.iter().map(name_of).collect()
}
