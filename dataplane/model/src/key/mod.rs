//! Partition keys: their values, taken from an item or a header, and the effective keys that they hash to.
//!
//! SDKs compute the same hashes to route queries and change feeds, so every byte that they see is fixed by them.

use std::borrow::Cow;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::substatus;
use crate::json::{self, Member};
use crate::request::Scope;
use crate::{Epk, EpkRange, Error};

pub const KEY_VALUE_BYTES_MAX: usize = 2048;
/// The length of a V2 hash, and so of each level of a hierarchical key.
const LEVEL_BYTES: usize = 16;
/// V1 ignores what follows this many UTF-16 units of a string.
const V1_STRING_UNITS: usize = 100;
/// A number, a marker and the start of a string.
const V1_BYTES_MAX: usize = 11 + 1 + V1_STRING_UNITS + 1;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionKeyDefinition {
    pub paths: Vec<String>,
    pub hash: KeyHash,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyHash {
    V1,
    #[default]
    V2,
    Hierarchical,
}

/// One level of a partition key.
#[derive(Clone, Debug, PartialEq)]
pub enum KeyValue<'a> {
    /// The property is missing, or is an object.
    Undefined,
    Null,
    Bool(bool),
    Number(f64),
    String(Cow<'a, str>),
}

impl<'a> KeyValue<'a> {
    pub fn from_json(value: Option<&'a Value>) -> Result<KeyValue<'a>, Error> {
        Ok(match value {
            None | Some(Value::Object(_)) => KeyValue::Undefined,
            Some(Value::Null) => KeyValue::Null,
            Some(Value::Bool(value)) => KeyValue::Bool(*value),
            Some(Value::Number(number)) => KeyValue::Number(number.as_f64().unwrap_or_default()),
            Some(Value::String(text)) => KeyValue::String(Cow::Borrowed(text)),
            Some(Value::Array(_)) => {
                return Err(Error::bad_request(
                    "A partition key value is a string, number, boolean or null, not an array.",
                ));
            }
        })
    }

    /// As it stands in the array of the partition key header.
    pub fn to_json(&self) -> Value {
        match self {
            KeyValue::Undefined => Value::Object(serde_json::Map::new()),
            KeyValue::Null => Value::Null,
            KeyValue::Bool(value) => Value::Bool(*value),
            KeyValue::Number(number) => Value::from(*number),
            KeyValue::String(text) => Value::from(text.as_ref()),
        }
    }

    fn marker(&self) -> u8 {
        match self {
            KeyValue::Undefined => 0,
            KeyValue::Null => 1,
            KeyValue::Bool(value) => 2 + u8::from(*value),
            KeyValue::Number(_) => 5,
            KeyValue::String(_) => 8,
        }
    }

    fn hash_input(&self, string_terminator: u8) -> Vec<u8> {
        match self {
            // Adding zero turns -0 into 0: they are equal in a query, so they must share a partition.
            KeyValue::Number(number) => [&[self.marker()][..], &(number + 0.0).to_le_bytes()].concat(),
            KeyValue::String(text) => [&[self.marker()], text.as_bytes(), &[string_terminator]].concat(),
            _ => vec![self.marker()],
        }
    }

    fn hash_v2(&self) -> [u8; LEVEL_BYTES] {
        let hash = murmur3::murmur3_x64_128(&mut &self.hash_input(0xFF)[..], 0).expect("reading a slice cannot fail");
        (hash & (u128::MAX >> 2)).to_be_bytes()
    }

    fn write_v1(&self, epk: &mut Vec<u8>) {
        let cut = match self {
            KeyValue::String(text) if text.len() > V1_STRING_UNITS => {
                let units: Vec<u16> = text.encode_utf16().take(V1_STRING_UNITS).collect();
                &KeyValue::String(String::from_utf16_lossy(&units).into())
            }
            whole => whole,
        };
        let hash = murmur3::murmur3_32(&mut &cut.hash_input(0)[..], 0).expect("reading a slice cannot fail");
        write_ordered_number(f64::from(hash), epk);
        match cut {
            KeyValue::Number(number) => write_ordered_number(number + 0.0, epk),
            KeyValue::String(text) => {
                epk.push(cut.marker());
                epk.extend(text.bytes().take(V1_STRING_UNITS + 1).map(|byte| byte + 1));
                if text.len() <= V1_STRING_UNITS {
                    epk.push(0);
                }
            }
            _ => epk.push(cut.marker()),
        }
        // Or keys that start alike would be one logical partition, and each could read and delete the other's items.
        if matches!(self, KeyValue::String(text) if text.len() > V1_STRING_UNITS) {
            epk.extend(self.hash_v2());
        }
    }
}

/// V1's encoding of a number, which sorts as numbers do.
fn write_ordered_number(number: f64, epk: &mut Vec<u8>) {
    const SIGN: u64 = 1 << 63;
    let bits = number.to_bits();
    let ordered = if bits & SIGN == 0 { bits | SIGN } else { bits.wrapping_neg() };
    epk.extend([5, (ordered >> 56) as u8]);
    let mut rest = ordered << 8;
    loop {
        let group = (rest >> 56) as u8 & 0xFE;
        rest <<= 7;
        epk.push(group | u8::from(rest != 0));
        if rest == 0 {
            return;
        }
    }
}

impl PartitionKeyDefinition {
    /// An item's partition key, one value for each path.
    pub fn values_in<'a>(&self, members: &[Member<'a>]) -> Result<Vec<KeyValue<'a>>, Error> {
        let value_at = |path: &String| match json::lookup(members, path) {
            None => Ok(KeyValue::Undefined),
            Some("null") => Ok(KeyValue::Null),
            Some(text @ ("true" | "false")) => Ok(KeyValue::Bool(text == "true")),
            Some(text) if text.starts_with('{') => Ok(KeyValue::Undefined),
            // Not `json::number`: an item that an earlier release stored with a disputed number lies under this
            // reading.
            Some(text) => {
                json::string(text).map(KeyValue::String).or(text.parse().ok().map(KeyValue::Number)).ok_or_else(|| {
                    Error::bad_request(format!(
                        "The partition key {path} must be a string, number, boolean or null, not an array."
                    ))
                })
            }
        };
        self.paths.iter().map(value_at).collect()
    }

    pub fn epk_of(&self, item: &Value) -> Result<Epk, Error> {
        self.epk(&self.values_in(&json::stored_members(item.to_string().as_bytes()))?)
    }

    /// Hashes a whole key, or the leading levels of a hierarchical one.
    pub fn epk(&self, values: &[KeyValue<'_>]) -> Result<Epk, Error> {
        if values.len() > self.paths.len() {
            return Err(self.wrong_level_count(values.len()));
        }
        let mut epk = Vec::with_capacity(values.len() * LEVEL_BYTES);
        for value in values {
            if let KeyValue::String(text) = value
                && text.len() > KEY_VALUE_BYTES_MAX
            {
                return Err(Error::bad_request(format!(
                    "The partition key value has {} bytes, and the limit is {KEY_VALUE_BYTES_MAX}.",
                    text.len()
                )));
            }
            match self.hash {
                KeyHash::V1 => value.write_v1(&mut epk),
                KeyHash::V2 | KeyHash::Hierarchical => epk.extend(value.hash_v2()),
            }
        }
        Ok(Epk(epk.into()))
    }

    /// One logical partition for a whole key, and every key that starts so for a prefix.
    pub fn scope(&self, values: &[KeyValue<'_>]) -> Result<Scope, Error> {
        let epk = self.epk(values)?;
        Ok(if values.len() == self.paths.len() { Scope::Key(epk) } else { Scope::Range(EpkRange::with_prefix(epk)) })
    }

    /// Reads the JSON array of `x-ms-documentdb-partitionkey`, which may be a prefix.
    pub fn scope_from_header(&self, header: &str) -> Result<Scope, Error> {
        if let Some(text) = plain_string(header) {
            return self.scope(&[KeyValue::String(Cow::Borrowed(text))]);
        }
        let levels: Vec<Value> = serde_json::from_str(header)
            .map_err(|error| Error::bad_request(format!("The partition key is not a JSON array: {error}.")))?;
        self.scope_from_json(&levels)
    }

    pub fn scope_from_json(&self, levels: &[Value]) -> Result<Scope, Error> {
        // SDKs send `[]` for the items without a key in a container that they take for unpartitioned.
        if levels.is_empty() && self.paths.len() == 1 {
            return self.scope(&[KeyValue::Undefined]);
        }
        self.scope(&levels.iter().map(|level| KeyValue::from_json(Some(level))).collect::<Result<Vec<_>, _>>()?)
    }

    /// Like [`Self::scope_from_header`], for an operation that needs the whole key.
    pub fn epk_from_header(&self, header: &str) -> Result<Epk, Error> {
        match self.scope_from_header(header)? {
            Scope::Key(epk) => Ok(epk),
            Scope::Range(prefix) => Err(self.wrong_level_count(prefix.min.0.len() / LEVEL_BYTES)),
        }
    }

    /// Refuses, with 400/1001, an item whose key is not the one that its request named.
    pub fn check_values(&self, values: &[KeyValue<'_>], named: &Epk) -> Result<(), Error> {
        let own = self.epk(values)?;
        // The Python SDK names a missing level of a hierarchical key as null. Azure refuses that, and so do we for an
        // item that has no level at all, whose container's paths are most likely wrong.
        let same_but_for_missing_levels = || {
            let levels = own.0.chunks(LEVEL_BYTES).zip(named.0.chunks(LEVEL_BYTES));
            values.iter().any(|value| *value != KeyValue::Undefined)
                && values.iter().zip(levels).all(|(value, (own, named))| {
                    own == named || (*value == KeyValue::Undefined && named == KeyValue::Null.hash_v2())
                })
        };
        if own == *named
            || (self.hash == KeyHash::Hierarchical && own.0.len() == named.0.len() && same_but_for_missing_levels())
        {
            return Ok(());
        }
        Err(Error::bad_request("PartitionKey extracted from document doesn't match the one specified in the header.")
            .with_substatus(substatus::PARTITION_KEY_MISMATCH))
    }

    /// Cuts the hash space into `count` ranges that get equal shares of the keys.
    pub fn even_ranges(&self, count: u32) -> Vec<EpkRange> {
        let range = |index| EpkRange { min: self.boundary(index, count), max: self.boundary(index + 1, count) };
        (0..count.max(1)).map(range).collect()
    }

    /// The key that gives the two halves of a range equal shares of the hash space, unless the range is too narrow.
    pub fn middle(&self, keys: &EpkRange) -> Option<Epk> {
        const SHARES: u32 = 1 << 31;
        let shares_below = |key: &Epk| {
            let (mut low, mut high) = (0, SHARES);
            while low < high {
                let share = u32::midpoint(low, high);
                if self.boundary(share, SHARES) < *key { low = share + 1 } else { high = share }
            }
            low
        };
        let middle = self.boundary(shares_below(&keys.min).midpoint(shares_below(&keys.max)), SHARES);
        (keys.min < middle && middle < keys.max).then_some(middle)
    }

    /// The first key after `index` of `count` equal shares.
    fn boundary(&self, index: u32, count: u32) -> Epk {
        match self.hash {
            _ if index == 0 => EpkRange::ALL.min,
            _ if index >= count => EpkRange::ALL.max,
            KeyHash::V1 => {
                let mut epk = Vec::new();
                write_ordered_number(((u64::from(index) << 32) / u64::from(count)) as f64, &mut epk);
                Epk(epk.into())
            }
            KeyHash::V2 | KeyHash::Hierarchical => {
                let hash = (u128::MAX >> 2) / u128::from(count) * u128::from(index);
                Epk(Bytes::copy_from_slice(&hash.to_be_bytes()))
            }
        }
    }

    fn wrong_level_count(&self, given: usize) -> Error {
        Error::bad_request(format!(
            "Partition key provided either doesn't correspond to definition in the collection or doesn't match \
             partition key field values specified in the document. It has {given} levels, and the definition has {}.",
            self.paths.len()
        ))
        .with_substatus(substatus::PARTITION_KEY_MISMATCH)
    }
}

/// The string in `["text"]` when it needs no unescaping, which spares most requests the JSON parser.
fn plain_string(header: &str) -> Option<&str> {
    let text = header.strip_prefix("[\"")?.strip_suffix("\"]")?;
    text.bytes().all(|byte| byte >= b' ' && byte != b'"' && byte != b'\\').then_some(text)
}

impl Epk {
    /// Without the hash that tells long V1 keys apart.
    #[must_use]
    pub fn as_sdks_compute_it(&self) -> Epk {
        let is_extended = self.0.len() > V1_BYTES_MAX;
        Epk(self.0.slice(..self.0.len() - if is_extended { LEVEL_BYTES } else { 0 }))
    }

    /// Takes either letter case, since the Python SDK writes V1 keys in lower case.
    pub fn from_hex(text: &str) -> Result<Epk, Error> {
        match hex::decode(text) {
            Ok(bytes) => Ok(Epk(bytes.into())),
            Err(error) => Err(Error::bad_request(format!("The effective partition key is not hexadecimal: {error}."))),
        }
    }
}

/// The wire form: upper-case hexadecimal.
impl fmt::Display for Epk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02X}"))
    }
}

impl EpkRange {
    /// The key itself, and the hierarchical keys below it.
    pub fn with_prefix(prefix: Epk) -> EpkRange {
        EpkRange { max: Epk([&prefix.0[..], &[0xFF]].concat().into()), min: prefix }
    }

    /// `None` when the two have no key in common.
    pub fn intersection(&self, other: &EpkRange) -> Option<EpkRange> {
        let (min, max) = ((&self.min).max(&other.min), (&self.max).min(&other.max));
        (min < max).then(|| EpkRange { min: min.clone(), max: max.clone() })
    }
}

impl Scope {
    /// The part of this scope that lies in `range`, if there is any.
    pub fn within(&self, range: &EpkRange) -> Option<Scope> {
        match self {
            Scope::Key(key) => range.contains(key).then(|| self.clone()),
            Scope::Range(own) => own.intersection(range).map(Scope::Range),
        }
    }
}

#[cfg(test)]
mod tests;
