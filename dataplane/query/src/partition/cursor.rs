//! Sets of candidate items, read in the order of their rids.
//!
//! The entries of one term are in that order already. Those of a range are not, and there may be too many to sort. So a
//! range starts out *open*, excluding nothing, and is read only as fast as items are read in vain. Whichever of the
//! index and the scan is cheaper finishes first, and a query costs at most about twice that, without any statistics.

use super::source::{Rids, Source};
use crate::index::{SHAPES, split_entry};
use crate::limits::{ENTRY_STEPS, ITEM_STEPS, READ_BYTES_PER_STEP, SEEK_STEPS};
use crate::need::Path;
use crate::value::key;
use crate::{Result, json};

/// Stepping over this many entries is cheaper than a seek.
const STEPS_BEFORE_SEEK: usize = 6;
/// More terms than this are gathered into a list, and not merged as they are read.
const MERGED_TERMS_MAX: usize = 16;

/// Reads a source, and counts the work. It speaks in *ordinals*: rids, inverted when they must run downwards.
pub struct Reader<'a> {
    pub source: &'a dyn Source,
    pub backward: bool,
    pub steps: u64,
}

impl Reader<'_> {
    /// Turns a rid into an ordinal, and back.
    pub fn flip(&self, number: u64) -> u64 {
        if self.backward { !number } else { number }
    }
}

/// Index entries to read.
#[derive(Clone)]
pub enum Entries {
    /// Those of one term, which is given with its index's id.
    Term(Vec<u8>),
    Range(Vec<u8>, Vec<u8>),
}

pub enum Cursor<'a> {
    /// Excludes nothing.
    Open,
    Stream(Stream<'a>),
    /// Sorted ordinals.
    List(Vec<u64>),
    Gathering(Gathering<'a>),
    Lacking(Lacking),
    All(Vec<Cursor<'a>>),
    Any(Vec<Cursor<'a>>),
}

/// Rids that are stored in order.
pub struct Stream<'a> {
    /// `None` reads the source's own rids.
    term: Option<Vec<u8>>,
    rids: Option<Rids<'a>>,
    /// The last seek, and what it found.
    asked: u64,
    found: Option<u64>,
}

/// Rids that must all be read before any can be used.
pub struct Gathering<'a> {
    left: Vec<Entries>,
    reading: Option<Rids<'a>>,
    ordinals: Vec<u64>,
    credit: i64,
}

/// The items that lack a path, found by looking at one item of each shape.
pub struct Lacking {
    path: Path,
    next_shape: Vec<u8>,
    shapes: Vec<Entries>,
    credit: i64,
}

impl<'a> Cursor<'a> {
    pub fn rids() -> Cursor<'a> {
        Cursor::Stream(Stream { term: None, rids: None, asked: 0, found: None })
    }

    pub fn term(term: Vec<u8>) -> Cursor<'a> {
        Cursor::Stream(Stream { term: Some(term), rids: None, asked: 0, found: None })
    }

    pub fn unsorted(rids: Rids<'a>) -> Cursor<'a> {
        Cursor::Gathering(Gathering { left: Vec::new(), reading: Some(rids), ordinals: Vec::new(), credit: 0 })
    }

    pub fn lacking(path: Path) -> Cursor<'a> {
        Cursor::Lacking(Lacking { path, next_shape: SHAPES.to_be_bytes().into(), shapes: Vec::new(), credit: 0 })
    }

    pub fn of(all: Vec<Entries>) -> Cursor<'a> {
        if all.len() > MERGED_TERMS_MAX || all.iter().any(|entries| matches!(entries, Entries::Range(..))) {
            return Cursor::Gathering(Gathering { left: all, reading: None, ordinals: Vec::new(), credit: 0 });
        }
        let terms =
            all.into_iter().filter_map(|entries| if let Entries::Term(term) = entries { Some(term) } else { None });
        Cursor::Any(terms.map(Cursor::term).collect())
    }

    /// Whether it excludes nothing, for now.
    pub fn is_open(&self) -> bool {
        match self {
            Cursor::Open | Cursor::Gathering(_) | Cursor::Lacking(_) => true,
            Cursor::Stream(_) | Cursor::List(_) => false,
            Cursor::All(parts) => parts.iter().all(Cursor::is_open),
            Cursor::Any(parts) => parts.iter().any(Cursor::is_open),
        }
    }

    /// Whether credit would narrow it.
    pub fn is_hungry(&self) -> bool {
        match self {
            Cursor::Gathering(_) | Cursor::Lacking(_) => true,
            Cursor::All(parts) | Cursor::Any(parts) => parts.iter().any(Cursor::is_hungry),
            _ => false,
        }
    }

    /// An ordinal from `target` on below which it has no further member. `target` is a member if that is `target`
    /// itself; so a caller can stop between any two seeks. `None` when it has no more members.
    pub fn seek(&mut self, target: u64, reader: &mut Reader<'a>) -> Result<Option<u64>> {
        reader.steps += 1;
        Ok(match self {
            Cursor::Open | Cursor::Gathering(_) | Cursor::Lacking(_) => Some(target),
            Cursor::Stream(stream) => stream.seek(target, reader)?,
            Cursor::List(ordinals) => ordinals.get(ordinals.partition_point(|own| *own < target)).copied(),
            Cursor::All(parts) => {
                let mut found = Some(target);
                for part in parts {
                    found = found.map_or(Ok(None), |found| part.seek(found, reader))?;
                }
                found
            }
            Cursor::Any(parts) => {
                let mut lowest = None;
                for part in parts {
                    lowest = lowest.into_iter().chain(part.seek(target, reader)?).min();
                    if lowest == Some(target) {
                        break;
                    }
                }
                lowest
            }
        })
    }

    /// Lets the parts that are still open do this much work.
    pub fn feed(&mut self, credit: u64, reader: &mut Reader<'a>) -> Result<()> {
        let narrowed = match self {
            Cursor::Gathering(gathering) => gathering.feed(credit, reader)?,
            Cursor::Lacking(lacking) => lacking.feed(credit, reader)?,
            Cursor::All(parts) | Cursor::Any(parts) => {
                let share = credit.div_ceil(parts.iter().filter(|part| part.is_hungry()).count().max(1) as u64);
                parts.iter_mut().try_for_each(|part| part.feed(share, reader)).map(|()| None)?
            }
            _ => None,
        };
        if let Some(narrowed) = narrowed {
            *self = narrowed;
        }
        Ok(())
    }
}

fn rids_of<'a>(source: &'a dyn Source, start: &[u8], end: &[u8], backward: bool) -> Rids<'a> {
    Box::new(source.entries(start, end, backward).map(|entry| Ok(split_entry(&entry?)?.1)))
}

impl<'a> Stream<'a> {
    fn seek(&mut self, target: u64, reader: &mut Reader<'a>) -> Result<Option<u64>> {
        if let Some(rids) = self.rids.as_mut().filter(|_| self.asked <= target) {
            for _ in 0..STEPS_BEFORE_SEEK {
                if self.found.is_none_or(|found| found >= target) {
                    self.asked = target;
                    return Ok(self.found);
                }
                reader.steps += ENTRY_STEPS;
                self.found = rids.next().transpose()?.map(|rid| reader.flip(rid));
            }
        }
        reader.steps += SEEK_STEPS;
        let first = reader.flip(target);
        let rids = self.rids.insert(match &self.term {
            None => reader.source.rids(first, reader.backward),
            Some(term) => {
                let at = [&term[..], &first.to_be_bytes()].concat();
                match reader.backward {
                    false => rids_of(reader.source, &at, &key::successor(term), false),
                    true => rids_of(reader.source, term, &key::successor(&at), true),
                }
            }
        });
        (self.asked, self.found) = (target, rids.next().transpose()?.map(|rid| reader.flip(rid)));
        Ok(self.found)
    }
}

impl<'a> Gathering<'a> {
    fn feed(&mut self, credit: u64, reader: &mut Reader<'a>) -> Result<Option<Cursor<'a>>> {
        self.credit += credit as i64;
        while self.credit > 0 {
            let steps = match self.reading.as_mut().and_then(Iterator::next) {
                Some(rid) => {
                    self.ordinals.push(reader.flip(rid?));
                    ENTRY_STEPS
                }
                None => {
                    self.reading = Some(match self.left.pop() {
                        Some(Entries::Term(term)) => rids_of(reader.source, &term, &key::successor(&term), false),
                        Some(Entries::Range(start, end)) => rids_of(reader.source, &start, &end, false),
                        None => {
                            self.ordinals.sort_unstable();
                            self.ordinals.dedup();
                            return Ok(Some(Cursor::List(std::mem::take(&mut self.ordinals))));
                        }
                    });
                    reader.steps += SEEK_STEPS - ENTRY_STEPS;
                    // A seek is advanced at the price of an entry, so that a long IN list is soon done.
                    ENTRY_STEPS
                }
            };
            reader.steps += steps;
            self.credit -= steps as i64;
        }
        Ok(None)
    }
}

impl Lacking {
    fn feed<'a>(&mut self, credit: u64, reader: &mut Reader<'a>) -> Result<Option<Cursor<'a>>> {
        self.credit += credit as i64;
        while self.credit > 0 {
            reader.steps += SEEK_STEPS;
            let end = (SHAPES + 1).to_be_bytes();
            let Some(entry) = reader.source.entries(&self.next_shape, &end, false).next().transpose()? else {
                return Ok(Some(Cursor::of(std::mem::take(&mut self.shapes))));
            };
            let (shape, rid) = split_entry(&entry)?;
            let body = reader.source.item(rid, true)?;
            let is_there = body.as_ref().is_some_and(|body| self.is_in(body));
            if !is_there {
                self.shapes.push(Entries::Term(shape.into()));
            }
            // The shapes that differ only below the top all have a top path, or none does.
            let alike = if is_there && self.path.0.len() == 1 { shape.get(..2 * size_of::<u64>()) } else { None };
            self.next_shape = key::successor(alike.unwrap_or(shape));
            let steps = ITEM_STEPS + body.map_or(0, |body| (body.len() / READ_BYTES_PER_STEP) as u64);
            reader.steps += steps;
            self.credit -= (SEEK_STEPS + steps) as i64;
        }
        Ok(None)
    }

    fn is_in(&self, body: &[u8]) -> bool {
        let outermost = self.path.names().next().map(std::slice::from_ref);
        self.path.value_in(&json::parse_item(body, outermost)).is_some()
    }
}
