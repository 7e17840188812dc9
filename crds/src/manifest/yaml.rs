//! Reads and writes YAML, and finds the line that a field is on.

use std::fmt;

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::text::SyntaxError;
use crate::FieldPath;
use crate::path::Step;

pub fn to_yaml(value: &Value) -> String {
    yaml_serde::to_string(value).expect("every JSON value is a YAML value")
}

/// The documents of a file. An empty one is null.
pub(super) fn documents(text: &str) -> Result<Vec<Value>, SyntaxError> {
    // Stopping at the first error matters: the parser would repeat it for ever.
    let as_yaml = yaml_serde::Deserializer::from_str(text).map(|document| {
        let mut value = yaml_serde::Value::deserialize(document)?;
        value.apply_merge()?;
        serde_json::to_value(value).map_err(de::Error::custom)
    });
    as_yaml.collect::<Result<_, yaml_serde::Error>>().or_else(|error| {
        // Some JSON is not YAML to this parser: escaped surrogate pairs, and several objects one after another.
        let as_json: Result<Vec<Value>, _> = serde_json::Deserializer::from_str(text).into_iter().collect();
        let line = error.location().map_or(1, |location| location.line());
        as_json.map_err(|_| SyntaxError { line, message: explain(&error, text.lines().nth(line - 1).unwrap_or("")) })
    })
}

fn explain(error: &yaml_serde::Error, line: &str) -> String {
    let indentation = &line[..line.len() - line.trim_start().len()];
    let advice = if indentation.chars().any(|c| c != ' ') { "; indent with plain spaces only" } else { "" };
    format!("is not valid YAML or JSON: {error}{advice}")
}

/// The line of a field or, if it is missing, of the nearest field around it.
///
/// The parser tells positions only in its errors, so this reads the document again and fails on purpose at the field.
pub(super) fn line_of(text: &str, document: usize, path: &FieldPath) -> usize {
    let line_at = |steps: &[Step]| {
        let error = Seek(steps).deserialize(yaml_serde::Deserializer::from_str(text).nth(document)?).err()?;
        error.location().map(|location| location.line())
    };
    (0..=path.0.len()).rev().find_map(|length| line_at(&path.0[..length])).unwrap_or(1)
}

/// Follows the steps, and fails where they end.
struct Seek<'a>(&'a [Step]);

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a mapping or a list")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let [Step::Field(name), rest @ ..] = self.0 else { return Err(de::Error::custom("found")) };
        while let Some(matches) = map.next_key_seed(Key { name, last: rest.is_empty() })? {
            if matches { map.next_value_seed(Seek(rest))? } else { map.next_value::<IgnoredAny>().map(drop)? }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let [Step::Index(index), rest @ ..] = self.0 else { return Err(de::Error::custom("found")) };
        for _ in 0..*index {
            items.next_element::<IgnoredAny>()?;
        }
        items.next_element_seed(Seek(rest))?;
        while items.next_element::<IgnoredAny>()?.is_some() {}
        Ok(())
    }
}

/// Tells whether a key is the one sought, and fails at it if it is the path's last.
struct Key<'a> {
    name: &'a str,
    last: bool,
}

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = bool;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<bool, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a field's name")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<bool, E> {
        if self.last && key == self.name { Err(E::custom("found")) } else { Ok(key == self.name) }
    }
}
