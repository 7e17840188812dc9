//! The built-in functions. Given an argument of the wrong type, a function is undefined.

mod arrays;
mod dates;
mod matcher;
mod math;
pub mod patterns;
mod rewriting;
mod spatial;
mod strings;
mod types;
pub mod vector;
mod wide_classes;

use crate::Result;
use crate::bound::Expr;
use crate::eval::{Clock, Runtime};
use crate::value::Value;

pub struct Function {
    /// In upper case.
    pub name: &'static str,
    pub arguments_min: usize,
    pub arguments_max: usize,
    pub body: Body,
}

/// `None` is undefined. A body may index its arguments up to its function's minimum.
pub enum Body {
    /// Takes the same time whatever its arguments, and makes nothing large.
    Quick(fn(&[Value]) -> Option<Value>),
    /// Takes time and memory in proportion to its arguments.
    Linear(fn(&[Value]) -> Option<Value>),
    /// May take more, and accounts for that itself.
    Metered(fn(&mut Runtime<'_>, &[Value]) -> Result<Value>),
    Clock(fn(Clock, &[Value]) -> Option<Value>),
    Random,
}

/// For a function that takes any number of arguments.
const MANY: usize = usize::MAX;

const fn function(name: &'static str, arguments_min: usize, arguments_max: usize, body: Body) -> Function {
    Function { name, arguments_min, arguments_max, body }
}

pub fn named(name: &str) -> Option<&'static Function> {
    // The .NET SDK's LINQ provider writes this name.
    let name = if name == "_TRY_ARRAY_CONTAINS" { "ARRAY_CONTAINS" } else { name };
    let tables = [
        types::ALL,
        strings::ALL,
        arrays::ALL,
        math::ALL,
        dates::ALL,
        patterns::ALL,
        rewriting::ALL,
        spatial::ALL,
        vector::ALL,
    ];
    tables.into_iter().flatten().find(|function| function.name == name)
}

pub fn is_random(expr: &Expr) -> bool {
    matches!(expr, Expr::Call(Function { body: Body::Random, .. }, _))
}

impl Function {
    pub fn arity(&self) -> String {
        match (self.arguments_min, self.arguments_max) {
            (min, MANY) => format!("at least {min} argument(s)"),
            (min, max) if min == max => format!("{min} argument(s)"),
            (min, max) => format!("{min} to {max} argument(s)"),
        }
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Function) -> bool {
        self.name == other.name
    }
}

impl std::fmt::Debug for Function {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

/// An argument that may be left out.
fn optional<'v, T>(args: &'v [Value], at: usize, default: T, read: impl Fn(&'v Value) -> Option<T>) -> Option<T> {
    args.get(at).map_or(Some(default), read)
}

/// A position or length: the whole part of a number.
fn whole(value: &Value) -> Option<i64> {
    value.as_f64().filter(|number| !number.is_nan()).map(|number| number as i64)
}

/// A position or length, where one below zero counts as zero.
fn count(value: &Value) -> Option<usize> {
    whole(value).map(|number| usize::try_from(number).unwrap_or(0))
}
