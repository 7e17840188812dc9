//! The values that expressions work on: JSON, and `undefined`.
//!
//! Arrays and objects are shared and know their own weight and depth, so that a query which doubles a value again and
//! again is stopped before anything walks the result.

pub mod key;

use std::cmp::Ordering;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Undefined,
    Null,
    Bool(bool),
    Number(Number),
    String(Arc<str>),
    /// Holds no `Undefined`.
    Array(Arc<Nested<Value>>),
    /// Holds no `Undefined`, and no name twice.
    Object(Arc<Nested<Member>>),
}

pub type Member = (Arc<str>, Value);

#[derive(Debug)]
pub struct Nested<T> {
    entries: Vec<T>,
    weight: usize,
    depth: usize,
}

impl<T> Deref for Nested<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.entries
    }
}

const SCALAR_WEIGHT: usize = 16;

impl Value {
    /// Leaves out undefined elements.
    pub fn array(elements: impl IntoIterator<Item = Value>) -> Value {
        let entries: Vec<Value> = elements.into_iter().filter(Value::is_defined).collect();
        let weight = entries.iter().map(Value::weight).fold(SCALAR_WEIGHT, usize::saturating_add);
        let depth = 1 + entries.iter().map(Value::depth).max().unwrap_or(0);
        Value::Array(Arc::new(Nested { entries, weight, depth }))
    }

    /// Leaves out undefined members.
    pub fn object(members: impl IntoIterator<Item = Member>) -> Value {
        let entries: Vec<Member> = members.into_iter().filter(|(_, value)| value.is_defined()).collect();
        let weights = entries.iter().map(|(name, value)| value.weight().saturating_add(name.len()));
        let weight = weights.fold(SCALAR_WEIGHT, usize::saturating_add);
        let depth = 1 + entries.iter().map(|(_, value)| value.depth()).max().unwrap_or(0);
        Value::Object(Arc::new(Nested { entries, weight, depth }))
    }

    /// Roughly the bytes that it would take if nothing in it were shared.
    pub fn weight(&self) -> usize {
        match self {
            Value::String(text) => SCALAR_WEIGHT + text.len(),
            Value::Array(nested) => nested.weight,
            Value::Object(nested) => nested.weight,
            _ => SCALAR_WEIGHT,
        }
    }

    pub fn depth(&self) -> usize {
        match self {
            Value::Array(nested) => nested.depth,
            Value::Object(nested) => nested.depth,
            _ => 0,
        }
    }

    pub fn is_defined(&self) -> bool {
        !matches!(self, Value::Undefined)
    }

    pub fn is_true(&self) -> bool {
        matches!(self, Value::Bool(true))
    }

    pub fn is_nested(&self) -> bool {
        matches!(self, Value::Array(_) | Value::Object(_))
    }

    pub fn has_type_of(&self, other: &Value) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    pub fn as_bool(&self) -> Option<bool> {
        if let Value::Bool(value) = self { Some(*value) } else { None }
    }

    pub fn as_f64(&self) -> Option<f64> {
        if let Value::Number(number) = self { Some(number.as_f64()) } else { None }
    }

    /// Only for a whole number that fits.
    pub fn as_i64(&self) -> Option<i64> {
        if let Value::Number(number) = self { number.as_i64() } else { None }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Value::String(text) = self { Some(text) } else { None }
    }

    pub fn as_array(&self) -> Option<&[Value]> {
        if let Value::Array(elements) = self { Some(elements) } else { None }
    }

    pub fn as_object(&self) -> Option<&[Member]> {
        if let Value::Object(members) = self { Some(members) } else { None }
    }

    pub fn member(&self, name: &str) -> Option<&Value> {
        self.as_object()?.iter().rfind(|(own, _)| **own == *name).map(|(_, value)| value)
    }

    /// The order of `<`, which exists only between scalars of one type.
    pub fn compare(&self, other: &Value) -> Option<Ordering> {
        match (self, other) {
            (Value::Null, Value::Null) => Some(Ordering::Equal),
            (Value::Bool(left), Value::Bool(right)) => Some(left.cmp(right)),
            (Value::Number(left), Value::Number(right)) => left.compare(*right),
            (Value::String(left), Value::String(right)) => Some(left.cmp(right)),
            _ => None,
        }
    }

    /// The order of ORDER BY, MIN and MAX, which spans the types. Arrays tie with each other, and so do objects.
    pub fn rank(&self, other: &Value) -> Ordering {
        self.compare(other).unwrap_or_else(|| key::tag(self).cmp(&key::tag(other)))
    }
}

/// Sameness, as DISTINCT sees it: the order of an object's members does not count.
impl PartialEq for Value {
    fn eq(&self, other: &Value) -> bool {
        match (self, other) {
            (Value::Undefined, Value::Undefined) => true,
            (Value::Array(left), Value::Array(right)) if Arc::ptr_eq(left, right) => true,
            (Value::Object(left), Value::Object(right)) if Arc::ptr_eq(left, right) => true,
            (Value::Array(left), Value::Array(right)) => left.weight == right.weight && left.entries == right.entries,
            (Value::Object(left), Value::Object(right)) => {
                left.weight == right.weight && key::of(self) == key::of(other)
            }
            _ => self.compare(other) == Some(Ordering::Equal),
        }
    }
}

impl From<bool> for Value {
    fn from(value: bool) -> Value {
        Value::Bool(value)
    }
}

impl From<f64> for Value {
    fn from(value: f64) -> Value {
        Value::Number(Number::Float(value))
    }
}

impl From<i64> for Value {
    fn from(value: i64) -> Value {
        Value::Number(value.into())
    }
}

impl From<usize> for Value {
    fn from(value: usize) -> Value {
        (value as f64).into()
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Value {
        Value::String(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Value {
        Value::String(text.into())
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Value {
        value.map_or(Value::Undefined, Into::into)
    }
}

/// Arithmetic is in doubles, but a 64-bit integer that is only stored, compared and returned keeps every digit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    Float(f64),
    /// Beyond ±2^53.
    Wide(i64),
}

/// 2^63, the first double that no `i64` holds.
const I64_END: f64 = 9_223_372_036_854_775_808.0;

impl Number {
    /// The width of an [`ordinal`](Number::ordinal).
    pub const ORDINAL_BITS: u32 = 77;

    pub fn as_f64(self) -> f64 {
        match self {
            Number::Float(value) => value,
            Number::Wide(value) => value as f64,
        }
    }

    pub fn as_i64(self) -> Option<i64> {
        match self {
            Number::Float(value) => {
                (value.fract() == 0.0 && (-I64_END..I64_END).contains(&value)).then_some(value as i64)
            }
            Number::Wide(value) => Some(value),
        }
    }

    pub fn negated(self) -> Number {
        match self {
            Number::Wide(value) if value != i64::MIN => Number::Wide(-value),
            _ => Number::Float(-self.as_f64()),
        }
    }

    /// An integer that sorts as the number does: the nearest double that is not above it, and then what remains.
    /// Round numbers end in many zero bits.
    pub fn ordinal(self) -> u128 {
        const SIGN: u64 = 1 << 63;
        let (floor, remainder) = match self {
            Number::Float(value) if value.is_nan() => (f64::NAN.abs(), 0),
            Number::Float(value) => (value + 0.0, 0),
            Number::Wide(value) => {
                let (exact, nearest) = (i128::from(value), value as f64);
                let floor = if nearest as i128 > exact { nearest.next_down() } else { nearest };
                (floor, (exact - floor as i128) as u128)
            }
        };
        let bits = floor.to_bits();
        let ordered = if bits & SIGN == 0 { bits | SIGN } else { bits.wrapping_neg() };
        u128::from(ordered) << (Self::ORDINAL_BITS - u64::BITS) | remainder
    }

    fn compare(self, other: Number) -> Option<Ordering> {
        match self.as_f64().partial_cmp(&other.as_f64())? {
            Ordering::Equal => Some(self.ordinal().cmp(&other.ordinal())),
            order => Some(order),
        }
    }
}

impl From<i64> for Number {
    fn from(value: i64) -> Number {
        if value.unsigned_abs() <= 1 << 53 { Number::Float(value as f64) } else { Number::Wide(value) }
    }
}

impl From<u64> for Number {
    fn from(value: u64) -> Number {
        i64::try_from(value).map_or(Number::Float(value as f64), Number::from)
    }
}

/// The shortest text that reads back as the same number.
impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Number::Wide(value) => write!(f, "{value}"),
            Number::Float(value) if value.is_nan() => f.write_str("NaN"),
            Number::Float(value) if value.is_infinite() => {
                f.write_str(if value > 0.0 { "Infinity" } else { "-Infinity" })
            }
            Number::Float(0.0) => f.write_str("0"),
            Number::Float(value) if (1e-6..I64_END).contains(&value.abs()) => write!(f, "{value}"),
            Number::Float(value) if value.abs() < 1.0 => write!(f, "{value:e}"),
            Number::Float(value) => f.write_str(&format!("{value:e}").replace('e', "e+")),
        }
    }
}
