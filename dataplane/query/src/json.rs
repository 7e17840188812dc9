//! Between JSON text and values.

use std::collections::BTreeMap;
use std::fmt;
use std::io::Write;
use std::sync::Arc;

use orrery_model::Error;
use orrery_model::json::without_overflows;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::limits::VALUE_DEPTH_MAX;
use crate::value::{Member, Number, Value};
use crate::{Result, hash};

/// With more names than this, too many would share a bit of a small filter, and sorting them is quicker.
const FILTERED_NAMES_MAX: usize = 96;

/// Runs a seed over a whole text. The seed must bound the depth, since items may nest deeper than serde allows.
pub fn read<'de, Seed: DeserializeSeed<'de>>(text: &'de [u8], seed: Seed) -> serde_json::Result<Seed::Value> {
    let mut reader = serde_json::Deserializer::from_slice(text);
    reader.disable_recursion_limit();
    let value = seed.deserialize(&mut reader)?;
    reader.end().map(|()| value)
}

/// For text from a user. Of two members with one name, the later stands.
pub fn parse(text: &[u8]) -> serde_json::Result<Value> {
    read(text, Reader { depth: 0, only: None })
}

/// For text that this database wrote. With `only`, reads just those properties of the outermost object. It
/// cannot stop at the first of each: an item is stored as it was written, and of two with one name the later counts.
/// A number beyond the range of doubles is null.
pub fn parse_stored(text: &[u8], only: Option<&[Arc<str>]>) -> Result<Value> {
    let reader = Reader { depth: 0, only };
    read(text, reader)
        .or_else(|error| read(without_overflows(text).ok_or(error)?.as_bytes(), reader))
        .map_err(|error| Error::internal(format!("Stored JSON is malformed: {error}.")))
}

/// [`parse_stored`] for an item. One that cannot be read at all has no properties, so that it fails no query of others.
pub fn parse_item(body: &[u8], only: Option<&[Arc<str>]>) -> Value {
    parse_stored(body, only).unwrap_or_else(|_| Value::object([]))
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    depth: usize,
    only: Option<&'a [Arc<str>]>,
}

impl Reader<'_> {
    fn inner<E: de::Error>(self) -> std::result::Result<Self, E> {
        if self.depth == VALUE_DEPTH_MAX {
            return Err(E::custom(format_args!("it nests deeper than {VALUE_DEPTH_MAX} levels")));
        }
        Ok(Reader { depth: self.depth + 1, only: None })
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> std::result::Result<Value, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> std::result::Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> std::result::Result<Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> std::result::Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> std::result::Result<Value, E> {
        Ok(Value::Number(Number::from(value)))
    }

    fn visit_f64<E>(self, value: f64) -> std::result::Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, text: &str) -> std::result::Result<Value, E> {
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> std::result::Result<Value, A::Error> {
        let (inner, mut elements) = (self.inner()?, Vec::new());
        while let Some(element) = access.next_element_seed(inner)? {
            elements.push(element);
        }
        Ok(Value::array(elements))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> std::result::Result<Value, A::Error> {
        let (inner, mut members) = (self.inner()?, Vec::new());
        let wanted = |name: &str| match self.only {
            Some(names) => names.binary_search_by(|own| (**own).cmp(name)).ok().map(|at| names[at].clone()),
            None => Some(name.into()),
        };
        while let Some(name) = access.next_key_seed(Name(&wanted))? {
            match name {
                Some(name) => members.push((name, access.next_value_seed(inner)?)),
                None => drop(access.next_value::<IgnoredAny>()?),
            }
        }
        let hashes = members.iter().map(|(name, _)| quick_hash(name));
        Ok(Value::object(if members.len() > 1 && has_repeats(hashes) { last_of_each_name(members) } else { members }))
    }
}

/// A collision costs only time.
fn quick_hash(name: &str) -> u64 {
    hash::mix(name.bytes().fold(0, |hash, byte| hash.rotate_left(7) ^ u64::from(byte)))
}

/// Of the hashes of an object's names. This runs for every object that is read, and nearly always finds none.
pub fn has_repeats(hashes: impl ExactSizeIterator<Item = u64> + Clone) -> bool {
    if hashes.len() > FILTERED_NAMES_MAX {
        let mut sorted: Vec<u64> = hashes.collect();
        sorted.sort_unstable();
        return sorted.windows(2).any(|pair| pair[0] == pair[1]);
    }
    let mut filter = [0_u64; 32];
    hashes.clone().enumerate().any(|(at, hash)| {
        let (word, bit) = (&mut filter[(hash >> 59) as usize], 1 << (hash % 64));
        let was_set = *word & bit != 0;
        *word |= bit;
        was_set && hashes.clone().take(at).any(|earlier| earlier == hash)
    })
}

/// Each in the place of the first, as in JavaScript.
#[cold]
fn last_of_each_name(members: Vec<Member>) -> Vec<Member> {
    let (mut places, mut kept) = (BTreeMap::new(), Vec::<Member>::new());
    for (name, value) in members {
        let place = *places.entry(name.clone()).or_insert(kept.len());
        match kept.get_mut(place) {
            Some(earlier) => earlier.1 = value,
            None => kept.push((name, value)),
        }
    }
    kept
}

/// Hands a member's name to a function without copying it.
pub struct Name<F>(pub F);

impl<'de, T, F: FnOnce(&str) -> T> DeserializeSeed<'de> for Name<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> std::result::Result<T, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<T, F: FnOnce(&str) -> T> Visitor<'_> for Name<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E>(self, name: &str) -> std::result::Result<T, E> {
        Ok(self.0(name))
    }
}

/// `None` for `undefined`.
pub fn text(value: &Value) -> Result<Option<String>> {
    if !value.is_defined() {
        return Ok(None);
    }
    let mut text = Vec::with_capacity(value.weight().min(1024));
    write(&mut text, value).map_err(|error| Error::bad_request(error.to_string()))?;
    Ok(Some(String::from_utf8(text).expect("JSON is written in UTF-8")))
}

fn write(text: &mut Vec<u8>, value: &Value) -> std::io::Result<()> {
    match value {
        Value::Undefined | Value::Null => text.extend(b"null"),
        Value::Bool(value) => write!(text, "{value}")?,
        Value::Number(number) if number.as_f64().is_finite() => write!(text, "{number}")?,
        Value::Number(number) => {
            return Err(std::io::Error::other(format!(
                "The query produced {number}, which JSON cannot hold. Guard the expression with IS_FINITE_NUMBER."
            )));
        }
        Value::String(string) => serde_json::to_writer(&mut *text, &**string)?,
        Value::Array(elements) => {
            text.push(b'[');
            for (at, element) in elements.iter().enumerate() {
                text.extend((at > 0).then_some(b','));
                write(text, element)?;
            }
            text.push(b']');
        }
        Value::Object(members) => {
            text.push(b'{');
            for (at, (name, value)) in members.iter().enumerate() {
                text.extend((at > 0).then_some(b','));
                serde_json::to_writer(&mut *text, &**name)?;
                text.push(b':');
                write(text, value)?;
            }
            text.push(b'}');
        }
    }
    Ok(())
}
