//! JSON as text. Items are taken apart and put together without converting their values, so that every number and
//! string is stored as the user wrote it.

use std::borrow::Cow;
use std::fmt;

use serde::de::{DeserializeOwned, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::Error;

/// How many objects and arrays may enclose one another inside an item.
pub const DEPTH_MAX: usize = 128;
/// Up to this length a number without an exponent is in range, and every parser reads any number alike.
const SHORT_NUMBER_BYTES_MAX: usize = 300;

/// One property of an object. Both parts are JSON text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member<'a> {
    pub quoted_name: &'a str,
    pub value: &'a str,
}

impl<'a> Member<'a> {
    pub fn name(&self) -> Cow<'a, str> {
        string(self.quoted_name).unwrap_or_default()
    }
}

/// Checks the syntax of an object and divides it.
pub fn members(object: &str) -> serde_json::Result<Vec<Member<'_>>> {
    struct Members;

    impl<'a> Visitor<'a> for Members {
        type Value = Vec<Member<'a>>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Vec<Member<'a>>, A::Error> {
            let mut members = Vec::with_capacity(16);
            while let Some((name, value)) = map.next_entry::<&RawValue, &RawValue>()? {
                members.push(Member { quoted_name: name.get(), value: value.get() });
            }
            Ok(members)
        }
    }

    let mut reader = serde_json::Deserializer::from_str(object);
    let members = reader.deserialize_map(Members)?;
    reader.end().map(|()| members)
}

/// Checks the syntax of an array and divides it.
pub fn elements(array: &str) -> serde_json::Result<Vec<&str>> {
    Ok(serde_json::from_str::<Vec<&RawValue>>(array)?.into_iter().map(RawValue::get).collect())
}

/// Takes the first value off the text, whatever follows it.
pub fn take_value<'a>(text: &mut &'a str) -> Option<&'a str> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<&RawValue>();
    let value = values.next()?.ok()?.get();
    *text = &text[values.byte_offset()..];
    Some(value)
}

/// The value at a path of property names. Of two properties with one name the last counts, as it does for the SDKs.
pub fn find<'a>(members: &[Member<'a>], path: &[impl AsRef<str>]) -> Option<&'a str> {
    let (name, rest) = path.split_first()?;
    let value = members.iter().rev().find(|member| member.name() == name.as_ref())?.value;
    if rest.is_empty() { Some(value) } else { find(&self::members(value).ok()?, rest) }
}

/// The value at a path as a container's definition writes it. A name that is a number also indexes an array.
pub fn lookup<'a>(members: &[Member<'a>], path: &str) -> Option<&'a str> {
    let mut names = crate::path::segments(path);
    let outermost = find(members, &[names.next()?])?;
    names.try_fold(outermost, |value, name| match self::members(value) {
        Ok(members) => find(&members, &[name]),
        Err(_) => elements(value).ok()?.get(name.parse::<usize>().ok()?).copied(),
    })
}

/// The members of an item that has been stored, and is therefore valid.
pub fn stored_members(body: &[u8]) -> Vec<Member<'_>> {
    str::from_utf8(body).ok().and_then(|text| members(text).ok()).unwrap_or_default()
}

/// The number at a path of a stored item, by which conflicting versions are ranked: 0 when there is none.
pub fn rank(body: &[u8], path: &str) -> f64 {
    // Adding zero turns -0 into 0, which a total order would tell apart.
    lookup(&stored_members(body), path).and_then(number).map_or(0.0, |number| number + 0.0)
}

/// `None` when the value is not a string.
pub fn string(value: &str) -> Option<Cow<'_, str>> {
    let inner = value.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') { serde_json::from_str(value).ok().map(Cow::Owned) } else { Some(Cow::Borrowed(inner)) }
}

/// As queries and indexes read it. `None` when the value is not a number, or is beyond the range of binary64.
pub fn number(value: &str) -> Option<f64> {
    if value.len() > SHORT_NUMBER_BYTES_MAX {
        return serde_json::from_str(value).ok();
    }
    value.parse().ok().filter(|number: &f64| number.is_finite())
}

/// Whether our two parsers differ on a number. The standard library's drops digits from an exponent of six or more,
/// which 65,000 zeros can make up for, and `serde_json` misrounds a tie that has over 767 digits before the point.
/// Their faults are unrelated, so where they agree they are right, and so agree with JavaScript too.
pub fn is_disputed(number: &str) -> bool {
    number.len() > SHORT_NUMBER_BYTES_MAX && number.parse().ok() != self::number(number)
}

pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Parses an item, or a part of one. It may nest deeper than `serde_json` allows by default, so this is only for text
/// that has passed [`append_compact`].
pub fn parse<T: DeserializeOwned>(json: &[u8]) -> serde_json::Result<T> {
    let mut reader = serde_json::Deserializer::from_slice(json);
    reader.disable_recursion_limit();
    let value = Deserialize::deserialize(&mut reader)?;
    reader.end().map(|()| value)
}

/// Appends a value whose syntax is right, less its white space, and returns how many scalars it holds. Refuses what
/// the syntax allows but some reader could not take, or would take for something else: too deep a nesting, numbers
/// that [`check_number`] refuses, and half a surrogate pair.
pub fn append_compact(value: &str, output: &mut String) -> Result<usize, Error> {
    let bytes = value.as_bytes();
    let (mut at, mut copied, mut depth, mut scalars) = (0, 0, 0_usize, 0_usize);
    while let Some(&byte) = bytes.get(at) {
        let start = at;
        at += 1;
        match byte {
            b'"' => {
                at = end_of_string(value, start)?;
                scalars += 1;
            }
            // The string before it was a name.
            b':' => scalars = scalars.saturating_sub(1),
            b'{' | b'[' if depth == DEPTH_MAX => {
                return Err(Error::bad_request(format!("The item nests more than {DEPTH_MAX} objects and arrays.")));
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            b',' => {}
            b' ' | b'\t' | b'\n' | b'\r' => {
                output.push_str(&value[copied..start]);
                copied = at;
            }
            _ => {
                at = end_of_word(bytes, at);
                if !byte.is_ascii_alphabetic() {
                    check_number(&value[start..at])?;
                }
                scalars += 1;
            }
        }
    }
    output.push_str(&value[copied..]);
    Ok(scalars)
}

/// A stored item with `null` for each number beyond binary64, as JavaScript would write it. Earlier releases let
/// some in. `None` when it has none.
pub fn without_overflows(body: &[u8]) -> Option<String> {
    let text = str::from_utf8(body).ok()?;
    let (mut output, mut at, mut copied) = (String::new(), 0, 0);
    while let Some(&byte) = body.get(at) {
        let start = at;
        match byte {
            b'"' => at = end_of_string(text, start).ok()?,
            b'-' | b'0'..=b'9' => {
                at = end_of_word(body, at);
                if number(&text[start..at]).is_none() {
                    output.extend([&text[copied..start], "null"]);
                    copied = at;
                }
            }
            _ => at += 1,
        }
    }
    (copied > 0).then(|| output + &text[copied..])
}

/// Of a number, `true`, `false` or `null`.
fn end_of_word(bytes: &[u8], at: usize) -> usize {
    at + bytes[at..].iter().take_while(|byte| !b",]} \t\n\r".contains(byte)).count()
}

fn end_of_string(text: &str, start: usize) -> Result<usize, Error> {
    let bytes = text.as_bytes();
    let (mut at, mut may_hold_surrogates) = (start + 1, false);
    loop {
        let rest = bytes.get(at..).unwrap_or_default();
        at += memchr::memchr2(b'"', b'\\', rest).ok_or_else(|| Error::bad_request("A string does not end."))?;
        if bytes[at] == b'"' {
            break;
        }
        may_hold_surrogates |= matches!(bytes[at + 1..], [b'u', b'd' | b'D', ..]);
        at += 2;
    }
    if may_hold_surrogates && string(&text[start..=at]).is_none() {
        return Err(Error::bad_request("A string in the item is not Unicode: it holds half a surrogate pair."));
    }
    Ok(at + 1)
}

/// Refuses a number that is beyond binary64, or that not every reader would give the same value.
pub fn check_number(text: &str) -> Result<(), Error> {
    if text.len() <= SHORT_NUMBER_BYTES_MAX && !text.bytes().any(|byte| matches!(byte, b'e' | b'E')) {
        return Ok(());
    }
    if number(text).is_none() {
        return Err(Error::bad_request("A number in the item is beyond the range of IEEE 754 binary64."));
    }
    if is_disputed(text) {
        return Err(Error::bad_request(format!(
            "A number in the item has {} characters, and parsers differ on its value. Write it with fewer digits.",
            text.len()
        )));
    }
    Ok(())
}
