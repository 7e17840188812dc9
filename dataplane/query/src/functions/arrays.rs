//! Functions of arrays, and of arrays taken as sets.

use std::collections::BTreeSet;

use super::definition::Body::{Linear, Metered, Quick};
use super::definition::{Context, Function, MANY, count, function, optional, whole};
use crate::Result;
use crate::aggregate::{Accumulator, Aggregate};
use crate::operators;
use crate::value::Value;
use crate::value::key;

pub static ALL: &[Function] = &[
    function("ARRAY_CONTAINS", 2, 3, Metered(contains)),
    function("ARRAY_CONTAINS_ALL", 1, MANY, Linear(|args| operators::all(each_contained(args)?).map(Value::from))),
    function("ARRAY_CONTAINS_ANY", 1, MANY, Linear(|args| operators::any(each_contained(args)?).map(Value::from))),
    function("ARRAY_CONCAT", 2, MANY, Linear(concat)),
    function("ARRAY_LENGTH", 1, 1, Quick(|args| Some(args[0].as_array()?.len().into()))),
    function("ARRAY_SLICE", 2, 3, Linear(slice)),
    function("ARRAY_AVG", 1, 1, Linear(|args| Some(Accumulator::of(Aggregate::Average, args[0].as_array()?)))),
    function("ARRAY_MAX", 1, 1, Linear(|args| Some(Accumulator::of(Aggregate::Max, args[0].as_array()?)))),
    function("ARRAY_MIN", 1, 1, Linear(|args| Some(Accumulator::of(Aggregate::Min, args[0].as_array()?)))),
    function("ARRAY_SUM", 1, 1, Linear(|args| Some(Accumulator::of(Aggregate::Sum, args[0].as_array()?)))),
    function("ARRAY_MEDIAN", 1, 1, Linear(median)),
    function("CHOOSE", 2, MANY, Quick(|args| args.get(count(&args[0]).filter(|at| *at > 0)?).cloned())),
    function("OBJECTTOARRAY", 1, 3, Linear(object_to_array)),
    function("SETDIFFERENCE", 2, 2, Linear(|args| select(&args[0], &args[1], false))),
    function("SETINTERSECT", 2, 2, Linear(|args| select(&args[1], &args[0], true))),
    function("SETUNION", 2, 2, Linear(|args| select(&concat(args)?, &Value::array([]), false))),
    function("SETEQUAL", 2, 2, Linear(|args| Some((keys(&args[0])? == keys(&args[1])?).into()))),
];

fn keys(array: &Value) -> Option<BTreeSet<Vec<u8>>> {
    Some(array.as_array()?.iter().map(key::of).collect())
}

fn contains(context: &mut Context, args: &[Value]) -> Result<Value> {
    let wanted = &args[1];
    Ok(match (args[0].as_array().filter(|_| wanted.is_defined()), optional(args, 2, false, Value::as_bool)) {
        (Some(elements), Some(false)) => elements.contains(wanted).into(),
        (Some(elements), Some(true)) => {
            context.budget.spend_on_reading(args[0].weight() * (wanted.weight() / 256))?;
            elements.iter().any(|element| includes(element, wanted)).into()
        }
        _ => Value::Undefined,
    })
}

/// Equality, except that an object may have more members than its counterpart in `part`.
fn includes(value: &Value, part: &Value) -> bool {
    match (value, part) {
        (Value::Object(_), Value::Object(members)) => {
            members.iter().all(|(name, part)| value.member(name).is_some_and(|own| includes(own, part)))
        }
        (Value::Array(own), Value::Array(parts)) => {
            own.len() == parts.len() && own.iter().zip(parts.iter()).all(|(own, part)| includes(own, part))
        }
        _ => value == part,
    }
}

fn each_contained(args: &[Value]) -> Option<impl Iterator<Item = Option<bool>>> {
    let elements = keys(&args[0])?;
    Some(args[1..].iter().map(move |wanted| wanted.is_defined().then(|| elements.contains(&key::of(wanted)))))
}

fn concat(args: &[Value]) -> Option<Value> {
    let arrays: Vec<&[Value]> = args.iter().map(Value::as_array).collect::<Option<_>>()?;
    Some(Value::array(arrays.into_iter().flatten().cloned()))
}

/// A start below zero counts from the end.
fn slice(args: &[Value]) -> Option<Value> {
    let (elements, start) = (args[0].as_array()?, whole(&args[1])?);
    let start = usize::try_from(start).unwrap_or(elements.len().saturating_sub(start.unsigned_abs() as usize));
    Some(Value::array(elements.iter().skip(start).take(optional(args, 2, usize::MAX, count)?).cloned()))
}

fn median(args: &[Value]) -> Option<Value> {
    let mut numbers: Vec<f64> = args[0].as_array()?.iter().map(Value::as_f64).collect::<Option<_>>()?;
    numbers.sort_unstable_by(f64::total_cmp);
    let upper = *numbers.get(numbers.len() / 2)?;
    Some(f64::midpoint(numbers[(numbers.len() - 1) / 2], upper).into())
}

fn object_to_array(args: &[Value]) -> Option<Value> {
    let label =
        |at, default: &str| optional(args, at, default.into(), |label| label.as_str().map(std::sync::Arc::<str>::from));
    let (name_label, value_label) = (label(1, "k")?, label(2, "v")?);
    let pair = |(name, value): &crate::value::Member| {
        Value::object([(name_label.clone(), Value::String(name.clone())), (value_label.clone(), value.clone())])
    };
    let members = args[0].as_object().filter(|_| name_label != value_label)?;
    Some(Value::array(members.iter().map(pair)))
}

/// The elements that are, or are not, in `other`: each once, in the order in which they first appear.
fn select(array: &Value, other: &Value, is_in_other: bool) -> Option<Value> {
    let (other, mut seen) = (keys(other)?, BTreeSet::new());
    let is_selected = |element: &&Value| {
        let key = key::of(element);
        other.contains(&key) == is_in_other && seen.insert(key)
    };
    Some(Value::array(array.as_array()?.iter().filter(is_selected).cloned()))
}
