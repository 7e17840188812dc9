//! Keeps the rows with the lowest positions, in bounded memory.

use std::collections::BTreeMap;

use bytes::Bytes;
use orrery_model::Error;

use crate::aggregate::Accumulator;
use crate::bound::Grouping;
use crate::limits::PAGE_BYTES_MAX;
use crate::value::Value;
use crate::{Result, json};

pub type Position = Vec<u8>;

/// What a row weighs beyond its bytes.
const ROW_OVERHEAD_BYTES: usize = 64;

pub enum Row {
    Json(Bytes),
    Group(Vec<Accumulator>),
}

impl Row {
    fn weight(&self) -> usize {
        match self {
            Row::Json(text) => text.len(),
            Row::Group(group) => group.iter().map(Accumulator::weight).sum(),
        }
    }

    /// The form in which it travels between nodes.
    pub fn encode(self) -> Result<Bytes> {
        let text = match self {
            Row::Json(text) => text,
            Row::Group(group) => {
                json::text(&Value::array(group.iter().map(Accumulator::state)))?.unwrap_or_default().into()
            }
        };
        check_row(&text).map(|()| text)
    }
}

pub fn check_row(text: &[u8]) -> Result<()> {
    if text.len() > PAGE_BYTES_MAX {
        let limit = PAGE_BYTES_MAX >> 20;
        return Err(Error::new(413, format!("A row of the query's result is larger than a page may be, {limit} MB.")));
    }
    Ok(())
}

pub struct Collector {
    rows: BTreeMap<Position, Row>,
    bytes: usize,
    rows_max: usize,
    bytes_max: usize,
    /// Rows from here on have been turned away. Every row that was offered below it is held, and complete.
    ceiling: Option<Position>,
}

impl Collector {
    pub fn new(rows_max: usize, bytes_max: usize) -> Collector {
        Collector { rows: BTreeMap::new(), bytes: 0, rows_max: rows_max.max(1), bytes_max, ceiling: None }
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn ceiling(&self) -> Option<&Position> {
        self.ceiling.as_ref()
    }

    pub fn position(&self, at: usize) -> Option<&Position> {
        self.rows.keys().nth(at)
    }

    pub fn admits(&self, position: &[u8]) -> bool {
        self.ceiling.as_ref().is_none_or(|ceiling| position < &ceiling[..])
    }

    pub fn holds(&self, position: &[u8]) -> bool {
        self.rows.contains_key(position)
    }

    /// The position must be one that it admits, and does not hold.
    pub fn put(&mut self, position: Position, row: Row) {
        self.bytes += ROW_OVERHEAD_BYTES + position.len() + row.weight();
        self.rows.insert(position, row);
        self.trim();
    }

    /// Changes the group at a position that it admits, starting it if need be.
    pub fn update(
        &mut self,
        position: Position,
        grouping: &Grouping,
        change: impl FnOnce(&mut [Accumulator]) -> Result<()>,
    ) -> Result<()> {
        if !self.holds(&position) {
            self.put(position.clone(), Row::Group(grouping.accumulators()));
        }
        let Some(row) = self.rows.get_mut(&position) else { return Ok(()) };
        let before = row.weight();
        if let Row::Group(group) = row {
            change(group)?;
        }
        self.bytes = self.bytes + row.weight() - before;
        self.trim();
        Ok(())
    }

    /// Takes a row in the form in which it travels.
    pub fn merge(&mut self, position: Position, encoded: Bytes, grouping: Option<&Grouping>) -> Result<()> {
        match grouping {
            _ if !self.admits(&position) => {}
            None if self.holds(&position) => {}
            None => self.put(position, Row::Json(encoded)),
            Some(grouping) => self.update(position, grouping, |group| {
                let states = json::parse(&encoded).unwrap_or_default();
                let states = states.as_array().filter(|states| states.len() == group.len());
                let merged = states
                    .and_then(|states| group.iter_mut().zip(states).try_for_each(|(own, state)| own.merge(state)));
                merged.ok_or_else(crate::error::invalid_continuation)
            })?,
        }
        Ok(())
    }

    /// Drops the rows from `ceiling` on, and turns such rows away in future.
    pub fn lower_ceiling(&mut self, ceiling: Position) {
        if self.admits(&ceiling) {
            while self.rows.last_key_value().is_some_and(|(last, _)| *last >= ceiling) {
                self.evict_last();
            }
            self.ceiling = Some(ceiling);
        }
    }

    pub fn pop_first(&mut self) -> Option<(Position, Row)> {
        self.rows
            .pop_first()
            .inspect(|(position, row)| self.bytes -= ROW_OVERHEAD_BYTES + position.len() + row.weight())
    }

    pub fn drain(&mut self) -> Result<Vec<(Position, Bytes)>> {
        self.bytes = 0;
        std::mem::take(&mut self.rows).into_iter().map(|(position, row)| Ok((position, row.encode()?))).collect()
    }

    /// The first row stays whatever it weighs, so that a query always advances.
    fn trim(&mut self) {
        while self.rows.len() > self.rows_max || (self.bytes > self.bytes_max && self.rows.len() > 1) {
            self.evict_last();
        }
    }

    fn evict_last(&mut self) {
        if let Some((position, row)) = self.rows.pop_last() {
            self.bytes -= ROW_OVERHEAD_BYTES + position.len() + row.weight();
            self.ceiling = Some(position);
        }
    }
}
