//! A query after binding: its names are slots, its parameters are constants, and its functions are known.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::aggregate::Aggregate;
use crate::functions::{Body, Function};
use crate::syntax::{Operator, SubqueryKind};
use crate::value::Value;

/// Where a variable's value is kept. No two variables of a query, or of its subqueries, share one.
pub type Slot = usize;

/// The item or, for a select whose input is [`Input::Rows`], the array of those rows.
pub const ITEM: Slot = 0;

#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Constant(Value),
    Variable(Slot),
    Member(Box<Expr>, Arc<str>),
    Operator(Operator, Vec<Expr>),
    Object(Vec<Arc<str>>, Vec<Expr>),
    Call(&'static Function, Vec<Expr>),
    Udf(Arc<str>, Vec<Expr>),
    Subquery(SubqueryKind, Box<Select>),
    /// A computed property of the item: its name and its definition.
    Computed(Arc<str>, Arc<Expr>),
    /// IN or ARRAY_CONTAINS with a constant list, however long, as one lookup.
    OneOf(Box<Expr>, Arc<Choices>),
}

#[derive(Debug, PartialEq)]
pub struct Choices {
    pub by_key: BTreeMap<Vec<u8>, Value>,
    /// For IN, a choice of each type: a value that matches none is undefined if it cannot be compared with one.
    pub types: Vec<Value>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Select {
    pub input: Input,
    /// FROM, JOIN and WHERE: nested loops, the first outermost, that yield the tuples.
    pub steps: Vec<Step>,
    pub grouping: Option<Grouping>,
    /// Evaluated for each tuple or, with a grouping, for each group. So is `order`.
    pub projection: Expr,
    pub order: Vec<Column>,
    pub distinct: bool,
    pub offset: u64,
    pub limit: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    /// The select runs once: it has no FROM clause, or is a subquery of an expression.
    Nothing,
    Items,
    /// The rows of a subquery in FROM that must see every item before it can answer.
    Rows(Box<Select>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Yields nothing if the value is undefined.
    Bind(Slot, Expr),
    Each(Slot, Expr),
    Filter(Expr),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Grouping {
    /// Without keys there is exactly one group, even of no tuples.
    pub keys: Vec<Expr>,
    /// Each result goes to its slot, where the projection finds it.
    pub aggregates: Vec<(Slot, Aggregate, Expr)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub expr: Expr,
    pub descending: bool,
}

impl Expr {
    pub fn constant(&self) -> Option<&Value> {
        if let Expr::Constant(value) = self { Some(value) } else { None }
    }

    pub fn is_random(&self) -> bool {
        matches!(self, Expr::Call(Function { body: Body::Random, .. }, _))
    }

    /// Leaves out the definition of a computed property, which many places share.
    pub fn children(&self) -> Vec<&Expr> {
        match self {
            Expr::Constant(_) | Expr::Variable(_) | Expr::Computed(..) => Vec::new(),
            Expr::Member(base, _) | Expr::OneOf(base, _) => vec![base],
            Expr::Operator(_, args) | Expr::Object(_, args) | Expr::Call(_, args) | Expr::Udf(_, args) => {
                args.iter().collect()
            }
            Expr::Subquery(_, select) => select.expressions(),
        }
    }

    /// Whether the test holds for this expression or any inside it.
    pub fn any(&self, test: &impl Fn(&Expr) -> bool) -> bool {
        test(self) || self.children().into_iter().any(|child| child.any(test))
    }

    /// The variable that this very node reads.
    pub fn slot(&self) -> Option<Slot> {
        match self {
            Expr::Variable(slot) => Some(*slot),
            Expr::Computed(..) => Some(ITEM),
            _ => None,
        }
    }
}

impl Step {
    pub fn expr(&self) -> &Expr {
        let (Step::Bind(_, expr) | Step::Each(_, expr) | Step::Filter(expr)) = self;
        expr
    }

    pub fn slot(&self) -> Option<Slot> {
        if let Step::Bind(slot, _) | Step::Each(slot, _) = self { Some(*slot) } else { None }
    }
}

impl Select {
    pub fn new(input: Input, steps: Vec<Step>, projection: Expr) -> Select {
        Select { input, steps, grouping: None, projection, order: Vec::new(), distinct: false, offset: 0, limit: None }
    }

    /// Whether its rows depend on each other, so that it cannot be taken a tuple at a time.
    pub fn is_blocking(&self) -> bool {
        self.grouping.is_some() || self.distinct || !self.order.is_empty() || self.limit.is_some()
    }

    /// Whether it aggregates without GROUP BY.
    pub fn is_total(&self) -> bool {
        self.grouping.as_ref().is_some_and(|grouping| grouping.keys.is_empty())
    }

    /// The projection comes last.
    pub fn expressions(&self) -> Vec<&Expr> {
        let grouped = self
            .grouping
            .iter()
            .flat_map(|grouping| grouping.keys.iter().chain(grouping.aggregates.iter().map(|(.., argument)| argument)));
        let order = self.order.iter().map(|column| &column.expr);
        self.steps.iter().map(Step::expr).chain(grouped).chain(order).chain([&self.projection]).collect()
    }
}
