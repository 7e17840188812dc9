//! Binds expressions, and works out those that are constant.

use std::sync::Arc;

use super::{Binder, aggregate_of, bind_computed, measure};
use crate::Result;
use crate::bound::{Choices, Expr, ITEM};
use crate::functions::{self, Body, vector};
use crate::limits::{LISTED_BYTES_MAX, UDFS_MAX};
use crate::syntax::{self, Kind, Operator};
use crate::value::Value;
use crate::value::key;

/// The functions of Cosmos DB that are not supported, each with what its error adds.
const REFUSED: [(&str, &str); 3] = [
    ("FULLTEXTSCORE", "and full-text ranking in general"),
    ("RRF", "and full-text ranking in general"),
    ("HASH", "whose result is not documented"),
];

impl Binder<'_> {
    pub(super) fn expr(&mut self, written: &syntax::Expr) -> Result<Expr> {
        let mut args = Vec::with_capacity(written.args.len());
        for arg in &written.args {
            args.push(self.expr(arg)?);
        }
        match &written.kind {
            Kind::Subquery(kind, query) => Ok(Expr::Subquery(*kind, Box::new(self.select(query, false)?))),
            _ => self.node(written, args),
        }
    }

    /// One node, whose arguments are bound already.
    pub(super) fn node(&mut self, written: &syntax::Expr, mut args: Vec<Expr>) -> Result<Expr> {
        let at = written.at;
        let expr = match &written.kind {
            Kind::Literal(value) => return Ok(Expr::Constant(value.clone())),
            // A parameter without a value is undefined, which JSON has no other way to pass.
            Kind::Parameter(name) => {
                return Ok(Expr::Constant(self.parameters.get(&**name).cloned().unwrap_or_default()));
            }
            Kind::Name(name) => match self.names.iter().rfind(|(own, _)| own == name) {
                Some((_, slot)) => Expr::Variable(*slot),
                None => return Err(self.error(at, format_args!("the identifier '{name}' could not be resolved"))),
            },
            Kind::Member(name) => self.member(args.swap_remove(0), name)?,
            Kind::Operator(Operator::Index) => match args[1].constant() {
                Some(Value::String(name)) => {
                    let name = name.clone();
                    self.member(args.swap_remove(0), &name)?
                }
                _ => Expr::Operator(Operator::Index, args),
            },
            Kind::Operator(Operator::In) if self.can_list(&args[1..]) => {
                let choices = choices(args[1..].iter().filter_map(Expr::constant), true);
                Expr::OneOf(Box::new(args.swap_remove(0)), choices)
            }
            Kind::Operator(operator) => Expr::Operator(*operator, args),
            Kind::Object(names) => {
                self.check_unique(names, |at| written.args[at].at)?;
                Expr::Object(names.clone(), args)
            }
            Kind::Call(name) => self.call(written, name, args)?,
            Kind::Udf(name) => {
                self.udfs.insert(name.clone());
                if self.udfs.len() > UDFS_MAX {
                    return Err(
                        self.error(at, format_args!("a query can call at most {UDFS_MAX} user-defined functions"))
                    );
                }
                Expr::Udf(name.clone(), args)
            }
            Kind::Subquery(..) | Kind::Placeholder => return Err(self.error(at, "expected a plain expression")),
        };
        Ok(self.folded(expr))
    }

    fn member(&mut self, base: Expr, name: &Arc<str>) -> Result<Expr> {
        let properties = &self.settings.computed_properties;
        let Some(property) = properties.iter().find(|own| *own.name == **name && base == Expr::Variable(ITEM)) else {
            return Ok(Expr::Member(Box::new(base), name.clone()));
        };
        if !self.computed.contains_key(name) {
            self.computed.insert(name.clone(), Arc::new(bind_computed(property)?));
        }
        Ok(Expr::Computed(name.clone(), self.computed[name].clone()))
    }

    fn call(&mut self, written: &syntax::Expr, name: &str, mut args: Vec<Expr>) -> Result<Expr> {
        let (at, name) = (written.at, name.to_ascii_uppercase());
        if aggregate_of(written).is_some() {
            return Err(self.error(
                at,
                format_args!("the aggregate {name} can stand only in a select list, and not inside another"),
            ));
        }
        if let Some((_, remark)) = REFUSED.iter().find(|(refused, _)| *refused == name) {
            return Err(at.error(self.text, "Not supported", format_args!("{name}, {remark}")));
        }
        let Some(function) = functions::named(&name) else {
            return Err(self.error(at, format_args!("'{name}' is not a recognized built-in function name")));
        };
        if !(function.arguments_min..=function.arguments_max).contains(&args.len()) {
            return Err(self.error(at, format_args!("the {name} function requires {}", function.arity())));
        }
        Ok(match (function.name, &args[..]) {
            ("IIF", _) => Expr::Operator(Operator::Conditional, args),
            ("ARRAY_CONTAINS", [Expr::Constant(Value::Array(elements)), _])
            | ("ARRAY_CONTAINS", [Expr::Constant(Value::Array(elements)), _, Expr::Constant(Value::Bool(false))])
                if self.can_list(&args[..1]) =>
            {
                let choices = choices(elements.iter(), false);
                Expr::OneOf(Box::new(args.swap_remove(1)), choices)
            }
            (vector::NAME, _) => {
                let measure = measure::choose(&args, self.settings).map_err(|why| self.error(at, why))?;
                args.truncate(2);
                args.push(Expr::Constant(measure.into()));
                Expr::Call(function, args)
            }
            _ => Expr::Call(function, args),
        })
    }

    /// Whether these are constants, and there is room left to make a set of them.
    fn can_list(&mut self, exprs: &[Expr]) -> bool {
        let weight: Option<usize> = exprs.iter().map(|expr| expr.constant().map(Value::weight)).sum();
        self.listed_bytes += weight.unwrap_or(0);
        weight.is_some() && self.listed_bytes <= LISTED_BYTES_MAX
    }

    /// An expression that fails, or that costs too much, is left as it is: it may never be reached.
    fn folded(&mut self, expr: Expr) -> Expr {
        let is_repeatable = match &expr {
            Expr::Call(function, _) => match function.body {
                Body::Clock(_) => self.has_clock,
                Body::Random => false,
                _ => true,
            },
            Expr::Member(..) | Expr::Operator(..) | Expr::Object(..) | Expr::OneOf(..) => true,
            _ => false,
        };
        if is_repeatable && expr.children().iter().all(|child| child.constant().is_some()) {
            return self.folder.eval(&expr).map_or(expr, Expr::Constant);
        }
        expr
    }
}

fn choices<'v>(values: impl Iterator<Item = &'v Value>, compares_types: bool) -> Arc<Choices> {
    let mut choices = Choices { by_key: Default::default(), types: Vec::new() };
    for value in values {
        if compares_types && !choices.types.iter().any(|own| own.has_type_of(value)) {
            choices.types.push(value.clone());
        }
        if value.is_defined() && !value.as_f64().is_some_and(f64::is_nan) {
            choices.by_key.insert(key::of(value), value.clone());
        }
    }
    Arc::new(choices)
}
