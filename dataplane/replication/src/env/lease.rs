//! A node's side of its lease.

use std::time::Duration;

use crate::message::Grant;
use crate::tuning::LEASE;

/// While a node holds one, the catalog will not take that generation of its region offline.
#[derive(Clone, Copy, Default)]
pub struct Lease {
    generation: u32,
    until: Duration,
}

impl Lease {
    /// `asked_at` is when the report was sent that the grant answers.
    pub fn accept(&mut self, grant: Grant, asked_at: Duration) {
        (self.generation, self.until) = (self.generation, self.until).max((grant.generation, asked_at + LEASE));
    }

    pub fn is_held(&self, now: Duration) -> bool {
        now < self.until
    }

    pub fn covers(&self, generation: Option<u32>, now: Duration) -> bool {
        self.is_held(now) && generation == Some(self.generation)
    }

    /// Whether it ran out so long ago that the catalog has had time to act on that.
    pub fn is_long_lost(&self, now: Duration) -> bool {
        self.generation != 0 && now > self.until + LEASE / 2
    }
}
