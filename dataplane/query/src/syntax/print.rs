//! The text of a tree, for the rewritten queries of a plan. It parses back to the same tree.

use std::fmt::{Display, Formatter, Result};

use super::parser::{INFIX, PREFIX};
use super::tree::{Expr, Kind, Operator, Query, Selection, Source, SubqueryKind};
use crate::value::Value;

const FILTER_PLACEHOLDER: &str = "{documentdb-formattableorderbyquery-filter}";

fn list<T>(
    f: &mut Formatter<'_>,
    items: &[T],
    separator: &str,
    show: impl Fn(&mut Formatter<'_>, &T) -> Result,
) -> Result {
    items.iter().enumerate().try_for_each(|(at, item)| {
        f.write_str(if at == 0 { "" } else { separator })?;
        show(f, item)
    })
}

fn enclosed(f: &mut Formatter<'_>, opening: &str, items: &[Expr], separator: &str, closing: &str) -> Result {
    f.write_str(opening)?;
    list(f, items, separator, |f, item| item.fmt(f))?;
    f.write_str(closing)
}

/// Clients replace the placeholder wherever it stands, so a user's string must not spell it.
fn string(f: &mut Formatter<'_>, text: &str) -> Result {
    let quoted = serde_json::Value::from(text).to_string();
    f.write_str(&quoted.replace(FILTER_PLACEHOLDER, &FILTER_PLACEHOLDER.replace('{', "\\u007B")))
}

impl Display for Query {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(if self.distinct { "SELECT DISTINCT " } else { "SELECT " })?;
        if let Some(top) = &self.top {
            write!(f, "TOP {top} ")?;
        }
        match &self.selection {
            Selection::Star(_) => f.write_str("*")?,
            Selection::Value(expr) => write!(f, "VALUE {expr}")?,
            Selection::List(columns) => list(f, columns, ", ", |f, (expr, alias)| match alias {
                Some(alias) => write!(f, "{expr} AS {alias}"),
                None => expr.fmt(f),
            })?,
        }
        if !self.sources.is_empty() {
            f.write_str("\nFROM ")?;
            list(f, &self.sources, "\nJOIN ", |f, source| source.fmt(f))?;
        }
        if let Some(filter) = &self.filter {
            write!(f, "\nWHERE {filter}")?;
        }
        if !self.group_by.is_empty() {
            enclosed(f, "\nGROUP BY ", &self.group_by, ", ", "")?;
        }
        if !self.order_by.is_empty() {
            f.write_str("\nORDER BY ")?;
            list(f, &self.order_by, ", ", |f, key| {
                let direction = key.descending.map_or("", |descending| if descending { " DESC" } else { " ASC" });
                write!(f, "{}{direction}", key.expr)
            })?;
        }
        match &self.offset_limit {
            Some((offset, limit)) => write!(f, "\nOFFSET {offset} LIMIT {limit}"),
            None => Ok(()),
        }
    }
}

impl Display for Source {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match &self.alias {
            Some(alias) if self.elements => write!(f, "{alias} IN {}", self.from),
            Some(alias) => write!(f, "{} AS {alias}", self.from),
            None => self.from.fmt(f),
        }
    }
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let args = &self.args[..];
        match &self.kind {
            Kind::Literal(value) => literal(f, value),
            Kind::Parameter(name) | Kind::Name(name) => f.write_str(name),
            Kind::Member(name) if matches!(args[0].kind, Kind::Literal(_)) => write!(f, "({}).{name}", args[0]),
            Kind::Member(name) => write!(f, "{}.{name}", args[0]),
            Kind::Operator(operator) => operation(f, *operator, args),
            Kind::Object(names) => {
                f.write_str("{")?;
                list(f, &names.iter().zip(args).collect::<Vec<_>>(), ", ", |f, (name, value)| {
                    string(f, name)?;
                    write!(f, ": {value}")
                })?;
                f.write_str("}")
            }
            Kind::Call(name) => enclosed(f, &format!("{name}("), args, ", ", ")"),
            Kind::Udf(name) => enclosed(f, &format!("udf.{name}("), args, ", ", ")"),
            Kind::Subquery(SubqueryKind::Scalar, query) => write!(f, "({query})"),
            Kind::Subquery(SubqueryKind::Exists, query) => write!(f, "EXISTS({query})"),
            Kind::Subquery(SubqueryKind::Array, query) => write!(f, "ARRAY({query})"),
            Kind::Placeholder => write!(f, "({FILTER_PLACEHOLDER})"),
        }
    }
}

/// The parser makes only scalar literals.
fn literal(f: &mut Formatter<'_>, value: &Value) -> Result {
    match value {
        Value::String(text) => string(f, text),
        // Digits alone would be read as a 64-bit integer, which need not be this double.
        Value::Number(number) if number.as_i64().is_some_and(|whole| *number != whole.into()) => {
            write!(f, "{number}.0")
        }
        Value::Number(number) => number.fmt(f),
        Value::Bool(value) => value.fmt(f),
        Value::Null => f.write_str("null"),
        _ => f.write_str("undefined"),
    }
}

fn operation(f: &mut Formatter<'_>, operator: Operator, args: &[Expr]) -> Result {
    let symbol = INFIX.iter().chain(&PREFIX).find(|(_, own, _)| *own == operator).map_or("", |(symbol, ..)| symbol);
    match (operator, args) {
        (Operator::Array, _) => enclosed(f, "[", args, ", ", "]"),
        (Operator::Index, [base, index]) => write!(f, "{base}[{index}]"),
        (Operator::Conditional, [test, yes, no]) => write!(f, "({test} ? {yes} : {no})"),
        (Operator::Between, [value, low, high]) => write!(f, "({value} BETWEEN {low} AND {high})"),
        (Operator::Like, [text, pattern, escape]) => write!(f, "({text} LIKE {pattern} ESCAPE {escape})"),
        (Operator::In, [value, choices @ ..]) => enclosed(f, &format!("({value} IN ("), choices, ", ", "))"),
        (_, [operand]) => write!(f, "({symbol} {operand})"),
        _ => enclosed(f, "(", args, &format!(" {symbol} "), ")"),
    }
}
