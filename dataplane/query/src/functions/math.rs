//! Arithmetic in doubles and, for the functions whose names start with INT, in 64-bit integers.

use super::definition::Body::{Quick, Random};
use super::definition::{Function, function, optional};
use crate::value::Value;

pub static ALL: &[Function] = &[
    function("ABS", 1, 1, Quick(|args| unary(args, f64::abs))),
    function("ACOS", 1, 1, Quick(|args| unary(args, f64::acos))),
    function("ASIN", 1, 1, Quick(|args| unary(args, f64::asin))),
    function("ATAN", 1, 1, Quick(|args| unary(args, f64::atan))),
    function("ATN2", 2, 2, Quick(|args| binary(args, f64::atan2))),
    function("CEILING", 1, 1, Quick(|args| unary(args, f64::ceil))),
    function("COS", 1, 1, Quick(|args| unary(args, f64::cos))),
    function("COT", 1, 1, Quick(|args| unary(args, |angle| angle.tan().recip()))),
    function("DEGREES", 1, 1, Quick(|args| unary(args, f64::to_degrees))),
    function("EXP", 1, 1, Quick(|args| unary(args, f64::exp))),
    function("FLOOR", 1, 1, Quick(|args| unary(args, f64::floor))),
    function("LOG", 1, 2, Quick(|args| if args.len() == 1 { unary(args, f64::ln) } else { binary(args, f64::log) })),
    function("LOG10", 1, 1, Quick(|args| unary(args, f64::log10))),
    function("NUMBERBIN", 1, 2, Quick(bin)),
    function("PI", 0, 0, Quick(|_| Some(std::f64::consts::PI.into()))),
    function("POWER", 2, 2, Quick(|args| binary(args, f64::powf))),
    function("RADIANS", 1, 1, Quick(|args| unary(args, f64::to_radians))),
    function("RAND", 0, 0, Random),
    function("ROUND", 1, 2, Quick(round)),
    function("SIGN", 1, 1, Quick(|args| unary(args, |number| if number == 0.0 { 0.0 } else { number.signum() }))),
    function("SIN", 1, 1, Quick(|args| unary(args, f64::sin))),
    function("SQRT", 1, 1, Quick(|args| unary(args, f64::sqrt))),
    function("SQUARE", 1, 1, Quick(|args| unary(args, |number| number * number))),
    function("TAN", 1, 1, Quick(|args| unary(args, f64::tan))),
    function("TRUNC", 1, 1, Quick(|args| unary(args, f64::trunc))),
    function("INTADD", 2, 2, Quick(|args| integers(args, i64::checked_add))),
    function("INTSUB", 2, 2, Quick(|args| integers(args, i64::checked_sub))),
    function("INTMUL", 2, 2, Quick(|args| integers(args, i64::checked_mul))),
    function("INTDIV", 2, 2, Quick(|args| integers(args, i64::checked_div))),
    function("INTMOD", 2, 2, Quick(|args| integers(args, i64::checked_rem))),
    function("INTBITAND", 2, 2, Quick(|args| integers(args, |left, right| Some(left & right)))),
    function("INTBITOR", 2, 2, Quick(|args| integers(args, |left, right| Some(left | right)))),
    function("INTBITXOR", 2, 2, Quick(|args| integers(args, |left, right| Some(left ^ right)))),
    function("INTBITNOT", 1, 1, Quick(|args| Some((!args[0].as_i64()?).into()))),
    function("INTBITLEFTSHIFT", 2, 2, Quick(|args| integers(args, |bits, by| bits.checked_shl(by.try_into().ok()?)))),
    function("INTBITRIGHTSHIFT", 2, 2, Quick(|args| integers(args, |bits, by| bits.checked_shr(by.try_into().ok()?)))),
];

fn unary(args: &[Value], operation: fn(f64) -> f64) -> Option<Value> {
    Some(operation(args[0].as_f64()?).into())
}

fn binary(args: &[Value], operation: fn(f64, f64) -> f64) -> Option<Value> {
    Some(operation(args[0].as_f64()?, args[1].as_f64()?).into())
}

fn integers(args: &[Value], operation: fn(i64, i64) -> Option<i64>) -> Option<Value> {
    operation(args[0].as_i64()?, args[1].as_i64()?).map(Value::from)
}

fn bin(args: &[Value]) -> Option<Value> {
    let (number, size) = (args[0].as_f64()?, optional(args, 1, 1.0, Value::as_f64).filter(|size| *size != 0.0)?);
    // Dividing by ten gives 37.7, where multiplying by a tenth gives 37.700000000000003.
    let (bins, per_unit) = ((number / size).floor(), size.recip());
    Some(if per_unit.fract() == 0.0 { bins / per_unit } else { bins * size }.into())
}

fn round(args: &[Value]) -> Option<Value> {
    let (number, digits) = (args[0].as_f64()?, optional(args, 1, 0, Value::as_i64)?.clamp(-308, 308) as i32);
    let scale = 10_f64.powi(digits.abs());
    let rounded = if digits < 0 { (number / scale).round() * scale } else { (number * scale).round() / scale };
    Some(if rounded.is_finite() { rounded } else { number }.into())
}
