//! Decides whether the events of one logical partition fit into a single order in which each sees what the writes
//! before it left.
//!
//! A promise contributes pairs of events that must stand in a given order. From those, and from what each event saw,
//! further pairs follow: if only one write explains what an event saw, it precedes the event, and every other write of
//! that item comes before both or after both. That is repeated until nothing is new. Each step is forced, so a
//! contradiction proves that no order exists. The converse does not hold, but since values are unique it rarely fails.

use super::bits::Matrix;
use crate::history::{ITEMS, Item, Value};

/// What an event's answer says of one item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Any,
    Is(Option<Value>),
    Present,
    IsNot(Value),
}

impl Condition {
    pub fn admits(self, state: Option<Value>) -> bool {
        match self {
            Condition::Any => true,
            Condition::Is(expected) => state == expected,
            Condition::Present => state.is_some(),
            Condition::IsNot(value) => state != Some(value),
        }
    }
}

/// An atomic step: it finds its conditions true, and then stores what it writes.
#[derive(Clone, Debug)]
pub struct Event {
    pub sees: [Condition; ITEMS],
    /// The inner `None` deletes.
    pub writes: [Option<Option<Value>>; ITEMS],
    /// False for a write that may never have happened.
    pub certain: bool,
    /// In nanoseconds. It can have seen only writes that started by its end.
    pub start: u64,
    pub end: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// Every two writes stand in one order for all readers.
    Total,
    /// Only the given pairs, and each write with those that saw it, are ordered: the order of cause and effect.
    Partial,
}

pub struct Order<'a> {
    events: &'a [Event],
    included: Vec<bool>,
    shape: Shape,
    /// Transitive. An event that is not certain precedes nothing.
    before: Matrix,
    certain: Vec<bool>,
    writers: [Vec<usize>; ITEMS],
    changed: bool,
}

pub struct Contradiction;

impl<'a> Order<'a> {
    /// Only the events that are `included` are held to anything. Other writes merely may have happened, and
    /// nothing is inferred from an answer that one of them could explain.
    /// `precedes(a, b)` is asked only for `a < b`. `pairs` are writes that happened, and in that order.
    pub fn infer(
        events: &'a [Event],
        included: &[bool],
        shape: Shape,
        precedes: impl Fn(usize, usize) -> bool,
        pairs: impl IntoIterator<Item = (usize, usize)>,
    ) -> Result<Order<'a>, Contradiction> {
        let writers = |item: Item| (0..events.len()).filter(|index| events[*index].writes[item].is_some()).collect();
        let mut order = Order {
            events,
            included: included.to_vec(),
            shape,
            before: Matrix::new(events.len()),
            certain: events.iter().zip(included).map(|(event, included)| event.certain && *included).collect(),
            writers: std::array::from_fn(writers),
            changed: true,
        };
        for later in (0..events.len()).filter(|index| included[*index]) {
            for earlier in (0..later).rev() {
                if order.certain[earlier] && !order.before.has(later, earlier) && precedes(earlier, later) {
                    order.before.inherit(later, earlier);
                }
            }
        }
        for (earlier, later) in pairs {
            (order.certain[earlier], order.certain[later]) = (true, true);
            order.require(earlier, later)?;
        }
        while std::mem::take(&mut order.changed) {
            for (index, event) in events.iter().enumerate() {
                for (item, condition) in event.sees.iter().enumerate() {
                    if order.certain[index] && !matches!(condition, Condition::Any) {
                        order.explain(index, item, *condition)?;
                    }
                }
            }
        }
        Ok(order)
    }

    pub fn precedes(&self, earlier: usize, later: usize) -> bool {
        self.before.has(later, earlier)
    }

    /// Whether the event happened, by its own answer or by what others saw.
    pub fn happened(&self, event: usize) -> bool {
        self.certain[event]
    }

    fn explain(&mut self, reader: usize, item: Item, condition: Condition) -> Result<(), Contradiction> {
        let (writers, events) = (&self.writers[item], self.events);
        let hides = |source: Option<usize>, writer: usize| {
            self.certain[writer]
                && self.precedes(writer, reader)
                && source.is_none_or(|source| self.precedes(source, writer))
        };
        let fits = |writer: &usize| {
            events[*writer].writes[item].is_some_and(|state| condition.admits(state))
                && *writer != reader
                && events[*writer].start <= events[reader].end
                && !self.precedes(reader, *writer)
        };
        // `None` is the item's absence before any write.
        let sources = condition.admits(None).then_some(None).into_iter();
        let sources = sources.chain(writers.iter().rev().copied().filter(fits).map(Some));
        let mut sources = sources.filter(|source| !writers.iter().rev().any(|writer| hides(*source, *writer)));
        let source = sources.next().ok_or(Contradiction)?;
        if source.is_some_and(|source| !self.included[source]) || sources.next().is_some() {
            return Ok(());
        }
        if let Some(source) = source {
            self.changed |= !std::mem::replace(&mut self.certain[source], true);
            self.require(source, reader)?;
        }
        if self.shape == Shape::Partial {
            return Ok(());
        }
        for position in 0..self.writers[item].len() {
            let other = self.writers[item][position];
            if !self.certain[other] || other == reader || Some(other) == source {
                continue;
            }
            match source {
                Some(source) if self.precedes(other, reader) => self.require(other, source)?,
                Some(source) if !self.precedes(source, other) => {}
                _ => self.require(reader, other)?,
            }
        }
        Ok(())
    }

    fn require(&mut self, earlier: usize, later: usize) -> Result<(), Contradiction> {
        if self.precedes(earlier, later) {
            return Ok(());
        }
        if earlier == later || self.precedes(later, earlier) {
            return Err(Contradiction);
        }
        for event in 0..self.events.len() {
            if event == later || self.before.has(event, later) {
                self.before.inherit(event, earlier);
            }
        }
        self.changed = true;
        Ok(())
    }
}
