//! Values as bytes that sort as the values do. Index terms, sort keys, group keys and continuations are all made of
//! these, so the encoding is part of the stored format.
//!
//! No key is a prefix of another. So keys can be joined into a tuple, and inverting every bit reverses their order.

use super::{Number, Value};

/// The first byte of a key, in the order in which ORDER BY puts the types.
pub mod tag {
    pub const UNDEFINED: u8 = 1;
    pub const NULL: u8 = 2;
    pub const FALSE: u8 = 3;
    pub const TRUE: u8 = 4;
    pub const NUMBER: u8 = 5;
    pub const STRING: u8 = 6;
    pub const ARRAY: u8 = 7;
    pub const OBJECT: u8 = 8;
    /// Above every key.
    pub const END: u8 = 9;
}

const TERMINATOR: u8 = 0;
/// More than any index holds of a key, so that shortening does not disturb the order of an index.
const IDENTITY_BYTES_MAX: usize = 384;

pub fn tag(value: &Value) -> u8 {
    match value {
        Value::Undefined => tag::UNDEFINED,
        Value::Null => tag::NULL,
        Value::Bool(false) => tag::FALSE,
        Value::Bool(true) => tag::TRUE,
        Value::Number(_) => tag::NUMBER,
        Value::String(_) => tag::STRING,
        Value::Array(_) => tag::ARRAY,
        Value::Object(_) => tag::OBJECT,
    }
}

/// Equal for two values exactly when they are the same.
pub fn of(value: &Value) -> Vec<u8> {
    let mut key = Vec::with_capacity(16);
    push(&mut key, value);
    key
}

pub fn push(key: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Number(number) => push_number(key, *number),
        Value::String(text) => push_string(key, text),
        Value::Array(elements) => {
            key.push(tag::ARRAY);
            elements.iter().for_each(|element| push(key, element));
            key.push(TERMINATOR);
        }
        Value::Object(members) => {
            let mut members: Vec<_> = members.iter().collect();
            members.sort_unstable_by(|left, right| left.0.cmp(&right.0));
            key.push(tag::OBJECT);
            for (name, value) in members {
                push_string(key, name);
                push(key, value);
            }
            key.push(TERMINATOR);
        }
        _ => key.push(tag(value)),
    }
}

/// One column of a sort key, in which an array or object is only its tag.
pub fn push_column(key: &mut Vec<u8>, value: &Value, descending: bool) {
    let start = key.len();
    if value.is_nested() {
        key.push(tag(value));
    } else {
        push(key, value);
    }
    if descending {
        invert(&mut key[start..]);
    }
}

/// Seven bits to a byte, with the low bit set while more follow. Small integers take two or three bytes.
pub fn push_number(key: &mut Vec<u8>, number: Number) {
    key.push(tag::NUMBER);
    let mut rest = number.ordinal() << (u128::BITS - Number::ORDINAL_BITS);
    loop {
        let group = (rest >> 120) as u8 & 0xFE;
        rest <<= 7;
        key.push(group | u8::from(rest != 0));
        if rest == 0 {
            return;
        }
    }
}

pub fn push_string(key: &mut Vec<u8>, text: &str) {
    push_string_prefix(key, text);
    key.push(TERMINATOR);
}

/// What the keys of all strings that start with `text` start with. UTF-8 has no byte 0xFF, so adding one frees zero.
pub fn push_string_prefix(key: &mut Vec<u8>, text: &str) {
    key.push(tag::STRING);
    key.extend(text.bytes().map(|byte| byte + 1));
}

/// Cuts what follows `start` to a bounded length, and keeps it apart from other keys by a hash of the rest.
pub fn shorten(key: &mut Vec<u8>, start: usize) {
    if let Some(mut rest) = key.get(start + IDENTITY_BYTES_MAX..) {
        let hash = murmur3::murmur3_x64_128(&mut rest, 0).expect("reading a slice cannot fail");
        key.truncate(start + IDENTITY_BYTES_MAX);
        key.extend(hash.to_be_bytes());
    }
}

pub fn invert(key: &mut [u8]) {
    key.iter_mut().for_each(|byte| *byte = !*byte);
}

pub fn inverted(key: &[u8]) -> Vec<u8> {
    key.iter().map(|byte| !byte).collect()
}

/// The first byte string above all that start with `prefix`. No key consists of 0xFF alone.
pub fn successor(prefix: &[u8]) -> Vec<u8> {
    let Some(last) = prefix.iter().rposition(|&byte| byte != 0xFF) else {
        return vec![0xFF; prefix.len() + 1];
    };
    let mut next = prefix[..=last].to_vec();
    next[last] += 1;
    next
}

/// The length of the column that `key` starts with, or `None` when it is cut short.
pub fn column_length(key: &[u8], descending: bool) -> Option<usize> {
    let mut bytes = key.iter().map(|&byte| if descending { !byte } else { byte });
    match bytes.next()? {
        tag::NUMBER => bytes.position(|byte| byte & 1 == 0).map(|at| at + 2),
        tag::STRING => bytes.position(|byte| byte == TERMINATOR).map(|at| at + 2),
        _ => Some(1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_values_do_and_none_starts_another() {
        let numbers = [f64::NEG_INFINITY, -1e300, -1.5, -1.0, -1e-300, 0.0, 5e-324, 1.0, 1.0 + f64::EPSILON, 2.0];
        let wide = [(1 << 53) - 1, 1 << 53, (1 << 53) + 1, (1 << 53) + 2, i64::MAX - 1, i64::MAX];
        let mut ascending = vec![Value::Undefined, Value::Null, false.into(), true.into()];
        ascending.extend(numbers[..2].iter().map(|&number| Value::from(number)));
        ascending.extend([i64::MIN, i64::MIN + 1, -(1 << 53) - 1].map(Value::from));
        ascending.extend(numbers[2..].iter().map(|&number| Value::from(number)));
        ascending.extend(wide.map(|number: i64| Value::from(number)));
        ascending.push(1e19.into());
        ascending.extend(["", "\0", "A", "a", "a\0", "ab", "é", "\u{10FFFF}"].map(Value::from));
        for (at, low) in ascending.iter().enumerate() {
            assert_eq!(column_length(&[of(low), vec![7, 7]].concat(), false), Some(of(low).len()));
            for high in &ascending[at + 1..] {
                assert!(low.rank(high).is_lt(), "{low:?} {high:?}");
                assert!(successor(&of(low)) <= of(high), "{low:?} {high:?}");
                assert!(inverted(&of(low)) > inverted(&of(high)), "{low:?} {high:?}");
            }
        }
    }

    #[test]
    fn equal_numbers_share_a_key() {
        assert_eq!(of(&(-0.0).into()), of(&0.0.into()));
        assert_eq!(of(&1e17.into()), of(&100_000_000_000_000_000_i64.into()));
    }

    /// Stored indexes hold these bytes.
    #[test]
    fn the_encoding_is_fixed() {
        assert_eq!(of(&1.0.into()), [5, 0xBF, 0xF8]);
        assert_eq!(of(&"ab".into()), [6, b'b', b'c', 0]);
    }
}
