//! A leader's view of its group's rows: what is applied, plus what it has decided and Raft has not yet committed.

use std::collections::VecDeque;

use bytes::Bytes;
use orrery_store::{Layered, Packed, Result, Staged, Writes};
use raft::eraftpb::{Entry, EntryType};

use super::{CONTINUED, Group};

/// While a proposal is in flight, further writes gather into the next. That is the group commit. The next sets off
/// early only once it has this share of a chunk, since each costs every replica a sync.
const EARLY_SHARE: usize = 8;

/// Names the proposal that carries some staged rows. It is void once the leadership ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

pub struct Staging {
    in_flight: Layered,
    /// The Raft index at which each layer of `in_flight` ends.
    indexes: VecDeque<u64>,
    /// Staged over `in_flight`, and not yet proposed.
    open: Writes,
    /// The last proposal. All but the last `indexes.len()` are applied.
    proposed: Ticket,
    chunk_bytes: usize,
}

impl Staging {
    /// Only for a leader that has applied an entry of its own term, and so everything before it.
    pub fn new(group: &Group, chunk_bytes: usize) -> Staging {
        Staging {
            in_flight: Layered { base: group.view().clone(), layers: VecDeque::new() },
            indexes: VecDeque::new(),
            open: Writes::default(),
            proposed: Ticket(0),
            chunk_bytes,
        }
    }

    pub fn rows(&mut self) -> Staged<'_> {
        Staged::new(&self.in_flight, &mut self.open)
    }

    /// Work that can wait should wait while there is none.
    pub fn has_room(&self) -> bool {
        self.open.bytes() < self.chunk_bytes
    }

    pub fn can_propose(&self) -> bool {
        self.indexes.is_empty() || (self.indexes.len() == 1 && self.open.bytes() >= self.chunk_bytes / EARLY_SHARE)
    }

    pub fn has_open_rows(&self) -> bool {
        !self.open.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.open.is_empty() && self.indexes.is_empty()
    }

    /// Covers everything staged so far.
    pub fn ticket(&self) -> Ticket {
        if self.open.is_empty() { self.proposed } else { self.next_ticket() }
    }

    pub fn next_ticket(&self) -> Ticket {
        Ticket(self.proposed.0 + 1)
    }

    pub fn is_proposed(&self, ticket: Ticket) -> bool {
        ticket <= self.proposed
    }

    pub fn is_applied(&self, ticket: Ticket) -> bool {
        ticket.0 <= self.proposed.0 - self.indexes.len() as u64
    }

    pub fn propose(&mut self, group: &mut Group) {
        if self.open.is_empty() || !self.can_propose() || !group.accepts_proposals() {
            return;
        }
        if let Some(index) = group.propose(Packed::new(self.open.iter()).bytes().clone(), self.chunk_bytes * 2) {
            self.in_flight.layers.push_back(std::mem::take(&mut self.open));
            self.indexes.push_back(index);
            self.proposed = self.next_ticket();
        }
    }

    /// Forgets the proposals whose rows are now on the disk.
    pub fn settle(&mut self, group: &Group) {
        while self.indexes.pop_front_if(|index| *index <= group.applied_index()).is_some() {
            self.in_flight.layers.pop_front();
        }
    }
}

/// Gathers the parts of a proposal that spans several entries. It is applied with its last, or not at all.
#[derive(Default)]
pub struct Assembly(Vec<Bytes>);

impl Assembly {
    /// `None` until the entry ends a proposal. One that holds no rows, as the first of every term, ends the proposal
    /// that an earlier leader left unfinished.
    pub fn add(&mut self, entry: Entry) -> Result<Option<Packed>> {
        let holds_rows = entry.entry_type == EntryType::EntryNormal && !entry.data.is_empty();
        if holds_rows && entry.context == CONTINUED {
            self.0.push(entry.data);
            return Ok(None);
        }
        let mut parts = std::mem::take(&mut self.0);
        if !holds_rows {
            return Ok(Some(Packed::new([])));
        }
        if parts.is_empty() {
            return Packed::check(entry.data).map(Some);
        }
        parts.push(entry.data);
        Packed::check(parts.concat().into()).map(Some)
    }
}
