//! Tests of a value's type, and conversions between values and text.

use orrery_model::Rid;

use super::definition::Body::{Linear, Quick};
use super::definition::{Function, function};
use crate::json;
use crate::value::Value;

pub static ALL: &[Function] = &[
    function("IS_DEFINED", 1, 1, Quick(|args| Some(args[0].is_defined().into()))),
    function("IS_ARRAY", 1, 1, Quick(|args| Some(args[0].as_array().is_some().into()))),
    function("IS_BOOL", 1, 1, Quick(|args| Some(args[0].as_bool().is_some().into()))),
    function("IS_FINITE_NUMBER", 1, 1, Quick(|args| Some(args[0].as_f64().is_some_and(f64::is_finite).into()))),
    function("IS_INTEGER", 1, 1, Quick(|args| Some(args[0].as_i64().is_some().into()))),
    function("IS_NULL", 1, 1, Quick(|args| Some(matches!(args[0], Value::Null).into()))),
    function("IS_NUMBER", 1, 1, Quick(|args| Some(args[0].as_f64().is_some().into()))),
    function("IS_OBJECT", 1, 1, Quick(|args| Some(args[0].as_object().is_some().into()))),
    function("IS_PRIMITIVE", 1, 1, Quick(|args| Some((args[0].is_defined() && !args[0].is_nested()).into()))),
    function("IS_STRING", 1, 1, Quick(|args| Some(args[0].as_str().is_some().into()))),
    function("IIF", 3, 3, Quick(|args| Some(args[if args[0].is_true() { 1 } else { 2 }].clone()))),
    function("STRINGTOARRAY", 1, 1, Linear(|args| parsed(args).filter(|value| value.as_array().is_some()))),
    function("STRINGTOBOOLEAN", 1, 1, Linear(|args| parsed(args).filter(|value| value.as_bool().is_some()))),
    function("STRINGTONULL", 1, 1, Linear(|args| parsed(args).filter(|value| matches!(value, Value::Null)))),
    function("STRINGTONUMBER", 1, 1, Linear(|args| parsed(args).filter(|value| value.as_f64().is_some()))),
    function("STRINGTOOBJECT", 1, 1, Linear(|args| parsed(args).filter(|value| value.as_object().is_some()))),
    function("TOSTRING", 1, 1, Linear(to_string)),
    function("DOCUMENTID", 1, 1, Linear(document_id)),
];

fn parsed(args: &[Value]) -> Option<Value> {
    json::parse(args[0].as_str()?.as_bytes()).ok()
}

fn to_string(args: &[Value]) -> Option<Value> {
    match &args[0] {
        text @ Value::String(_) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string().into()),
        other => json::text(other).ok()?.map(Value::from),
    }
}

fn document_id(args: &[Value]) -> Option<Value> {
    let Rid::Child(.., serial) = Rid::parse(args[0].member("_rid")?.as_str()?)? else { return None };
    Some(Value::Number(serial.into()))
}
