//! An item's entries, in one pass over its text. This runs for every write, so it builds no tree and fills one buffer.

use std::fmt;

use bytes::Bytes;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::rules::Place;
use super::{Indexer, PATH_TERM_BYTES_MAX, ROOT, SHAPES, TUPLE_TERM_BYTES_MAX, element_id, member_id};
use crate::bound::ITEM;
use crate::clock::Clock;
use crate::eval::{Runtime, no_udfs};
use crate::json;
use crate::limits::ITEM_STEPS_MAX;
use crate::value::Number;
use crate::value::key::{self, tag};

struct Entries {
    table: u8,
    rid: u64,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// The sums of the ids of the top paths and of the nested ones, which do not depend on their order.
    shape: [u64; 2],
    /// The ids of the members of the objects that the walk is in.
    member_ids: Vec<u64>,
    repeats_a_name: bool,
}

impl Entries {
    fn new(table: u8, rid: u64, body: &[u8]) -> Entries {
        Entries {
            table,
            rid,
            bytes: Vec::with_capacity(body.len().min(4096) + 256),
            ends: Vec::with_capacity(16),
            shape: [0; 2],
            member_ids: Vec::with_capacity(32),
            repeats_a_name: false,
        }
    }

    /// Adds the entries of the text's paths and of its shape, and says whether it could read all of it.
    fn walk(&mut self, place: Place<'_>, text: &[u8]) -> bool {
        let root = Walker { entries: self, place, id: ROOT, is_nested: false, is_in_array: false };
        let is_read = json::read(text, root).is_ok();
        let shape = std::mem::take(&mut self.shape);
        self.add(SHAPES, size_of_val(&shape), |term| term.extend(shape.into_iter().flat_map(u64::to_be_bytes)));
        is_read
    }

    fn add(&mut self, index: u64, term_bytes_max: usize, write_term: impl FnOnce(&mut Vec<u8>)) {
        self.bytes.push(self.table);
        self.bytes.extend(index.to_be_bytes());
        let start = self.bytes.len();
        write_term(&mut self.bytes);
        self.bytes.truncate(start + term_bytes_max);
        self.bytes.extend(self.rid.to_be_bytes());
        self.ends.push(self.bytes.len());
    }
}

impl Indexer {
    /// The entries of a stored item, each after the byte `table`, sorted and without repeats. Whatever the body holds,
    /// they take in those of the value that queries read it as.
    ///
    /// They are also what a write removes, so they must take in all that an earlier release gave the same item.
    pub fn entries(&self, table: u8, body: &[u8], rid: u64) -> Vec<Bytes> {
        let Some(rules) = &self.rules else { return Vec::new() };
        let mut entries = Entries::new(table, rid, body);
        let is_read = entries.walk(rules.root(), body);
        if !is_read {
            entries = Entries::new(table, rid, body);
        }
        if !is_read || entries.repeats_a_name {
            let as_queried = json::text(&json::parse_item(body, None)).ok().flatten().unwrap_or_default();
            entries.walk(rules.root(), as_queried.as_bytes());
        }
        if !self.tuples.is_empty() {
            self.add_tuples(&mut entries, body);
        }
        let (bytes, mut start) = (Bytes::from(entries.bytes), 0);
        let mut keys: Vec<Bytes> =
            entries.ends.iter().map(|&end| bytes.slice(std::mem::replace(&mut start, end)..end)).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }

    fn add_tuples(&self, entries: &mut Entries, body: &[u8]) {
        let mut runtime = Runtime::new(ITEM + 1, Clock::default(), false, &no_udfs);
        runtime.variables[ITEM] = json::parse_item(body, self.tuple_properties.as_deref());
        for tuple in &self.tuples {
            entries.add(tuple.id, TUPLE_TERM_BYTES_MAX, |term| {
                for column in &tuple.columns {
                    // A computed property that passes a limit fails the queries that read it, not the write.
                    runtime.budget().allow(ITEM_STEPS_MAX);
                    key::push_column(term, &runtime.eval(&column.value).unwrap_or_default(), column.descending);
                }
            });
        }
    }
}

/// Visits one value. Stored items are bounded in depth, so this recursion is too.
struct Walker<'e, 'r> {
    entries: &'e mut Entries,
    place: Place<'r>,
    id: u64,
    is_nested: bool,
    is_in_array: bool,
}

impl Walker<'_, '_> {
    fn add<E>(&mut self, write_term: impl FnOnce(&mut Vec<u8>)) -> Result<(), E> {
        if self.place.is_included() {
            self.entries.add(self.id, PATH_TERM_BYTES_MAX, write_term);
            if !self.is_in_array {
                let sum = &mut self.entries.shape[usize::from(self.is_nested)];
                *sum = sum.wrapping_add(self.id);
            }
        }
        Ok(())
    }

    fn add_container<E>(&mut self, tag: u8) -> Result<(), E> {
        if self.is_in_array || self.id == ROOT { Ok(()) } else { self.add(|term| term.push(tag)) }
    }
}

impl<'de> DeserializeSeed<'de> for Walker<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        if self.place.is_barren() {
            return deserializer.deserialize_ignored_any(IgnoredAny).map(drop);
        }
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walker<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(mut self) -> Result<(), E> {
        self.add(|term| term.push(tag::NULL))
    }

    fn visit_bool<E>(mut self, value: bool) -> Result<(), E> {
        self.add(|term| term.push(if value { tag::TRUE } else { tag::FALSE }))
    }

    fn visit_i64<E>(mut self, value: i64) -> Result<(), E> {
        self.add(|term| key::push_number(term, value.into()))
    }

    fn visit_u64<E>(mut self, value: u64) -> Result<(), E> {
        self.add(|term| key::push_number(term, value.into()))
    }

    fn visit_f64<E>(mut self, value: f64) -> Result<(), E> {
        self.add(|term| key::push_number(term, Number::Float(value)))
    }

    fn visit_str<E>(mut self, text: &str) -> Result<(), E> {
        self.add(|term| key::push_string(term, &text[..text.ceil_char_boundary(PATH_TERM_BYTES_MAX)]))
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut access: A) -> Result<(), A::Error> {
        self.add_container::<A::Error>(tag::ARRAY)?;
        let (place, id) = (self.place.element(), element_id(self.id));
        let (entries, is_nested, is_in_array) = (self.entries, true, true);
        while access.next_element_seed(Walker { entries, place, id, is_nested, is_in_array })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut access: A) -> Result<(), A::Error> {
        self.add_container::<A::Error>(tag::OBJECT)?;
        let Walker { entries, place, id, is_in_array, .. } = self;
        let (is_nested, first) = (id != ROOT, entries.member_ids.len());
        while let Some((place, id)) =
            access.next_key_seed(json::Name(|name: &str| (place.member(name), member_id(id, name))))?
        {
            entries.member_ids.push(id);
            access.next_value_seed(Walker { entries, place, id, is_nested, is_in_array })?;
        }
        // What lies in arrays is no part of the shape, and a further entry does no harm.
        entries.repeats_a_name |= !is_in_array && json::has_repeats(entries.member_ids[first..].iter().copied());
        entries.member_ids.truncate(first);
        Ok(())
    }
}
