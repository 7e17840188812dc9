//! Evaluates bound expressions, counting the work.

mod select;

use orrery_model::Error;

use crate::bound::{Choices, Expr};
use crate::budget::{Budget, check_string, check_weight, checked};
use crate::clock::Clock;
use crate::functions::{Body, Context, Function, like};
use crate::limits::UDF_STEPS;
use crate::syntax::Operator;
use crate::value::{Value, key};
use crate::{Result, json, operators};

/// Calls a user-defined function by name. Arguments and result are JSON, with `None` for undefined.
pub trait Udfs: Fn(&str, &[Option<String>]) -> Result<Option<String>> {}

impl<F: Fn(&str, &[Option<String>]) -> Result<Option<String>>> Udfs for F {}

pub fn no_udfs(name: &str, _: &[Option<String>]) -> Result<Option<String>> {
    Err(Error::bad_request(format!(
        "The user-defined function {name:?} cannot be used here: only in a query of items."
    )))
}

pub struct Runtime<'a> {
    pub variables: Vec<Value>,
    context: Context,
    clock: Clock,
    /// RAND draws from this. It differs from page to page, and a partition stirs each item's rid in.
    pub random: u64,
    udfs: &'a dyn Udfs,
}

impl<'a> Runtime<'a> {
    pub fn new(slot_count: usize, clock: Clock, is_planar: bool, udfs: &'a dyn Udfs) -> Runtime<'a> {
        let (variables, context) = (vec![Value::Undefined; slot_count], Context::new(is_planar));
        Runtime { variables, context, clock, random: clock.now.0, udfs }
    }

    pub fn budget(&mut self) -> &mut Budget {
        &mut self.context.budget
    }

    pub fn steps(&self) -> u64 {
        self.context.budget.spent()
    }

    pub fn eval(&mut self, expr: &Expr) -> Result<Value> {
        self.budget().spend(1)?;
        match expr {
            Expr::Constant(value) => Ok(value.clone()),
            Expr::Variable(slot) => Ok(self.variables[*slot].clone()),
            Expr::Member(base, name) => self.eval(base).and_then(|base| self.member(&base, name)),
            Expr::Operator(operator, args) => self.operation(*operator, args),
            Expr::Object(names, args) => {
                self.all(args).and_then(|values| checked(Value::object(names.iter().cloned().zip(values))))
            }
            Expr::Call(function, args) => self.all(args).and_then(|values| self.call(function, &values)),
            Expr::Udf(name, args) => self.all(args).and_then(|values| self.call_udf(name, &values)),
            Expr::Subquery(kind, select) => self.subquery(*kind, select),
            Expr::Computed(_, definition) => self.eval(definition),
            Expr::OneOf(value, choices) => self.eval(value).and_then(|value| self.one_of(&value, choices)),
        }
    }

    /// `None` for undefined.
    pub fn text(&mut self, value: &Value) -> Result<Option<String>> {
        self.budget().spend_on_writing(value.weight())?;
        json::text(value)
    }

    /// Adds the values to a key that is equal exactly for the same values.
    pub fn push_identity(&mut self, key: &mut Vec<u8>, exprs: &[Expr]) -> Result<()> {
        let start = key.len();
        for expr in exprs {
            let value = self.eval(expr)?;
            self.budget().spend_on_writing(value.weight())?;
            key::push(key, &value);
        }
        key::shorten(key, start);
        Ok(())
    }

    fn all(&mut self, args: &[Expr]) -> Result<Vec<Value>> {
        let mut values = Vec::with_capacity(args.len());
        for arg in args {
            values.push(self.eval(arg)?);
        }
        Ok(values)
    }

    fn member(&mut self, base: &Value, name: &str) -> Result<Value> {
        self.budget().spend(base.as_object().map_or(0, |members| members.len() as u64 / 8))?;
        Ok(base.member(name).cloned().unwrap_or_default())
    }

    /// The operators that may leave an operand unevaluated.
    fn operation(&mut self, operator: Operator, args: &[Expr]) -> Result<Value> {
        match (operator, args) {
            (Operator::And | Operator::Or, _) => {
                let decisive = operator == Operator::Or;
                let mut outcome = Some(!decisive);
                for arg in args {
                    match self.eval(arg)?.as_bool() {
                        Some(truth) if truth == decisive => return Ok(decisive.into()),
                        Some(_) => {}
                        None => outcome = None,
                    }
                }
                Ok(outcome.into())
            }
            (Operator::Conditional, [test, yes, no]) => {
                let chosen = if self.eval(test)?.is_true() { yes } else { no };
                self.eval(chosen)
            }
            (Operator::Coalesce, [first, second]) => match self.eval(first)? {
                Value::Undefined => self.eval(second),
                value => Ok(value),
            },
            (_, [left, right]) => {
                let values = [self.eval(left)?, self.eval(right)?];
                self.strict(operator, &values)
            }
            _ => self.all(args).and_then(|values| self.strict(operator, &values)),
        }
    }

    fn strict(&mut self, operator: Operator, values: &[Value]) -> Result<Value> {
        match (operator, values) {
            (Operator::Array, _) => checked(Value::array(values.iter().cloned())),
            (Operator::Index, [base, Value::String(name)]) => self.member(base, name),
            (Operator::Index, [base, index]) => Ok(operators::element(base, index).cloned().unwrap_or_default()),
            (Operator::Like, _) => like(&mut self.context, values),
            _ => {
                self.budget().spend_on_reading(weight_of(values))?;
                checked(operators::apply(operator, values).unwrap_or_default())
            }
        }
    }

    fn one_of(&mut self, value: &Value, choices: &Choices) -> Result<Value> {
        self.budget().spend_on_reading(value.weight() + 64)?;
        if choices.by_key.contains_key(&key::of(value)) {
            return Ok(true.into());
        }
        let is_decided = value.is_defined() && choices.types.iter().all(|own| operators::can_equate(own, value));
        Ok(is_decided.then_some(false).into())
    }

    fn call(&mut self, function: &Function, args: &[Value]) -> Result<Value> {
        if !matches!(function.body, Body::Quick(_)) {
            check_weight(weight_of(args))?;
            self.budget().spend_on_reading(weight_of(args))?;
        }
        let value = match function.body {
            Body::Quick(body) => return Ok(body(args).unwrap_or_default()),
            Body::Linear(body) => body(args).unwrap_or_default(),
            Body::Metered(body) => body(&mut self.context, args)?,
            Body::Clock(body) => body(self.clock, args).unwrap_or_default(),
            Body::Random => {
                self.random = self.random.wrapping_add(0x9E37_79B9_7F4A_7C15);
                ((crate::hash::mix(self.random) >> 11) as f64 / (1_u64 << 53) as f64).into()
            }
        };
        self.budget().spend_on_writing(value.weight())?;
        checked(value)
    }

    /// As on Azure, a function that is given an undefined argument is not called.
    fn call_udf(&mut self, name: &str, args: &[Value]) -> Result<Value> {
        if !args.iter().all(Value::is_defined) {
            return Ok(Value::Undefined);
        }
        check_weight(weight_of(args))?;
        self.budget().spend(UDF_STEPS)?;
        let texts = args.iter().map(|arg| self.text(arg)).collect::<Result<Vec<_>>>()?;
        let Some(result) = (self.udfs)(name, &texts)? else { return Ok(Value::Undefined) };
        check_string(result.len())?;
        self.budget().spend_on_writing(result.len())?;
        json::parse(result.as_bytes())
            .map_err(|error| Error::bad_request(format!("The result of the function {name:?} is invalid: {error}.")))
    }
}

fn weight_of(values: &[Value]) -> usize {
    values.iter().map(Value::weight).fold(0, usize::saturating_add)
}
