//! What a built-in function is, and what its body has to work with.

use crate::Result;
use crate::budget::Budget;
use crate::clock::Clock;
use crate::pattern::Patterns;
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
    Metered(fn(&mut Context, &[Value]) -> Result<Value>),
    Clock(fn(Clock, &[Value]) -> Option<Value>),
    Random,
}

/// The part of an evaluation that a metered body sees.
pub struct Context {
    pub budget: Budget,
    pub patterns: Patterns,
    /// Whether spatial functions measure on a plane.
    pub is_planar: bool,
}

impl Context {
    pub fn new(is_planar: bool) -> Context {
        Context { budget: Budget::default(), patterns: Patterns::default(), is_planar }
    }
}

/// Any number, of arguments or of matches.
pub const MANY: usize = usize::MAX;

pub const fn function(name: &'static str, arguments_min: usize, arguments_max: usize, body: Body) -> Function {
    Function { name, arguments_min, arguments_max, body }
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
pub fn optional<'v, T>(args: &'v [Value], at: usize, default: T, read: impl Fn(&'v Value) -> Option<T>) -> Option<T> {
    args.get(at).map_or(Some(default), read)
}

/// A position or length: the whole part of a number.
pub fn whole(value: &Value) -> Option<i64> {
    value.as_f64().filter(|number| !number.is_nan()).map(|number| number as i64)
}

/// A position or length, where one below zero counts as zero.
pub fn count(value: &Value) -> Option<usize> {
    whole(value).map(|number| usize::try_from(number).unwrap_or(0))
}
