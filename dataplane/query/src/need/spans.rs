//! Sets of values, as ranges of their keys.

use crate::syntax::Comparison;
use crate::value::Value;
use crate::value::key::{self, tag};

/// Each costs a seek.
const SPELLINGS_MAX: usize = 32;

/// The values whose column keys lie from `start` up to, but without, `end`.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    /// Set when it holds one key. For an array or object, that key stands for all of its type.
    pub point: Option<Value>,
}

/// Sorted and disjoint.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spans(Vec<Span>);

impl std::ops::Deref for Spans {
    type Target = [Span];

    fn deref(&self) -> &[Span] {
        &self.0
    }
}

impl Spans {
    pub fn new(spans: impl IntoIterator<Item = Span>) -> Spans {
        let mut sorted: Vec<Span> = spans.into_iter().filter(|span| span.start < span.end).collect();
        sorted.sort_by(|left, right| left.start.cmp(&right.start));
        let mut merged: Vec<Span> = Vec::with_capacity(sorted.len());
        for span in sorted {
            match merged.last_mut() {
                Some(last) if span.start < last.end => {
                    if (&last.start, &last.end) != (&span.start, &span.end) {
                        last.point = None;
                    }
                    last.end = span.end.max(std::mem::take(&mut last.end));
                }
                _ => merged.push(span),
            }
        }
        Spans(merged)
    }

    pub fn points<'v>(values: impl IntoIterator<Item = &'v Value>) -> Spans {
        Spans::new(values.into_iter().map(|value| {
            let mut start = Vec::new();
            key::push_column(&mut start, value, false);
            Span { end: key::successor(&start), start, point: Some(value.clone()) }
        }))
    }

    fn between(start: Vec<u8>, end: Vec<u8>) -> Spans {
        Spans::new([Span { start, end, point: None }])
    }

    /// Every value of the types from `first` to `last`.
    pub fn types(first: u8, last: u8) -> Spans {
        Spans::between(vec![first], vec![last + 1])
    }

    pub fn prefixed(text: &str) -> Spans {
        let mut start = Vec::new();
        key::push_string_prefix(&mut start, text);
        let end = key::successor(&start);
        Spans::between(start, end)
    }

    /// At least the strings that start with `text` when case is ignored: those that start with its first few ASCII
    /// characters, in every spelling.
    pub fn prefixed_in_any_case(text: &str) -> Spans {
        let mut spellings = vec![String::new()];
        for character in text.chars().take(64).take_while(char::is_ascii).map(|own| own.to_ascii_lowercase()) {
            // A dotted capital I and the kelvin sign have ASCII letters as their lower case.
            let rare = [('i', '\u{130}'), ('k', '\u{212A}')].into_iter().filter(|(lower, _)| *lower == character);
            let mut forms: Vec<char> =
                [character, character.to_ascii_uppercase()].into_iter().chain(rare.map(|(_, form)| form)).collect();
            forms.dedup();
            if spellings.len() * forms.len() > SPELLINGS_MAX {
                break;
            }
            spellings =
                spellings.iter().flat_map(|start| forms.iter().map(move |form| format!("{start}{form}"))).collect();
        }
        Spans::new(spellings.iter().flat_map(|spelling| Spans::prefixed(spelling).0))
    }

    /// At least the values `x` for which `x comparison value` is true.
    pub fn compared(comparison: Comparison, value: &Value) -> Spans {
        let (first, last) = match key::tag(value) {
            tag::UNDEFINED => return Spans::default(),
            _ if comparison == Comparison::Equal => return Spans::points([value]),
            tag::ARRAY | tag::OBJECT if comparison == Comparison::NotEqual => {
                return Spans::types(tag::NULL, tag::OBJECT);
            }
            tag::ARRAY | tag::OBJECT => return Spans::default(),
            tag::NULL if comparison == Comparison::NotEqual => (tag::NULL, tag::OBJECT),
            tag::FALSE | tag::TRUE => (tag::FALSE, tag::TRUE),
            own => (own, own),
        };
        let at = key::of(value);
        let (low, past, high) = (vec![first], key::successor(&at), vec![last + 1]);
        match comparison {
            Comparison::Less => Spans::between(low, at),
            Comparison::LessOrEqual => Spans::between(low, past),
            Comparison::Greater => Spans::between(past, high),
            Comparison::GreaterOrEqual => Spans::between(at, high),
            _ => {
                let null = Spans::points((first != tag::NULL).then_some(&Value::Null));
                Spans::new([null.0, Spans::between(low, at).0, Spans::between(past, high).0].concat())
            }
        }
    }

    pub fn into_vec(self) -> Vec<Span> {
        self.0
    }

    pub fn intersection(&self, other: &Spans) -> Spans {
        let (mut left, mut right, mut common) = (&self[..], &other[..], Vec::new());
        while let ([one, left_rest @ ..], [two, right_rest @ ..]) = (left, right) {
            let (start, end) = ((&one.start).max(&two.start), (&one.end).min(&two.end));
            if start < end {
                common.push(Span {
                    start: start.clone(),
                    end: end.clone(),
                    point: one.point.clone().or(two.point.clone()),
                });
            }
            if one.end < two.end { left = left_rest } else { right = right_rest }
        }
        Spans(common)
    }

    /// The one value that it holds, unless that is an array or an object.
    pub fn only(&self) -> Option<&Value> {
        if let [span] = &self[..] { span.point.as_ref().filter(|value| !value.is_nested()) } else { None }
    }

    pub fn holds_undefined(&self) -> bool {
        self.first().is_some_and(|span| span.start[0] == tag::UNDEFINED)
    }

    pub fn holds_nested(&self) -> bool {
        self.last().is_some_and(|span| span.end[..] > [tag::ARRAY][..])
    }
}
