//! Gives a query's syntax its meaning, and refuses what has none. This file binds the clauses.

mod computed;
mod expr;
pub mod measure;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use orrery_model::Error;
use orrery_model::schema::ContainerSettings;

pub use self::computed::{bind_computed, check_definition};
use crate::Result;
use crate::aggregate::Aggregate;
use crate::bound::{Column, Expr, Grouping, ITEM, Input, Select, Slot, Step};
use crate::clock::Clock;
use crate::eval::Runtime;
use crate::limits::{COUNT_MAX, FOLDING_STEPS_MAX, JOINS_MAX, KEYS_MAX};
use crate::syntax::{self, Kind, Offset, Operator, Query, Selection, Source, SubqueryKind};
use crate::value::Value;

pub type Parameters = BTreeMap<String, Value>;

pub struct Binder<'a> {
    text: &'a str,
    parameters: &'a Parameters,
    settings: &'a ContainerSettings,
    /// The names in scope, the innermost last.
    names: Vec<(Arc<str>, Slot)>,
    pub slot_count: usize,
    /// The computed properties that the query has used.
    pub computed: BTreeMap<Arc<str>, Arc<Expr>>,
    /// Works out constant expressions.
    folder: Runtime<'static>,
    has_clock: bool,
    /// The weight of the constant lists that have been made into sets.
    listed_bytes: usize,
    joins: usize,
    udfs: BTreeSet<Arc<str>>,
}

/// What the select list of a grouped query is bound against.
struct Grouped<'q> {
    written_keys: &'q [syntax::Expr],
    /// The variables that differ between the tuples of a group.
    slots: Vec<Slot>,
    grouping: Grouping,
}

impl<'a> Binder<'a> {
    /// Without a clock, what depends on the time stays unevaluated.
    pub fn new(
        text: &'a str,
        parameters: &'a Parameters,
        settings: &'a ContainerSettings,
        clock: Option<Clock>,
    ) -> Binder<'a> {
        let mut folder = Runtime::new(0, clock.unwrap_or_default(), settings.geometry, &crate::eval::no_udfs);
        folder.budget().allow(FOLDING_STEPS_MAX);
        let (names, computed, listed_bytes, joins, udfs) = Default::default();
        Binder {
            text,
            parameters,
            settings,
            names,
            slot_count: ITEM + 1,
            computed,
            folder,
            listed_bytes,
            joins,
            udfs,
            has_clock: clock.is_some(),
        }
    }

    /// Binds a query whose FROM clause names the container.
    pub fn query(&mut self, query: &Query) -> Result<Select> {
        self.select(query, true)
    }

    pub fn new_slot(&mut self) -> Slot {
        self.slot_count += 1;
        self.slot_count - 1
    }

    fn error(&self, at: Offset, message: impl std::fmt::Display) -> Error {
        at.error(self.text, "Invalid query", message)
    }

    fn select(&mut self, query: &Query, reads_container: bool) -> Result<Select> {
        let outer_names = self.names.len();
        let mut select = Select::new(Input::Nothing, Vec::new(), Expr::Constant(Value::Undefined));
        let mut slots = Vec::new();
        for (at, source) in query.sources.iter().enumerate() {
            let slot = self.source(source, reads_container && at == 0, &mut select)?;
            self.joins += usize::from(at > 0);
            if self.joins > JOINS_MAX {
                return Err(self.error(source.from.at, format_args!("a query can have at most {JOINS_MAX} JOINs")));
            }
            if let Some(name) = source.name() {
                if self.names[outer_names..].iter().any(|(own, _)| own == name) {
                    return Err(self.error(source.from.at, format_args!("two sources have the name '{name}'")));
                }
                self.names.push((name.clone(), slot));
            }
            slots.push(slot);
        }
        if let Some(filter) = &query.filter {
            add_filter(&mut select.steps, self.expr(filter)?);
        }
        self.output(query, slots, &mut select)?;
        select.distinct = query.distinct && !select.is_total();
        (select.offset, select.limit) = self.window(query)?;
        self.names.truncate(outer_names);
        Ok(select)
    }

    /// Adds the steps of one source, and returns the slot of its values.
    fn source(&mut self, source: &Source, reads_container: bool, select: &mut Select) -> Result<Slot> {
        let value = match &source.from.kind {
            Kind::Subquery(_, inner) => {
                let inner = self.select(inner, reads_container)?;
                self.joined(inner, select)
            }
            _ if reads_container => {
                select.input = Input::Items;
                let mut root = &source.from;
                while let Some(base) = root.args.first() {
                    root = base;
                }
                self.names.extend(root.implied_name().map(|name| (name.clone(), ITEM)));
                let value = self.expr(&source.from);
                self.names.pop();
                value?
            }
            _ => self.expr(&source.from)?,
        };
        if let (Expr::Variable(slot), false) = (&value, source.elements) {
            return Ok(*slot);
        }
        let slot = self.new_slot();
        select.steps.push(if source.elements { Step::Each(slot, value) } else { Step::Bind(slot, value) });
        Ok(slot)
    }

    /// Makes a subquery's rows a source. One that can be taken a tuple at a time is merged into the outer select.
    fn joined(&mut self, inner: Select, outer: &mut Select) -> Expr {
        if !inner.is_blocking() {
            if inner.input != Input::Nothing {
                outer.input = inner.input;
            }
            outer.steps.extend(inner.steps);
            return inner.projection;
        }
        let rows = if inner.input == Input::Nothing {
            Expr::Subquery(SubqueryKind::Array, Box::new(inner))
        } else {
            outer.input = Input::Rows(Box::new(inner));
            Expr::Variable(ITEM)
        };
        let slot = self.new_slot();
        outer.steps.push(Step::Each(slot, rows));
        Expr::Variable(slot)
    }

    /// SELECT, GROUP BY and ORDER BY.
    fn output(&mut self, query: &Query, slots: Vec<Slot>, select: &mut Select) -> Result<()> {
        let written_order = query.order_by.iter().map(|key| &key.expr);
        if let Some(extra) = query.group_by.get(KEYS_MAX).or(written_order.clone().nth(KEYS_MAX)) {
            return Err(self.error(extra.at, format_args!("GROUP BY and ORDER BY take at most {KEYS_MAX} expressions")));
        }
        if query.group_by.is_empty() && !query.selection.expressions().any(holds_aggregate) {
            select.projection = self.projection(&query.selection, &slots, &mut Self::expr)?;
            for key in &query.order_by {
                let column = self.sort_column(key, select)?;
                select.order.push(column);
            }
            return Ok(());
        }
        if let Selection::Star(at) = query.selection {
            return Err(self.error(at, "'SELECT *' is not allowed with GROUP BY"));
        }
        let keys = query.group_by.iter().map(|key| self.expr(key)).collect::<Result<_>>()?;
        let mut grouped =
            Grouped { written_keys: &query.group_by, slots, grouping: Grouping { keys, aggregates: vec![] } };
        select.projection =
            self.projection(&query.selection, &[], &mut |this, expr| this.grouped(expr, &mut grouped))?;
        for key in &query.order_by {
            if query.group_by.is_empty() {
                // One row needs no sorting, but the clause must make sense.
                self.expr(&key.expr)?;
            } else {
                let expr = self.grouped(&key.expr, &mut grouped)?;
                select.order.push(Column { expr, descending: key.descending == Some(true) });
            }
        }
        select.grouping = Some(grouped.grouping);
        Ok(())
    }

    fn projection(
        &mut self,
        selection: &Selection,
        slots: &[Slot],
        bind: &mut dyn FnMut(&mut Self, &syntax::Expr) -> Result<Expr>,
    ) -> Result<Expr> {
        match (selection, slots) {
            (Selection::Star(_), [only]) => Ok(Expr::Variable(*only)),
            (Selection::Star(at), _) => Err(self.error(*at, "'SELECT *' is only valid with a single source")),
            (Selection::Value(expr), _) => bind(self, expr),
            (Selection::List(columns), _) => {
                let names = syntax::column_names(columns);
                self.check_unique(&names, |at| columns[at].0.at)?;
                Ok(Expr::Object(names, columns.iter().map(|(expr, _)| bind(self, expr)).collect::<Result<_>>()?))
            }
        }
    }

    fn check_unique(&self, names: &[Arc<str>], place: impl Fn(usize) -> Offset) -> Result<()> {
        let mut seen = BTreeSet::new();
        match names.iter().position(|name| !seen.insert(name)) {
            Some(at) => Err(self.error(place(at), format_args!("the property name '{}' is used twice", names[at]))),
            None => Ok(()),
        }
    }

    fn sort_column(&mut self, key: &syntax::SortKey, select: &mut Select) -> Result<Column> {
        let expr = self.expr(&key.expr)?;
        if let Some(similarity) = measure::of_call(&expr) {
            if key.descending.is_some() {
                return Err(
                    self.error(key.expr.at, "ORDER BY VectorDistance puts the nearest first, and takes no direction")
                );
            }
            // Binding it leaves out the items that have no such vector.
            let slot = self.new_slot();
            select.steps.push(Step::Bind(slot, expr));
            return Ok(Column { expr: Expr::Variable(slot), descending: similarity.is_higher_nearer() });
        }
        if select.input == Input::Items && !is_path(&expr) {
            return Err(self.error(
                key.expr.at,
                "unsupported ORDER BY clause: the expression could not be mapped to a document path. \
                 Sort by a computed property instead",
            ));
        }
        Ok(Column { expr, descending: key.descending == Some(true) })
    }

    /// Each aggregate gets a slot. So does each largest expression without one, which is the same for every tuple of
    /// a group and is taken from the first.
    fn grouped(&mut self, written: &syntax::Expr, grouped: &mut Grouped<'_>) -> Result<Expr> {
        let (aggregate, argument) = if let Some(aggregate) = aggregate_of(written) {
            let [argument] = &written.args[..] else {
                return Err(self.error(written.at, "an aggregate function takes one argument"));
            };
            (aggregate, self.expr(argument)?)
        } else if holds_aggregate(written) {
            let args = written.args.iter().map(|arg| self.grouped(arg, grouped)).collect::<Result<_>>()?;
            return self.node(written, args);
        } else {
            let bound = self.expr(written)?;
            if !grouped.written_keys.contains(written) && !grouped.determines(&bound) {
                return Err(self.error(
                    written.at,
                    "this is invalid in the select list, because it is not contained in either an aggregate function \
                     or the GROUP BY clause",
                ));
            }
            if bound.constant().is_some() || grouped.grouping.keys.is_empty() {
                return Ok(bound);
            }
            (Aggregate::First, bound)
        };
        let slot = self.new_slot();
        grouped.grouping.aggregates.push((slot, aggregate, argument));
        Ok(Expr::Variable(slot))
    }

    fn window(&mut self, query: &Query) -> Result<(u64, Option<u64>)> {
        match (&query.top, &query.offset_limit) {
            (Some(top), Some(_)) => Err(self.error(top.at, "a query cannot have both TOP and OFFSET LIMIT")),
            (Some(top), None) => Ok((0, Some(self.count(top, "TOP", COUNT_MAX)?))),
            (None, Some((offset, limit))) => {
                Ok((self.count(offset, "OFFSET", COUNT_MAX)?, Some(self.count(limit, "LIMIT", 2 * COUNT_MAX)?)))
            }
            (None, None) => Ok((0, None)),
        }
    }

    fn count(&mut self, written: &syntax::Count, clause: &str, max: u64) -> Result<u64> {
        let count = self.expr(written)?.constant().and_then(Value::as_i64).and_then(|count| u64::try_from(count).ok());
        let refusal = || self.error(written.at, format_args!("{clause} takes a whole number from 0 to {COUNT_MAX}"));
        count.filter(|count| *count <= max).ok_or_else(refusal)
    }
}

impl Grouped<'_> {
    fn determines(&self, expr: &Expr) -> bool {
        expr.constant().is_some()
            || self.grouping.keys.contains(expr)
            || (expr.slot().is_none_or(|slot| !self.slots.contains(&slot))
                && expr.children().into_iter().all(|child| self.determines(child)))
    }
}

/// Tests each term of a WHERE clause as soon as its variables are bound, so that a JOIN loops over less.
fn add_filter(steps: &mut Vec<Step>, filter: Expr) {
    let terms = match filter {
        Expr::Operator(Operator::And, terms) => terms,
        Expr::Constant(Value::Bool(true)) => Vec::new(),
        term => vec![term],
    };
    let bound: Vec<(usize, Slot)> =
        steps.iter().enumerate().filter_map(|(at, step)| Some((at, step.slot()?))).collect();
    let mut by_place = BTreeMap::<usize, Vec<Expr>>::new();
    for term in terms {
        let is_volatile = term.any(&|expr| matches!(expr, Expr::Udf(..)) || expr.is_random());
        let last_used = bound.iter().rfind(|(_, slot)| term.any(&|expr| expr.slot() == Some(*slot)));
        let place = if is_volatile { steps.len() } else { last_used.map_or(0, |(at, _)| at + 1) };
        by_place.entry(place).or_default().push(term);
    }
    for (mut place, terms) in by_place.into_iter().rev() {
        // The filters of a merged subquery come first: they may guard this one.
        place += steps[place..].iter().take_while(|step| step.slot().is_none()).count();
        steps.insert(place, Step::Filter(Expr::Operator(Operator::And, terms)));
    }
}

fn is_path(expr: &Expr) -> bool {
    match expr {
        Expr::Variable(_) | Expr::Computed(..) => true,
        Expr::Member(base, _) => is_path(base),
        Expr::Operator(Operator::Index, args) => is_path(&args[0]) && args[1].constant().is_some(),
        _ => false,
    }
}

pub fn aggregate_of(expr: &syntax::Expr) -> Option<Aggregate> {
    if let Kind::Call(name) = &expr.kind { Aggregate::named(name) } else { None }
}

/// Those of subqueries do not count.
pub fn holds_aggregate(expr: &syntax::Expr) -> bool {
    aggregate_of(expr).is_some() || expr.args.iter().any(holds_aggregate)
}
