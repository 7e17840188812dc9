//! A query made ready to run: what each partition does, and what is left for whoever merges their rows.
//!
//! Every row that a partition yields has a *position*, a byte string that depends on the query and the data alone.
//! Rows are merged, paged and resumed by position, so a result does not depend on indexes, partitions or page sizes.

use std::collections::BTreeSet;
use std::sync::Arc;

use orrery_model::schema::ContainerSettings;
use orrery_model::{Error, Rid};

use crate::bind::{Binder, Parameters};
use crate::bound::{Column, Expr, ITEM, Input, Select, Step};
use crate::clock::Clock;
use crate::value::Value;
use crate::value::key;
use crate::{Result, json, syntax};

/// The body of a query request.
pub struct Spec {
    pub text: Arc<str>,
    pub parameters: Parameters,
    pub resume_filter: Option<Value>,
}

impl Spec {
    pub fn read(body: &[u8]) -> Result<Spec> {
        let invalid = |why: &str| Error::bad_request(format!("The body of the query request is invalid: {why}."));
        let body = json::parse(body).map_err(|error| invalid(&error.to_string()))?;
        let Value::String(text) = body.member("query").unwrap_or(&body) else {
            return Err(invalid("it must have a string named `query`"));
        };
        let present = |name| body.member(name).filter(|value| !matches!(value, Value::Null));
        let listed = present("parameters").map_or(Some(&[][..]), Value::as_array);
        let mut parameters = Parameters::new();
        for parameter in listed.ok_or_else(|| invalid("`parameters` must be an array"))? {
            let name = parameter.member("name").and_then(Value::as_str).filter(|name| name.starts_with('@'));
            let name = name.ok_or_else(|| invalid("each parameter must have a name that starts with @"))?;
            if parameters.insert(name.into(), parameter.member("value").cloned().unwrap_or_default()).is_some() {
                return Err(invalid(&format!("the parameter {name:?} is given twice")));
            }
        }
        Ok(Spec { text: text.clone(), parameters, resume_filter: present("resumeFilter").cloned() })
    }
}

pub struct Program {
    /// Runs on the partitions. Its offset and limit apply to their merged rows.
    pub head: Select,
    pub layout: Layout,
    /// Each runs in memory, on all the rows of the one before it.
    pub tails: Vec<Select>,
    pub slot_count: usize,
    /// The properties that `head` reads of an item, sorted. `None` when it reads items whole.
    pub properties: Option<Vec<Arc<str>>>,
}

/// What a position is made of, after the columns of ORDER BY.
pub enum Layout {
    /// The item's rid, and then the number of the tuple within the item.
    Tuples,
    /// The values of these expressions. Rows with one position are one row.
    Distinct(Vec<Expr>),
    /// The keys of GROUP BY. Rows with one position are parts of one group.
    Groups,
}

impl Program {
    pub fn compile(spec: &Spec, settings: &ContainerSettings, clock: Option<Clock>) -> Result<Program> {
        Program::bind(&syntax::parse(&spec.text)?, spec, settings, clock)
    }

    pub fn bind(
        query: &syntax::Query,
        spec: &Spec,
        settings: &ContainerSettings,
        clock: Option<Clock>,
    ) -> Result<Program> {
        let mut binder = Binder::new(&spec.text, &spec.parameters, settings, clock);
        let (mut head, mut tails) = (binder.query(query)?, Vec::new());
        while let Input::Rows(inner) = &mut head.input {
            let inner = std::mem::replace(&mut **inner, Select::new(Input::Nothing, Vec::new(), Expr::Variable(ITEM)));
            tails.push(std::mem::replace(&mut head, inner));
        }
        if !has_positions(&head) {
            tails.push(split_off_tail(&mut head, binder.new_slot()));
        }
        tails.reverse();
        let layout = match &head.grouping {
            Some(_) => Layout::Groups,
            None if head.distinct => Layout::Distinct(parts(&head.projection).to_vec()),
            None => Layout::Tuples,
        };
        let mut read = head.expressions();
        if matches!(layout, Layout::Tuples) && head.projection == Expr::Variable(ITEM) {
            read.pop();
        }
        let properties = properties_read(read.into_iter().chain(binder.computed.values().map(|expr| &**expr)));
        Ok(Program { head, layout, tails, slot_count: binder.slot_count, properties })
    }

    /// Whether rids run downwards. They follow the first column, as the SDKs expect when they resume.
    pub fn is_descending(&self) -> bool {
        self.head.order.first().is_some_and(|column| column.descending)
    }

    /// Whether what follows the merge calls a user-defined function.
    pub fn merges_with_udf(&self) -> bool {
        let merged = self.head.grouping.as_ref().map(|_| &self.head.projection);
        let mut expressions = self.tails.iter().flat_map(Select::expressions).chain(merged);
        expressions.any(|expr| expr.any(&|expr| matches!(expr, Expr::Udf(..))))
    }

    /// The first position that a `resumeFilter` lets through.
    pub fn resume_position(&self, filter: &Value) -> Result<Vec<u8>> {
        let invalid = || {
            Error::bad_request("resumeFilter needs a `value` for each ORDER BY expression, and a valid `rid` if any.")
        };
        let values = filter.member("value").and_then(Value::as_array);
        let values = values.filter(|values| !values.is_empty() && values.len() == self.head.order.len());
        let mut position = Vec::new();
        for (value, column) in values.ok_or_else(invalid)?.iter().zip(&self.head.order) {
            // An empty array stands for undefined, and an object for the hash of an array or an object.
            let value = match (value, value.member("type").and_then(Value::as_str)) {
                (Value::Array(_), _) => &Value::Undefined,
                (_, Some("array")) => &Value::array([]),
                _ => value,
            };
            key::push_column(&mut position, value, column.descending);
        }
        if let (Some(rid), Layout::Tuples) = (filter.member("rid").and_then(Value::as_str), &self.layout) {
            let Some(Rid::Child(.., serial)) = Rid::parse(rid) else { return Err(invalid()) };
            position.extend(if self.is_descending() { !serial } else { serial }.to_be_bytes());
        }
        Ok(if filter.member("exclude").is_some_and(Value::is_true) { key::successor(&position) } else { position })
    }
}

/// What tells two rows apart: the columns of a select list, or the one value.
fn parts(projection: &Expr) -> &[Expr] {
    match projection {
        Expr::Object(_, columns) if !columns.is_empty() => columns,
        value => std::slice::from_ref(value),
    }
}

/// Whether each row's place in the result follows from one tuple, or from one group's keys.
fn has_positions(select: &Select) -> bool {
    let is_selected = |column: &Column| {
        let mut expr = &column.expr;
        loop {
            match expr {
                _ if *expr == select.projection || parts(&select.projection).contains(expr) => return true,
                Expr::Member(base, _) => expr = base,
                _ => return false,
            }
        }
    };
    match select.grouping {
        Some(_) => select.order.is_empty() && !select.distinct,
        None => !select.distinct || select.order.iter().all(is_selected),
    }
}

/// Moves DISTINCT, the limits, and the ORDER BY of groups into a select that runs on all the rows of `head`.
fn split_off_tail(head: &mut Select, slot: usize) -> Select {
    let order = if head.grouping.is_some() { std::mem::take(&mut head.order) } else { Vec::new() };
    let names: Vec<Arc<str>> = (0..=order.len()).map(|at| at.to_string().into()).collect();
    let field = |at: usize| Expr::Member(Box::new(Expr::Variable(slot)), names[at].clone());
    let tail = Select {
        order: order.iter().enumerate().map(|(at, column)| Column { expr: field(at + 1), ..*column }).collect(),
        distinct: std::mem::take(&mut head.distinct),
        offset: std::mem::take(&mut head.offset),
        limit: head.limit.take(),
        ..Select::new(Input::Nothing, vec![Step::Each(slot, Expr::Variable(ITEM))], field(0))
    };
    let fields = [head.projection.clone()].into_iter().chain(order.into_iter().map(|column| column.expr));
    head.projection = Expr::Object(names, fields.collect());
    tail
}

/// The item's own properties that the expressions read, sorted. `None` when one reads the item whole.
pub fn properties_read<'e>(expressions: impl Iterator<Item = &'e Expr>) -> Option<Vec<Arc<str>>> {
    let (mut left, mut names) = (expressions.collect::<Vec<_>>(), BTreeSet::new());
    while let Some(expr) = left.pop() {
        match expr {
            Expr::Variable(ITEM) => return None,
            Expr::Member(base, name) if **base == Expr::Variable(ITEM) => drop(names.insert(name.clone())),
            _ => left.extend(expr.children()),
        }
    }
    Some(names.into_iter().collect())
}
