//! An item's entries, in one pass over its text. This runs for every write, so it builds no tree and fills one buffer.

use std::fmt;

use bytes::Bytes;
use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::rules::Place;
use super::{Indexer, PATH_TERM_BYTES_MAX, ROOT, SHAPES, TUPLE_TERM_BYTES_MAX, element_id, member_id};
use crate::bound::ITEM;
use crate::clock::Clock;
use crate::eval::{Runtime, no_udfs};
use crate::json;
use crate::limits::{ITEM_STEPS_MAX, READ_BYTES_PER_STEP};
use crate::value::Number;
use crate::value::key::{self, tag};

/// When to give up on an item: at more entries than this, or more steps for its tuples.
#[derive(Clone, Copy, Debug)]
pub struct Few {
    pub entries: usize,
    pub steps: u64,
}

impl Few {
    pub const ANY: Few = Few { entries: usize::MAX, steps: u64::MAX };
}

/// Reading an item for its tuples counts for this much less than it does in a query.
const READING_DISCOUNT: usize = 2;

struct Entries {
    count_max: usize,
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
    fn new(table: u8, rid: u64, body: &[u8], count_max: usize) -> Entries {
        Entries {
            count_max,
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

    fn are_too_many(&self) -> bool {
        self.ends.len() > self.count_max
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
        self.entries_if(Few::ANY, table, body, rid).unwrap_or_default()
    }

    /// The same, unless they are more than a few. Finding out takes no more work than a few do.
    pub fn entries_if(&self, few: Few, table: u8, body: &[u8], rid: u64) -> Option<Vec<Bytes>> {
        let Some(rules) = &self.rules else { return Some(Vec::new()) };
        let mut entries = Entries::new(table, rid, body, few.entries);
        let is_read = entries.walk(rules.root(), body);
        if entries.are_too_many() {
            return None;
        }
        if !is_read {
            entries = Entries::new(table, rid, body, few.entries);
        }
        if !is_read || entries.repeats_a_name {
            steps_after_reading(few, body)?;
            let as_queried = json::text(&json::parse_item(body, None)).ok().flatten().unwrap_or_default();
            entries.walk(rules.root(), as_queried.as_bytes());
        }
        if !self.tuples.is_empty() {
            self.add_tuples(&mut entries, body, steps_after_reading(few, body)?)?;
        }
        if entries.are_too_many() {
            return None;
        }
        let (bytes, mut start) = (Bytes::from(entries.bytes), 0);
        let mut keys: Vec<Bytes> =
            entries.ends.iter().map(|&end| bytes.slice(std::mem::replace(&mut start, end)..end)).collect();
        keys.sort_unstable();
        keys.dedup();
        Some(keys)
    }

    fn add_tuples(&self, entries: &mut Entries, body: &[u8], steps_max: u64) -> Option<()> {
        let mut runtime = Runtime::new(ITEM + 1, Clock::default(), false, &no_udfs);
        runtime.variables[ITEM] = json::parse_item(body, self.tuple_properties.as_deref());
        for tuple in &self.tuples {
            entries.add(tuple.id, TUPLE_TERM_BYTES_MAX, |term| {
                for column in &tuple.columns {
                    // A computed property that passes a limit fails the queries that read it, not the write.
                    let steps_left = steps_max.saturating_sub(runtime.budget().spent());
                    runtime.budget().allow(ITEM_STEPS_MAX.min(steps_left));
                    key::push_column(term, &runtime.eval(&column.value).unwrap_or_default(), column.descending);
                }
            });
        }
        (runtime.budget().spent() <= steps_max).then_some(())
    }
}

fn steps_after_reading(few: Few, body: &[u8]) -> Option<u64> {
    few.steps.checked_sub((body.len() / READ_BYTES_PER_STEP / READING_DISCOUNT) as u64)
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
    fn add<E: Error>(&mut self, write_term: impl FnOnce(&mut Vec<u8>)) -> Result<(), E> {
        if self.place.is_included() {
            self.entries.add(self.id, PATH_TERM_BYTES_MAX, write_term);
            if !self.is_in_array {
                let sum = &mut self.entries.shape[usize::from(self.is_nested)];
                *sum = sum.wrapping_add(self.id);
            }
        }
        if self.entries.are_too_many() { Err(E::custom("too many entries")) } else { Ok(()) }
    }

    fn add_container<E: Error>(&mut self, tag: u8) -> Result<(), E> {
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

    fn visit_unit<E: Error>(mut self) -> Result<(), E> {
        self.add(|term| term.push(tag::NULL))
    }

    fn visit_bool<E: Error>(mut self, value: bool) -> Result<(), E> {
        self.add(|term| term.push(if value { tag::TRUE } else { tag::FALSE }))
    }

    fn visit_i64<E: Error>(mut self, value: i64) -> Result<(), E> {
        self.add(|term| key::push_number(term, value.into()))
    }

    fn visit_u64<E: Error>(mut self, value: u64) -> Result<(), E> {
        self.add(|term| key::push_number(term, value.into()))
    }

    fn visit_f64<E: Error>(mut self, value: f64) -> Result<(), E> {
        self.add(|term| key::push_number(term, Number::Float(value)))
    }

    fn visit_str<E: Error>(mut self, text: &str) -> Result<(), E> {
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
