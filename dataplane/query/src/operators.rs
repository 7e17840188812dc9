//! The operators that evaluate all their operands. `None` is undefined.

use crate::syntax::{Arithmetic, Comparison, Operator};
use crate::value::Value;

pub fn apply(operator: Operator, values: &[Value]) -> Option<Value> {
    Some(match (operator, values) {
        (Operator::Not, [value]) => (!value.as_bool()?).into(),
        (Operator::Negate, [Value::Number(number)]) => Value::Number(number.negated()),
        (Operator::Plus, [number @ Value::Number(_)]) => number.clone(),
        (Operator::BitNot, [value]) => f64::from(!to_i32(value.as_f64()?)).into(),
        (Operator::Compare(comparison), [left, right]) => compare(comparison, left, right)?.into(),
        (Operator::Arithmetic(arithmetic), [left, right]) => {
            calculate(arithmetic, left.as_f64()?, right.as_f64()?).into()
        }
        (Operator::Concatenate, [left, right]) => [left.as_str()?, right.as_str()?].concat().into(),
        (Operator::Between, [value, low, high]) => {
            (compare(Comparison::GreaterOrEqual, value, low)? & compare(Comparison::LessOrEqual, value, high)?).into()
        }
        (Operator::In, [value, choices @ ..]) => any(choices.iter().map(|choice| equal(value, choice)))?.into(),
        _ => return None,
    })
}

/// OR in three-valued logic.
pub fn any(truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let mut outcome = Some(false);
    for truth in truths {
        match truth {
            Some(true) => return truth,
            Some(false) => {}
            None => outcome = None,
        }
    }
    outcome
}

/// AND in three-valued logic.
pub fn all(truths: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    any(truths.map(|truth| truth.map(|truth| !truth))).map(|truth| !truth)
}

pub fn element<'v>(array: &'v Value, index: &Value) -> Option<&'v Value> {
    array.as_array()?.get(usize::try_from(index.as_i64()?).ok()?)
}

/// Values of different types are neither equal nor unequal, but for null: LINQ and hand-written queries alike rely on
/// `x != null` being true of every other value.
pub fn can_equate(left: &Value, right: &Value) -> bool {
    let is_null = |value| matches!(value, &Value::Null);
    left.is_defined() && right.is_defined() && (left.has_type_of(right) || is_null(left) || is_null(right))
}

fn equal(left: &Value, right: &Value) -> Option<bool> {
    can_equate(left, right).then(|| left == right)
}

fn compare(comparison: Comparison, left: &Value, right: &Value) -> Option<bool> {
    Some(match comparison {
        Comparison::Equal => equal(left, right)?,
        Comparison::NotEqual => !equal(left, right)?,
        Comparison::Less => left.compare(right)?.is_lt(),
        Comparison::LessOrEqual => left.compare(right)?.is_le(),
        Comparison::Greater => left.compare(right)?.is_gt(),
        Comparison::GreaterOrEqual => left.compare(right)?.is_ge(),
    })
}

fn calculate(arithmetic: Arithmetic, left: f64, right: f64) -> f64 {
    match arithmetic {
        Arithmetic::Add => left + right,
        Arithmetic::Subtract => left - right,
        Arithmetic::Multiply => left * right,
        Arithmetic::Divide => left / right,
        Arithmetic::Remainder => left % right,
        Arithmetic::BitAnd => (to_i32(left) & to_i32(right)).into(),
        Arithmetic::BitOr => (to_i32(left) | to_i32(right)).into(),
        Arithmetic::BitXor => (to_i32(left) ^ to_i32(right)).into(),
        Arithmetic::ShiftLeft => to_i32(left).wrapping_shl(to_i32(right) as u32).into(),
        Arithmetic::ShiftRight => to_i32(left).wrapping_shr(to_i32(right) as u32).into(),
        Arithmetic::ShiftRightUnsigned => (to_i32(left) as u32).wrapping_shr(to_i32(right) as u32).into(),
    }
}

/// Bitwise operators see the low 32 bits of a number's whole part, as JavaScript's do.
fn to_i32(number: f64) -> i32 {
    number.trunc().rem_euclid(4_294_967_296.0) as u32 as i32
}
